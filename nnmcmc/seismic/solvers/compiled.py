"""Compiling the CPU kernels."""

import hashlib
import math
from pathlib import Path
from typing import Any

import numba
import numpy as np

_OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False}  # Kernels allocate nothing, and count no references.
_SOURCES = hashlib.sha256(b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py"))))


def kernel(function: Any) -> Any:
    """Compile a function on first use, and cache the result where there is room to."""
    # numba watches only the kernel's own file, and not those of its parts. This name changes with any of them.
    function.__qualname__ += f"_{_SOURCES.hexdigest()[:8]}"
    try:
        return numba.njit(function, cache=True, **_OPTIONS)
    except RuntimeError:  # There is nowhere to write the cache.
        return numba.njit(function, **_OPTIONS)


def part(function: Any) -> Any:
    """Compile a part of a kernel. It is always inlined, so its branches on constants cost nothing."""
    return numba.njit(function, forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS)


def aligned(*shape: int, dtype: type = np.float32) -> np.ndarray:
    """Return an empty array that starts on a cache line."""
    size = math.prod(shape)
    memory: np.ndarray = np.empty(size + 16, dtype)
    start = -memory.ctypes.data % 64 // memory.itemsize
    return memory[start : start + size].reshape(shape)
