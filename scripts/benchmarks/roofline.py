"""How near the native kernel comes to what the cores can do.

A shot's fields stay in the caches, and a sweep takes several steps for one pass over them, so the roof is
arithmetic and not memory. It is measured with a loop of fused multiply-adds, in turn with the kernel.
"""

import time
from collections.abc import Callable

import numba
import numpy as np
import torch

from benchmarks.harness import in_turn
from nnmcmc.seismic.solvers.simd import LANES, load, store
from nnmcmc.seismic.solvers.threads import in_threads

ROUNDS = 40_000_000
SUMS = 10  # Enough independent ones to fill two pipelines.


@numba.njit(nogil=True)
def _multiply_add(values: np.ndarray, rounds: int) -> None:
    a, b, c, d, e = load(values, 0), load(values, 1), load(values, 2), load(values, 3), load(values, 4)
    f, g, h, i, j = load(values, 5), load(values, 6), load(values, 7), load(values, 8), load(values, 9)
    x, y = load(values, 10), load(values, 11)
    for _ in range(rounds):
        a, b, c, d, e = a * x + y, b * x + y, c * x + y, d * x + y, e * x + y
        f, g, h, i, j = f * x + y, g * x + y, h * x + y, i * x + y, j * x + y
    store(values, 0, a + b + c + d + e + f + g + h + i + j)


def operations(order: int) -> tuple[int, int, int]:
    """The additions and products of ``native_kernel._advance``: inside, in one strip of the PML, and in a corner."""
    radius = order // 2
    plain, stretched = 3 * radius, 4 * radius + 4 + 3  # An axis's difference; with its two filters.
    return 5 * radius + 4, plain + stretched + 2 + 5, 2 * stretched + 3 + 7


def report(kernel: Callable[[], float], order: int, shape: tuple[int, int], border: int, steps: int) -> None:
    """``kernel`` times ``steps`` over a grid of ``shape``. Padding is not counted as work."""
    threads = torch.get_num_threads()

    def peak() -> float:
        began = time.perf_counter()
        in_threads(lambda _: _multiply_add(np.full(12 + LANES, 0.5, np.float32), ROUNDS), range(threads))
        return time.perf_counter() - began

    seconds = in_turn({"kernel": kernel, "peak": peak}, 7)
    cells = np.array([shape[0] * shape[1], 2 * border * sum(shape), 4 * border**2])
    reached = steps * float(cells @ operations(order)) / seconds["kernel"]
    roof = 2 * SUMS * LANES * ROUNDS * threads / seconds["peak"]
    print(
        f"    {steps * cells.sum() / seconds['kernel'] / 1e9:.1f} x 10^9 cell updates a second: {reached / 1e9:.0f} "
        f"GFLOP/s of a peak of {roof / 1e9:.0f}, or {reached / roof:.0%}",
        flush=True,
    )
