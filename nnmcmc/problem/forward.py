"""Forward models whose data come in independent rows, such as shots, and misfits taken a few rows at a time."""

import math
from collections.abc import Callable
from itertools import product
from typing import Any

import torch
from torch import Tensor

from nnmcmc.util.errors import InputError

PART_NUMBERS = 500_000  # Small copies reuse memory, and fresh memory is slow to touch.
LONE_SUM = 30_000  # Over more numbers, torch shares a single sum among its threads. Two sums get a thread each.

# From parameters, some rows or None, and whether a gradient is wanted, to what ``row_misfits`` gives.
Parts = Callable[[Tensor, Tensor | None, bool], tuple[Tensor, Tensor | None]]


class Separable:
    """The base class of a forward model that can predict any of the rows of its data, such as shots or rays.

    A subclass sets ``data_shape`` and writes ``__call__``. ``SGLD``, ``SVGD`` and the subsampled methods can then work
    on a few rows at a time. The two wave grids and both kinds of ray are such models.

    Attributes:
        data_shape: of one model's data. The rows lie along its first axis.

    Example:
        >>> class Line(nnmcmc.Separable):
        ...     data_shape = (100,)
        ...
        ...     def __call__(self, parameters, rows=None):
        ...         x = torch.arange(100) if rows is None else rows
        ...         return parameters[:, :1] + parameters[:, 1:] * x
        ...
        ...     def rows_at_once(self, gradient):
        ...         return 400
        >>> Line()(torch.tensor([[1.0, 2.0]]), torch.tensor([0, 10])).tolist()
        [[1.0, 21.0]]
    """

    data_shape: tuple[int, ...]
    _pairs = False  # Whether it has ``_paired``.
    _rows_share_work = False  # If so, a model's rows are never sent to different workers.

    def __call__(self, parameters: Tensor, rows: Any = None, /) -> Tensor:
        """Predict some rows of the data. A subclass must write this.

        Args:
            parameters: ``(n, dim)``, a row for each model.
            rows: a tensor of indices along the data's first axis, or None for all.

        Returns:
            The ``(n, len(rows), ...)`` data.
        """
        raise NotImplementedError

    def rows_at_once(self, gradient: bool) -> int | None:
        """Say how many rows fit in memory together. Defining this also lets workers share out one model's rows.

        Args:
            gradient: whether their gradient is wanted too.

        Returns:
            The number of rows, counted over all models; or None, the default, if all of them fit.
        """
        return None

    def _paired(self, parameters: Tensor, rows: Tensor) -> Tensor:
        """Predict one row of each model, from ``(n, dim)`` parameters and ``(n,)`` rows.

        Each row's gradient is then rounded on its own, so that their sum is the same on any number of workers.
        """
        raise NotImplementedError

    def _normal_matrix(self, parameters: Tensor, scale: Tensor) -> tuple[Callable[[Tensor], Tensor], float] | None:
        """Return J^T scale^2 J at ``(dim,)``, as a product with ``(k, dim)`` rows, and the solves that it took.

        None where the model knows no better way than differences.
        """
        return None

    def _pullback(self, parameters: Tensor) -> tuple[Tensor, Callable[[Tensor], Tensor]] | None:
        """Return the data, and the map from weights on them to their gradient; None to leave that to autograd.

        It is for a model so quick that autograd would add much to its time.
        """
        return None

    def _step_scales(self) -> Tensor | None:
        """Return about how far each parameter must move to change the data alike: ``(dim,)``, at most 1."""
        return None


class Banded(Separable):
    """A model of signals, which can be fitted a band of frequencies at a time."""

    def band(self, low: float, high: float) -> tuple[Separable, Callable[[Tensor], Tensor]]:
        """Return the model of that band, and the linear map from whole data to those that it predicts."""
        raise NotImplementedError


class Linear(Separable):
    """A model that is a matrix. Its misfit's gradient needs no autograd, which would cost more than the product."""

    is_linear = True

    def __init_subclass__(cls) -> None:
        """Send a subclass that changes the model, and not its transpose, through autograd."""
        if "__call__" in vars(cls):
            cls.is_linear = "transposed" in vars(cls)

    def transposed(self, data: Tensor) -> Tensor:
        """Apply the transposed matrix, from ``(n, rows)`` to ``(n, dim)``."""
        raise NotImplementedError


def misfit_by_parts(parameters: Tensor, parts: Parts, rows: Tensor | None) -> Tensor:
    """Return the ``(n,)`` sums of ``parts``, with their gradients by autograd."""
    if parameters.ndim != 2:
        raise InputError(f"The parameters must be (n, dim), a row a model, not {tuple(parameters.shape)}.")
    return _MisfitByParts.apply(parameters, parts, rows, torch.is_grad_enabled() and parameters.requires_grad)


def row_misfits(
    parameters: Tensor, model: Separable, data: Tensor, scale: Tensor, rows: Tensor | None, gradient: bool
) -> tuple[Tensor, Tensor | None]:
    """Return the ``(n, rows)`` sums of ((prediction - data) * scale)^2 and, if wanted, their sum's gradient in float64.

    Each part's is taken while its wavefields are at hand, so memory grows with neither rows nor models.
    """
    chosen = torch.arange(len(data), device=data.device) if rows is None else rows
    misfits = parameters.new_zeros(len(parameters), len(chosen), dtype=torch.float64)
    gradients = torch.zeros_like(parameters, dtype=torch.float64) if gradient else None
    at_once = model.rows_at_once(gradient) or len(parameters) * len(chosen)
    for some, part in product(_slices(len(parameters), max(1, at_once // len(chosen))), _slices(len(chosen), at_once)):
        leaf = parameters[some].detach()
        taken = part if rows is None else rows[part]
        fired = chosen[part]
        count = len(leaf)
        paired = gradient and model._pairs
        leaf = (leaf.repeat_interleave(len(fired), dim=0) if paired else leaf).requires_grad_(gradient)
        with torch.set_grad_enabled(gradient):
            if paired:
                predicted = model._paired(leaf, fired.repeat(count)).unflatten(0, (count, len(fired)))
            else:
                predicted = model(leaf.clone(), fired)
        if predicted.shape != (expected := (count, len(fired), *data.shape[1:])):
            raise InputError(f"The forward model returned shape {tuple(predicted.shape)}, and must return {expected}.")
        residual = (predicted - data[taken]).mul_(scale[taken])
        pieces = residual.split(max(1, PART_NUMBERS // residual[:, 0].numel()), dim=1)
        misfits[some, part] = torch.cat([sum_of_squares(piece, 2) for piece in pieces], dim=1)
        if gradients is not None:
            (found,) = torch.autograd.grad(predicted, leaf, residual.mul_(scale[taken]))
            for own in found.unflatten(0, (count, -1)).unbind(1):
                gradients[some].add_(own, alpha=2)
    return misfits, gradients


def sum_of_squares(values: Tensor, kept: int) -> Tensor:
    """Sum squares over all but the first ``kept`` axes, in float64. Batches and threads change no rounding."""
    if not values.is_contiguous():  # In the order of memory, which spares a copy.
        values = values.permute(*range(kept), *sorted(range(kept, values.ndim), key=values.stride, reverse=True))
    squares = (values * values).reshape(math.prod(values.shape[:kept]), -1)
    if len(squares) == 1 and squares.shape[1] > LONE_SUM:
        return squares.double().expand(2, -1).sum(1)[:1].view(values.shape[:kept])
    return squares.sum(1, dtype=torch.float64).view(values.shape[:kept])


class _MisfitByParts(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, parameters: Tensor, parts: Parts, rows: Tensor | None, gradient: bool) -> Tensor:
        misfits, gradients = parts(parameters, rows, gradient)
        ctx.save_for_backward(gradients)
        return misfits.sum(1)

    @staticmethod
    def backward(ctx: Any, outer: Tensor) -> tuple[Tensor | None, ...]:
        refuse_second_pass()
        return outer[:, None] * ctx.saved_tensors[0], None, None, None


def refuse_second_pass() -> None:
    """Refuse to differentiate a ``backward``. With ``once_differentiable``, ``jvp`` and ``hvp`` would give zeros."""
    if torch.is_grad_enabled():
        raise NotImplementedError(
            "This gradient cannot itself be differentiated (create_graph, jvp, hvp). Take differences of the data or "
            "of gradients instead."
        )


def _slices(count: int, length: int) -> list[slice]:
    return [slice(start, min(start + length, count)) for start in range(0, count, length)]
