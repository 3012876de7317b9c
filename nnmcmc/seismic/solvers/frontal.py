"""The Helmholtz solver on a CPU: the arrays that its two kernels work on, and the calls of them."""

import math
from collections.abc import Iterable
from itertools import product
from typing import NamedTuple

import numpy as np
from torch import Tensor

from nnmcmc.seismic.solvers import substitution_kernel as substitution
from nnmcmc.seismic.solvers.compiled import aligned
from nnmcmc.seismic.solvers.frontal_kernel import ENTRY, factorise
from nnmcmc.seismic.solvers.fronts import NEIGHBOURS, plan_fronts, ranks_of
from nnmcmc.seismic.solvers.simd import DOUBLE_LANES, LANES
from nnmcmc.seismic.solvers.substitution_kernel import Loads, Places, Taps

GROUP = 4  # Vectors of shots that are solved together. Empirical.
TapList = tuple[Tensor, Tensor, Tensor]  # Each tap's station, node and weight.


class Solved(NamedTuple):
    """What one matrix's gradient needs: its factor, and a field for each group of shots."""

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
        fronts, entries = plan_fronts(shape)
        self._fronts = fronts
        self._stencils = np.stack([_stencil(matrices.numpy(), shape).ravel()[entries] for matrices in cells])
        self._areas = np.ascontiguousarray(areas.numpy()[:, fronts.nodes], np.complex128)
        self._nodes = areas.shape[1]
        rank = ranks_of(fronts.nodes, shape)
        self._sources, self._receivers = (self._taps(rank, *taps) for taps in (sources, receivers))
        self._by_rank = Places(np.arange(len(fronts.nodes)), fronts.rims)
        stacked = fronts.stacked()
        self._stacked = Places(stacked, stacked[fronts.rims])
        self._everywhere = np.ones_like(self._sources.reached)
        self._work = ENTRY * int(fronts.workspace[-1] + 2 * np.diff(fronts.factor_bounds).max() + DOUBLE_LANES)

    def _taps(self, rank: np.ndarray, stations: Tensor, nodes: Tensor, weights: Tensor) -> Taps:
        inside = np.flatnonzero(rank[nodes.numpy()] >= 0)
        order = inside[np.argsort(stations.numpy()[inside], kind="stable")]
        ranks = rank[nodes.numpy()[order]]
        bounds = np.searchsorted(stations.numpy()[order], np.arange(int(stations.max()) + 2))
        return Taps(bounds, ranks, self._fronts.owners(ranks), weights.numpy()[order], self._fronts.reached_from(ranks))

    def factorise(self, diagonals: np.ndarray, frequencies: np.ndarray) -> list[np.ndarray]:
        """Return the factors of up to ``together`` matrices, from ``(n, nodes)`` values of q."""
        factors = [aligned(2 * int(self._fronts.factor_bounds[-1]) + LANES) for _ in diagonals]
        lanes = np.arange(DOUBLE_LANES).clip(max=len(diagonals) - 1)
        matrices = self._stencils.view(float), self._areas.view(float), np.ascontiguousarray(diagonals, float)
        rows = frequencies[lanes], frequencies[lanes], lanes
        starts = tuple(tuple((row * values.shape[1]).tolist()) for row, values in zip(rows, matrices, strict=True))
        work = aligned(self._work, dtype=np.float64)
        reached = self._sources.reached | self._receivers.reached
        factorise(self._fronts, matrices, starts, reached, tuple(factors[lane] for lane in lanes), work)
        for factor, square in zip(factors, work[:DOUBLE_LANES], strict=False):
            factor[-1] = math.sqrt(square) if square < np.finfo(np.float32).max else math.inf
        return factors

    def growth(self, factor: np.ndarray) -> float:
        """Return the most that a box with a station in it magnifies a value on its rim; or infinity if it failed."""
        return float(factor[-1])

    def record(self, factor: np.ndarray, fired: np.ndarray, receivers: int, keep: bool) -> tuple[np.ndarray, Solved]:
        """Solve for ``(sources, k)`` strengths, and return the ``(receivers, k)`` data.

        Unless the fields are to be kept for a gradient, they are solved only where the receivers need them.
        """
        strengths = _in_vectors(fired)
        recorded = np.zeros((len(strengths), receivers, 2, LANES), np.float32)
        wanted = self._everywhere if keep else self._receivers.reached
        fields = []
        for some in _groups(len(strengths)):
            loads = self._loads(factor, self._sources, strengths[some])
            field = aligned(*loads.values.shape)
            substitution.substitute(self._fronts, factor, loads, self._by_rank, wanted, field)
            substitution.read(self._receivers, field, recorded[some])
            if keep:
                fields.append(field)
        pairs = recorded.transpose(1, 0, 3, 2).reshape(receivers, -1, 2)[:, : fired.shape[1]]
        return np.ascontiguousarray(pairs).view(np.complex64)[..., 0], Solved(factor, fields)

    def gradient(self, solved: Solved, frequency: int, strengths: np.ndarray) -> np.ndarray:
        """Fire ``(receivers, k)`` strengths, and return each node's area times both fields, summed over the shots."""
        vectors = _in_vectors(strengths)
        places = self._by_rank, self._stacked
        sums = np.zeros(self._nodes)
        for some, field in zip(_groups(len(vectors)), solved.fields, strict=True):
            loads = self._loads(solved.factor, self._receivers, vectors[some])
            fields = field, aligned(len(field), int(self._stacked.own.max()) + 1, 2, LANES)
            substitution.correlate(self._fronts, solved.factor, loads, places, fields, self._areas[frequency], sums)
        return sums

    def _loads(self, factor: np.ndarray, fired: Taps, strengths: np.ndarray) -> Loads:
        values = aligned(len(strengths), len(self._fronts.nodes), 2, LANES)
        loads = Loads(values, np.empty((len(self._fronts.parents), len(strengths)), bool))
        substitution.eliminate(self._fronts, factor, fired, strengths, self._by_rank, loads)
        return loads


def _groups(vectors: int) -> list[slice]:
    return [slice(start, start + GROUP) for start in range(0, vectors, GROUP)]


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
