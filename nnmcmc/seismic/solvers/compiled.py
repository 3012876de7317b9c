"""Compiling the CPU kernels, and running them on threads."""

import hashlib
import math
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any, TypeVar

import numba
import numpy as np
import torch

Job = TypeVar("Job")
Result = TypeVar("Result")

_OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False}  # Kernels allocate nothing, and count no references.
_SOURCES = hashlib.sha256(b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py"))))


def kernel(function: Any) -> Any:
    """Compiles on first use, and caches the result where there is room to."""
    # numba watches only the kernel's own file, and not those of its parts. This name changes with any of them.
    function.__qualname__ += f"_{_SOURCES.hexdigest()[:8]}"
    try:
        return numba.njit(function, cache=True, **_OPTIONS)
    except RuntimeError:  # There is nowhere to write the cache.
        return numba.njit(function, **_OPTIONS)


def part(function: Any) -> Any:
    """A part of a kernel. It is always inlined, so its branches on constants cost nothing."""
    return numba.njit(function, forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS)


def aligned(*shape: int) -> np.ndarray:
    """An empty float32 array that starts on a cache line."""
    size = math.prod(shape)
    memory = np.empty(size + 16, np.float32)
    start = -memory.ctypes.data // 4 % 16
    return memory[start : start + size].reshape(shape)


def in_threads(work: Callable[[Job], Result], jobs: Iterable[Job], threads: int | None = None) -> Iterator[Result]:
    """The jobs' results in order, from as many threads as torch uses. Few results wait at any time.

    The threads flush denormal numbers to zero. Those run ahead of every wave, and are slow on many processors.
    """
    threads = threads or torch.get_num_threads()
    waiting: deque[Future[Result]] = deque()
    pool = ThreadPoolExecutor(threads, initializer=torch.set_flush_denormal, initargs=(True,))
    try:
        for job in jobs:
            waiting.append(pool.submit(work, job))
            if len(waiting) > 2 * threads:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)
