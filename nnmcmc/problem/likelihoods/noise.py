"""The models of noise: each weighs a residual, and links its misfit to the log-likelihood."""

import math

import torch
from torch import Tensor

from nnmcmc.problem.likelihoods.base import Function
from nnmcmc.problem.likelihoods.residual import ResidualLikelihood
from nnmcmc.util.arrays import tensor_of
from nnmcmc.util.errors import InputError, require_positive


class GaussianLikelihood(ResidualLikelihood):
    """Independent Gaussian noise: log L = -sum(((forward(m) - data) / sigma)^2) / 2.

    Args:
        forward: maps ``(n, dim)`` parameters to ``(n, *data.shape)``.
        data: the measurements.
        sigma: the noise's standard deviation, in the data's units: a number, or a tensor that broadcasts
            to the data.

    Example:
        >>> likelihood = GaussianLikelihood(lambda m: m.cumsum(1), torch.tensor([1.0, 3.0]), sigma=0.1)
    """

    score_name = "RMS residual / sigma"

    def __init__(self, forward: Function, data: Tensor, sigma: float | Tensor) -> None:
        super().__init__(forward, data)
        sd = tensor_of(sigma).detach().to(self.data.device, torch.float64)
        if not (sd.isfinite() & (sd > 0)).all():
            raise InputError("sigma must be finite and above zero everywhere.")
        try:
            sd.expand_as(self.data)
        except RuntimeError:
            raise InputError(
                f"sigma has shape {tuple(sd.shape)}, which does not broadcast to the data's {tuple(self.data.shape)}."
            ) from None
        self.sigma = sigma
        self.scale = (1 / sd).to(self.data.dtype)
        self.log_normaliser = -float(sd.log().expand_as(self.data).sum()) - self.size / 2 * math.log(2 * math.pi)

    def score(self, misfit: Tensor) -> Tensor:
        return (misfit.clamp(min=0) / self.size).sqrt()

    def poor_fit(self, least_misfit: float, dim: int) -> str | None:
        # Half as large again as the noise, and beyond what chance gives a few data.
        if least_misfit <= max(1.5**2 * self.size, self.size + 6 * math.sqrt(2 * self.size) + 10):
            return None
        return f"the best model's RMS residual is {math.sqrt(least_misfit / self.size):.3g} times sigma"


class UnknownNoise(ResidualLikelihood):
    """Independent Gaussian noise whose standard deviation is integrated out, under a prior of 1 / sigma.

    log L = -count / 2 * log(misfit), where ``count`` is the number of independent data. ``floor`` is added to the
    misfit, so that an exact fit is not infinitely likely. A best misfit above ``worst`` is a poor fit.
    """

    score_name = "RMS residual"
    log_normaliser = None  # The prior of sigma is improper.

    def __init__(self, forward: Function, data: Tensor, count: float, floor: float, worst: float = math.inf) -> None:
        super().__init__(forward, data)
        self.count = count
        self.remainder = floor
        self.worst = worst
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
        explained = max(1 - least_misfit / float(self.data.square().sum()), 0)
        return f"the best model explains only {explained:.0%} of the data"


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

    Example:
        >>> likelihood = RelativeResidual(lambda m: m.cumsum(1), torch.tensor([1.0, 3.0]), sigma=0.05)
    """

    score_name = "relative residual"
    log_normaliser = None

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

    # The roots are signed, so that a surrogate's slightly negative prediction stays usable.
    def score(self, misfit: Tensor) -> Tensor:
        return misfit.sign() * misfit.abs().clamp(min=1e-300).sqrt()  # At a perfect fit, the gradient is zero.

    def from_misfit(self, misfit: Tensor) -> Tensor:
        return -self._rate * self.score(misfit)

    def slope(self, misfit: Tensor) -> Tensor:
        return -self._rate / 2 * misfit[:, None].clamp(min=1e-300).rsqrt()

    def to_misfit(self, log_likelihood: Tensor) -> Tensor:
        return -log_likelihood * log_likelihood.abs() / self._rate**2

    def weight(self, least_misfit: float, dim: int) -> float:
        # w = rate / sqrt(S) at the typical misfit S = minimum + (dim + 1) / w. This is finite at a perfect
        # fit, where it gives the covariance of the multivariate Laplace density exactly.
        root = math.sqrt((dim + 1) ** 2 + 4 * max(least_misfit, 0.0) * self._rate**2)
        return 2 * self._rate**2 / (dim + 1 + root)

    def poor_fit(self, least_misfit: float, dim: int) -> str | None:
        residual = math.sqrt(max(least_misfit, 0.0))
        if residual <= 1.5 * self.noise + (dim + 1) / self._rate:
            return None
        return f"the best model's relative residual is {residual:.3g}, where noise explains {self.noise:.3g}"
