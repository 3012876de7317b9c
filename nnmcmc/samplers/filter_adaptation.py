"""Building the filter of ``nnmcmc``, and refitting it in warm-up until it is good or stops improving."""

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Generator, Tensor

from nnmcmc.approx.mode import Mode
from nnmcmc.approx.proposals.student import StudentT
from nnmcmc.approx.surrogate.correction import corrected_coarse
from nnmcmc.approx.surrogate.quadratic_filter import (
    QuadraticFilter,
    fit_quadratic_filter,
    monomial_count,
    refit_quadratic,
)
from nnmcmc.approx.surrogate.residual_filter import ResidualFilter
from nnmcmc.problem.likelihoods import Function
from nnmcmc.problem.target import Point, Target, concatenate
from nnmcmc.samplers.filter_chain import FilterChain
from nnmcmc.samplers.filter_tuning import tune_filter_chain, with_transport
from nnmcmc.util.errors import InputError
from nnmcmc.util.randomness import normal
from nnmcmc.util.serialisation import storable

GOOD = 0.85  # A filter whose proposals are accepted this often is left as it is.
HOPELESS = 0.05
ROUNDS = 4


def default_points(dim: int, coarse: bool) -> int:
    """Training points for one round: many of a coarse model, and few of the fine one."""
    terms = monomial_count(dim)
    return min(max(24 * terms, 600), 4000) if coarse else max(3 * terms, 100)


@storable("learner")
@dataclass(frozen=True)
class Learner:
    """The filter and all that it has learnt from.

    Attributes:
        coarse: the corrected coarse misfit; None if there is none, or it proved wrong.
        points: how many training points to add in a round; None for the default.
        coarse_examples, fine_examples: every solve so far that can teach the filter.
        typical: draws from the filter's posterior.
        acceptances: what each finished round of warm-up saw.
        final: whether the filter has learnt the residual, and is not refitted.
        adopted: whether the filter came from a file. It then has no examples, and is not refitted.
        rivals: the other modes. The filter leaves them to Student-t proposals.
    """

    target: Target
    mode: Mode
    regressor: Any
    points: int | None
    coarse: Function | None
    typical: Tensor
    coarse_examples: tuple[Point, ...] = ()
    fine_examples: tuple[Point, ...] = ()
    acceptances: tuple[float, ...] = ()
    final: bool = False
    adopted: bool = False
    rivals: tuple[Mode, ...] = ()

    @staticmethod
    def begin(target: Target, modes: list[Mode], regressor: Any, points: int | None, generator: Generator) -> "Learner":
        mode = modes[0]
        with target.context.phase("training set"):
            coarse = corrected_coarse(target, mode, "linear") if target.coarse else None
        typical = mode.position + normal(generator, max(512, 8 * target.dim), target.dim) @ mode.factor.T
        return Learner(target, mode, regressor, points, coarse, typical, rivals=tuple(modes[1:]))

    def at_home(self, position: Tensor) -> Tensor:
        """Whether each point belongs to the filter's mode, and not to a rival."""
        if not self.rivals:
            return torch.ones_like(position[:, 0], dtype=torch.bool)
        claims = [_student(mode).log_prob(position) + mode.log_mass for mode in (self.mode, *self.rivals)]
        return torch.stack(claims).argmax(0) == 0

    def taught(self, *points: Point) -> "Learner":
        """With more fine solves. Those of rivals are kept as failures, from which nothing is learnt."""
        own = (p._replace(log_density=p.log_density.where(self.at_home(p.position), -math.inf)) for p in points)
        return replace(self, fine_examples=(*self.fine_examples, *own))

    def round_steps(self, chains: int) -> int:
        """The length of the next round of warm-up. It doubles each time the filter falls short."""
        return max(10, math.ceil(40 / chains)) * 2 ** len(self.acceptances)

    def finished(self) -> bool:
        *earlier, last = self.acceptances
        stalled = bool(earlier) and not HOPELESS < last <= 0.6 and last < max(earlier) + 0.03
        return last >= GOOD or stalled or len(self.acceptances) >= ROUNDS

    def train(self, generator: Generator) -> tuple["Learner", QuadraticFilter]:
        """Add a round of training points, and train a new filter on everything."""
        learner = self._add_examples(generator)
        examples = concatenate([*learner.coarse_examples, *learner.fine_examples])
        with self.target.context.phase("training"):
            trained = fit_quadratic_filter(
                self.target, examples, self.typical, self.mode.misfit, self.regressor, generator
            )
        return learner, trained

    def refit(self, trained: QuadraticFilter) -> QuadraticFilter:
        with self.target.context.phase("training"):
            return refit_quadratic(self.target, trained, concatenate(list(self.fine_examples)))

    def explore(
        self, trained: Function, generator: Generator, start: Tensor | None = None
    ) -> tuple["Learner", FilterChain]:
        with self.target.context.phase("training"):
            chain, draws = tune_filter_chain(self.target, trained, _student(self.mode), generator, start)
            if isinstance(trained, ResidualFilter):
                chain = with_transport(chain, draws, generator)
        if rivals := tuple((_student(mode), mode.log_mass - self.mode.log_mass) for mode in self.rivals):
            chain = replace(chain, rivals=rivals, contrast=0.0)
        # Half stay with the mode's Gaussian, in case the filter has strayed.
        typical = self.mode.position + normal(generator, *draws.shape) @ self.mode.factor.T
        return replace(self, typical=torch.cat([draws, typical])), chain

    def audit_coarse(self, trained: QuadraticFilter) -> "Learner":
        """Give up the coarse model if it, and not the network, is what makes the filter wrong."""
        if self.coarse is None:
            return self
        fine = concatenate(list(self.fine_examples))
        rows = fine.log_density.isfinite().nonzero()[-64:, 0]
        coarse_error, filter_error = (
            _spread(fine.log_density[rows] - self.target.evaluate_many(fine.position[rows], model).log_density)
            for model in (self.coarse, trained)
        )
        if coarse_error < max(0.2, 0.5 * filter_error):
            return self
        return replace(self, coarse=None, coarse_examples=())

    def _add_examples(self, generator: Generator) -> "Learner":
        target = self.target
        count = self.points or default_points(target.dim, self.coarse is not None)
        position = _student(self.mode).draw(count, generator)
        if self.acceptances:  # From the second round on, look where the filter thinks that the mass is.
            rows = torch.randint(len(self.typical), (count,), generator=generator, device=position.device)
            position = self.typical[rows] + 0.6 * (position - self.mode.position)
        solved = []
        with target.context.phase("training set"):
            for part in position.split(target.batch):
                solved.append(target.evaluate(part, self.coarse))
                target.context.progress(target.batch * len(solved) / count)
        if int(concatenate(solved).log_density.isfinite().sum()) < 10 and not self.acceptances:
            if self.coarse:
                return replace(self, coarse=None)._add_examples(generator)
            raise InputError(
                f"The model gave a finite likelihood at under 10 of {count} points near its best fit, too few "
                "to train on. Raise training_points, or narrow the prior to where the model works."
            )
        if self.coarse:
            return replace(self, coarse_examples=(*self.coarse_examples, *solved))
        return self.taught(*solved)


def _student(mode: Mode) -> StudentT:
    return StudentT(mode.position, mode.factor)


def _spread(errors: Tensor) -> float:
    """A standard deviation that outliers do not sway."""
    errors = errors.nan_to_num(1e30, 1e30, -1e30)
    return 1.48 * float((errors - errors.median()).abs().median())
