"""Operator upscaling as a compiled CPU kernel: the scheme of ``upscaling``, one thread a shot.

A field is stored as ``[block row, row in block, column in block, block column]``. A vector then holds the
same cell of neighbouring blocks, so differences and edge means need no shuffles. Each row ends in dead
columns, whose damping is zero, and the grid has a dead row above and below: no loop has an edge case.
"""

from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numba
import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from nnmcmc.seismic.solvers.plan import Plan
from nnmcmc.seismic.solvers.simd import LANES, load, splat, store
from nnmcmc.seismic.solvers.upscaling import Upscaling

P, P_Z, U_X, U_Z, K = range(5)  # The fields of one block row lie together. p_x is P - P_Z.
FIELDS = 5
# Pressure starts at this and not at zero, which keeps slow denormal numbers from running ahead of the wave.
HUM = 1e-20


class CompiledUpscaling(Upscaling):
    """``Upscaling`` for CPU tensors, without gradients. It uses as many threads as torch does."""

    def __init__(self, plan: Plan, block: int) -> None:
        super().__init__(plan, block)
        self._width = LANES * (self.shape[1] // block // LANES + 1)
        self._damping_x = self._by_block_column(self.damping_x).contiguous().numpy()
        self._sources = self._offsets(self.source_nodes[..., 0], self.source_nodes[..., 1])
        self._receivers = self._offsets(self.rows[None, :], self.columns[:, None]).ravel()

    def __call__(self, velocity: Tensor) -> Tensor:
        plan, block, shots = self.plan, self.block, len(self._sources)
        stiffness = self._by_block_column(self.stiffness(velocity.detach().float())).unflatten(1, (-1, block))
        recorded = torch.empty(
            len(velocity), shots, plan.samples, len(plan.columns), len(plan.rows), dtype=torch.float32
        )
        arrays, output = stiffness.numpy(), recorded.flatten(3).numpy()
        weights = plan.source_weights.float().numpy()

        def solve(job: int) -> None:
            model, shot = divmod(job, shots)
            state = _aligned_zeros((len(arrays[model]) + 2, FIELDS, block, block, self._width))
            state[1:-1, K], state[1:-1, P] = arrays[model], HUM
            _propagate(
                state,
                (0,) * block,
                self._damping_x,
                self.damping_z.numpy(),
                self._sources[shot],
                weights[shot],
                self.wavelet_sum.numpy(),
                self._receivers,
                plan.substeps,
                output[model, shot],
            )

        with ThreadPoolExecutor(torch.get_num_threads()) as threads:
            list(threads.map(solve, range(len(velocity) * shots)))
        return recorded

    def _by_block_column(self, values: Tensor) -> Tensor:
        """``(..., nx)`` to ``(..., column in block, block column)``, with zeros in the dead columns."""
        split = values.unflatten(-1, (-1, self.block)).mT
        return pad(split, (0, self._width - split.shape[-1]))

    def _offsets(self, rows: Tensor, columns: Tensor) -> np.ndarray:
        """Where the nodes' P lie in the flat state."""
        block = self.block
        cell = ((rows // block + 1) * FIELDS * block + rows % block) * block + columns % block
        return (cell * self._width + columns // block).numpy()


def _aligned_zeros(shape: tuple[int, ...]) -> np.ndarray:
    """Zeros that start on a vector's boundary, so that no vector straddles two cache lines."""
    size = int(np.prod(shape))
    memory = np.zeros(size + LANES, np.float32)
    start = -memory.ctypes.data // 4 % LANES
    return memory[start : start + size].reshape(shape)


def _compiled(function: Any) -> Any:
    try:
        return numba.njit(function, nogil=True, cache=True)
    except RuntimeError:  # There is nowhere to write the cache.
        return numba.njit(function, nogil=True)


@_compiled
def _propagate(
    state: np.ndarray,
    cells: tuple[int, ...],
    damping_x: np.ndarray,
    damping_z: np.ndarray,
    sources: np.ndarray,
    weights: np.ndarray,
    wavelet_sum: np.ndarray,
    receivers: np.ndarray,
    substeps: int,
    recorded: np.ndarray,
) -> None:
    """One shot. ``cells`` carries the block size in its length, which the compiler knows and unrolls by."""
    flat, rows, row_size = state.ravel(), len(state) - 2, state[0].size
    first, last = sources.min() // row_size - 1, sources.max() // row_size - 1
    for sample in range(1, len(recorded)):
        # The steps between two samples sweep down the grid together, each a block row behind the one before,
        # so that the fields come from the far caches once a sample and not once a step.
        for front in range(rows + substeps - 1):
            for lag in range(max(0, front - rows + 1), min(substeps, front + 1)):
                row = front - lag
                _advance_row(state, cells, damping_x, damping_z, row)
                if first <= row <= last:
                    amplitude = wavelet_sum[(sample - 1) * substeps + lag]
                    for index, at in enumerate(sources):
                        if 0 <= at - (row + 1) * row_size < row_size:
                            flat[at] += flat[at + K * row_size // FIELDS] * weights[index] * amplitude
        for index in range(len(receivers)):
            recorded[sample, index] = flat[np.uint64(receivers[index])]
    recorded[0] = 0


@numba.njit(inline="always")
def _advance_row(
    state: np.ndarray, cells: tuple[int, ...], damping_x: np.ndarray, damping_z: np.ndarray, row: int
) -> None:
    """One time step of one block row: its fluxes, then its pressure. The row above has had this step."""
    block, width = len(cells), state.shape[-1]
    down, field = block * width, block * block * width  # Strides: to the cell below, and to the next field.
    block_row, last, mean = FIELDS * field, block - 1, splat(np.float32(1 / block))
    p_z, u_x, u_z, k = P_Z * field, U_X * field, U_Z * field, K * field
    for column in range(0, width, LANES):
        corner = (row + 1) * block_row + column
        right_edge = lower_edge = splat(np.float32(0))
        for i in range(block):
            left, top = corner + i * down, corner + i * width
            right_edge = right_edge + (load(state, left + 1) - load(state, left + last * width))
            lower_edge = lower_edge + (load(state, top + block_row) - load(state, top + last * down))
        for i in range(block):
            face_z = splat(damping_z[1, row * block + i])
            for j in range(block):
                at, face_x = corner + i * down + j * width, load(damping_x, down + j * width + column)
                slope_x = right_edge * mean if j == last else load(state, at + width) - load(state, at)
                slope_z = lower_edge * mean if i == last else load(state, at + down) - load(state, at)
                store(state, at + u_x, face_x * (load(state, at + u_x) - slope_x))
                store(state, at + u_z, face_z * (load(state, at + u_z) - slope_z))
    for i in range(block):
        cell_z = splat(damping_z[0, row * block + i])
        for j in range(block):
            start = (row + 1) * block_row + i * down + j * width
            before = u_x - width if j else u_x + last * width - 1
            above = u_z - down if i else u_z + last * down - block_row
            for column in range(0, width, LANES):
                at, cell_x = start + column, load(damping_x, j * width + column)
                stiffness, part_z = load(state, at + k), load(state, at + p_z)
                outflow_x = load(state, at + u_x) - load(state, at + before)
                outflow_z = load(state, at + u_z) - load(state, at + above)
                part_x = cell_x * (load(state, at) - part_z - stiffness * outflow_x)
                part_z = cell_z * (part_z - stiffness * outflow_z)
                store(state, at + p_z, part_z)
                store(state, at, part_x + part_z)
