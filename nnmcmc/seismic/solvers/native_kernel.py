"""The native solver's kernel: the scheme of ``pml`` for one shot, forward or adjoint.

The scheme is symmetric, so its adjoint is the same propagation, from the receivers and in reversed time.

The state is ``(FIELDS, rows, pitch)``. Rows of zeros above and below, and a vector of zeros after each row,
leave no loop an edge case. The PML's fields are touched only in the border's strips.
"""

from typing import Any, NamedTuple

import numpy as np

from nnmcmc.seismic.solvers.compiled import kernel, part
from nnmcmc.seismic.solvers.pml import DECAY, FLUX_DECAY
from nnmcmc.seismic.solvers.simd import LANES, load, prefetch, splat, store, window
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

Weights = tuple[np.float32, ...]


class Scheme(NamedTuple):
    """The weights are tuples, whose lengths the compiler knows: each order gets a kernel of its own.

    ``second[1]`` and ``first[0]`` must be 1, which saves two products. k and the fluxes' gain make up for it.
    """

    second: Weights
    first: Weights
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
def _advance_row(scheme: Scheme, state: np.ndarray, row: int, now: int, then: int) -> None:
    border = scheme.border
    radius = len(scheme.second) - 1
    pitch = state.shape[2]
    width = pitch - LANES
    start = (row + radius) * pitch
    if scheme.free_surface and row == 0:  # Above the surface lies the field's negative image.
        for away in range(pitch, radius * pitch, pitch):
            for at in range(now + start, now + start + width, LANES):
                store(state, at - away, splat(np.float32(0)) - load(state, at + away))
    if border.top <= row < border.bottom:
        if row + radius >= border.bottom:  # The strip below reads these rows' fluxes.
            gain = of_row(border.along_z, FLUX_DECAY, row)[1]
            for at in range(start, start + width, LANES):
                flux = _down(load(state, now + at), state, now + at, pitch, scheme.first)
                store(state, FLUX_Z * state[0].size + at, gain * flux)
        _advance(scheme, state, row, now, then, 0, border.left, True, False)
        _advance(scheme, state, row, now, then, border.left, border.right, False, False)
        _advance(scheme, state, row, now, then, border.right, width, True, False)
    else:
        _advance(scheme, state, row, now, then, 0, border.left, True, True)
        _advance(scheme, state, row, now, then, border.left, border.right, False, True)
        _advance(scheme, state, row, now, then, border.right, width, True, True)


@part
def _advance(
    scheme: Scheme, state: np.ndarray, row: int, now: int, then: int, left: int, right: int, in_x: bool, in_z: bool
) -> None:
    """Advance a stretch of a row by one step. ``in_x`` and ``in_z`` say which of the border's strips it lies in."""
    second = scheme.second
    first = scheme.first
    along_x = scheme.border.along_x
    along_z = scheme.border.along_z
    pitch = state.shape[2]
    plane = state.shape[1] * state.shape[2]
    start = (row + len(second) - 1) * pitch
    z, flux_z = of_row(along_z, DECAY, row), of_row(along_z, FLUX_DECAY, row)
    previous = load(state, now + start + left - LANES)
    pressure = load(state, now + start + left)
    back = window(previous, pressure)
    behind = splat(np.float32(0))
    if left:
        behind = of_columns(along_x, FLUX_DECAY, left - LANES)[1] * _across(back, 0, 1, first)
    for column in range(left, right, LANES):
        at = start + column
        following = load(state, now + at + LANES)
        before = load(state, then + at)
        k = load(state, K * plane + at)
        ahead = window(pressure, following)
        if in_x or in_z:
            x = of_columns(along_x, DECAY, column)
            if in_x:
                flux_x = of_columns(along_x, FLUX_DECAY, column)
                flux = divide(_across(ahead, 0, 1, first), state, OVER_X * plane + at, flux_x)
                across = _across(window(behind, flux), LANES, -1, first)
                behind = flux
            else:
                across = splat(second[0]) * pressure + (back[LANES - 1] + ahead[1])
                for away in range(2, len(second)):
                    across = across + splat(second[away]) * (back[LANES - away] + ahead[away])
            if in_z:
                flux = divide(_down(pressure, state, now + at, pitch, first), state, OVER_Z * plane + at, flux_z)
                store(state, FLUX_Z * plane + at, flux)
                down = _down(flux, state, FLUX_Z * plane + at, -pitch, first)
                across = multiply(across, state, TIMES_Z * plane + at, z[0])
            else:
                down = splat(second[0]) * pressure + _pair(state, now + at, pitch)
                for away in range(2, len(second)):
                    down = down + splat(second[away]) * _pair(state, now + at, away * pitch)
            if in_x:
                down = multiply(down, state, TIMES_X * plane + at, x[0])
            store(state, then + at, stepped(across, down, k, pressure, before, x, z, in_x, in_z))
        else:
            force = splat(second[0] + second[0]) * pressure + (
                back[LANES - 1] + ahead[1] + _pair(state, now + at, pitch)
            )
            for away in range(2, len(second)):
                ring = back[LANES - away] + ahead[away] + _pair(state, now + at, away * pitch)
                force = force + splat(second[away]) * ring
            store(state, then + at, k * force + (pressure + pressure - before))
        back = ahead
        pressure = following


@part
def _pair(state: np.ndarray, at: int, stride: int) -> Any:
    return load(state, at - stride) + load(state, at + stride)


@part
def _across(values: Any, at: int, stride: int, weights: Weights) -> Any:
    total = values[at]
    for away in range(1, len(weights)):
        total = total + splat(weights[away]) * values[at + away * stride]
    return total


@part
def _down(total: Any, state: np.ndarray, at: int, stride: int, weights: Weights) -> Any:
    for away in range(len(weights) - 1, 0, -1):
        total = total + splat(weights[away]) * load(state, at + away * stride)
    return total


@part
def _snap_row(
    scheme: Scheme, state: np.ndarray, row: int, before: int, after: int, step: int, snapshots: Snapshots
) -> None:
    """Store a row of a snapshot, or add it to the image.

    But for the gains, the scheme's left side is z (1 - decay_x / z) (1 - decay_z / z). Each run takes a factor.
    """
    slot = snapshots.slots[np.uint64(step)]
    pitch = state.shape[2]
    width = snapshots.image.shape[1]
    if slot < 0:
        return
    start = (row + len(scheme.second) - 1) * pitch
    line = row * width
    stored = slot * snapshots.image.size + line
    decay_z = of_row(scheme.border.along_z, DECAY, row)[0]
    for column in range(0, width, LANES):
        new, old = load(state, after + start + column), load(state, before + start + column)
        prefetch(snapshots.values, stored + column + 2 * width)
        if snapshots.adjoint:
            rate = new - of_columns(scheme.border.along_x, DECAY, column)[0] * old
            image = load(snapshots.image, line + column) + rate * load(snapshots.values, stored + column)
            store(snapshots.image, line + column, image)
        else:
            store(snapshots.values, stored + column, new - decay_z * old)


_sweep = sweeper(_advance_row, _snap_row)


@kernel
def propagate(
    scheme: Scheme, state: np.ndarray, start: int, stop: int, fired: Traces, heard: Traces, snapshots: Snapshots
) -> None:
    """Take the steps ``start`` to ``stop - 1``."""
    _sweep(scheme, state, len(scheme.second) - 1, start, stop, fired, heard, snapshots)
