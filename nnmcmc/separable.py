"""Forward models whose data come in independent rows, such as shots, and misfits taken a few rows at a time."""

from collections.abc import Callable
from itertools import product
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

# From (n, dim) parameters and a slice of the data's rows to those rows' (n,) misfit.
Part = Callable[[Tensor, slice], Tensor]


class Separable:
    """A forward model that can predict any of the rows along its data's first axis."""

    data_shape: tuple[int, ...]

    def __call__(self, parameters: Tensor, rows: Any = None, /) -> Tensor:
        """``(n, dim)`` to ``(n, len(rows), ...)``; by default all rows."""
        raise NotImplementedError

    def rows_at_once(self, gradient: bool) -> int:
        """How many rows, counted over all models, fit in memory together."""
        raise NotImplementedError


def sum_of_parts(part: Part, parameters: Tensor, model: Separable) -> Tensor:
    """The ``(n,)`` misfit of all rows, in memory that grows with neither the rows nor the models."""
    gradient = torch.is_grad_enabled() and parameters.requires_grad
    return _SumOfParts.apply(parameters, part, model.data_shape[0], model.rows_at_once(gradient), gradient)


class _SumOfParts(torch.autograd.Function):
    """Each part's gradient is taken at once, while its wavefields are still at hand."""

    @staticmethod
    def forward(ctx: Any, parameters: Tensor, part: Part, rows: int, at_once: int, gradient: bool) -> Tensor:
        total = parameters.new_zeros(len(parameters), dtype=torch.float64)
        slopes = torch.zeros_like(parameters) if gradient else None
        for some, chosen in product(_slices(len(parameters), max(1, at_once // rows)), _slices(rows, at_once)):
            leaf = parameters[some].detach().requires_grad_(gradient)
            with torch.set_grad_enabled(gradient):
                misfit = part(leaf, chosen)
                if slopes is not None:
                    slopes[some] += torch.autograd.grad(misfit.sum(), leaf)[0]
            total[some] += misfit.detach()
        ctx.save_for_backward(slopes)
        return total

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, outer: Tensor) -> tuple[Tensor | None, ...]:
        (slopes,) = ctx.saved_tensors
        return (outer[:, None] * slopes).to(slopes.dtype), None, None, None, None


def _slices(count: int, length: int) -> list[slice]:
    return [slice(start, min(start + length, count)) for start in range(0, count, length)]
