"""One shot of the native solver on one thread: forward, and back again for its gradient."""

import math

import numpy as np

from nnmcmc.seismic.solvers import band, pml, stencils
from nnmcmc.seismic.solvers.compiled import aligned
from nnmcmc.seismic.solvers.native_kernel import ROWS, Scheme, Snapshots, propagate
from nnmcmc.seismic.solvers.plan import Plan
from nnmcmc.seismic.solvers.reach import PATCH, Reach, Spans
from nnmcmc.seismic.solvers.simd import LANES
from nnmcmc.seismic.solvers.sweep import FIELDS, Border, K, at_rest
from nnmcmc.seismic.solvers.tapes import Tape
from nnmcmc.seismic.solvers.taps import Acquisition, Traces


class Propagator:
    """One shot's waves through k, on ``plan.bordered_shape``. A gradient looks at every ``interval``-th step.

    With ``skipping``, a step leaves out the cells that ``reach`` shows cannot matter.
    """

    def __init__(self, plan: Plan, interval: int, skipping: bool = True) -> None:
        self.plan = plan
        self.interval = interval
        self.skipping = skipping
        rows, columns = plan.bordered_shape
        radius = plan.order // 2
        bands, bricks = math.ceil(rows / ROWS), math.ceil(columns / LANES)
        offset = stencils.flux_offset(plan.order)
        self.snapshot_shape = bands, bricks, ROWS, LANES
        # An odd number of bricks keeps neighbouring bands out of the same sets of the cache.
        self.state_shape = FIELDS, bands + 2, (bricks + 1) | 1, ROWS, LANES

        along_z, along_x = pml.profile(plan, 0, bands * ROWS, offset).numpy(), aligned(4, bricks * LANES)
        along_x[:] = pml.profile(plan, 1, bricks * LANES, offset).numpy()
        self._gain = along_z[pml.GAIN, :rows, None] * along_x[pml.GAIN, :columns]
        second = np.array(stencils.SECOND_DERIVATIVE[plan.order])
        first = stencils.first_derivative(plan.order)
        self._scale = float(second[1])  # The kernel's stencils are divided by this, and its k multiplied.
        flux_gain = np.float32(-(first[0] ** 2) / self._scale)
        for along in (along_z, along_x):
            along[pml.FLUX_GAIN] *= flux_gain
        border = Border(along_z, along_x, *pml.interior(plan, 0, radius, ROWS), *pml.interior(plan, 1, radius, LANES))
        weights = _single(second / self._scale), _single(first / first[0])
        self._scheme = Scheme(*weights, flux_gain, border, plan.free_surface)

        def locate(row: np.ndarray, column: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            place = row // ROWS + 1, column // LANES, row % ROWS, column % LANES
            return row // ROWS, np.asarray(np.ravel_multi_index(place, self.state_shape[1:]))

        self._filter = band.low_pass(interval)
        self._steps = plan.steps + len(self._filter) // 2  # A taped run goes on until the filter has rung out.
        self.snapshots = math.ceil(self._steps / interval)
        self._survey = Acquisition(plan, locate, self._steps)
        self._reach = Reach(plan, self._steps)
        self._no_snapshots = Snapshots(aligned(0, 0, 0, 0, 0), self._survey.never, aligned(0, 0, 0, 0), False)

    def steps_computed(self, k: np.ndarray, shot: int) -> np.ndarray:
        """Count, for each cell of k, the steps of the record that compute it."""
        bounds, periods = self.spans(k, shot)
        starts = LANES * np.arange(self.snapshot_shape[1])[:, None]
        left, right = PATCH * bounds.swapaxes(0, 1)[:, :, None]
        steps = np.bincount(periods[: self.plan.steps], minlength=bounds.shape[2])
        counts = ((starts + LANES > left) & (starts < right)) @ steps
        return counts.repeat(PATCH, axis=0).repeat(LANES, axis=1)[: k.shape[0], : k.shape[1]]

    def spans(self, k: np.ndarray, shot: int) -> Spans:
        """Find the part of the grid that each step of a shot computes."""
        return self._reach.spans(k, shot) if self.skipping else self._reach.everywhere()

    def forward(self, k: np.ndarray, shot: int, recorded: np.ndarray | None, tape: Tape | None) -> None:
        """Fill ``recorded``, which is ``(samples, receivers)``, and the tape."""
        state = self._at_rest(k)
        run = self._firing(shot), self._survey.recording(recorded), self.spans(k, shot)
        if tape is None:
            propagate(self._scheme, state, (0, self.plan.steps), *run, self._no_snapshots)
            return
        *earlier, last = self._segments(tape)
        for saved, segment in zip(tape.states, earlier, strict=True):
            saved[:] = state
            propagate(self._scheme, state, segment, *run, self._no_snapshots)
        propagate(self._scheme, state, last, *run, self._storing(tape))

    def gradient(self, k: np.ndarray, shot: int, residual: np.ndarray, tape: Tape) -> np.ndarray:
        """Differentiate the data's product with ``residual`` by -1 / k. It uses up the tape that ``forward`` wrote."""
        steps = self._steps
        state = self._at_rest(k)
        image = aligned(*self.snapshot_shape)
        image.fill(0)
        # Adjoint step m fires the residual of time (steps - m), and meets forward step (steps - 1 - m).
        source = band.adjoint_source(residual, self._filter, self.plan.substeps)
        fired = Traces(self._survey.receivers, source, np.arange(steps, 0, -1))
        deaf = self._survey.recording(None)
        spans = self.spans(k, shot)
        storing = self._storing(tape)
        backward = fired, deaf, spans.reversed(), Snapshots(tape.snapshots, storing.slots[::-1].copy(), image, True)
        for index, (start, stop) in reversed(list(enumerate(self._segments(tape)))):
            if index < len(tape.states):
                propagate(self._scheme, tape.states[index], (start, stop), self._firing(shot), deaf, spans, storing)
            propagate(self._scheme, state, (steps - stop, steps - start), *backward)
        by_rows = image.swapaxes(1, 2).reshape(len(image) * ROWS, -1)
        return by_rows[: k.shape[0], : k.shape[1]] * (self.interval / self._scale / self._gain)

    def _at_rest(self, k: np.ndarray) -> np.ndarray:
        bands, bricks = self.snapshot_shape[:2]
        padded = np.zeros((bands * ROWS, bricks * LANES), np.float32)
        np.multiply(k, self._scale, out=padded[: k.shape[0], : k.shape[1]])
        state = at_rest(*self.state_shape[1:])
        state[K, 1:-1, :bricks] = padded.reshape(bands, ROWS, bricks, LANES).swapaxes(1, 2)
        return state

    def _firing(self, shot: int) -> Traces:
        return self._survey.firing(shot, 1 / self._scale)

    def _segments(self, tape: Tape) -> list[tuple[int, int]]:
        length = len(tape.snapshots) * self.interval
        return [(start, min(start + length, self._steps)) for start in range(0, self._steps, length)]

    def _storing(self, tape: Tape) -> Snapshots:
        snapshot, rest = np.divmod(np.arange(self._steps), self.interval)
        slots = np.where(rest == 0, snapshot % len(tape.snapshots), -1)
        return Snapshots(tape.snapshots, slots, tape.snapshots[0], False)


def _single(weights: np.ndarray) -> tuple[np.float32, ...]:
    return tuple(weights.astype(np.float32))
