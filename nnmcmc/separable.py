"""Forward models whose data come in independent rows, such as shots, and misfits taken a few rows at a time."""

from collections.abc import Callable
from itertools import product
from typing import Any

import torch
from torch import Tensor

from nnmcmc.errors import InputError

PART_NUMBERS = 500_000  # Small copies reuse memory, and fresh memory is slow to touch.


class Separable:
    """A forward model that can predict any of the rows along its data's first axis, such as shots or rays.

    A subclass sets ``data_shape`` and writes ``__call__``. ``sgld`` and the subsampled methods take some rows.
    """

    data_shape: tuple[int, ...]

    def __call__(self, parameters: Tensor, rows: Any = None, /) -> Tensor:
        """``(n, dim)`` to ``(n, len(rows), ...)``. ``rows`` is a tensor of indices, or None for all."""
        raise NotImplementedError

    def rows_at_once(self, gradient: bool) -> int | None:
        """How many rows, counted over all models, fit in memory together; None if all do."""
        return None

    def _normal_matrix(self, parameters: Tensor, scale: Tensor) -> tuple[Callable[[Tensor], Tensor], float] | None:
        """J^T scale^2 J at ``(dim,)``, as a product with ``(k, dim)`` rows; and the solves that making it took.

        None where the model knows no better way than differences.
        """
        return None

    def _step_scales(self) -> Tensor | None:
        """``(dim,)``, at most 1: about how far each parameter must move to change the data alike."""
        return None


class Banded(Separable):
    """A model of signals, which can be fitted a band of frequencies at a time."""

    def band(self, low: float, high: float) -> tuple[Separable, Callable[[Tensor], Tensor]]:
        """The model of that band, and the linear map from whole data to those that it predicts."""
        raise NotImplementedError


class Linear(Separable):
    """A model that is a matrix. Its misfit's gradient needs no autograd, which would cost more than the product."""

    is_linear = True

    def __init_subclass__(cls) -> None:
        """A subclass that changes the model, and not its transpose, goes through autograd."""
        if "__call__" in vars(cls):
            cls.is_linear = "transposed" in vars(cls)

    def transposed(self, data: Tensor) -> Tensor:
        """``(n, rows)`` to ``(n, dim)``."""
        raise NotImplementedError


def misfit_by_parts(parameters: Tensor, model: Separable, data: Tensor, scale: Tensor, rows: Tensor | None) -> Tensor:
    """The ``(n,)`` sums of ((prediction - data) * scale)^2, in memory that grows with neither rows nor models."""
    if parameters.ndim != 2:
        raise InputError(f"The parameters must be (n, dim), a row a model, not {tuple(parameters.shape)}.")
    gradient = torch.is_grad_enabled() and parameters.requires_grad
    return _MisfitByParts.apply(parameters, model, data, scale.expand_as(data), rows, gradient)


def row_misfits(
    parameters: Tensor, model: Separable, data: Tensor, scale: Tensor, rows: Tensor | None, gradient: bool
) -> tuple[Tensor, Tensor | None]:
    """``(n, rows)`` and, if wanted, their sum's gradient. Each part's is taken while its wavefields are at hand."""
    chosen = torch.arange(len(data), device=data.device) if rows is None else rows
    misfits = parameters.new_zeros(len(parameters), len(chosen), dtype=torch.float64)
    slopes = torch.zeros_like(parameters) if gradient else None
    at_once = model.rows_at_once(gradient) or len(parameters) * len(chosen)
    for some, part in product(_slices(len(parameters), max(1, at_once // len(chosen))), _slices(len(chosen), at_once)):
        leaf, taken = parameters[some].detach().requires_grad_(gradient), part if rows is None else rows[part]
        with torch.set_grad_enabled(gradient):
            predicted = model(leaf.clone(), chosen[part])
        if predicted.shape != (expected := (len(leaf), len(chosen[part]), *data.shape[1:])):
            raise InputError(f"The forward model returned shape {tuple(predicted.shape)}, and must return {expected}.")
        residual = (predicted - data[taken]).mul_(scale[taken])
        pieces = residual[..., None].split(max(1, PART_NUMBERS // residual[:, 0].numel()), dim=1)
        sums = [piece.square().sum(tuple(range(2, piece.ndim)), dtype=misfits.dtype) for piece in pieces]
        misfits[some, part] = torch.cat(sums, dim=1)
        if slopes is not None:
            slopes[some] += 2 * torch.autograd.grad(predicted, leaf, residual.mul_(scale[taken]))[0]
    return misfits, slopes


class _MisfitByParts(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, parameters: Tensor, model: Separable, data: Tensor, scale: Tensor, rows: Tensor | None, gradient: bool
    ) -> Tensor:
        misfits, slopes = row_misfits(parameters, model, data, scale, rows, gradient)
        ctx.save_for_backward(slopes)
        return misfits.sum(1)

    @staticmethod
    def backward(ctx: Any, outer: Tensor) -> tuple[Tensor | None, ...]:
        refuse_second_pass()
        (slopes,) = ctx.saved_tensors
        return (outer[:, None] * slopes).to(slopes.dtype), None, None, None, None, None


def refuse_second_pass() -> None:
    """For a ``backward`` that autograd cannot follow. With ``once_differentiable``, ``jvp`` and ``hvp`` give zeros."""
    if torch.is_grad_enabled():
        raise NotImplementedError(
            "This gradient cannot itself be differentiated (create_graph, jvp, hvp). Take differences of the data or "
            "of gradients instead."
        )


def _slices(count: int, length: int) -> list[slice]:
    return [slice(start, min(start + length, count)) for start in range(0, count, length)]
