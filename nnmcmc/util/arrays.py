"""Users' numbers as tensors, with a plain error for what is none."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from nnmcmc.util.errors import InputError, require_count, require_positive

TINY = 1e-30  # A floor for a divisor that may be zero. float32 can hold it.


def tensor_of(value: Any) -> Tensor:
    """Convert to a tensor, with NaN for what is masked.

    It goes through a numpy copy, which keeps Python's floats in float64 and takes any stride or byte order.
    """
    if isinstance(value, Tensor):
        return value
    if isinstance(value, np.ma.MaskedArray) and value.dtype.kind != "b" and np.ma.is_masked(value):
        value = (value + 0.0).filled(np.nan)
    array = np.array(value, order="C")
    return torch.from_numpy(array.astype(array.dtype.newbyteorder("="), copy=False))


def numbers(name: str, value: Any, floating: bool = True) -> Tensor:
    """Convert the argument ``name`` to a real tensor. If ``floating``, it is float64 unless it was float32."""
    try:
        tensor = tensor_of(value)
    except (TypeError, ValueError):
        tensor = None
    if tensor is None or tensor.is_complex():
        raise InputError(f"{name} must be an array of {'real ' * floating}numbers, not this {type(value).__name__}.")
    return tensor.double() if floating and tensor.dtype != torch.float32 else tensor


def batch_of(parameters: Any, dim: int) -> Tensor:
    """Return the parameters of several models as an ``(n, dim)`` tensor. A tensor is returned as it is."""
    batch = parameters if isinstance(parameters, Tensor) else numbers("The parameters", parameters)
    if batch.ndim != 2 or batch.shape[1] != dim:
        raise InputError(f"The parameters must be (n, {dim}), a row a model, not {tuple(batch.shape)}.")
    return batch


def indices(name: str, value: Any, count: int) -> Tensor:
    """Return one or more indices of 0 to ``count - 1``, from a list or a slice."""
    chosen = numbers(name, range(count)[value] if isinstance(value, slice) else value, floating=False)
    whole = not chosen.is_floating_point() and chosen.dtype != torch.bool
    if chosen.ndim != 1 or not len(chosen) or not whole or chosen.min() < 0 or chosen.max() >= count:
        raise InputError(f"{name} must list one or more whole numbers from 0 to {count - 1}, not {value!r}.")
    return chosen.long()


def shape_of(shape: Any) -> tuple[int, int]:
    """Return a grid's ``(nz, nx)``, or refuse it."""
    if not hasattr(shape, "__len__") or len(shape) != 2:
        raise InputError(f"shape must be (nz, nx), not {shape!r}.")
    for count in shape:
        require_count("Each side of shape", count)
    return int(shape[0]), int(shape[1])


def pair_of(name: str, value: Any) -> tuple[float, float]:
    """Return lengths along depth and x, from one number or two."""
    values = numbers(name, value).flatten().tolist()
    if len(values) not in (1, 2):
        raise InputError(f"{name} must be a number, or one for depth and one for x, not {value!r}.")
    for length in values:
        require_positive(name, length)
    return values[0], values[-1]


def free_cells(fixed: Any, shape: tuple[int, ...]) -> Tensor:
    """Return the flat indices of the cells that a mask leaves unknown."""
    if fixed is None:
        return torch.arange(math.prod(shape), device="cpu")
    mask = numbers("fixed", fixed, floating=False)
    if mask.dtype != torch.bool or mask.shape != shape:
        raise InputError(
            f"fixed must be a boolean mask of shape {tuple(shape)}, not {mask.dtype} of {tuple(mask.shape)}."
        )
    if mask.all():
        raise InputError("fixed covers every cell, so there is nothing to infer.")
    return (~mask).flatten().nonzero()[:, 0]
