"""The models of noise: each weighs a residual, and links its misfit to the log-likelihood."""

import math

import torch
from torch import Tensor
from torch.distributions import Distribution

from nnmcmc.problem.likelihoods.base import Function, Model
from nnmcmc.problem.likelihoods.noise_level import NoiseIntegral, NoiseTable
from nnmcmc.problem.likelihoods.residual import ResidualLikelihood
from nnmcmc.problem.priors import Prior
from nnmcmc.util.arrays import numbers
from nnmcmc.util.errors import InputError, require_positive

SIGMA = "sigma"  # The name of an inferred noise level, in a result.
WEIGHT_ITERATIONS = 8  # Empirical.


class GaussianLikelihood(ResidualLikelihood):
    """Compare a forward model's predictions with data that have independent Gaussian noise.

    The log-likelihood is ``-sum(((forward(m) - data) / sigma)^2) / 2``.

    Args:
        forward: maps ``(n, dim)`` parameters to ``(n, *data.shape)``, as a tensor or a NumPy array.
        data: the measurements, of any shape.
        sigma: the noise's standard deviation, in the data's units: a number, or a tensor that broadcasts to the data.
            Or the prior of a single number, such as ``HalfNormal(1.0)`` or ``Flat(low=0)``: the noise is then inferred,
            and is the result's last parameter, ``sigma``.

    Example:
        >>> likelihood = nnmcmc.GaussianLikelihood(lambda m: m.cumsum(1), torch.tensor([1.0, 3.0]), sigma=0.5)
        >>> likelihood(torch.tensor([[1.0, 1.0]])).tolist()
        [-2.0]
    """

    score_name = "RMS residual / sigma"

    def __init__(self, forward: Model, data: Tensor, sigma: float | Tensor | Distribution) -> None:
        if isinstance(sigma, Distribution) and type(self) is GaussianLikelihood:
            # It becomes another class, since samplers rely on this one's log L being -misfit / 2. A __new__ would
            # hide this signature, or refuse the arguments of a subclass.
            vars(self).update(vars(InferredNoise(forward, data, sigma)))
            self.__class__ = InferredNoise  # type: ignore[assignment]
            return
        super().__init__(forward, data)
        sd = numbers("sigma", sigma).detach().to(self.data.device, torch.float64)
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
        if least_misfit <= _most_misfit(self.size):
            return None
        return f"the best model's RMS residual is {math.sqrt(least_misfit / self.size):.3g} times sigma"


def _most_misfit(count: int) -> float:
    """Return the misfit of residuals half as large again as the noise, and beyond what chance gives a few data."""
    return max(1.5**2 * count, count + 6 * math.sqrt(2 * count) + 10)


class InferredNoise(ResidualLikelihood):
    """Independent Gaussian noise whose standard deviation has a prior, and is integrated out.

    Samplers see the model's parameters alone. Each kept draw then gets a sigma from its conditional posterior.

    Attributes:
        noise_prior: that of sigma.
    """

    score_name = "RMS residual"

    def __init__(self, forward: Model, data: Tensor, sigma: Distribution) -> None:
        super().__init__(forward, data)
        if (shape := sigma.batch_shape + sigma.event_shape).numel() != 1:
            raise InputError(
                f"The prior of sigma has shape {tuple(shape)}, and only a single noise level can be inferred this way. "
                "For several, name them in a dict of priors and write the log-likelihood yourself, as in "
                'Normal(forward(p), p["sigma"][:, None]).log_prob(data).sum((1, 2)) for data of (samples, channels).'
            )
        self.noise_prior = prior = Prior({SIGMA: sigma})
        if not prior.limits()[0] >= 0:
            raise InputError("The prior of sigma allows negative values. Use one such as HalfNormal or Flat(low=0).")
        if not prior.proper and self.size < 2:
            raise InputError("One datum cannot confine a sigma whose prior is flat. Give it a proper prior.")
        self.scale = (1 / (self.data.double().square().mean().sqrt() or self.data.new_ones(()))).to(self.data.dtype)
        self._unit = float(self.scale)
        constant = self.size * (math.log(self._unit) - math.log(2 * math.pi) / 2)
        self.log_normaliser = constant if prior.proper else None
        with torch.no_grad():
            self._integral = NoiseIntegral(prior, self.size, self._unit)
            self._integral.require_smooth()
            self._table = NoiseTable(self._integral, prior.device, self.data.device)

    def sigma_at(self, misfit: Tensor, chances: Tensor) -> Tensor:
        """Return quantiles of sigma given ``(n,)`` misfits. Uniform ``chances`` make them draws."""
        return self._integral.quantile(misfit, chances)

    def score(self, misfit: Tensor) -> Tensor:
        return (misfit.clamp(min=0) / self.size).sqrt() / self._unit

    def from_misfit(self, misfit: Tensor) -> Tensor:
        return self._table.value(misfit)

    def slope(self, misfit: Tensor) -> Tensor:
        return self._table.slope(misfit)[:, None]

    def to_misfit(self, log_likelihood: Tensor) -> Tensor:
        return self._table.inverse(log_likelihood)

    def weight(self, least_misfit: float, dim: int) -> float:
        # A typical draw's misfit is the minimum plus dim / weight, which is solved by iteration.
        misfit = least = torch.tensor([max(least_misfit, 0.0)], dtype=torch.float64, device=self.data.device)
        for _ in range(WEIGHT_ITERATIONS):
            weight = (-2 * self._table.slope(misfit)).clamp(min=torch.finfo(torch.float32).tiny)
            misfit = least + min(dim, self.size - 1) / weight
        return float(weight)

    def poor_fit(self, least_misfit: float, dim: int) -> str | None:
        if least_misfit <= _most_misfit(self.size) * (self._integral.largest * self._unit) ** 2:
            return None
        residual = math.sqrt(least_misfit / self.size) / self._unit
        return f"the best model's RMS residual is {residual:.3g}, and the prior of sigma has hardly any mass so high"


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
    """Compare predictions with data by their relative residual, as Stuart, Minkoff and Pereira (2019) do.

    The log-likelihood is their eq. 2, ``-|forward(m) - data| / (2 sigma^2 |data|)``, whose norm is not squared. sigma
    is a tuning constant, so the intervals are not calibrated to any noise level; use ``GaussianLikelihood`` for
    intervals that are.

    Args:
        forward: maps ``(n, dim)`` parameters to ``(n, *data.shape)``.
        data: the measurements, of any shape.
        sigma: the precision parameter, without a unit.
        noise: the relative residual that noise alone would give, used only to flag a poor fit. By default sigma.

    Example:
        >>> likelihood = nnmcmc.RelativeResidual(lambda m: m.cumsum(1), torch.tensor([1.0, 3.0]), sigma=0.05)
    """

    score_name = "relative residual"
    log_normaliser = None

    def __init__(self, forward: Model, data: Tensor, sigma: float, *, noise: float | None = None) -> None:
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
