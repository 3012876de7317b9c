"""What runs on a Ray worker."""

import os
import sys
import sysconfig
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from threadpoolctl import threadpool_limits
from torch import Tensor

from nnmcmc.run.cluster.failure import Failure
from nnmcmc.util.errors import InputError

KEPT = 4  # Likelihoods, with their data, that a worker holds on to.
ROW_BY_ROW = "row by row"

_held: dict[str, tuple[Any, torch.dtype]] = {}


@dataclass(frozen=True)
class Shipment:
    """A pickled likelihood, with the state of the main process that it relies on and that Ray does not pass on.

    Attributes:
        likelihood: as bytes, since Ray's own way would make the model's arrays read-only.
        dtype: torch's default.
        path_before: the folders of ``sys.path`` that come before the standard library.
        path_after: the rest of them.
    """

    likelihood: bytes
    dtype: torch.dtype
    path_before: list[str]
    path_after: list[str]

    @classmethod
    def of(cls, likelihood: bytes) -> "Shipment":
        """Add this process's state to a pickled likelihood."""
        path = [os.path.abspath(folder) for folder in sys.path]
        standard = sysconfig.get_path("stdlib")
        cut = path.index(standard) if standard in path else 0
        return cls(likelihood, torch.get_default_dtype(), path[:cut], path[cut:])


def solve(key: str, shipped: list[Any], threads: int, job: str, arguments: Any) -> Any:
    """Call the likelihood's method ``job``, and return its packed result or a ``Failure``."""
    try:
        if key not in _held:
            _load(key, shipped[0], threads)
        likelihood, dtype = _held[key]
        with torch.no_grad(), _default_dtype(dtype):
            if job == ROW_BY_ROW:
                return packed(_row_by_row(likelihood, *unpacked(arguments)))
            return packed(getattr(likelihood, job)(*unpacked(arguments)))
    except Exception as error:
        return Failure.of(error)


def _load(key: str, reference: Any, threads: int) -> None:
    """Fetch a ``Shipment``, and hold its likelihood under ``key``."""
    import ray

    shipment: Shipment = ray.get(reference)
    sys.path[:0] = [folder for folder in shipment.path_before if folder not in sys.path]
    sys.path += [folder for folder in shipment.path_after if folder not in sys.path]
    try:
        with _default_dtype(shipment.dtype):
            _held[key] = ray.cloudpickle.loads(shipment.likelihood), shipment.dtype
    except (ImportError, AttributeError, OSError) as error:
        raise InputError(
            f"A worker cannot load the model: {error}. Every node needs the same packages and files."
        ) from None
    if len(_held) > KEPT:
        del _held[next(iter(_held))]
    # After the model, whose libraries may bring threads of their own.
    torch.set_num_threads(threads)
    threadpool_limits(threads)


@contextmanager
def _default_dtype(dtype: torch.dtype) -> Iterator[None]:
    """Set torch's default dtype for a while. The worker may run the user's other tasks afterwards."""
    before = torch.get_default_dtype()
    torch.set_default_dtype(dtype)
    try:
        yield
    finally:
        torch.set_default_dtype(before)


def packed(value: Any) -> Any:
    """Turn tensors into arrays, which Ray sends without a copy or a pickle."""
    if isinstance(value, tuple):
        return tuple(map(packed, value))
    return value.detach().contiguous().numpy() if isinstance(value, Tensor) else value


def unpacked(value: Any) -> Any:
    if isinstance(value, tuple):
        return tuple(map(unpacked, value))
    return torch.tensor(value, device="cpu") if isinstance(value, np.ndarray) else value


def _row_by_row(likelihood: Any, model: Tensor, rows: Tensor, gradient: bool) -> tuple[Tensor, Tensor | None]:
    """Return the ``(rows,)`` misfits of one model, and their ``(rows, dim)`` gradients."""
    if not gradient:
        return likelihood.parts(model, rows, False)[0][0], None
    misfits, gradients = zip(*(likelihood.parts(model, row, True) for row in rows.split(1)), strict=True)
    return torch.cat(misfits)[:, 0], torch.cat(gradients)
