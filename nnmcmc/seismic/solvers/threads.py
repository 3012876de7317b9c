"""Running kernels on torch's own threads.

After each operation, torch's OpenMP threads spin for some milliseconds and then sleep. Other threads would
share the cores with the spinning, and torch would then wait for its own to wake: a third of a short solve.
"""

import ctypes
import sys
import threading
from collections.abc import Callable, Iterable
from functools import cache
from typing import Any, TypeVar

import torch

Job = TypeVar("Job")
Result = TypeVar("Result")
_Body = ctypes.CFUNCTYPE(None, ctypes.c_void_p)


def in_threads(
    work: Callable[[Job], Result],
    jobs: Iterable[Job],
    collect: Callable[[Job, Result], None] | None = None,
    threads: int | None = None,
) -> None:
    """Run jobs on threads, and ``collect`` their results in order. After an error or Ctrl-C, no further job starts.

    Denormal numbers are flushed to zero meanwhile. They run ahead of every wave, and are slow on many processors.
    """
    queue = list(enumerate(jobs))[::-1]
    lock = threading.Lock()
    done: dict[int, tuple[Job, Result]] = {}
    errors: list[BaseException] = []
    collected = 0

    def body(_: Any = None) -> None:
        nonlocal collected
        flushing = sys.float_info.min / 2 == 0
        try:
            torch.set_flush_denormal(True)
            while True:
                with lock:
                    if errors or not queue:
                        return
                    index, job = queue.pop()
                result = work(job)
                with lock:
                    done[index] = job, result
                    while collected in done:
                        finished = done.pop(collected)
                        collected = collected + 1
                        if collect:
                            collect(*finished)
        except BaseException as error:
            errors.append(error)
        finally:
            torch.set_flush_denormal(flushing)

    _on_team(body, threads or torch.get_num_threads())
    if errors:
        raise errors[0]


def _on_team(body: Callable[..., None], threads: int) -> None:
    """Run ``body`` on this thread and ``threads - 1`` others. Without OpenMP, those are made for it."""
    if threads > 1 and (parallel := _openmp()):
        parallel(_Body(body), None, threads, 0)
        return
    others = [threading.Thread(target=body) for _ in range(threads - 1)]
    for other in others:
        other.start()
    body()
    for other in others:
        other.join()


@cache
def _openmp() -> Any:
    """Return what ``#pragma omp parallel`` compiles to, in the library that torch has loaded."""
    try:
        parallel = ctypes.CDLL(torch._C.__file__).GOMP_parallel
    except (AttributeError, OSError):
        return None
    parallel.argtypes = (_Body, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint)
    parallel.restype = None
    return parallel
