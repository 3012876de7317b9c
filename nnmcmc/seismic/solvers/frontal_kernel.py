"""The Helmholtz solver's CPU kernel, which factorises and solves along the plan of ``fronts``.

Factorising is in float64, with a matrix in each lane of a vector. So the smallest front fills the vectors as well as
the largest. There is no pivoting, which float64 can afford. Solving is in float32, with a right-hand side in each lane.
In both, a complex number is a vector of real parts and then one of imaginary parts.

A front [[A, B^T], [B, C]], whose own nodes come first, has the factor [A^-1, -A^-1 B^T] and leaves C - B A^-1 B^T.
"""

from typing import Any, NamedTuple

import numpy as np

from nnmcmc.seismic.solvers.compiled import kernel, part
from nnmcmc.seismic.solvers.fronts import Fronts
from nnmcmc.seismic.solvers.simd import DOUBLE_LANES, LANES, load, splat, spread, store, zero

ENTRY = 2 * DOUBLE_LANES  # The numbers in an entry of a front,
VALUE = 2 * LANES  # and in a field's value at a node.


class Taps(NamedTuple):
    """Stations as a sparse matrix: each tap joins a station to a rank. ``reached`` marks the fronts that they reach."""

    stations: np.ndarray
    ranks: np.ndarray
    weights: np.ndarray
    reached: np.ndarray


@part
def _get(array: np.ndarray, at: int, lanes: int) -> Any:
    return load(array, at), load(array, at + lanes)


@part
def _put(array: np.ndarray, at: int, lanes: int, value: Any) -> None:
    store(array, at, value[0])
    store(array, at + lanes, value[1])


@part
def _plus_product(total: Any, left: Any, right: Any) -> Any:
    return total[0] + left[0] * right[0] - left[1] * right[1], total[1] + left[0] * right[1] + left[1] * right[0]


@part
def _add_products(work: np.ndarray, into: Any, left: Any, right: Any, sizes: Any, lower: bool) -> None:
    """Add left right^T to ``into``, or only to its ``lower`` triangle. Each matrix is its start and its rows' pitch."""
    rows, columns, depth = sizes
    for row in range(0, rows, 2):
        other_row = min(row + 1, rows - 1)  # An odd last row is made twice.
        first, second = left[0] + row * left[1], left[0] + other_row * left[1]
        top, bottom = into[0] + row * into[1], into[0] + other_row * into[1]
        for column in range(0, other_row + 1 if lower else columns, 2):
            other_column = min(column + 1, columns - 1)
            third, fourth = right[0] + column * right[1], right[0] + other_column * right[1]
            here, beside = column * ENTRY, other_column * ENTRY
            a, b = _get(work, top + here, DOUBLE_LANES), _get(work, top + beside, DOUBLE_LANES)
            c, d = _get(work, bottom + here, DOUBLE_LANES), _get(work, bottom + beside, DOUBLE_LANES)
            for k in range(0, depth * ENTRY, ENTRY):
                x, y = _get(work, third + k, DOUBLE_LANES), _get(work, fourth + k, DOUBLE_LANES)
                factor = _get(work, first + k, DOUBLE_LANES)
                a, b = _plus_product(a, factor, x), _plus_product(b, factor, y)
                factor = _get(work, second + k, DOUBLE_LANES)
                c, d = _plus_product(c, factor, x), _plus_product(d, factor, y)
            _put(work, top + here, DOUBLE_LANES, a)
            _put(work, top + beside, DOUBLE_LANES, b)
            _put(work, bottom + here, DOUBLE_LANES, c)
            _put(work, bottom + beside, DOUBLE_LANES, d)


@part
def _clear(array: np.ndarray, start: int, stop: int, lanes: int) -> None:
    for at in range(start, stop, lanes):
        store(array, at, zero(array))


@part
def _negated_inverse(work: np.ndarray, start: int, pitch: int, size: int, column: int) -> None:
    """Turn a symmetric matrix's lower triangle into the whole of minus its inverse, by sweeping each pivot in turn.

    ``column`` is where the pivot's column may be kept.
    """
    nothing = zero(work)
    for pivot in range(size):
        for row in range(size):
            at = start + max(row, pivot) * pitch + min(row, pivot) * ENTRY
            _put(work, column + row * ENTRY, DOUBLE_LANES, _get(work, at, DOUBLE_LANES))
        real, imaginary = _get(work, column + pivot * ENTRY, DOUBLE_LANES)
        square = real * real + imaginary * imaginary
        reciprocal = (nothing - real) / square, imaginary / square  # Of minus the pivot.
        for row in range(size):
            factor = _plus_product((nothing, nothing), _get(work, column + row * ENTRY, DOUBLE_LANES), reciprocal)
            own = start + row * pitch
            for k in range(0, (row + 1) * ENTRY if row != pivot else 0, ENTRY):
                changed = _plus_product(_get(work, own + k, DOUBLE_LANES), factor, _get(work, column + k, DOUBLE_LANES))
                _put(work, own + k, DOUBLE_LANES, changed)
            at = start + max(row, pivot) * pitch + min(row, pivot) * ENTRY
            _put(work, at, DOUBLE_LANES, reciprocal if row == pivot else (nothing - factor[0], nothing - factor[1]))
    for row in range(size):
        for k in range(row):
            mirrored = _get(work, start + row * pitch + k * ENTRY, DOUBLE_LANES)
            _put(work, start + k * pitch + row * ENTRY, DOUBLE_LANES, mirrored)


@part
def _add_child(work: np.ndarray, fronts: Fronts, child: int, start: int, pitch: int) -> None:
    """Add what a child has left on its rim to the front at ``start``."""
    own = fronts.own_bounds[child + 1] - fronts.own_bounds[child]
    first = fronts.rim_bounds[child]
    rim = fronts.rim_bounds[child + 1] - first
    for row in range(rim):
        source = (fronts.workspace[child] + (own + row) * (own + rim) + own) * ENTRY
        target = start + fronts.in_parent[first + row] * pitch
        for k in range(row + 1):
            at = target + fronts.in_parent[first + k] * ENTRY
            old, added = _get(work, at, DOUBLE_LANES), _get(work, source + k * ENTRY, DOUBLE_LANES)
            _put(work, at, DOUBLE_LANES, (old[0] + added[0], old[1] + added[1]))


@part
def _keep(work: np.ndarray, start: int, pitch: int, sizes: Any, sign: float, factors: Any, at: int) -> None:
    """Round a matrix to float32, and write each lane's to its own factor."""
    for lane in range(DOUBLE_LANES):
        factor = factors[lane]
        for row in range(sizes[0]):
            source, target = np.uintp(start + row * pitch + lane), np.uintp(2 * (at + row * sizes[1]))
            for _ in range(sizes[1]):
                factor[target] = sign * work[source]
                factor[target + np.uintp(1)] = sign * work[source + np.uintp(DOUBLE_LANES)]
                source += np.uintp(ENTRY)
                target += np.uintp(2)


@kernel
def factorise(
    fronts: Fronts,
    stencils: np.ndarray,
    areas: np.ndarray,
    frequencies: np.ndarray,
    diagonals: Any,
    factors: Any,
    work: np.ndarray,
) -> None:
    """Factorise a matrix for each lane: the stencil of its frequency, plus its areas times its diagonal.

    Args:
        stencils, areas: complex, with a row for each frequency: a value for each entry, and for each node.
        frequencies, diagonals, factors: an index, a real array over the nodes, and an array to fill, for each lane.
            A front's factor is stored transposed, as pairs of a real and an imaginary part.
        work: room for the plan's workspace, and then for the largest factor.
    """
    spare = fronts.workspace[-1] * ENTRY
    for front in range(len(fronts.children)):
        first = fronts.own_bounds[front]
        own = fronts.own_bounds[front + 1] - first
        rim = fronts.rim_bounds[front + 1] - fronts.rim_bounds[front]
        start, pitch = fronts.workspace[front] * ENTRY, (own + rim) * ENTRY
        for row in range(own + rim):  # One entry past the diagonal is read, though never used.
            _clear(work, start + row * pitch, start + row * pitch + min(row + 2, own + rim) * ENTRY, DOUBLE_LANES)
        for lane in range(DOUBLE_LANES):
            frequency, diagonal = frequencies[lane], diagonals[lane]
            for entry in range(fronts.entry_bounds[front], fronts.entry_bounds[front + 1]):
                at = start + fronts.entries[entry] * ENTRY + lane
                work[at] = stencils[frequency, entry].real
                work[at + DOUBLE_LANES] = stencils[frequency, entry].imag
            for row in range(own):
                node = fronts.nodes[first + row]
                at = start + row * (pitch + ENTRY) + lane
                work[at] += areas[frequency, node].real * diagonal[node]
                work[at + DOUBLE_LANES] += areas[frequency, node].imag * diagonal[node]
        for side in range(2 if fronts.children[front, 0] >= 0 else 0):
            _add_child(work, fronts, fronts.children[front, side], start, pitch)
        _negated_inverse(work, start, pitch, own, spare)
        across, spreading = (start + own * pitch, pitch), (spare, own * ENTRY)
        _clear(work, spare, spare + rim * own * ENTRY, DOUBLE_LANES)
        _add_products(work, spreading, across, (start, pitch), (rim, own, own), False)
        _add_products(work, (across[0] + own * ENTRY, pitch), across, spreading, (rim, rim, own), True)
        _keep(work, start, pitch, (own, own), -1.0, factors, fronts.factor_bounds[front])
        _keep(work, spare, own * ENTRY, (rim, own), 1.0, factors, fronts.factor_bounds[front] + own * own)


@kernel
def growth(fronts: Fronts, factor: np.ndarray, reached: np.ndarray) -> float:
    """Return the most that any of these fronts magnifies a value on its rim; infinity if one is not finite."""
    largest = np.float32(0)
    for front in range(len(reached)):
        if reached[front]:
            own = fronts.own_bounds[front + 1] - fronts.own_bounds[front]
            for at in range(2 * (fronts.factor_bounds[front] + own * own), 2 * fronts.factor_bounds[front + 1]):
                if not abs(factor[at]) <= largest:
                    if not abs(factor[at]) < np.inf:
                        return np.inf
                    largest = abs(factor[at])
    return float(largest)


@part
def _apply(factor: np.ndarray, matrix: Any, source: Any, into: Any, sizes: Any, add: bool) -> None:
    """Multiply a field's values by part of a factor, and write or ``add`` the product to a field.

    Args:
        matrix: where it starts, and the steps to the next row and the next column.
        source, into: each a field, an array of ranks, and the index of the first of them.
    """
    rows, depth = sizes
    field, ranks, first = into
    for row in range(0, rows, 4):
        second, third, fourth = min(row + 1, rows - 1), min(row + 2, rows - 1), min(row + 3, rows - 1)
        places = ranks[first + row], ranks[first + second], ranks[first + third], ranks[first + fourth]
        a = b = c = d = zero(field), zero(field)
        if add:
            a, b = _get(field, places[0] * VALUE, LANES), _get(field, places[1] * VALUE, LANES)
            c, d = _get(field, places[2] * VALUE, LANES), _get(field, places[3] * VALUE, LANES)
        at = matrix[0] + row * matrix[1]
        steps = (second - row) * matrix[1], (third - row) * matrix[1], (fourth - row) * matrix[1]
        for k in range(depth):
            value = _get(source[0], source[1][np.uintp(source[2] + k)] * VALUE, LANES)
            a = _plus_product(a, _entry(factor, at), value)
            b = _plus_product(b, _entry(factor, at + steps[0]), value)
            c = _plus_product(c, _entry(factor, at + steps[1]), value)
            d = _plus_product(d, _entry(factor, at + steps[2]), value)
            at += matrix[2]
        _put(field, places[0] * VALUE, LANES, a)
        _put(field, places[1] * VALUE, LANES, b)
        _put(field, places[2] * VALUE, LANES, c)
        _put(field, places[3] * VALUE, LANES, d)


@part
def _entry(factor: np.ndarray, at: int) -> Any:
    return spread(factor, at), spread(factor, at + 1)


@kernel
def solve(
    fronts: Fronts,
    factor: np.ndarray,
    fired: Taps,
    strengths: np.ndarray,
    wanted: np.ndarray,
    ranks: np.ndarray,
    sources: np.ndarray,
    field: np.ndarray,
) -> None:
    """Fill in a field on the ``wanted`` fronts, for a value of ``strengths`` at each station that is ``fired``.

    ``ranks`` counts from zero, and ``sources`` is a field to work in.
    """
    count = len(fronts.children)
    for front in range(count):
        if fired.reached[front]:
            _clear(sources, fronts.own_bounds[front] * VALUE, fronts.own_bounds[front + 1] * VALUE, LANES)
    _add_taps(sources, fired.ranks, strengths, fired.stations, fired.weights)
    for front in range(count):
        if fired.reached[front]:
            first, around = fronts.own_bounds[front], fronts.rim_bounds[front]
            own, rim = fronts.own_bounds[front + 1] - first, fronts.rim_bounds[front + 1] - around
            matrix = 2 * (fronts.factor_bounds[front] + own * own), 2 * own, 2
            _apply(factor, matrix, (sources, ranks, first), (sources, fronts.rims, around), (rim, own), True)
    for front in range(count - 1, -1, -1):
        if wanted[front]:
            first, around = fronts.own_bounds[front], fronts.rim_bounds[front]
            own, rim = fronts.own_bounds[front + 1] - first, fronts.rim_bounds[front + 1] - around
            at, into = 2 * fronts.factor_bounds[front], (field, ranks, first)
            _apply(factor, (at + 2 * own * own, 2, 2 * own), (field, fronts.rims, around), into, (own, rim), False)
            if fired.reached[front]:
                _apply(factor, (at, 2, 2 * own), (sources, ranks, first), into, (own, own), True)


@part
def _add_taps(into: np.ndarray, places: np.ndarray, values: np.ndarray, taken: np.ndarray, weights: np.ndarray) -> None:
    for tap in range(len(weights)):
        weight = splat(weights[tap])
        old, added = _get(into, places[tap] * VALUE, LANES), _get(values, taken[tap] * VALUE, LANES)
        _put(into, places[tap] * VALUE, LANES, (old[0] + weight * added[0], old[1] + weight * added[1]))


@kernel
def read(taps: Taps, field: np.ndarray, recorded: np.ndarray) -> None:
    """Add a field's value at each station to ``recorded``."""
    _add_taps(recorded, taps.stations, field, taps.ranks, taps.weights)


@kernel
def correlate(one: np.ndarray, other: np.ndarray, total: np.ndarray) -> None:
    """Add the product of two fields to a third."""
    for at in range(0, total.size, VALUE):
        _put(total, at, LANES, _plus_product(_get(total, at, LANES), _get(one, at, LANES), _get(other, at, LANES)))


@kernel
def weighted_sums(nodes: np.ndarray, field: np.ndarray, areas: np.ndarray, sums: np.ndarray) -> None:
    """Write, for each node, the real part of its area times the sum of a field's lanes."""
    for rank in range(len(nodes)):
        real = imaginary = np.float32(0)
        for lane in range(LANES):
            real += field[rank, 0, lane]
            imaginary += field[rank, 1, lane]
        sums[nodes[rank]] = real * areas[nodes[rank]].real - imaginary * areas[nodes[rank]].imag
