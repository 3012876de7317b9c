"""The native solver's kernel: the scheme of ``pml`` for one shot, forward or adjoint.

The scheme is symmetric, so its adjoint is the same propagation, from the receivers and in reversed time.

The grid is stored in *bricks*, each of one vector from ``ROWS`` rows, and a row of bricks is a *band*. A brick's rows
then share their neighbours in registers, and every field is read in the order in which it is stored. The state is
``(FIELDS, bands, bricks, ROWS, LANES)``. A band of zeros above and below, and bricks of zeros after each band, leave no
loop an edge case. The PML's fields are touched only in the border's strips.
"""

from typing import Any, NamedTuple

import numpy as np

from nnmcmc.seismic.solvers.compiled import kernel, part
from nnmcmc.seismic.solvers.pml import DECAY, FLUX_DECAY
from nnmcmc.seismic.solvers.reach import PATCH, Spans
from nnmcmc.seismic.solvers.simd import LANES, load, prefetch, splat, store, stream, window, zero
from nnmcmc.seismic.solvers.sweep import (
    FLUX_Z,
    OVER_X,
    OVER_Z,
    TIMES_X,
    TIMES_Z,
    Border,
    K,
    divide,
    multiply,
    of_columns,
    of_row,
    stepped,
    sweeper,
)
from nnmcmc.seismic.solvers.taps import Traces

ROWS = 4  # As many as the widest stencil reaches.
BRICK = ROWS * LANES
DEEPEST = 24  # Steps in a sweep. Empirical.
Weights = tuple[np.float32, ...]


class Scheme(NamedTuple):
    """The weights are tuples, whose lengths the compiler knows: each order gets a kernel of its own.

    ``second[1]`` and ``first[0]`` must be 1, which saves two products. k and the fluxes' gain make up for it. That gain
    is ``flux_gain`` outside the PML. The border's strips are counted in bands and bricks.
    """

    second: Weights
    first: Weights
    flux_gain: np.float32
    border: Border
    free_surface: bool


class Snapshots(NamedTuple):
    """Stored wavefields. After step n, ``values[slots[n]]`` is used, unless that slot is negative.

    The forward run stores snapshots. The ``adjoint`` run adds their products with its own field to ``image``.
    """

    values: np.ndarray
    slots: np.ndarray
    image: np.ndarray
    adjoint: bool


@part
def _needed(spans: Spans, band: int, step: int) -> tuple[int, int]:
    """Return the first brick that a step needs in a band, and the one after the last."""
    row, period = np.uintp(band // (PATCH // ROWS)), np.uintp(spans.periods[np.uintp(step)])
    return spans.bounds[row, 0, period] * PATCH // LANES, (spans.bounds[row, 1, period] * PATCH + LANES - 1) // LANES


@part
def _advance_band(
    scheme: Scheme, state: np.ndarray, band: int, now: int, then: int, step: int, run: tuple[Spans, Snapshots]
) -> tuple[int, int]:
    border = scheme.border
    pitch = state.shape[2] * BRICK
    start = (band + 1) * pitch
    first, last = _needed(run[0], band, step)
    if first >= last:
        return 0, 0
    if scheme.free_surface and band == 0:  # Above the surface lies the field's negative image.
        for at in range(now + start + first * BRICK, now + start + last * BRICK, BRICK):
            for row in range(1, len(scheme.second) - 1):
                store(state, at - pitch + (ROWS - row) * LANES, zero(state) - load(state, at + row * LANES))
    if band == border.bottom:  # This strip reads the fluxes of the rows above it.
        for at in range(start + first * BRICK, start + last * BRICK, BRICK):
            column = _rows(state, now + at - pitch) + _rows(state, now + at)
            for row in range(ROWS):
                flux = splat(scheme.flux_gain) * _weighted(column, row, 1, scheme.first)
                store(state, FLUX_Z * state[0].size + at - pitch + row * LANES, flux)
    left, right = min(max(first, border.left), last), max(min(last, border.right), first)
    yes, no = np.bool_(True), np.bool_(False)  # numba would compile a part anew for each literal.
    if border.top <= band < border.bottom:
        _advance(scheme, state, band, now, then, left, right, no, no)
        for begin, end in ((first, left), (right, last)):
            _advance(scheme, state, band, now, then, begin, end, yes, no)
    else:
        _advance(scheme, state, band, now, then, left, right, no, yes)
        for begin, end in ((first, left), (right, last)):
            _advance(scheme, state, band, now, then, begin, end, yes, yes)
    return start + first * BRICK, start + last * BRICK


@part
def _rows(state: np.ndarray, at: int) -> Any:
    return load(state, at), load(state, at + LANES), load(state, at + 2 * LANES), load(state, at + 3 * LANES)


@part
def _advance(
    scheme: Scheme, state: np.ndarray, band: int, now: int, then: int, left: int, right: int, in_x: bool, in_z: bool
) -> None:
    """Advance a stretch of a band by one step. ``in_x`` and ``in_z`` say which of the border's strips it lies in."""
    if left >= right:
        return
    pitch = state.shape[2] * BRICK
    plane = state.shape[1] * pitch
    start = (band + 1) * pitch
    a = b = c = d = zero(state)  # Each row's flux along x, in the brick before.
    if in_x and left:
        at = now + start + left * BRICK
        a, b = _flux_before(scheme, state, at), _flux_before(scheme, state, at + LANES)
        c, d = _flux_before(scheme, state, at + 2 * LANES), _flux_before(scheme, state, at + 3 * LANES)
    for brick in range(left, right):
        at = start + brick * BRICK
        column = _rows(state, now + at - pitch) + _rows(state, now + at) + _rows(state, now + at + pitch)
        x = of_columns(scheme.border.along_x, DECAY, brick * LANES)
        flux_x = of_columns(scheme.border.along_x, FLUX_DECAY, brick * LANES)
        shared = column, x, flux_x, (at, now, then, plane, band), in_x, in_z
        above = _rows(state, FLUX_Z * plane + at - pitch)
        a, above = _advance_row(scheme, state, shared, np.intp(0), a, above)
        b, above = _advance_row(scheme, state, shared, np.intp(1), b, above)
        c, above = _advance_row(scheme, state, shared, np.intp(2), c, above)
        d, above = _advance_row(scheme, state, shared, np.intp(3), d, above)


@part
def _flux_before(scheme: Scheme, state: np.ndarray, at: int) -> Any:
    return splat(scheme.flux_gain) * _weighted(window(load(state, at - BRICK), load(state, at)), 0, 1, scheme.first)


@part
def _advance_row(scheme: Scheme, state: np.ndarray, shared: Any, row: int, behind: Any, above: Any) -> Any:
    """Advance a brick's row. Take the flux ``behind`` it and those of the rows ``above``, and return the next ones."""
    column, x, flux_x, (brick, now, then, plane, band), in_x, in_z = shared
    second = scheme.second
    first = scheme.first
    at, own = brick + row * LANES, ROWS + row
    pressure, before, k = column[own], load(state, then + at), load(state, K * plane + at)
    back, ahead = window(load(state, now + at - BRICK), pressure), window(pressure, load(state, now + at + BRICK))
    if not (in_x or in_z):
        force = splat(second[0] + second[0]) * pressure + (back[LANES - 1] + ahead[1] + _pair(column, own, 1))
        for away in range(2, len(second)):
            force = force + splat(second[away]) * (back[LANES - away] + ahead[away] + _pair(column, own, away))
        store(state, then + at, k * force + (pressure + pressure - before))
        return behind, above
    z = of_row(scheme.border.along_z, DECAY, band * ROWS + row)
    if in_x:
        flux = divide(_weighted(ahead, 0, 1, first), state, OVER_X * plane + at, flux_x)
        across = _weighted(window(behind, flux), LANES, -1, first)
        behind = flux
    else:
        across = splat(second[0]) * pressure + (back[LANES - 1] + ahead[1])
        for away in range(2, len(second)):
            across = across + splat(second[away]) * (back[LANES - away] + ahead[away])
    if in_z:
        flux_z = of_row(scheme.border.along_z, FLUX_DECAY, band * ROWS + row)
        flux = divide(_weighted(column, own, 1, first), state, OVER_Z * plane + at, flux_z)
        if row + len(first) > ROWS:  # The band below reads it.
            store(state, FLUX_Z * plane + at, flux)
        down = _weighted((above[0], above[1], above[2], above[3], flux), ROWS, -1, first)
        above = above[1], above[2], above[3], flux
        across = multiply(across, state, TIMES_Z * plane + at, z[0])
    else:
        down = splat(second[0]) * pressure + _pair(column, own, 1)
        for away in range(2, len(second)):
            down = down + splat(second[away]) * _pair(column, own, away)
    if in_x:
        down = multiply(down, state, TIMES_X * plane + at, x[0])
    store(state, then + at, stepped(across, down, k, pressure, before, x, z, in_x, in_z))
    return behind, above


@part
def _pair(values: Any, at: int, away: int) -> Any:
    return values[at - away] + values[at + away]


@part
def _weighted(values: Any, at: int, stride: int, weights: Weights) -> Any:
    total = values[at]
    for away in range(1, len(weights)):
        total = total + splat(weights[away]) * values[at + away * stride]
    return total


@part
def _snap_band(
    scheme: Scheme, state: np.ndarray, band: int, before: int, after: int, step: int, run: tuple[Spans, Snapshots]
) -> None:
    """Store a band of a snapshot, or add it to the image.

    But for the gains, the scheme's left side is z (1 - decay_x / z) (1 - decay_z / z). Each run takes a factor.
    """
    spans, snapshots = run
    slot = snapshots.slots[np.uint64(step)]
    if slot < 0:
        return
    start = (band + 1) * state.shape[2] * BRICK
    width = snapshots.image.shape[1] * BRICK
    line = band * width
    stored = slot * snapshots.image.size + line
    first, last = _needed(spans, band, step)
    for brick in range(first, last):
        for row in range(ROWS):
            at = brick * BRICK + row * LANES
            new, old = load(state, after + start + at), load(state, before + start + at)
            if snapshots.adjoint:
                prefetch(snapshots.values, stored + at + width)
                rate = new - of_columns(scheme.border.along_x, DECAY, brick * LANES)[0] * old
                image = load(snapshots.image, line + at) + rate * load(snapshots.values, stored + at)
                store(snapshots.image, line + at, image)
            else:
                decay = of_row(scheme.border.along_z, DECAY, band * ROWS + row)[0]
                stream(snapshots.values, stored + at, new - decay * old)


_sweep = sweeper(DEEPEST, _advance_band, _snap_band)


@kernel
def propagate(
    scheme: Scheme,
    state: np.ndarray,
    steps: tuple[int, int],
    fired: Traces,
    heard: Traces,
    spans: Spans,
    snapshots: Snapshots,
) -> None:
    """Take the steps from the first of ``steps`` to before the second."""
    _sweep(scheme, state, steps[0], steps[1], fired, heard, (spans, snapshots))
