"""Forward models whose data come in independent rows, such as shots, and misfits taken a few rows at a time."""

from itertools import product
from typing import Any

import torch
from torch import Tensor

from nnmcmc.errors import InputError


class Separable:
    """A forward model that can predict any of the rows along its data's first axis."""

    data_shape: tuple[int, ...]

    def __call__(self, parameters: Tensor, rows: Any = None, /) -> Tensor:
        """``(n, dim)`` to ``(n, len(rows), ...)``; by default all rows."""
        raise NotImplementedError

    def rows_at_once(self, gradient: bool) -> int:
        """How many rows, counted over all models, fit in memory together."""
        raise NotImplementedError


def misfit_by_parts(parameters: Tensor, model: Separable, data: Tensor, scale: Tensor) -> Tensor:
    """The ``(n,)`` sums of ((prediction - data) * scale)^2, in memory that grows with neither rows nor models."""
    if parameters.ndim != 2:
        raise InputError(f"The parameters must be (n, dim), a row a model, not {tuple(parameters.shape)}.")
    gradient = torch.is_grad_enabled() and parameters.requires_grad
    return _MisfitByParts.apply(parameters, model, data, scale.expand_as(data), gradient)


class _MisfitByParts(torch.autograd.Function):
    """Each part's gradient is taken at once, while its wavefields are still at hand."""

    @staticmethod
    def forward(ctx: Any, parameters: Tensor, model: Separable, data: Tensor, scale: Tensor, gradient: bool) -> Tensor:
        total = parameters.new_zeros(len(parameters), dtype=torch.float64)
        slopes, at_once = torch.zeros_like(parameters) if gradient else None, model.rows_at_once(gradient)
        for some, rows in product(_slices(len(parameters), max(1, at_once // len(data))), _slices(len(data), at_once)):
            leaf = parameters[some].detach().requires_grad_(gradient)
            with torch.set_grad_enabled(gradient):
                predicted = model(leaf, range(rows.start, rows.stop))
            residual = (predicted - data[rows]).mul_(scale[rows])
            for row in residual.split(1, dim=1):  # Small copies reuse memory, and fresh memory is slow to touch.
                total[some] += row.square().sum(tuple(range(1, row.ndim)), dtype=total.dtype)
            if slopes is not None:
                slopes[some] += 2 * torch.autograd.grad(predicted, leaf, residual.mul_(scale[rows]))[0]
        ctx.save_for_backward(slopes)
        return total

    @staticmethod
    def backward(ctx: Any, outer: Tensor) -> tuple[Tensor | None, ...]:
        refuse_second_pass()
        (slopes,) = ctx.saved_tensors
        return (outer[:, None] * slopes).to(slopes.dtype), None, None, None, None


def refuse_second_pass() -> None:
    """For a ``backward`` that autograd cannot follow. With ``once_differentiable``, ``jvp`` and ``hvp`` give zeros."""
    if torch.is_grad_enabled():
        raise NotImplementedError(
            "This gradient cannot itself be differentiated (create_graph, jvp, hvp). Take differences of the data or "
            "of gradients instead."
        )


def _slices(count: int, length: int) -> list[slice]:
    return [slice(start, min(start + length, count)) for start in range(0, count, length)]
