"""What is sampled: a prior, a likelihood and, if there are any, cheap versions of the likelihood."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from nnmcmc.problem.likelihoods import BareLikelihood, Function, Likelihood, ResidualLikelihood
from nnmcmc.problem.priors import Prior
from nnmcmc.util.errors import InputError


class Posterior:
    """The unnormalised density prior(m) * likelihood(m).

    Args:
        prior: any continuous torch distribution whose samples are ``(dim,)``. Its support is checked against
            its draws and its density. The models are called on its device and with its dtype, or with float64 if
            that dtype cannot resolve the posterior and they accept float64.
        likelihood: a ``GaussianLikelihood``, a ``RelativeResidual``, or any callable from ``(n, dim)``
            parameters to ``(n,)`` log-likelihoods.
        coarse: a cheap approximation of the likelihood, of any of those kinds, or a list of them from finer to
            coarser. Their errors cost speed, not exactness. Only ``multilevel`` uses more than the first.
        names: a name for each parameter.
        start: ``(dim,)`` or ``(n, dim)``: where the mode search starts, beside draws from the prior.

    Example:
        >>> prior = torch.distributions.Normal(torch.zeros(2), 1.0)
        >>> posterior = Posterior(prior, lambda m: -(m - 1).square().sum(1))
    """

    _coarser: tuple[Likelihood, ...] = ()

    def __init__(
        self,
        prior: Distribution,
        likelihood: Function,
        coarse: Function | Sequence[Function] | None = None,
        *,
        names: Sequence[str] | None = None,
        start: Tensor | Sequence[float] | None = None,
    ) -> None:
        self.space = Prior(prior)
        self.prior = prior
        self.dim = self.space.dim
        self.likelihood = _wrap(likelihood, "likelihood")
        cheaper: Any = [] if coarse is None else coarse if isinstance(coarse, list | tuple) else [coarse]
        levels = [_wrap(level, "coarse likelihood") for level in cheaper]
        self.coarse = levels[0] if levels else None
        self._coarser = tuple(levels[1:])
        for given in (self.likelihood, *levels):
            if isinstance(given, ResidualLikelihood) and given.data.device != self.space.device:
                raise InputError(
                    f"The data are on {given.data.device} and the prior on {self.space.device}. Move them to one."
                )
        self.names = [f"m{i}" for i in range(self.dim)] if names is None else [str(n) for n in names]
        if len(self.names) != self.dim or len(set(self.names)) != self.dim:
            raise InputError(f"names must hold {self.dim} different names, one for each parameter.")
        self.start = None if start is None else self._checked_start(start)

    @property
    def coarse_levels(self) -> tuple[Likelihood, ...]:
        """All the cheap likelihoods, from finer to coarser. ``coarse`` is the first."""
        return () if self.coarse is None else (self.coarse, *self._coarser)

    def log_prob(self, parameters: Tensor) -> Tensor:
        """Return the log density of ``(n, dim)`` parameters, up to a constant. No model is run outside the prior."""
        log_prior = self.space.log_prob(parameters)
        inside = log_prior > -math.inf
        if not inside.any():
            return log_prior
        return log_prior.index_put((inside,), self.likelihood(parameters[inside]), accumulate=True)

    def _checked_start(self, start: Tensor | Sequence[float]) -> Tensor:
        points = torch.as_tensor(start, dtype=self.space.dtype, device=self.space.device).detach()
        if points.ndim not in (1, 2) or points.shape[-1] != self.dim:
            raise InputError(f"start has shape {tuple(points.shape)}; it must be ({self.dim},) or (n, {self.dim}).")
        points = points.reshape(-1, self.dim)
        outside = ~self.space.log_prob(points).isfinite()
        if outside.any():
            raise InputError(
                f"The start {points[outside][0].tolist()} is outside the prior. Move it inside, or widen the prior."
            )
        return points


def _wrap(likelihood: Function, what: str) -> Likelihood:
    if isinstance(likelihood, Likelihood):
        return likelihood
    if not callable(likelihood):
        raise InputError(f"The {what} must be callable, not {type(likelihood).__name__}.")
    return BareLikelihood(likelihood)
