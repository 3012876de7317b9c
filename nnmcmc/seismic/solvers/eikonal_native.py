"""The eikonal solver on a CPU: the kernels' arrays, a model for each thread, and the reuse of tapes."""

import math
import weakref
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from nnmcmc.seismic.solvers import eikonal_kernel
from nnmcmc.seismic.solvers.compiled import aligned
from nnmcmc.seismic.solvers.eikonal_plan import Plan
from nnmcmc.seismic.solvers.simd import LANES
from nnmcmc.seismic.solvers.threads import in_threads

SWEEPS = 3  # The room on a new tape. One that fills up is doubled.
KEPT = 2.5e8  # Bytes of tapes that may wait for a gradient. Beyond that, the gradient solves again.


class Group(NamedTuple):
    """The shots that share a vector. ``starts`` and ``taps`` are flat indices of a node and a lane."""

    lowerings: np.ndarray
    starts: np.ndarray
    cells: np.ndarray
    lengths: np.ndarray
    rays: np.ndarray
    taps: np.ndarray
    weights: np.ndarray


class Solve:
    """The memory of one model's solve: its scratch, and a tape for each group."""

    def __init__(
        self, mesh: tuple[np.ndarray, np.ndarray, np.ndarray, int], groups: list[Group], nodes: int, cells: int
    ) -> None:
        self._mesh = mesh
        self._groups = [tuple(group) for group in groups]
        self._work = (
            aligned(nodes * LANES),
            (np.empty(nodes, np.int32), np.empty(len(mesh[0]), np.int32)),
            aligned(cells * LANES),
        )
        self._tapes = [_tape(min(SWEEPS, mesh[3]) * len(mesh[2])) for _ in groups]
        self._lengths = [0] * len(groups)

    def forward(self, slowness: np.ndarray, arrivals: np.ndarray) -> None:
        for at, group in enumerate(self._groups):
            while (
                length := eikonal_kernel.solve(slowness, self._mesh, group, self._work, self._tapes[at], arrivals)
            ) == eikonal_kernel.FULL:
                self._tapes[at] = _tape(2 * len(self._tapes[at][0]))
            self._lengths[at] = length

    def backward(self, outer: np.ndarray, gradient: np.ndarray) -> None:
        for at in range(len(self._groups)):
            self.by_shot(at, outer, gradient)

    def by_shot(self, at: int, outer: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """Add one group's gradient, and return its ``(cells, lanes)`` parts."""
        eikonal_kernel.pull(
            outer, self._mesh, self._groups[at], self._work, self._tapes[at], self._lengths[at], gradient
        )
        return self._work[2].reshape(-1, LANES)


class NativeEikonal:
    """First arrivals in float32, for slownesses on a CPU, from at most so many ``sweeps``."""

    def __init__(self, plan: Plan, sweeps: int) -> None:
        self._mesh = plan.corners.astype(np.int32), plan.shapes.astype(np.float32), plan.order.astype(np.int32), sweeps
        self._groups = [_group(plan, first) for first in range(0, len(plan.origins), LANES)]
        self._rays = len(plan.shots)
        self._cells = math.prod(plan.mesh.shape)
        self._nodes = math.prod(count + 1 for count in plan.mesh.shape)
        self._most_kept = int(KEPT / (4 * LANES * min(SWEEPS, sweeps) * len(plan.order) * len(self._groups)))
        self._spare: list[Solve] = []

    def linearise(self, slowness: Tensor, gradient: bool) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
        """Return ``(n, rays)`` times, and the map from weights on them to their ``(n, cells)`` gradient."""
        models = np.ascontiguousarray(slowness.numpy(), np.float32)
        arrivals = np.empty((len(models), self._rays))
        kept = [self._take() for _ in range(min(len(models), self._most_kept) * gradient)]

        def each(work: Callable[[Solve, int], None]) -> None:
            def one(row: int) -> None:
                solve = kept[row] if row < len(kept) else self._take()
                work(solve, row)
                if row >= len(kept):
                    self._spare.append(solve)

            in_threads(one, range(len(models)), threads=min(len(models), torch.get_num_threads()))

        def pull(outer: Tensor) -> Tensor:
            weights = np.ascontiguousarray(outer.numpy(), np.float64)
            gradients = np.zeros(models.shape)

            def backward(solve: Solve, row: int) -> None:
                if row >= len(kept):
                    solve.forward(models[row], np.empty(self._rays))
                solve.backward(weights[row], gradients[row])

            each(backward)
            return torch.from_numpy(gradients)

        each(lambda solve, row: solve.forward(models[row], arrivals[row]))
        weakref.finalize(pull, self._spare.extend, kept).atexit = False  # Fresh memory is slow to touch.
        return torch.from_numpy(arrivals), pull

    def jacobian(self, slowness: Tensor) -> Tensor:
        """Return the ``(rays, cells)`` path lengths of one model. One pass of the tape serves a ray of every shot."""
        solve = self._take()
        solve.forward(np.ascontiguousarray(slowness.numpy(), np.float32), np.empty(self._rays))
        lengths = np.empty((self._rays, self._cells))
        for at, group in enumerate(self._groups):
            rays, lanes = group.rays, group.taps[:, 0] % LANES
            while len(rays):
                _, first = np.unique(lanes, return_index=True)
                outer = np.zeros(self._rays)
                outer[rays[first]] = 1
                lengths[rays[first]] = solve.by_shot(at, outer, np.zeros(self._cells))[:, lanes[first]].T
                rays, lanes = np.delete(rays, first), np.delete(lanes, first)
        self._spare.append(solve)
        return torch.from_numpy(lengths)

    def _take(self) -> Solve:
        try:
            return self._spare.pop()
        except IndexError:
            return Solve(self._mesh, self._groups, self._nodes, self._cells)


def _group(plan: Plan, first: int) -> Group:
    found = plan.lowerings(slice(first, first + LANES))
    lowerings = aligned(len(found), LANES)
    lowerings[:] = np.pad(found, ((0, 0), (0, LANES - found.shape[1])))
    starts = plan.starts
    own = starts.shots // LANES == first // LANES
    rays = np.flatnonzero(plan.shots // LANES == first // LANES)
    taps = plan.taps[rays] * LANES + plan.shots[rays, None] % LANES
    places = starts.nodes[own] * LANES + starts.shots[own] % LANES
    return Group(lowerings, places, starts.cells[own], starts.lengths[own], rays, taps, plan.weights[rays])


def _tape(entries: int) -> tuple[np.ndarray, np.ndarray]:
    return np.empty(entries, np.int32), aligned(entries * LANES)
