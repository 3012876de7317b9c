"""One shot of the native solver on one thread: forward, and back again for its gradient."""

import math

import numpy as np

from nnmcmc.seismic.solvers import band, pml, stencils
from nnmcmc.seismic.solvers.compiled import aligned
from nnmcmc.seismic.solvers.native_kernel import Scheme, Snapshots, propagate
from nnmcmc.seismic.solvers.plan import Plan
from nnmcmc.seismic.solvers.simd import LANES
from nnmcmc.seismic.solvers.sweep import FIELDS, Border, K, at_rest
from nnmcmc.seismic.solvers.tapes import Tape
from nnmcmc.seismic.solvers.taps import Acquisition, Traces


class Propagator:
    """One shot's waves through k, on ``plan.bordered_shape``. A gradient looks at every ``interval``-th step."""

    def __init__(self, plan: Plan, interval: int) -> None:
        self.plan = plan
        self.interval = interval
        self._radius = plan.order // 2
        rows, columns = plan.bordered_shape
        radius = self._radius
        width = LANES * math.ceil(columns / LANES)
        pitch = width + LANES
        offset = stencils.flux_offset(plan.order)
        self.snapshot_shape, self.state_shape = (rows, width), (FIELDS, rows + 2 * radius, pitch)

        along_z, along_x = pml.profile(plan, 0, rows, offset).numpy(), aligned(4, pitch)
        along_x[:] = pml.profile(plan, 1, pitch, offset).numpy()
        self._gain = along_z[pml.GAIN, :, None] * along_x[pml.GAIN, :columns]
        second = np.array(stencils.SECOND_DERIVATIVE[plan.order])
        first = stencils.first_derivative(plan.order)
        self._scale = float(second[1])  # The kernel's stencils are divided by this, and its k multiplied.
        for along in (along_z, along_x):
            along[pml.FLUX_GAIN] *= -(first[0] ** 2) / self._scale
        border = Border(along_z, along_x, *pml.interior(plan, 0, radius), *pml.interior(plan, 1, radius, lanes=LANES))
        self._scheme = Scheme(_single(second / self._scale), _single(first / first[0]), border, plan.free_surface)

        self._filter = band.low_pass(interval)
        self._steps = plan.steps + len(self._filter) // 2  # A taped run goes on until the filter has rung out.
        self.snapshots = math.ceil(self._steps / interval)
        self._survey = Acquisition(plan, lambda row, column: (row, (row + radius) * pitch + column), self._steps)
        self._no_snapshots = Snapshots(aligned(0, 0, 0), self._survey.never, aligned(0, 0), False)

    def forward(self, k: np.ndarray, shot: int, recorded: np.ndarray | None, tape: Tape | None) -> None:
        """Fill ``recorded``, which is ``(samples, receivers)``, and the tape."""
        state = self._at_rest(k)
        fired = self._firing(shot)
        heard = self._survey.recording(recorded)
        if tape is None:
            propagate(self._scheme, state, 0, self.plan.steps, fired, heard, self._no_snapshots)
            return
        *earlier, last = self._segments(tape)
        for saved, segment in zip(tape.states, earlier, strict=True):
            saved[:] = state
            propagate(self._scheme, state, *segment, fired, heard, self._no_snapshots)
        propagate(self._scheme, state, *last, fired, heard, self._storing(tape))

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
        storing = self._storing(tape)
        imaging = Snapshots(tape.snapshots, storing.slots[::-1].copy(), image, True)
        for index, (start, stop) in reversed(list(enumerate(self._segments(tape)))):
            if index < len(tape.states):
                propagate(self._scheme, tape.states[index], start, stop, self._firing(shot), deaf, storing)
            propagate(self._scheme, state, steps - stop, steps - start, fired, deaf, imaging)
        return image[:, : k.shape[1]] * (self.interval / self._scale / self._gain)

    def _at_rest(self, k: np.ndarray) -> np.ndarray:
        state = at_rest(*self.state_shape[1:])
        state[K, self._radius : -self._radius, : k.shape[1]] = self._scale * k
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
