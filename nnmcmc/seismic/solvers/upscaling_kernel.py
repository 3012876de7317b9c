"""Operator upscaling as a compiled CPU kernel: the scheme of ``upscaling``, one thread a shot.

A field is stored as ``[block row, row in block, column in block, block column]``. A vector then holds the
same cell of neighbouring blocks, so differences and edge means need next to no shuffles.
"""

import math
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from nnmcmc.seismic.solvers import pml
from nnmcmc.seismic.solvers.compiled import aligned, kernel, part
from nnmcmc.seismic.solvers.plan import Plan
from nnmcmc.seismic.solvers.pml import DECAY, FLUX_DECAY
from nnmcmc.seismic.solvers.simd import LANES, load, splat, store, window
from nnmcmc.seismic.solvers.solver import squared_courant
from nnmcmc.seismic.solvers.sweep import (
    FLUX_Z,
    OVER_X,
    OVER_Z,
    TIMES_X,
    TIMES_Z,
    Border,
    K,
    at_rest,
    divide,
    multiply,
    of_columns,
    of_row,
    stepped,
    sweeper,
)
from nnmcmc.seismic.solvers.taps import Acquisition, Traces
from nnmcmc.seismic.solvers.threads import in_threads
from nnmcmc.seismic.solvers.upscaling import Upscaling

DEEPEST = 12  # Steps in a sweep. Empirical.


class _Scheme(NamedTuple):
    """The kernel's constants. The length of ``cells`` is the block size, which the compiler knows and unrolls by."""

    cells: tuple[int, ...]
    border: Border


class CompiledUpscaling(Upscaling):
    """``Upscaling`` for CPU tensors, without gradients. It uses as many threads as torch does."""

    def __init__(self, plan: Plan, block: int) -> None:
        super().__init__(plan, block)
        self._pitch = pitch = LANES * (math.ceil(self.shape[1] / block / LANES) + 1)
        along_x = aligned(4, block, pitch)
        along_x[:] = self._by_block_column(self.along_x).numpy()
        strips = *pml.interior(plan, 0, block=block), *pml.interior(plan, 1, block=block, lanes=LANES)
        self._scheme = _Scheme((0,) * block, Border(self.along_z.numpy(), along_x, *strips))

        def locate(row: np.ndarray, column: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            return row // block, ((row + block) * block + column % block) * pitch + column // block

        self._survey = Acquisition(plan, locate, plan.steps)

    def solve(self, velocity: Tensor, shots: Tensor) -> Tensor:
        plan = self.plan
        block = self.block
        fired = shots.tolist()
        k = (
            self._by_block_column(squared_courant(plan, velocity.detach(), self.shape))
            .unflatten(1, (-1, block))
            .numpy()
        )
        recorded = np.empty((*shots.shape, plan.samples, len(plan.receivers.nodes)), np.float32)

        def run(job: tuple[int, int]) -> None:
            state = at_rest(k.shape[1] + 2, block, block, self._pitch)
            state[K, 1:-1] = k[job[0]]
            firing = self._survey.firing(fired[job[0]][job[1]])
            _propagate(self._scheme, state, firing, self._survey.recording(recorded[job]))

        in_threads(run, product(range(len(k)), range(shots.shape[1])))
        return torch.from_numpy(recorded)

    def _by_block_column(self, values: Tensor) -> Tensor:
        """Reorder ``(..., nx)`` as ``(..., column in block, block column)``, with zeros after the last block."""
        split = values.unflatten(-1, (-1, self.block)).mT
        return pad(split, (0, self._pitch - split.shape[-1]))


@part
def _advance_band(
    scheme: _Scheme, state: np.ndarray, row: int, now: int, then: int, _step: int, _extra: None
) -> tuple[int, int]:
    left = scheme.border.left
    right = scheme.border.right
    width = state.shape[-1] - LANES
    edge = splat(np.float32(0))
    if scheme.border.top <= row < scheme.border.bottom:
        edge = _advance(scheme, state, row, now, then, 0, left, edge, True, False)
        edge = _advance(scheme, state, row, now, then, left, right, edge, False, False)
        _advance(scheme, state, row, now, then, right, width, edge, True, False)
    else:
        edge = _advance(scheme, state, row, now, then, 0, left, edge, True, True)
        edge = _advance(scheme, state, row, now, then, left, right, edge, False, True)
        _advance(scheme, state, row, now, then, right, width, edge, True, True)
    return 0, state.size


@part
def _advance(
    scheme: _Scheme,
    state: np.ndarray,
    row: int,
    now: int,
    then: int,
    left: int,
    right: int,
    right_edge: Any,
    in_x: bool,
    in_z: bool,
) -> Any:
    """Advance a stretch of blocks by one step. Take the flux through the edges before them, and return their last."""
    block = len(scheme.cells)
    pitch = state.shape[-1]
    along_x = scheme.border.along_x
    along_z = scheme.border.along_z
    below, last, mean = block * pitch, block - 1, splat(np.float32(1 / block))  # `below` is the stride to a cell's.
    plane = state.shape[1] * block * below
    for column in range(left, right, LANES):
        corner = (row + 1) * block * below + column
        behind = right_edge
        right_edge = lower_edge = splat(np.float32(0))
        for i in range(block):
            side, top = now + corner + i * below, now + corner + i * pitch
            right_edge = right_edge + (load(state, side + 1) - load(state, side + last * pitch))
            lower_edge = lower_edge + (load(state, top + block * below) - load(state, top + last * below))
        right_edge = mean * right_edge
        lower_edge = mean * lower_edge
        edges = corner + last * (below + pitch)
        if in_x:
            damping = of_columns(along_x, FLUX_DECAY, last * pitch + column)
            right_edge = divide(right_edge, state, OVER_X * plane + edges, damping)
        if in_z:
            damping = of_row(along_z, FLUX_DECAY, row * block + last)
            lower_edge = divide(lower_edge, state, OVER_Z * plane + edges, damping)
        left_edge, upper_edge = (
            window(behind, right_edge)[LANES - 1],
            load(state, FLUX_Z * plane + edges - block * below),
        )
        store(state, FLUX_Z * plane + edges, lower_edge)
        for i in range(block):
            z = of_row(along_z, DECAY, row * block + i)
            flux_x = left_edge
            for j in range(block):
                at = corner + i * below + j * pitch
                x = of_columns(along_x, DECAY, j * pitch + column)
                pressure = load(state, now + at)
                flux_before = flux_x
                flux_x = right_edge
                flux_z = lower_edge
                if j < last:
                    flux_x = load(state, now + at + pitch) - pressure
                    if in_x:
                        damping = of_columns(along_x, FLUX_DECAY, j * pitch + column)
                        flux_x = divide(flux_x, state, OVER_X * plane + at, damping)
                if i < last:
                    flux_z = load(state, now + at + below) - pressure
                    if in_z:
                        damping = of_row(along_z, FLUX_DECAY, row * block + i)
                        flux_z = divide(flux_z, state, OVER_Z * plane + at, damping)
                        store(state, FLUX_Z * plane + at, flux_z)
                flux_above = upper_edge
                if i > 0:
                    above = at - below
                    flux_above = load(state, FLUX_Z * plane + above) if in_z else pressure - load(state, now + above)
                across, down = flux_x - flux_before, flux_z - flux_above
                if in_z:
                    across = multiply(across, state, TIMES_Z * plane + at, z[0])
                if in_x:
                    down = multiply(down, state, TIMES_X * plane + at, x[0])
                k = load(state, K * plane + at)
                before = load(state, then + at)
                store(state, then + at, stepped(across, down, k, pressure, before, x, z, in_x, in_z))
    return right_edge


_sweep = sweeper(DEEPEST, _advance_band)


@kernel
def _propagate(scheme: _Scheme, state: np.ndarray, fired: Traces, heard: Traces) -> None:
    _sweep(scheme, state, 0, len(fired.times), fired, heard, None)
