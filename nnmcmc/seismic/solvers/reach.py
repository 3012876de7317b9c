"""The part of the grid that each step of a shot needs: what the wave has reached, and can still reach a receiver.

Both follow from lower bounds on travel times, which are shortest paths through square patches of cells, each as fast
as its fastest cell. They depend only on the model and the shot. The adjoint needs the same part, in reversed time.
"""

import math
from typing import NamedTuple

import numpy as np

from nnmcmc.seismic.solvers import stencils
from nnmcmc.seismic.solvers.compiled import kernel, part
from nnmcmc.seismic.solvers.plan import Plan, Points

PATCH = 8  # Cells on a side.
PERIOD = 8  # Steps that share a part of the grid.
# A stencil sends a faint precursor ahead of a wave. Paths start and end this many patches from their points, and
# so many patches from any that is needed are computed too. Empirical: what is left out is under float32's rounding.
HEAD_START, MARGIN = 1, 1
_SHORTCUT = math.cos(math.pi / 8)  # A straight line is at least this share of the path along sides and diagonals.


class Spans(NamedTuple):
    """At step n, a row of patches needs those from ``bounds[row, 0, periods[n]]`` to before ``bounds[row, 1, ...]``."""

    bounds: np.ndarray
    periods: np.ndarray

    def reversed(self) -> "Spans":
        return Spans(self.bounds, self.periods[::-1].copy())


class Reach:
    """Finds the spans of a plan's shots, for runs of ``steps``."""

    def __init__(self, plan: Plan, steps: int) -> None:
        self._shape = tuple(math.ceil(count / PATCH) for count in plan.bordered_shape)
        self._origin = plan.origin
        self._steps = steps
        self._periods = np.arange(steps) // PERIOD
        self._sources = [self._patches(Points(*one)) for one in zip(*plan.sources, strict=True)]
        self._receivers = self._patches(plan.receivers)
        courant = plan.max_velocity * plan.time_step / plan.spacing
        self._excess = (stencils.fastest_group(plan.order, courant) - 1) / courant**2

    def _patches(self, points: Points) -> np.ndarray:
        """List the patches near these points, as flat indices in a grid with one more patch all round."""
        near = np.zeros(np.add(self._shape, 2), bool)
        for row, column in np.unique((points.nodes[points.weights != 0].numpy() + self._origin) // PATCH + 1, axis=0):
            rows, columns = (slice(max(0, at - HEAD_START), at + HEAD_START + 1) for at in (row, column))
            near[rows, columns] = True
        return np.flatnonzero(np.pad(near[1:-1, 1:-1], 1))

    def spans(self, k: np.ndarray, shot: int) -> Spans:
        """Find a shot's spans through k, the squared Courant numbers of the bordered grid."""
        times = np.empty((3, self._shape[0] + 2, self._shape[1] + 2), np.float32)
        bounds = np.empty((self._shape[0], 2, math.ceil(self._steps / PERIOD)), np.int32)
        _find(np.ascontiguousarray(k), self._excess, self._sources[shot], self._receivers, self._steps, times, bounds)
        return Spans(bounds, self._periods)

    def everywhere(self) -> Spans:
        """Return spans that leave nothing out."""
        bounds = np.zeros((self._shape[0], 2, 1), np.int32)
        bounds[:, 1] = self._shape[1]
        return Spans(bounds, np.zeros_like(self._periods))


@kernel
def _find(
    k: np.ndarray,
    excess: float,
    sources: np.ndarray,
    receivers: np.ndarray,
    steps: int,
    times: np.ndarray,
    bounds: np.ndarray,
) -> None:
    """Fill in ``Spans.bounds``. The scheme's fastest wave is at most 1 + excess k times as fast as the true one."""
    crossing, arrival, remaining = times[0], times[1], times[2]
    rows, columns = crossing.shape[0] - 2, crossing.shape[1] - 2
    crossing[:] = 0
    for row in range(k.shape[0]):
        line, fastest = k[row], crossing[row // PATCH + 1]
        for column in range(np.uintp(len(line))):
            at = column // np.uintp(PATCH) + np.uintp(1)
            fastest[at] = max(fastest[at], line[column])
    for row in range(rows + 2):
        for column in range(columns + 2):
            largest = crossing[row, column]
            crossing[row, column] = _SHORTCUT * PATCH / (math.sqrt(largest) * (1 + excess * largest))
    _shortest_paths(crossing, sources, arrival)
    _shortest_paths(crossing, receivers, remaining)
    for row in range(rows):
        left, right = bounds[row, 0], bounds[row, 1]
        left[:] = columns
        right[:] = 0
        for column in range(columns):
            first, last = _least_near(arrival, row, column), steps - _least_near(remaining, row, column)
            if first <= last:
                for period in range(np.uintp(first / PERIOD), np.uintp(min(last / PERIOD + 1, len(left)))):
                    left[period] = min(left[period], np.int32(column))
                    right[period] = column + 1


@part
def _least_near(times: np.ndarray, row: int, column: int) -> float:
    least = np.float32(np.inf)
    for z in range(max(0, row + 1 - MARGIN), min(row + 2 + MARGIN, times.shape[0])):
        for x in range(max(0, column + 1 - MARGIN), min(column + 2 + MARGIN, times.shape[1])):
            least = min(least, times[np.uintp(z), np.uintp(x)])
    return float(least)


@part
def _shortest_paths(crossing: np.ndarray, starts: np.ndarray, times: np.ndarray) -> None:
    """Sweep the patches forward and backward until no time falls. A move is as fast as the faster of its ends."""
    rows, pitch = times.shape
    costs, flat = crossing.reshape(crossing.size), times.reshape(times.size)
    flat[:] = np.inf
    for start in starts:
        flat[start] = 0
    diagonal = np.float32(math.sqrt(2))
    way, sweeps, fell = 1, 0, True
    while fell or sweeps < 2:
        fell = False
        for row in range(1, rows - 1):
            for column in range(1, pitch - 1):
                at = row * pitch + column if way > 0 else flat.size - 1 - row * pitch - column
                old, cost, above = flat[np.uintp(at)], costs[np.uintp(at)], at - way * pitch
                best = old
                for other in (np.uintp(above - 1), np.uintp(above + 1)):
                    best = min(best, flat[other] + diagonal * min(cost, costs[other]))
                for other in (np.uintp(above), np.uintp(at - way)):
                    best = min(best, flat[other] + min(cost, costs[other]))
                flat[np.uintp(at)] = best
                fell |= best < old
        way, sweeps = -way, sweeps + 1
