"""The Helmholtz solver's CPU kernel that solves with the factors of ``frontal_kernel``.

It works in float32, with a right-hand side in each lane. A field is ``(vectors, places, 2, LANES)``: real parts and
then imaginary parts. All its vectors go through a front together, so that the factor is fetched once.
"""

from typing import Any, NamedTuple

import numpy as np

from nnmcmc.seismic.solvers.compiled import kernel, part
from nnmcmc.seismic.solvers.frontal_kernel import plus_product
from nnmcmc.seismic.solvers.fronts import Fronts
from nnmcmc.seismic.solvers.simd import LANES, any_nonzero, load, prefetch, splat, spread, store, summed, zero

VALUE = 2 * LANES  # The numbers in a field's value at a node.
_LINE = 16  # The numbers in a cache line.
_AHEAD = 2048  # How far ahead a factor is fetched,
_NODES_AHEAD = 16  # and a field. Both are empirical.


class Taps(NamedTuple):
    """Stations as a sparse matrix. ``reached`` marks the fronts that they reach.

    A station's taps lie between its ``bounds``. Each has a rank, the front that eliminates it, and a weight.
    """

    bounds: np.ndarray
    ranks: np.ndarray
    owners: np.ndarray
    weights: np.ndarray
    reached: np.ndarray


class Places(NamedTuple):
    """Where a field keeps each rank, and each node of ``Fronts.rims``."""

    own: np.ndarray
    rims: np.ndarray


class Loads(NamedTuple):
    """Right-hand sides by rank. Only the fronts that are ``live``, by ``(fronts, vectors)``, hold values."""

    values: np.ndarray
    live: np.ndarray


@part
def _get(array: np.ndarray, at: int) -> Any:
    return load(array, at), load(array, at + LANES)


@part
def _put(array: np.ndarray, at: int, value: Any) -> None:
    store(array, at, value[0])
    store(array, at + LANES, value[1])


@part
def _entry(factor: np.ndarray, at: int) -> Any:
    return spread(factor, at), spread(factor, at + 1)


@part
def _at(values: Any, index: int) -> int:
    """Locate one of some values: a field, where one of its vectors starts, places, and the index of the first."""
    return values[1] + values[2][np.uintp(values[3] + index)] * VALUE


@part
def _apply_rows(factor: np.ndarray, matrix: Any, source: Any, into: Any, row: int, depth: int, mode: Any) -> None:
    """Do ``_apply`` for one to four rows. Their count must be a constant, so that no work is done for the others."""
    count, add = mode
    field = into[0]
    a = b = c = d = zero(field), zero(field)
    at, step = matrix[0] + row * matrix[1], matrix[1]
    for k in range(depth):
        value = _get(source[0], _at(source, k))
        a = plus_product(a, _entry(factor, at), value)
        if count > 1:
            b = plus_product(b, _entry(factor, at + step), value)
        if count > 2:
            c = plus_product(c, _entry(factor, at + 2 * step), value)
        if count > 3:
            d = plus_product(d, _entry(factor, at + 3 * step), value)
        at += matrix[2]
    _write(field, _at(into, row), a, add)
    if count > 1:
        _write(field, _at(into, row + 1), b, add)
    if count > 2:
        _write(field, _at(into, row + 2), c, add)
    if count > 3:
        _write(field, _at(into, row + 3), d, add)


@part
def _write(field: np.ndarray, at: int, value: Any, add: bool) -> None:
    if add:
        value = value[0] + load(field, at), value[1] + load(field, at + LANES)
    _put(field, at, value)


@part
def _apply(factor: np.ndarray, matrix: Any, source: Any, into: Any, sizes: Any, add: bool) -> None:
    """Multiply a field's values by part of a factor, and write or ``add`` the product to a field.

    Args:
        matrix: where it starts, and the steps to the next row and the next column.
        source, into: values, as for ``_at``.
    """
    rows, depth = sizes
    row = 0
    while row < rows:
        left = rows - row
        if left == 1:
            _apply_rows(factor, matrix, source, into, row, depth, (np.intp(1), add))
            row += 1
        elif left == 2:
            _apply_rows(factor, matrix, source, into, row, depth, (np.intp(2), add))
            row += 2
        elif left in (3, 5):  # A row alone would wait on its own additions.
            _apply_rows(factor, matrix, source, into, row, depth, (np.intp(3), add))
            row += 3
        else:
            _apply_rows(factor, matrix, source, into, row, depth, (np.intp(4), add))
            row += 4


@part
def _sizes(fronts: Fronts, front: int) -> tuple[int, int, int, int]:
    """Return a front's first rank, the start of its rim, and how many nodes either has."""
    at, after = np.uintp(front), np.uintp(front + 1)
    first, around = fronts.own_bounds[at], fronts.rim_bounds[at]
    return first, around, fronts.own_bounds[after] - first, fronts.rim_bounds[after] - around


@kernel
def eliminate(
    fronts: Fronts, factor: np.ndarray, fired: Taps, strengths: np.ndarray, by_rank: Places, loads: Loads
) -> None:
    """Fire the stations, and carry their loads up to the last front. Stations of no strength cost nothing.

    The loads are negated, as the factor's inverses are.
    """
    values, live = loads
    live[:] = False
    nothing = zero(values)
    for vector in range(len(strengths)):
        start = vector * values[0].size
        for station in range(len(fired.bounds) - 1):
            real, imaginary = _get(strengths, (vector * strengths.shape[1] + station) * VALUE)
            if not any_nonzero(real) and not any_nonzero(imaginary):
                continue
            for tap in range(fired.bounds[station], fired.bounds[station + 1]):
                front = fired.owners[tap]
                while front >= 0 and not live[front, vector]:
                    live[front, vector] = True
                    for rank in range(fronts.own_bounds[front], fronts.own_bounds[front + 1]):
                        _put(values, start + rank * VALUE, (nothing, nothing))
                    front = fronts.parents[front]
                weight = splat(-fired.weights[tap])
                _write(values, start + fired.ranks[tap] * VALUE, (weight * real, weight * imaginary), True)
    for front in range(len(live)):
        for vector in range(len(strengths)):
            if live[front, vector]:
                first, around, own, rim = _sizes(fronts, front)
                start, matrix = vector * values[0].size, (2 * (fronts.factor_bounds[front] + own * own), 2 * own, 2)
                source, into = (values, start, by_rank.own, first), (values, start, by_rank.rims, around)
                _apply(factor, matrix, source, into, (rim, own), True)


@part
def _substitute_front(
    fronts: Fronts, front: int, factor: np.ndarray, loads: Loads, by_rank: Places, places: Places, field: np.ndarray
) -> None:
    first, around, own, rim = _sizes(fronts, front)
    at = 2 * fronts.factor_bounds[front]
    for vector in range(len(field)):
        start = vector * field[0].size
        into = field, start, places.own, first
        _apply(factor, (at + 2 * own * own, 2, 2 * own), (field, start, places.rims, around), into, (own, rim), False)
        if loads.live[front, vector]:
            source = loads.values, vector * loads.values[0].size, by_rank.own, first
            _apply(factor, (at, 2, 2 * own), source, into, (own, own), True)


@part
def _fetch(array: np.ndarray, start: int, stop: int) -> None:
    for at in range(start, stop, _LINE):
        prefetch(array, at)


@part
def _fetch_next(fronts: Fronts, front: int, factor: np.ndarray, field: np.ndarray) -> None:
    """Fetch what the fronts before this one will need. The processor does not foresee this walk backward."""
    start, stop = 2 * fronts.factor_bounds[front] - _AHEAD, 2 * fronts.factor_bounds[front + 1] - _AHEAD
    _fetch(factor, start, min(stop, start + _AHEAD))
    for vector in range(len(field)):
        start = vector * field[0].size - _NODES_AHEAD * VALUE
        _fetch(field, start + fronts.own_bounds[front] * VALUE, start + fronts.own_bounds[front + 1] * VALUE)


@kernel
def substitute(
    fronts: Fronts, factor: np.ndarray, loads: Loads, by_rank: Places, wanted: np.ndarray, field: np.ndarray
) -> None:
    """Fill in a field by rank on the ``wanted`` fronts, from loads that have been eliminated."""
    for front in range(len(wanted) - 1, -1, -1):
        if wanted[front]:
            _fetch_next(fronts, front, factor, field)
            _substitute_front(fronts, front, factor, loads, by_rank, by_rank, field)


@kernel
def correlate(
    fronts: Fronts,
    factor: np.ndarray,
    loads: Loads,
    places: tuple[Places, Places],
    fields: tuple[np.ndarray, np.ndarray],
    areas: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Add to each node's sum the real part of its area times two fields, over all lanes and vectors.

    The first field is given, by rank. The second is substituted from the loads, and lives only on a stack.
    """
    by_rank, stacked = places
    field, stack = fields
    for front in range(len(fronts.parents) - 1, -1, -1):
        _fetch_next(fronts, front, factor, field)
        _substitute_front(fronts, front, factor, loads, by_rank, stacked, stack)
        for rank in range(np.uintp(fronts.own_bounds[front]), np.uintp(fronts.own_bounds[front + 1])):
            total = zero(field), zero(field)
            for vector in range(len(field)):
                one = _get(field, vector * field[0].size + np.intp(rank) * VALUE)
                total = plus_product(total, one, _get(stack, vector * stack[0].size + stacked.own[rank] * VALUE))
            real, imaginary = splat(np.float32(areas[rank].real)), splat(np.float32(areas[rank].imag))
            sums[np.uintp(fronts.nodes[rank])] += summed(real * total[0] - imaginary * total[1])


@kernel
def read(taps: Taps, field: np.ndarray, recorded: np.ndarray) -> None:
    """Write a field's value at each station to ``recorded``."""
    for vector in range(len(field)):
        for station in range(len(taps.bounds) - 1):
            real = imaginary = zero(field)
            for tap in range(np.uintp(taps.bounds[station]), np.uintp(taps.bounds[station + 1])):
                weight, value = splat(taps.weights[tap]), _get(field, vector * field[0].size + taps.ranks[tap] * VALUE)
                real, imaginary = real + weight * value[0], imaginary + weight * value[1]
            _put(recorded, (vector * recorded.shape[1] + station) * VALUE, (real, imaginary))
