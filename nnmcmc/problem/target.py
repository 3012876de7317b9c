"""The posterior as a density in free coordinates, which is what optimisers and samplers work on."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from nnmcmc.problem.evaluator import FINE, Evaluator, NoGradient
from nnmcmc.problem.likelihoods import Function, GaussianLikelihood, Likelihood, ResidualLikelihood
from nnmcmc.problem.posterior import Posterior
from nnmcmc.problem.priors import Prior
from nnmcmc.util.context import Context
from nnmcmc.util.serialisation import storable


@storable("point")
class Point(NamedTuple):
    """A density's value at some positions, a row for each chain.

    Attributes:
        position: ``(n, dim)`` free coordinates, in float64.
        misfit: ``(n,)``; infinite where the model was not solved, or failed.
        log_density: ``(n,)``, up to a constant; minus infinity at those rows.
    """

    position: Tensor
    misfit: Tensor
    log_density: Tensor

    def where(self, keep: Tensor, other: "Point") -> "Point":
        """Return this point in the rows where ``keep`` is true, and ``other`` elsewhere."""
        return Point(
            self.position.where(keep[:, None], other.position),
            self.misfit.where(keep, other.misfit),
            self.log_density.where(keep, other.log_density),
        )

    def rows(self, index: Tensor | slice) -> "Point":
        """Return some of the rows."""
        return Point(self.position[index], self.misfit[index], self.log_density[index])


def concatenate(points: Sequence[Point]) -> Point:
    """Join the rows of several points."""
    return Point(*(torch.cat(parts) for parts in zip(*points, strict=True)))


class Density(Protocol):
    """What every kernel may ask of the density that it samples. Those that follow gradients need a ``Target``."""

    def evaluate(self, position: Tensor, only: Tensor | None = None) -> Point:
        """Evaluate at ``(n, dim)`` positions. Rows that are false in ``only`` may be given zero density, for free."""


@storable("target")
@dataclass(frozen=True, eq=False)
class Target:
    """The density prior x likelihood^beta, in the prior's free coordinates. It never changes; its methods make others.

    Attributes:
        models: the evaluator of the likelihood, and then those of its cheaper versions.
        start: the posterior's, in the user's units.
        batch: the number of models in one call, where there is a choice.
        chains: how many rows a sampler evaluates at once.
        surrogate: a function from parameters to misfits, which stands in for the first model.
    """

    prior: Prior
    models: tuple[Evaluator, ...]
    start: Tensor | None
    context: Context
    batch: int
    chains: int = 1
    beta: float = 1.0
    surrogate: Function | None = None

    @staticmethod
    def of(posterior: Posterior, context: Context | None = None, chains: int = 1) -> "Target":
        """Make the density of a posterior, whose solves are counted by ``context``."""
        context = context or Context()
        candidates = partial(_candidates, posterior)
        models = [Evaluator(posterior.likelihood, FINE, posterior.names, context, candidates)]
        for index, likelihood in enumerate(posterior.coarse_levels):
            level = f"coarse[{index}]" if index else "coarse"
            models.append(Evaluator(likelihood, level, posterior.names, context, candidates))
        return Target(posterior.space, tuple(models), posterior.start, context, context.batch, chains)

    @property
    def dim(self) -> int:
        """The number of free coordinates."""
        return self.prior.free_dim

    @property
    def fine(self) -> Evaluator:
        """The evaluator of this density's own likelihood."""
        return self.models[0]

    @property
    def coarse(self) -> Evaluator | None:
        """The evaluator of the next cheaper likelihood, if there is one."""
        return self.models[1] if len(self.models) > 1 else None

    @property
    def likelihood(self) -> Likelihood:
        return self.models[0].likelihood

    @property
    def levels(self) -> tuple["Target", ...]:
        """This density, and then the same prior with each cheaper likelihood."""
        return self, *(replace(self, models=self.models[i:], surrogate=None) for i in range(1, len(self.models)))

    def tempered(self, beta: float) -> "Target":
        """Return the density whose likelihood is this one's to the power ``beta``."""
        return replace(self, beta=self.beta * beta)

    def with_surrogate(self, misfit: Function | None) -> "Target":
        """Return the density that takes its misfits from a function of ``(n, dim)`` parameters; None undoes that."""
        return replace(self, surrogate=misfit)

    def with_prior(self, prior: Prior) -> "Target":
        """Return the same posterior in the coordinates, or the dtype, of another form of its prior."""
        return replace(self, prior=prior)

    @property
    def coarse_matches(self) -> bool:
        """Whether the coarse model predicts the same data as the fine one, so that it can be corrected."""
        fine, coarse = self.likelihood, self.coarse and self.coarse.likelihood
        return (
            isinstance(fine, ResidualLikelihood)
            and isinstance(coarse, ResidualLikelihood)
            and type(fine) is type(coarse)
            and fine.data.shape == coarse.data.shape
        )

    @property
    def is_gaussian(self) -> bool:
        """Whether the posterior is known to be Gaussian."""
        likelihood = self.likelihood
        return isinstance(likelihood, GaussianLikelihood) and likelihood.linear and bool(self.prior.exact_gaussian())

    def evaluate(self, position: Tensor, only: Tensor | None = None) -> Point:
        """Evaluate at ``(n, dim)`` positions. Rows outside the prior, or false in ``only``, cost no solve."""
        parameters, log_prior = self.prior.evaluate(position)
        solve = log_prior > -math.inf
        if only is not None:
            solve &= only
        misfit_of = self.fine.misfit if self.surrogate is None else self.surrogate
        if solve.all():
            return self.point(position, log_prior, misfit_of(parameters))
        misfit = torch.full_like(log_prior, math.inf)
        if solve.any():
            misfit[solve] = misfit_of(parameters[solve])
        return self.point(position, log_prior, misfit)

    def evaluate_many(self, position: Tensor) -> Point:
        """Evaluate at many positions, in batches of bounded size."""
        return concatenate([self.evaluate(part) for part in position.split(self.batch)])

    def value_and_grad(self, position: Tensor, rows: Tensor | None = None) -> tuple[Point, Tensor]:
        """Evaluate with the log density's ``(n, dim)`` gradient, which may be NaN; with ``rows``, on a minibatch."""
        if self.surrogate is not None:
            raise NoGradient("a surrogate stands in for it")
        parameters, log_prior, chain_rule = self.prior.linearise(position)
        if float(log_prior.min()) > -math.inf:
            misfit, gradient = self.fine.value_and_grad(parameters, rows)
        else:
            solve = log_prior > -math.inf
            log_prior = log_prior.where(solve, -math.inf)
            misfit = torch.full_like(log_prior, math.inf)
            gradient = torch.full_like(parameters, math.nan, dtype=torch.float64)
            if solve.any():
                misfit[solve], gradient[solve] = self.fine.value_and_grad(parameters[solve], rows)
        weight = self.beta * self.likelihood.slope(misfit)
        return self.point(position, log_prior, misfit), chain_rule(gradient, weight)

    def gradients(self, position: Tensor) -> Tensor:
        """Return the log density's gradients at many positions, in batches of bounded size."""
        return torch.cat([self.value_and_grad(part)[1] for part in position.split(max(self.batch, self.chains))])

    def point(self, position: Tensor, log_prior: Tensor, misfit: Tensor) -> Point:
        """Combine a log prior and a misfit that are already known."""
        log_likelihood = self.likelihood.from_misfit(misfit)
        if self.beta != 1:  # Where the model fails, the density is zero even for a beta of zero.
            log_likelihood = (self.beta * log_likelihood).where(log_likelihood > -math.inf, -math.inf)
        return Point(position, misfit, log_prior + log_likelihood)

    def lacks_gradient(self, position: Tensor) -> NoGradient | None:
        """Return the reason why autograd fails at a ``(1, dim)`` position, or None if it works."""
        try:
            if not self.fine.differentiable:
                self.value_and_grad(position)
        except NoGradient as reason:
            return reason
        return None


def _candidates(posterior: Posterior, count: int) -> Tensor:
    """Return the posterior's starts, and then draws from its prior. They take nothing from a run's generator."""
    prior = posterior.space
    draws, log_prior = prior.evaluate(prior.draw(count, torch.Generator(prior.device).manual_seed(0)))
    draws = draws[log_prior > -math.inf]
    return draws if posterior.start is None else torch.cat([posterior.start, draws])
