"""What runs on a Ray worker."""

from typing import Any

import numpy as np
import torch
from threadpoolctl import threadpool_limits
from torch import Tensor

from nnmcmc.errors import InputError

KEPT = 4  # Likelihoods, with their data, that a worker holds on to.
ROW_BY_ROW = "row by row"

_held: dict[str, Any] = {}


def solve(key: str, shipped: list[Any], threads: int, job: str, arguments: Any) -> Any:
    if key not in _held:
        import ray

        try:
            _held[key] = ray.cloudpickle.loads(ray.get(shipped[0]))
        except (ImportError, AttributeError, OSError) as error:
            raise InputError(
                f"A worker cannot load the model: {error}. Every node needs the same packages and files."
            ) from None
        if len(_held) > KEPT:
            del _held[next(iter(_held))]
        # After the model, whose libraries may bring threads of their own.
        torch.set_num_threads(threads)
        threadpool_limits(threads)
    likelihood = _held[key]
    with torch.no_grad():
        if job == ROW_BY_ROW:
            return packed(_row_by_row(likelihood, *unpacked(arguments)))
        return packed(getattr(likelihood, job)(*unpacked(arguments)))


def packed(value: Any) -> Any:
    """Ray sends arrays without a copy, and tensors through pickle."""
    if isinstance(value, tuple):
        return tuple(map(packed, value))
    return value.detach().contiguous().numpy() if isinstance(value, Tensor) else value


def unpacked(value: Any) -> Any:
    if isinstance(value, tuple):
        return tuple(map(unpacked, value))
    return torch.tensor(value, device="cpu") if isinstance(value, np.ndarray) else value


def _row_by_row(likelihood: Any, model: Tensor, rows: Tensor, gradient: bool) -> tuple[Tensor, Tensor | None]:
    """``(rows,)`` misfits of one model, and their ``(rows, dim)`` gradients."""
    if not gradient:
        return likelihood.parts(model, rows, False)[0][0], None
    misfits, slopes = zip(*(likelihood.parts(model, row, True) for row in rows.split(1)), strict=True)
    return torch.cat(misfits)[:, 0], torch.cat(slopes)
