"""How near the native kernel comes to what the cores can do.

A sweep takes up to 24 steps for one pass over a shot's fields, so the roof is arithmetic and not memory.
It is measured with a loop of fused multiply-adds, in turn with the kernel.
"""

import time
from collections.abc import Callable

import numba
import numpy as np

from benchmarks.harness import Benchmark, in_turn
from nnmcmc.seismic.solvers.simd import LANES, load, store
from nnmcmc.seismic.solvers.threads import in_threads

ROUNDS = 40_000_000
SUMS = 10  # Enough independent ones to fill two pipelines.

ROOFLINE = {
    "forward solve": "",
    "10^9 cell updates a second": ".1f",
    "GFLOP/s": ".0f",
    "peak": ".0f",
    "fraction of the peak": ".0%",
}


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
    """The additions and products of ``native_kernel._advance_row``: inside, in a strip of the PML, and in a corner."""
    radius = order // 2
    plain, stretched = 3 * radius, 4 * radius + 4 + 3  # An axis's difference; with its two filters.
    return 5 * radius + 4, plain + stretched + 2 + 5, 2 * stretched + 3 + 7


def report(
    benchmark: Benchmark,
    label: str,
    kernel: Callable[[], float],
    steps: np.ndarray,
    order: int,
    shape: tuple[int, int],
    threads: int,
) -> None:
    """Give a row of the kernel's speed, beside the peak.

    ``kernel`` computes each cell of a grid of ``shape``, and of its border, for ``steps``.
    Only that work is counted: neither the cells that are left out, nor padding.
    """

    def peak() -> float:
        began = time.perf_counter()
        in_threads(
            lambda _: _multiply_add(np.full(12 + LANES, 0.5, np.float32), ROUNDS), range(threads), threads=threads
        )
        return time.perf_counter() - began

    seconds = in_turn({"kernel": kernel, "peak": peak}, 7)
    borders = (
        np.pad(np.zeros(own, int), (whole - own) // 2, constant_values=1)
        for own, whole in zip(shape, steps.shape, strict=True)
    )
    reached = float((steps * np.array(operations(order))[np.add.outer(*borders)]).sum()) / seconds["kernel"]
    roof = 2 * SUMS * LANES * ROUNDS * threads / seconds["peak"]
    benchmark.row(ROOFLINE, label, steps.sum() / seconds["kernel"] / 1e9, reached / 1e9, roof / 1e9, reached / roof)
