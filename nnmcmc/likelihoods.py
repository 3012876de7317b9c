"""Likelihoods. Each is a function of one number a model, its *misfit*, which is what a filter learns.

For a residual likelihood the misfit is the squared norm of the weighted residual. Near the mode that is
almost a quadratic in the parameters, even where the log-likelihood has a cusp. For a bare callable it is
-2 log L. Log-likelihoods leave out their constant.
"""

import copy
import math
from collections.abc import Callable, Sequence
from typing import Any, Self

import torch
from torch import Tensor

from nnmcmc.arrays import tensor_of
from nnmcmc.errors import InputError, require_positive
from nnmcmc.separable import Banded, Linear, Separable, misfit_by_parts, row_misfits, sum_of_squares

Function = Callable[[Tensor], Tensor]


def _as_tensor(value: Any, parameters: Tensor, what: str) -> Tensor:
    try:
        return tensor_of(value).to(parameters.device)
    except (TypeError, ValueError, RuntimeError):
        raise InputError(f"The {what} must return a tensor, not {type(value).__name__}.") from None


class Likelihood:
    """The link log L = -misfit / 2, and what a sampler may ask of any likelihood."""

    rows: int | None = None  # How many rows of data a minibatch can choose from.
    remainder = 0.0

    def misfit(self, parameters: Tensor) -> Tensor:
        """``(n, dim)`` to ``(n,)``, float64."""
        raise NotImplementedError

    def __call__(self, parameters: Tensor) -> Tensor:
        """The log-likelihood, ``(n, dim)`` to ``(n,)``, float64."""
        return self.from_misfit(self.misfit(parameters))

    def minibatch(self, parameters: Tensor, rows: Tensor) -> Tensor:
        """An unbiased estimate of the misfit, from some rows of the data."""
        raise NotImplementedError

    def by_rows(self, parameters: Tensor, rows: Tensor) -> Tensor:
        """``(n, len(rows))``: what each of these rows adds to the misfit."""
        raise NotImplementedError

    def misfit_and_gradient(self, parameters: Tensor, rows: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """``(n,)`` and ``(n, dim)``, float64; with ``rows``, of a minibatch."""
        leaf = parameters.detach().requires_grad_()
        with torch.enable_grad():  # On a copy, since a model may write to its argument.
            misfit = self.misfit(leaf.clone()) if rows is None else self.minibatch(leaf, rows)
            return misfit.detach(), torch.autograd.grad(misfit.sum(), leaf)[0].double()

    def from_misfit(self, misfit: Tensor) -> Tensor:
        return -0.5 * misfit

    def slope(self, misfit: Tensor) -> Tensor | float:
        """d(log L) / d(misfit), as a number or ``(n, 1)``."""
        return -0.5

    def to_misfit(self, log_likelihood: Tensor) -> Tensor:
        return -2.0 * log_likelihood

    def weight(self, least_misfit: float, dim: int) -> float:
        """-2 d(log L) / d(misfit) at a typical posterior draw, given the misfit at the mode."""
        return 1.0

    score_name = "negative log-likelihood"

    def score(self, misfit: Tensor) -> Tensor:
        """The misfit as people read it; ``score_name`` says what that is."""
        return 0.5 * misfit

    def poor_fit(self, least_misfit: float, dim: int) -> str | None:
        """A sentence if even the best model fits far worse than the noise allows."""
        return None


class BareLikelihood(Likelihood):
    """A user's callable from ``(n, dim)`` parameters to ``(n,)`` log-likelihoods."""

    def __init__(self, function: Function) -> None:
        self.function = function

    def misfit(self, parameters: Tensor) -> Tensor:
        value = _as_tensor(self.function(parameters), parameters, "log-likelihood")
        if value.shape != parameters.shape[:1]:
            raise InputError(
                f"The log-likelihood returned shape {tuple(value.shape)} for parameters of shape "
                f"{tuple(parameters.shape)}. It must return one value a row: ({len(parameters)},)."
            )
        return self.to_misfit(value.double())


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
        """``(n, dim)`` to the weighted residuals ``(n, *data_shape)``."""
        predicted = _as_tensor(self.forward(parameters), parameters, "forward model")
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
        """The same likelihood of a ``Banded`` model's frequencies from ``low`` to ``high``."""
        assert isinstance(self.forward, Banded)
        other = copy.copy(self)
        other.forward, chosen = self.forward.band(low, high)
        other.data = chosen(self.data)
        if other.data.shape != self.data.shape:
            other.size = other.data.numel()
            other.scale = chosen(self.scale.expand_as(self.data)) if self.scale.ndim else self.scale
        return other

    def misfit_and_gradient(self, parameters: Tensor, rows: Tensor | None = None) -> tuple[Tensor, Tensor]:
        if rows is not None or not self.linear:
            return super().misfit_and_gradient(parameters, rows)
        assert isinstance(self.forward, Linear)
        residual = self.residual(parameters)
        return self.misfit_of(residual), self.forward.transposed(residual.add_(residual).mul_(self.scale))

    def projected(self, forward: Function, data: Tensor) -> Self:
        """The same likelihood, computed on fewer numbers.

        ``forward`` and ``data`` are given in an orthonormal basis of a subspace that holds every prediction.
        The data outside it add a constant to the misfit. The weight must be the same for all data.
        """
        if self.scale.ndim:
            raise InputError("Data can be projected only where sigma is a single number.")
        other = copy.copy(self)
        other.forward, other.data, other.rows = forward, data, None
        outside = self.data.double().square().sum() - data.double().square().sum()
        other.remainder = self.remainder + max(float(outside * self.scale.double() ** 2), 0.0)
        return other


class GaussianLikelihood(ResidualLikelihood):
    """Independent Gaussian noise: log L = -sum(((forward(m) - data) / sigma)^2) / 2.

    Args:
        forward: maps ``(n, dim)`` parameters to ``(n, *data.shape)``.
        data: the measurements.
        sigma: the noise's standard deviation, in the data's units: a number, or a tensor that broadcasts
            to the data.
    """

    score_name = "RMS residual / sigma"

    def __init__(self, forward: Function, data: Tensor, sigma: float | Tensor) -> None:
        super().__init__(forward, data)
        deviation = tensor_of(sigma).detach().to(self.data.device, torch.float64)
        if not (deviation.isfinite() & (deviation > 0)).all():
            raise InputError("sigma must be finite and above zero everywhere.")
        try:
            deviation.expand_as(self.data)
        except RuntimeError:
            raise InputError(
                f"sigma has shape {tuple(deviation.shape)}, which does not broadcast to the data's "
                f"{tuple(self.data.shape)}."
            ) from None
        self.sigma = sigma
        self.scale = (1 / deviation).to(self.data.dtype)

    def score(self, misfit: Tensor) -> Tensor:
        return (misfit.clamp(min=0) / self.size).sqrt()

    def poor_fit(self, least_misfit: float, dim: int) -> str | None:
        # Half as large again as the noise, and beyond what chance gives a few data.
        if least_misfit <= max(1.5**2 * self.size, self.size + 6 * math.sqrt(2 * self.size) + 10):
            return None
        return f"the best model's RMS residual is {math.sqrt(least_misfit / self.size):.3g} times sigma"


class UnknownNoise(ResidualLikelihood):
    """Independent Gaussian noise whose deviation is integrated out, under a prior of 1 / sigma.

    log L = -count / 2 * log(misfit), where ``count`` is the number of independent data. ``floor`` is added to the
    misfit, so that an exact fit is not infinitely likely. A best misfit above ``worst`` is a poor fit.
    """

    score_name = "RMS residual"

    def __init__(self, forward: Function, data: Tensor, count: float, floor: float, worst: float = math.inf) -> None:
        super().__init__(forward, data)
        self.count, self.remainder, self.worst = count, floor, worst
        self.scale = self.data.new_ones(())

    def score(self, misfit: Tensor) -> Tensor:
        return (misfit.clamp(min=0) / self.count).sqrt()

    def from_misfit(self, misfit: Tensor) -> Tensor:
        return -0.5 * self.count * misfit.clamp(min=self.remainder).log()

    def slope(self, misfit: Tensor) -> Tensor:
        return -0.5 * self.count / misfit[:, None].clamp(min=self.remainder)

    def to_misfit(self, log_likelihood: Tensor) -> Tensor:
        return (-2 * log_likelihood / self.count).exp()

    def weight(self, least_misfit: float, dim: int) -> float:
        return max(self.count - dim, 1.0) / max(least_misfit, self.remainder)

    def poor_fit(self, least_misfit: float, dim: int) -> str | None:
        if least_misfit <= self.worst:
            return None
        return (
            f"the best model explains only {max(1 - least_misfit / float(self.data.square().sum()), 0):.0%} of the data"
        )


class RelativeResidual(ResidualLikelihood):
    """Stuart, Minkoff and Pereira's eq. 2: log L = -|forward(m) - data| / (2 sigma^2 |data|).

    The norm is not squared. sigma is a tuning constant, so the intervals are not calibrated to any noise
    level; use ``GaussianLikelihood`` for intervals that are.

    Args:
        forward: maps ``(n, dim)`` parameters to ``(n, *data.shape)``.
        data: the measurements.
        sigma: the precision parameter, without a unit.
        noise: the relative residual that noise alone would give, used only to flag a poor fit.
            By default sigma.
    """

    score_name = "relative residual"

    def __init__(self, forward: Function, data: Tensor, sigma: float, *, noise: float | None = None) -> None:
        super().__init__(forward, data)
        if isinstance(sigma, Tensor) and sigma.numel() == 1:
            sigma = float(sigma)
        require_positive("sigma", sigma)
        norm = self.data.double().norm()
        if norm == 0:
            raise InputError("The data are all zero, so a residual relative to them is undefined.")
        self.sigma = float(sigma)
        self.noise = self.sigma if noise is None else noise
        self.scale = (1 / norm).to(self.data.dtype)
        self._rate = 1 / (2 * self.sigma**2)

    # The roots are signed, so that a filter's slightly negative prediction stays usable.
    def score(self, misfit: Tensor) -> Tensor:
        return misfit.sign() * misfit.abs().clamp(min=1e-300).sqrt()  # At a perfect fit, the gradient is zero.

    def from_misfit(self, misfit: Tensor) -> Tensor:
        return -self._rate * self.score(misfit)

    def slope(self, misfit: Tensor) -> Tensor:
        return -self._rate / 2 * misfit[:, None].clamp(min=1e-300).rsqrt()

    def to_misfit(self, log_likelihood: Tensor) -> Tensor:
        return -log_likelihood * log_likelihood.abs() / self._rate**2

    def weight(self, least_misfit: float, dim: int) -> float:
        # w = rate / sqrt(S) at the typical misfit S = least + (dim + 1) / w. This is finite at a perfect
        # fit, where it gives the covariance of the multivariate Laplace density exactly.
        root = math.sqrt((dim + 1) ** 2 + 4 * max(least_misfit, 0.0) * self._rate**2)
        return 2 * self._rate**2 / (dim + 1 + root)

    def poor_fit(self, least_misfit: float, dim: int) -> str | None:
        residual = math.sqrt(max(least_misfit, 0.0))
        if residual <= 1.5 * self.noise + (dim + 1) / self._rate:
            return None
        return f"the best model's relative residual is {residual:.3g}, where noise explains {self.noise:.3g}"
