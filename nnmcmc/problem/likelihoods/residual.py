"""The misfit of a forward model against data: whole, by rows, within a band, or on fewer numbers."""

import copy
from collections.abc import Mapping, Sequence
from typing import Self

from torch import Tensor

from nnmcmc.problem.forward import Banded, Linear, Separable, misfit_by_parts, row_misfits, sum_of_squares
from nnmcmc.problem.likelihoods.base import Function, Likelihood, returned_tensor
from nnmcmc.util.arrays import tensor_of
from nnmcmc.util.errors import InputError


class ResidualLikelihood(Likelihood):
    """A likelihood of the weighted difference between a forward model and data.

    Attributes:
        size: the number of measurements.
        remainder: the part of the misfit that no model can change; see ``projected``.
        smoothers: linear maps of ``(n, *data_shape)`` residuals, the easiest to fit first. The mode search
            fits each in turn before the residual itself. Low-pass filters keep it from skipping cycles.
    """

    scale: Tensor

    def __init__(self, forward: Function, data: Tensor) -> None:
        if not callable(forward):
            raise InputError(f"The forward model must be callable, not {type(forward).__name__}.")
        data = tensor_of(data).detach()
        if data.is_complex():
            raise InputError("The data must be real. torch.view_as_real gives complex ones a last axis of their parts.")
        if data.numel() == 0 or not data.isfinite().all():
            raise InputError("The data must be real, finite and not empty. Leave out missing values.")
        if isinstance(forward, Separable) and data.shape != forward.data_shape:
            raise InputError(f"The data have shape {tuple(data.shape)}, but the model gives {forward.data_shape}.")
        self.forward = forward
        self.data = data if data.is_floating_point() else data.double()
        self.size = data.numel()
        self.rows = len(data) if isinstance(forward, Separable) else None
        self.smoothers: Sequence[Function] = ()

    @property
    def linear(self) -> bool:
        return isinstance(self.forward, Linear) and self.forward.is_linear

    def residual(self, parameters: Tensor) -> Tensor:
        """Return the ``(n, *data_shape)`` weighted residuals of ``(n, dim)`` parameters.

        A dict of them is taken too, for a log-likelihood of named parameters that is a sum of these.
        """
        returned = self.forward(parameters)
        if isinstance(parameters, Mapping):
            parameters = next(iter(parameters.values()))
        predicted = returned_tensor(returned, parameters, "forward model")
        expected = (parameters.shape[0], *self.data.shape)
        if predicted.shape == expected[:1] != expected and predicted.isnan().all():  # Every row failed.
            predicted = predicted.view(-1, *[1] * self.data.ndim).expand(expected)
        if predicted.shape != expected:
            raise InputError(
                f"The forward model returned shape {tuple(predicted.shape)} for parameters of shape "
                f"{tuple(parameters.shape)}. To match the data it must return {expected}."
            )
        return (predicted - self.data).mul_(self.scale)

    def misfit_of(self, residual: Tensor) -> Tensor:
        return sum_of_squares(residual, 1) + self.remainder

    def misfit(self, parameters: Tensor) -> Tensor:
        if isinstance(self.forward, Separable) and self.forward.rows_at_once(False):
            return misfit_by_parts(tensor_of(parameters), self.parts, None) + self.remainder
        return self.misfit_of(self.residual(parameters))

    def minibatch(self, parameters: Tensor, rows: Tensor) -> Tensor:
        return len(self.data) / len(rows) * misfit_by_parts(parameters, self.parts, rows) + self.remainder

    def by_rows(self, parameters: Tensor, rows: Tensor) -> Tensor:
        return self.parts(parameters, rows, False)[0]

    def parts(self, parameters: Tensor, rows: Tensor | None, gradient: bool) -> tuple[Tensor, Tensor | None]:
        assert isinstance(self.forward, Separable)
        return row_misfits(parameters, self.forward, self.data, self.scale.expand_as(self.data), rows, gradient)

    def band(self, low: float, high: float) -> Self:
        """Return the same likelihood of a ``Banded`` model's frequencies from ``low`` to ``high``."""
        assert isinstance(self.forward, Banded)
        other = copy.copy(self)
        other.forward, chosen = self.forward.band(low, high)
        other.data = chosen(self.data)
        if other.data.shape != self.data.shape:
            other.size = other.data.numel()
            other.scale = chosen(self.scale.expand_as(self.data)) if self.scale.ndim else self.scale
        return other

    def misfit_and_gradient(self, parameters: Tensor, rows: Tensor | None = None) -> tuple[Tensor, Tensor]:
        if rows is None and isinstance(self.forward, Separable) and (found := self.forward._pullback(parameters)):
            residual = (found[0] - self.data).mul_(self.scale)
            return self.misfit_of(residual), found[1](residual.add_(residual).mul_(self.scale))
        if rows is not None or not self.linear:
            return super().misfit_and_gradient(parameters, rows)
        assert isinstance(self.forward, Linear)
        residual = self.residual(parameters)
        return self.misfit_of(residual), self.forward.transposed(residual.add_(residual).mul_(self.scale))

    def projected(self, forward: Function, data: Tensor) -> Self:
        """Return the same likelihood, computed on fewer numbers.

        ``forward`` and ``data`` are given in an orthonormal basis of a subspace that holds every prediction.
        The data outside it add a constant to the misfit. The weight must be the same for all data.
        """
        if self.scale.ndim:
            raise InputError("Data can be projected only where sigma is a single number.")
        other = copy.copy(self)
        other.forward = forward
        other.data = data
        other.rows = None
        outside = self.data.double().square().sum() - data.double().square().sum()
        other.remainder = self.remainder + max(float(outside * self.scale.double() ** 2), 0.0)
        return other
