"""A posterior as one run sees it: in free coordinates, with every solve counted and guarded."""

import copy
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from nnmcmc.approx.laplace import LaplaceApproximation
from nnmcmc.problem.evaluator import Evaluator, NoGradient
from nnmcmc.problem.likelihoods import GaussianLikelihood, Likelihood, ResidualLikelihood
from nnmcmc.problem.posterior import Posterior
from nnmcmc.run.context import RunContext
from nnmcmc.util.serialisation import storable

BATCH = 8  # Models in one call during set-up: enough to thread over, few enough to bound memory.


@storable("point")
class Point(NamedTuple):
    """A row for each chain. ``log_density`` is in free coordinates, and -inf where the model failed."""

    position: Tensor
    misfit: Tensor
    log_density: Tensor

    def where(self, keep: Tensor, other: "Point") -> "Point":
        """This point in the rows where ``keep`` is true, and ``other`` elsewhere."""
        return Point(
            self.position.where(keep[:, None], other.position),
            self.misfit.where(keep, other.misfit),
            self.log_density.where(keep, other.log_density),
        )


@storable("optimum")
class Optimum(NamedTuple):
    """A mode in free coordinates, whose covariance is ``factor @ factor.T``."""

    position: Tensor
    factor: Tensor
    log_mass: float


class Target:
    """What a sampler is given."""

    def __init__(self, posterior: Posterior, context: RunContext, chains: int = 1) -> None:
        self.chains = chains
        self.prior = copy.copy(posterior.space)  # The run may change its dtype or its coordinates.
        self.likelihood = posterior.likelihood
        self.start = posterior.start
        self.dim = self.prior.free_dim
        self.context = context
        # A resumed run keeps its first size, or its recorded solves would not match.
        self.batch: int = context.journal.notes.setdefault(
            "batch", max(BATCH, context.pool.count if context.pool else 0)
        )
        self.fine = Evaluator(posterior.likelihood, "fine", posterior.names, context)
        self.coarse = (
            None if posterior.coarse is None else Evaluator(posterior.coarse, "coarse", posterior.names, context)
        )
        self.warnings: list[str] = list(self.prior.warnings)  # Warnings for the summary.
        # Set by the mode search: whether its starts ended in several places, and those that hold real mass.
        self.several_optima = False
        self.optima: list[Optimum] = []
        self.laplace: LaplaceApproximation | None = None  # Set where one preconditions the chains.
        # Each particle's failed solves, and the first such failure's message.
        self.failed: dict[int, int] = {}
        self.failure: str | None = None

    def learnt(self) -> dict[str, Any]:
        """All that a run changes here, as it is now."""
        return {
            **{name: copy.copy(getattr(self, name)) for name in ("optima", "failed")},
            "cautions": list(self.warnings),
            **{name: getattr(self, name) for name in ("several_optima", "laplace", "failure")},
            "models": [model and (model.minimum_misfit, model.differentiable) for model in (self.fine, self.coarse)],
            "nan_solves": self.context.nan_solves,
            "declared coordinates": self.prior.coordinates.declared,
            "widened": self.prior.dtype != self.prior.own_dtype,
            "coarse widened": not (self.coarse and self.coarse.dtype),
        }

    def recall(self, learnt: dict[str, Any]) -> None:
        self.context.nan_solves = learnt.pop("nan_solves")
        # The earliest checkpoints lack these three, and hold what the defaults say.
        if learnt.pop("declared coordinates", True):
            self.prior.use_declared_coordinates()
        if learnt.pop("widened", False):
            self.prior.dtype = torch.float64
        if not learnt.pop("coarse widened", True) and self.coarse:
            self.coarse.dtype = self.prior.own_dtype
        for model, facts in zip((self.fine, self.coarse), learnt.pop("models"), strict=True):
            if model:
                model.minimum_misfit, model.differentiable = facts
        self.warnings = learnt.pop("cautions")
        vars(self).update(learnt)

    def widen(self, position: Tensor) -> bool:
        """Call the models with float64 from now on, if the fine one takes it at ``(dim,)`` free coordinates."""
        exact, log_prior = self.prior.coordinates.evaluate(position[None])
        with self.context.phase("mode search"):
            if not log_prior.isfinite() or self.fine.attempt(exact) is None:
                return False
            if self.coarse and self.coarse.attempt(exact) is None:
                self.coarse.dtype = self.prior.own_dtype
        self.prior.dtype = torch.float64
        for model in filter(None, (self.fine, self.coarse)):
            model.forget_best()
        return True

    def variant(self, likelihood: Likelihood) -> Evaluator:
        """Another likelihood of the fine model, whose solves count alike."""
        return Evaluator(likelihood, "fine", self.fine._names, self.context)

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
        """Whether the posterior is known to be one."""
        likelihood = self.likelihood
        return isinstance(likelihood, GaussianLikelihood) and likelihood.linear and bool(self.prior.exact_gaussian())

    def evaluate(
        self,
        position: Tensor,
        misfit_of: Callable[[Tensor], Tensor] | None = None,
        rows: Tensor | None = None,
    ) -> Point:
        """The posterior at ``(n, dim)`` free coordinates.

        Args:
            misfit_of: stands in for the fine model.
            rows: a mask of the rows to solve. The rest, like rows outside the prior, cost nothing and
                get zero density.
        """
        parameters, log_prior = self.prior.evaluate(position)
        solve = log_prior > -math.inf
        if rows is not None:
            solve &= rows
        misfit = torch.full_like(log_prior, math.inf)
        if solve.any():
            misfit[solve] = (misfit_of or self.fine.misfit)(parameters[solve])
        return Point(position, misfit, log_prior + self.likelihood.from_misfit(misfit))

    def evaluate_many(self, position: Tensor, misfit_of: Callable[[Tensor], Tensor] | None = None) -> Point:
        """``evaluate`` in batches of bounded size."""
        return concatenate([self.evaluate(part, misfit_of) for part in position.split(self.batch)])

    def value_and_grad(self, position: Tensor, rows: Tensor | None = None) -> tuple[Point, Tensor]:
        """``evaluate``, and the log density's gradient, which may be NaN. ``rows`` are a minibatch of the data."""
        parameters, log_prior, chain_rule = self.prior.linearise(position)
        if float(log_prior.min()) > -math.inf:
            misfit, gradient = self.fine.value_and_grad(parameters, rows)
        else:
            solve = log_prior > -math.inf
            log_prior, misfit = log_prior.where(solve, -math.inf), torch.full_like(log_prior, math.inf)
            gradient = torch.full_like(parameters, math.nan, dtype=torch.float64)
            if solve.any():
                misfit[solve], gradient[solve] = self.fine.value_and_grad(parameters[solve], rows)
        point = Point(position, misfit, log_prior + self.likelihood.from_misfit(misfit))
        return point, chain_rule(gradient, self.likelihood.link_derivative(misfit))

    def gradients(self, position: Tensor) -> Tensor:
        """``value_and_grad``'s gradients, in batches of bounded size."""
        return torch.cat([self.value_and_grad(part)[1] for part in position.split(max(self.batch, self.chains))])

    def lacks_gradient(self, position: Tensor) -> NoGradient | None:
        """Why autograd fails at ``(1, dim)``, if it does."""
        try:
            if not self.fine.differentiable:
                self.value_and_grad(position)
        except NoGradient as reason:
            return reason
        return None


def concatenate(points: list[Point]) -> Point:
    return Point(*(torch.cat(parts) for parts in zip(*points, strict=True)))
