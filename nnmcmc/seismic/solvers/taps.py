"""Sources and receivers as the kernels see them: for each band of the grid, the nodes that they touch."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from nnmcmc.seismic.solvers.compiled import part
from nnmcmc.seismic.solvers.plan import Plan, Points

# From rows and columns of the bordered grid to the kernel's bands, and to offsets in one of its fields.
Locate = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]


class Taps(NamedTuple):
    """Ties of nodes to traces. Entries ``starts[band]`` to ``starts[band + 1]`` lie in that band."""

    starts: np.ndarray
    offsets: np.ndarray
    traces: np.ndarray
    weights: np.ndarray


class Traces(NamedTuple):
    """Traces that step n fires or records as ``values[times[n]]``, a column each. Negative times are skipped."""

    taps: Taps
    values: np.ndarray
    times: np.ndarray


class Acquisition:
    """A plan's sources and receivers, for runs of ``steps``, which may go on after the record has ended."""

    def __init__(self, plan: Plan, locate: Locate, steps: int) -> None:
        self.receivers = _tap(plan, plan.receivers, locate)
        self._sources = [_tap(plan, Points(at[None], by[None]), locate) for at, by in zip(*plan.sources, strict=True)]
        self._wavelet = plan.wavelet.float().numpy()[:, None].copy()
        time = np.arange(steps + 1)
        self.never = np.full(steps, -1)
        self._firing = np.where(time <= plan.steps, time, -1)[:-1]
        self._sampling = np.where((time <= plan.steps) & (time % plan.substeps == 0), time // plan.substeps, -1)[1:]

    def firing(self, shot: int, scale: float = 1.0) -> Traces:
        return Traces(self._sources[shot], self._wavelet * np.float32(scale), self._firing)

    def recording(self, recorded: np.ndarray | None) -> Traces:
        """Make the traces that record into ``(samples, receivers)``, which is cleared; or nowhere."""
        if recorded is None:
            return Traces(self.receivers, np.empty((0, 0), np.float32), self.never)
        recorded.fill(0)
        return Traces(self.receivers, recorded, self._sampling)


def _tap(plan: Plan, points: Points, locate: Locate) -> Taps:
    traces, entries = points.weights.numpy().nonzero()
    nodes = points.nodes.numpy()[traces, entries]
    if ((nodes < 0) | (nodes >= plan.shape)).any():
        raise ValueError("A source or receiver has a node outside the grid.")
    bands, offsets = locate(*(nodes + plan.origin).T)
    order = np.lexsort((offsets, bands))
    return Taps(
        np.searchsorted(bands[order], np.arange(plan.bordered_shape[0] + 1)).astype(np.uint64),
        offsets[order].astype(np.uint64),
        traces[order].astype(np.uint32),
        points.weights.float().numpy()[traces, entries][order],
    )


# Indices are unsigned, so that numba does not test each for counting from the end.
@part
def inject(fired: Traces, band: int, step: int, state: np.ndarray, field: int, k: int, within: tuple[int, int]) -> None:
    """Add k times the traces' values to a band, ``within`` a range. ``field`` and ``k`` are offsets in the state."""
    taps = fired.taps
    time = fired.times[np.uint64(step)]
    if time >= 0:
        for entry in range(taps.starts[np.uint64(band)], taps.starts[np.uint64(band + 1)]):
            at = taps.offsets[entry]
            if within[0] <= np.intp(at) < within[1]:
                value = taps.weights[entry] * fired.values[np.uint64(time), taps.traces[entry]]
                state[np.uint64(field) + at] += state[np.uint64(k) + at] * value


@part
def record(heard: Traces, band: int, step: int, state: np.ndarray, field: int) -> None:
    """Add a band's part to the traces. It is the transpose of ``inject``, without k."""
    taps = heard.taps
    time = heard.times[np.uint64(step)]
    if time >= 0:
        for entry in range(taps.starts[np.uint64(band)], taps.starts[np.uint64(band + 1)]):
            value = taps.weights[entry] * state[np.uint64(field) + taps.offsets[entry]]
            heard.values[np.uint64(time), taps.traces[entry]] += value
