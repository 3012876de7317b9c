"""The Helmholtz solver's CPU kernel that factorises, along the plan of ``fronts``.

It works in float64, with a matrix in each lane of a vector. So the smallest front fills the vectors as well as the
largest. There is no pivoting, which float64 can afford. A complex number is a vector of real parts and then one of
imaginary parts.

A front [[A, B^T], [B, C]], whose own nodes come first, has the factor [-A^-1; -B A^-1] and leaves C - B A^-1 B^T.
"""

from typing import Any

import numpy as np

from nnmcmc.seismic.solvers.compiled import kernel, part
from nnmcmc.seismic.solvers.fronts import Fronts, row_start
from nnmcmc.seismic.solvers.simd import DOUBLE_LANES, by_lane, gather, if_less, load, prefetch, store, zero

ENTRY = 2 * DOUBLE_LANES  # The numbers in an entry of a front.
_AHEAD = 8 * ENTRY  # How far ahead a factor's memory is fetched. Empirical.

_row_start = part(row_start)


@part
def plus_product(total: Any, left: Any, right: Any) -> Any:
    """Return total + left right, for complex numbers as pairs of vectors."""
    return total[0] + left[0] * right[0] - left[1] * right[1], total[1] + left[0] * right[1] + left[1] * right[0]


@part
def _get(work: np.ndarray, at: int) -> Any:
    return load(work, at), load(work, at + DOUBLE_LANES)


@part
def _put(work: np.ndarray, at: int, value: Any) -> None:
    store(work, at, value[0])
    store(work, at + DOUBLE_LANES, value[1])


@part
def _in_children(fronts: Fronts, member: int, axis: int) -> tuple[int, int]:
    """Return a node's row (axis 0) or column (axis 1) in what either child has left."""
    at = np.uintp(member)
    return ENTRY * fronts.in_children[at, 0, axis], ENTRY * fronts.in_children[at, 1, axis]


@part
def _inherited(work: np.ndarray, rows: tuple[int, int], columns: tuple[int, int]) -> Any:
    """Sum what both children have left for an entry. One that has left nothing gives the workspace's zero."""
    one, other = _get(work, max(rows[0] + columns[0], 0)), _get(work, max(rows[1] + columns[1], 0))
    return one[0] + other[0], one[1] + other[1]


@part
def _plus_products(work: np.ndarray, totals: Any, left: tuple[int, int], right: tuple[int, int], length: int) -> Any:
    """Add to four totals the dot products of two ``left`` rows with two ``right`` rows."""
    a, b, c, d = totals
    for k in range(0, length, ENTRY):
        x, y = _get(work, right[0] + k), _get(work, right[1] + k)
        factor = _get(work, left[0] + k)
        a, b = plus_product(a, factor, x), plus_product(b, factor, y)
        factor = _get(work, left[1] + k)
        c, d = plus_product(c, factor, x), plus_product(d, factor, y)
    return a, b, c, d


@part
def _multiply(work: np.ndarray, into: int, left: int, right: int, rows: int, pitch: int) -> None:
    """Write the product of ``left`` with the symmetric matrix ``right``. An odd last row or column is made twice."""
    nothing = zero(work), zero(work)
    for row in range(0, rows, 2):
        top, bottom = row * pitch, min(row + 1, rows - 1) * pitch
        for here in range(0, pitch, 2 * ENTRY):
            beside = min(here + ENTRY, pitch - ENTRY)
            columns = right + here * (pitch // ENTRY), right + beside * (pitch // ENTRY)
            totals = nothing, nothing, nothing, nothing
            a, b, c, d = _plus_products(work, totals, (left + top, left + bottom), columns, pitch)
            _put(work, into + top + here, a)
            _put(work, into + top + beside, b)
            _put(work, into + bottom + here, c)
            _put(work, into + bottom + beside, d)


@part
def _leave(work: np.ndarray, fronts: Fronts, into: int, member: int, left: int, right: int, sizes: Any) -> None:
    """Write the triangle that a front leaves: what its children left, plus left right^T. Each entry is stored once."""
    rim, pitch = sizes
    for row in range(0, rim, 2):
        other_row = min(row + 1, rim - 1)
        upper, lower = _in_children(fronts, member + row, 0), _in_children(fronts, member + other_row, 0)
        top, bottom = into + _row_start(row) * ENTRY, into + _row_start(other_row) * ENTRY
        rows = left + row * pitch, left + other_row * pitch
        for column in range(0, other_row + 1, 2):
            other = min(column + 1, rim - 1)
            here, beside = _in_children(fronts, member + column, 1), _in_children(fronts, member + other, 1)
            a, b = _inherited(work, upper, here), _inherited(work, upper, beside)
            c, d = _inherited(work, lower, here), _inherited(work, lower, beside)
            a, b, c, d = _plus_products(
                work, (a, b, c, d), rows, (right + column * pitch, right + other * pitch), pitch
            )
            _put(work, top + column * ENTRY, a)
            _put(work, top + other * ENTRY, b)
            _put(work, bottom + column * ENTRY, c)
            _put(work, bottom + other * ENTRY, d)


@part
def _negated_inverse(work: np.ndarray, start: int, pitch: int, size: int, column: int) -> None:
    """Turn a symmetric matrix's lower triangle into the whole of minus its inverse, by sweeping each pivot in turn.

    ``column`` is where the pivot's column may be kept.
    """
    nothing = zero(work)
    for pivot in range(size):
        for row in range(size):
            at = start + max(row, pivot) * pitch + min(row, pivot) * ENTRY
            _put(work, column + row * ENTRY, _get(work, at))
        real, imaginary = _get(work, column + pivot * ENTRY)
        square = real * real + imaginary * imaginary
        reciprocal = (nothing - real) / square, imaginary / square  # Of minus the pivot.
        for row in range(size):
            factor = plus_product((nothing, nothing), _get(work, column + row * ENTRY), reciprocal)
            own = start + row * pitch
            for k in range(0, (row + 1) * ENTRY if row != pivot else 0, ENTRY):
                changed = plus_product(_get(work, own + k), factor, _get(work, column + k))
                _put(work, own + k, changed)
            at = start + max(row, pivot) * pitch + min(row, pivot) * ENTRY
            _put(work, at, reciprocal if row == pivot else (nothing - factor[0], nothing - factor[1]))
    for row in range(size):
        for k in range(row):
            mirrored = _get(work, start + row * pitch + k * ENTRY)
            _put(work, start + k * pitch + row * ENTRY, mirrored)


@part
def _largest_square(work: np.ndarray, start: int, stop: int, largest: Any) -> Any:
    """Raise each lane of ``largest`` to the square of any of these numbers. One that is not finite gives NaN."""
    total = zero(work)
    for at in range(start, stop, ENTRY):
        real, imaginary = _get(work, at)
        real, imaginary = real * real, imaginary * imaginary
        square = if_less(real, imaginary, imaginary, real)
        largest = if_less(largest, square, square, largest)
        total = total + (real + imaginary)
    return largest + (total - total)


@kernel
def factorise(fronts: Fronts, matrices: Any, starts: Any, reached: np.ndarray, factors: Any, work: np.ndarray) -> None:
    """Factorise a matrix for each lane: the stencil of its frequency, plus its areas times its diagonal.

    Args:
        matrices: the stencils, with a complex value for each entry; the areas, with one for each rank; and the real
            diagonals, with one for each node. All are float64 arrays.
        starts: for each of those three arrays, where each lane's values begin.
        reached: the fronts whose growth matters. The square of each lane's is left at the start of ``work``.
        factors: an array to fill for each lane, with pairs of a real and an imaginary part, and a vector to spare.
        work: room for the plan's workspace, and then for twice the largest factor and a vector of entries.
    """
    stencils, areas, diagonals = matrices
    panel = fronts.workspace[-1] * ENTRY
    growth = zero(work)
    _put(work, 0, (growth, growth))
    for front in range(len(reached)):
        first = fronts.own_bounds[front]
        own = fronts.own_bounds[front + 1] - first
        rim = fronts.rim_bounds[front + 1] - fronts.rim_bounds[front]
        member, pitch = first + fronts.rim_bounds[front], own * ENTRY
        inverse, spreading = panel + rim * pitch, panel + (rim + own) * pitch
        for row in range(own + rim):
            rows = _in_children(fronts, member + row, 0)
            at = inverse + row * pitch if row < own else panel + (row - own) * pitch
            for column in range(min(row + 1, own)):
                _put(work, at + column * ENTRY, _inherited(work, rows, _in_children(fronts, member + column, 1)))
        for entry in range(fronts.entry_bounds[front], fronts.entry_bounds[front + 1]):
            at = panel + fronts.entries[np.uintp(entry)] * ENTRY
            real, imaginary = gather(stencils, starts[0], 2 * entry), gather(stencils, starts[0], 2 * entry + 1)
            _put(work, at, (load(work, at) + real, load(work, at + DOUBLE_LANES) + imaginary))
        for rank in range(first, first + own):
            at = inverse + (rank - first) * (pitch + ENTRY)
            diagonal = gather(diagonals, starts[2], fronts.nodes[np.uintp(rank)])
            real, imaginary = gather(areas, starts[1], 2 * rank), gather(areas, starts[1], 2 * rank + 1)
            _put(work, at, (load(work, at) + real * diagonal, load(work, at + DOUBLE_LANES) + imaginary * diagonal))
        _negated_inverse(work, inverse, pitch, own, spreading)
        _multiply(work, spreading, panel, inverse, rim, pitch)
        _leave(work, fronts, fronts.workspace[front] * ENTRY, member + own, panel, spreading, (rim, pitch))
        if reached[front]:
            growth = _largest_square(work, spreading, spreading + rim * pitch, growth)
        for entry in range(0, own * (own + rim), DOUBLE_LANES):  # The next front writes over what this has too many.
            rounded, at = by_lane(work, inverse + entry * ENTRY), 2 * (fronts.factor_bounds[front] + entry)
            for lane in range(DOUBLE_LANES):
                prefetch(factors[lane], at + _AHEAD)
                store(factors[lane], at, rounded[lane])
    store(work, 0, growth)
