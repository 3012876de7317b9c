"""What is sampled: a prior, a likelihood and, if there are any, cheap versions of the likelihood."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from nnmcmc.problem.layout import Layout
from nnmcmc.problem.likelihoods import BareLikelihood, InferredNoise, Likelihood, Model, ResidualLikelihood
from nnmcmc.problem.likelihoods.named import by_name
from nnmcmc.problem.likelihoods.noise import SIGMA
from nnmcmc.problem.priors import Prior
from nnmcmc.util.errors import InputError


class Posterior:
    """Join a prior and a likelihood into the unnormalised density prior(m) * likelihood(m), which is what is sampled.

    Samplers move in unbounded coordinates (logits of bounded parameters, logs of positive ones), so no model is run
    outside the prior.

    Args:
        prior: any continuous torch distribution whose samples are ``(dim,)``, or a dict of named ones of any shape.
            Under a dict, models get a dict of tensors with a leading ``n``. The models are called on the prior's device
            and with its widest dtype, or with float64 if that dtype cannot resolve the posterior and they accept
            float64. See docs/priors.md.
        likelihood: a ``GaussianLikelihood``, a ``RelativeResidual``, or any callable from ``(n, dim)`` parameters to
            ``(n,)`` log-likelihoods.
        coarse: a cheap approximation of the likelihood, of any of those kinds, or a list of them from finer to coarser.
            Their errors cost speed, not exactness. Only ``Multilevel`` uses more than the first.
        names: a name for each parameter, unless the prior is a dict.
        start: ``(dim,)`` or ``(n, dim)``, or a dict like the prior: where the mode search starts, beside draws from the
            prior. For ``SVGD`` they are the first particles.

    Example:
        >>> prior = torch.distributions.Normal(torch.zeros(2), 1.0)
        >>> posterior = nnmcmc.Posterior(prior, lambda m: -(m - 1).square().sum(1))
        >>> named = {"rate": torch.distributions.LogNormal(0.0, 1.0), "shift": nnmcmc.Flat()}
        >>> posterior = nnmcmc.Posterior(named, lambda p: -(p["rate"] - 2).square() - p["shift"].square())
    """

    _coarser: tuple[Likelihood, ...] = ()

    def __init__(
        self,
        prior: Distribution | Mapping[str, Distribution],
        likelihood: Model,
        coarse: Model | Sequence[Model] | None = None,
        *,
        names: Sequence[str] | None = None,
        start: Tensor | Sequence[float] | Mapping[str, Any] | None = None,
    ) -> None:
        self.space = Prior(prior)
        self.prior: Any = prior
        self.dim = self.space.dim
        layout = self.space.layout
        self.likelihood = _wrap(likelihood, "likelihood", layout)
        cheaper: Any = [] if coarse is None else coarse if isinstance(coarse, list | tuple) else [coarse]
        levels = [_wrap(level, "coarse likelihood", layout) for level in cheaper]
        self.coarse = levels[0] if levels else None
        self._coarser = tuple(levels[1:])
        for given in (self.likelihood, *levels):
            if isinstance(given, ResidualLikelihood) and given.data.device != self.space.device:
                raise InputError(
                    f"The data are on {given.data.device} and the prior on {self.space.device}. Move them to one."
                )
        labels = layout.labels() if layout else [f"m{i}" for i in range(self.dim)]
        self.names = labels if names is None else [str(n) for n in names]
        if layout and self.names != labels:
            raise InputError("A dict of priors names its parameters itself. Leave out names.")
        if len(self.names) != self.dim or len(set(self.names)) != self.dim:
            raise InputError(f"names must hold {self.dim} different names, one for each parameter.")
        if isinstance(self.likelihood, InferredNoise) and SIGMA in (layout.shapes if layout else self.names):
            raise InputError("sigma names both a parameter and the noise level that is inferred. Rename the parameter.")
        self.start = None if start is None else self._checked_start(start)

    @property
    def coarse_levels(self) -> tuple[Likelihood, ...]:
        """All the cheap likelihoods, from finer to coarser. ``coarse`` is the first."""
        return () if self.coarse is None else (self.coarse, *self._coarser)

    def log_prob(self, parameters: Tensor | Mapping[str, Any]) -> Tensor:
        """Evaluate the log density, up to a constant. No model is run outside the prior.

        Args:
            parameters: ``(n, dim)``, or a dict like the prior.

        Returns:
            The ``(n,)`` log densities in float64, which are minus infinity outside the prior.

        Example:
            >>> posterior.log_prob(torch.tensor([[2.0, 0.7], [-1.0, 0.7]])).isfinite().tolist()
            [True, False]
        """
        if isinstance(parameters, Mapping):
            parameters = self._joined(parameters, "parameters").to(self.space.device, self.space.dtype)
        log_prior = self.space.log_prob(parameters)
        inside = log_prior > -math.inf
        if not inside.any():
            return log_prior
        return log_prior.index_put((inside,), self.likelihood(parameters[inside]), accumulate=True)

    def _joined(self, named: Mapping[str, Any], what: str) -> Tensor:
        if self.space.layout is None:
            raise InputError(f"{what} can be a dict only if the prior is one. Give {self.dim} numbers a row.")
        return self.space.layout.join(named, what)

    def _checked_start(self, start: Tensor | Sequence[float] | Mapping[str, Any]) -> Tensor:
        if isinstance(start, Mapping):
            start = self._joined(start, "start")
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


def _wrap(likelihood: Model, what: str, layout: Layout | None) -> Likelihood:
    if not callable(likelihood):
        raise InputError(f"The {what} must be callable, not {type(likelihood).__name__}.")
    wrapped = likelihood if isinstance(likelihood, Likelihood) else BareLikelihood(likelihood)
    return by_name(wrapped, layout) if layout else wrapped
