"""The Helmholtz solver on a CPU: the arrays that ``frontal_kernel`` works on, and the calls of it."""

from collections.abc import Iterable
from itertools import product
from typing import NamedTuple

import numpy as np
from torch import Tensor

from nnmcmc.seismic.solvers import frontal_kernel as kernels
from nnmcmc.seismic.solvers.compiled import aligned
from nnmcmc.seismic.solvers.fronts import NEIGHBOURS, plan_fronts, ranks_of
from nnmcmc.seismic.solvers.simd import DOUBLE_LANES, LANES

TapList = tuple[Tensor, Tensor, Tensor]  # Each tap's station, node and weight.


class Solved(NamedTuple):
    """What one matrix's gradient needs: its factor, and a field for each vector of shots."""

    factor: np.ndarray
    fields: list[np.ndarray]


class Frontal:
    """Factorises and solves the matrices of one grid, a matrix's result being the same in any batch.

    Args:
        cells: each frequency's ``(cells, 4, 4)`` matrices of the cells.
        areas: ``(frequencies, nodes)``, which a matrix's diagonal is multiplied by.
    """

    together = DOUBLE_LANES  # The matrices that are factorised in the time of one.

    def __init__(
        self, shape: tuple[int, int], cells: Iterable[Tensor], areas: Tensor, sources: TapList, receivers: TapList
    ) -> None:
        self._fronts, entries = plan_fronts(shape)
        self._stencils = np.stack([_stencil(matrices.numpy(), shape).ravel()[entries] for matrices in cells])
        self._areas = np.ascontiguousarray(areas.numpy())
        rank = ranks_of(self._fronts.nodes, shape)
        self._sources, self._receivers = (self._taps(rank, *taps) for taps in (sources, receivers))
        self._ranks = np.arange(len(self._fronts.nodes))
        self._everywhere = np.ones_like(self._sources.reached)
        self._work = kernels.ENTRY * int(self._fronts.workspace[-1] + np.diff(self._fronts.factor_bounds).max())

    def _taps(self, rank: np.ndarray, stations: Tensor, nodes: Tensor, weights: Tensor) -> kernels.Taps:
        ranks = rank[nodes.numpy()]
        inside = ranks >= 0
        reached = self._fronts.reached_from(ranks[inside])
        return kernels.Taps(stations.numpy()[inside], ranks[inside], weights.numpy()[inside], reached)

    def factorise(self, diagonals: np.ndarray, frequencies: np.ndarray) -> list[np.ndarray]:
        """Return the factors of up to ``together`` matrices, from ``(n, nodes)`` values of q."""
        factors = [aligned(2 * self._fronts.factor_bounds[-1]) for _ in diagonals]
        lanes = np.arange(DOUBLE_LANES).clip(max=len(diagonals) - 1)
        by_lane = (tuple(arrays[lane] for lane in lanes) for arrays in (np.ascontiguousarray(diagonals), factors))
        work = aligned(self._work, dtype=np.float64)
        kernels.factorise(self._fronts, self._stencils, self._areas, frequencies[lanes], *by_lane, work)
        return factors

    def growth(self, factor: np.ndarray) -> float:
        """Return the most that a box with a station in it magnifies a value on its rim."""
        return kernels.growth(self._fronts, factor, self._sources.reached | self._receivers.reached)

    def record(self, factor: np.ndarray, fired: np.ndarray, receivers: int, keep: bool) -> tuple[np.ndarray, Solved]:
        """Solve for ``(sources, k)`` strengths, and return the ``(receivers, k)`` data.

        Unless the fields are to be kept for a gradient, they are solved only where the receivers need them.
        """
        strengths = _in_vectors(fired)
        recorded = np.zeros((len(strengths), receivers, 2, LANES), np.float32)
        wanted = self._everywhere if keep else self._receivers.reached
        scratch = self._field()
        fields = [self._field() for _ in strengths] if keep else [self._field()] * len(strengths)
        for some, field, heard in zip(strengths, fields, recorded, strict=True):
            kernels.solve(self._fronts, factor, self._sources, some, wanted, self._ranks, scratch, field)
            kernels.read(self._receivers, field, heard)
        pairs = recorded.transpose(1, 0, 3, 2).reshape(receivers, -1, 2)[:, : fired.shape[1]]
        return np.ascontiguousarray(pairs).view(np.complex64)[..., 0], Solved(factor, fields)

    def gradient(self, solved: Solved, frequency: int, strengths: np.ndarray) -> np.ndarray:
        """Fire ``(receivers, k)`` strengths, and return each node's area times both fields, summed over the shots."""
        scratch, adjoint, total = self._field(), self._field(), self._field()
        total.fill(0)
        for some, field in zip(_in_vectors(strengths), solved.fields, strict=True):
            arrays = some, self._everywhere, self._ranks, scratch, adjoint
            kernels.solve(self._fronts, solved.factor, self._receivers, *arrays)
            kernels.correlate(field, adjoint, total)
        sums = np.zeros(self._areas.shape[1])
        kernels.weighted_sums(self._fronts.nodes, total, self._areas[frequency], sums)
        return sums

    def _field(self) -> np.ndarray:
        return aligned(len(self._ranks), 2, LANES)


def _in_vectors(strengths: np.ndarray) -> np.ndarray:
    """Turn complex ``(stations, k)`` into ``(vectors, stations, 2, LANES)``, filled up with zeros."""
    stations, count = strengths.shape
    parts = np.zeros((stations, 2, -(-count // LANES) * LANES), np.float32)
    parts[:, 0, :count] = strengths.real
    parts[:, 1, :count] = strengths.imag
    return np.ascontiguousarray(parts.reshape(stations, 2, -1, LANES).transpose(2, 0, 1, 3))


def _stencil(cells: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """Sum the cells' matrices into each node's weights for its nine ``NEIGHBOURS``."""
    rows, columns = shape[0] - 1, shape[1] - 1
    matrices = cells.reshape(rows, columns, 2, 2, 2, 2)
    stencil = np.zeros((*shape, len(NEIGHBOURS)), np.complex128)
    for z, x, other_z, other_x in product(range(2), repeat=4):
        neighbour = NEIGHBOURS.index((other_z - z, other_x - x))
        stencil[z : z + rows, x : x + columns, neighbour] += matrices[:, :, z, x, other_z, other_x]
    return stencil
