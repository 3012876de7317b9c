"""Training the surrogate of ``nnmcmc``, and refitting it in rounds of warm-up until it is good or proves hopeless."""

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Generator, Tensor

from nnmcmc.approx.gaussian import Mode
from nnmcmc.approx.mode import ModeSearch
from nnmcmc.approx.proposals.student import StudentT
from nnmcmc.approx.surrogate.correction import corrected_coarse
from nnmcmc.approx.surrogate.quadratic import (
    QuadraticSurrogate,
    fit_quadratic_surrogate,
    monomial_count,
    refit_quadratic,
)
from nnmcmc.approx.surrogate.residual import ResidualSurrogate
from nnmcmc.problem.likelihoods import Function
from nnmcmc.problem.target import Point, Target, concatenate
from nnmcmc.samplers.delayed.resampling import Resampling
from nnmcmc.samplers.delayed.resampling_tuning import bulk, fit_resampling, with_moves, with_transport
from nnmcmc.samplers.delayed.safeguards import DefensiveMixture
from nnmcmc.util.errors import InputError
from nnmcmc.util.serialisation import storable

MAD_TO_SD = 1.48  # The standard deviation of a Gaussian, over its median absolute deviation.
# The rest are empirical.
GOOD = 0.85  # A surrogate whose proposals are accepted this often is left as it is.
ROUNDS = 4
HOPELESS = 0.05  # An acceptance at which the rounds end after the second.
ROUND_PROPOSALS = 40  # In the first round, over all chains,
ROUND_STEPS = 10  # and the fewest steps that make them.
COARSE_POINTS = (24, 600, 4000)  # Training points for each coefficient of a quadratic, and their limits.
FINE_POINTS = (3, 100)  # The same, of the fine model.
MINIMUM_EXAMPLES = 10
TYPICAL_DRAWS = (8, 512)  # For each parameter, and at least.
LATER_SPREAD = 0.6  # Of training points about the surrogate's own draws, as a fraction of the first round's.
AUDITED = 64  # The latest fine solves, on which the coarse model is checked.
COARSE_ERROR = (0.2, 0.5)  # It is given up if its error in log density passes this, and this much of the network's.


def default_points(dim: int, coarse: bool) -> int:
    """Return the training points of one round: many of a coarse model, and few of the fine one."""
    if coarse:
        return min(max(COARSE_POINTS[0] * monomial_count(dim), COARSE_POINTS[1]), COARSE_POINTS[2])
    return max(FINE_POINTS[0] * monomial_count(dim), FINE_POINTS[1])


@storable("learner")
@dataclass(frozen=True)
class Learner:
    """Trains the surrogate, and holds the examples that it learns from.

    Attributes:
        modes: the primary one, which the surrogate learns, and the secondary ones, which get Student-t proposals.
        typical: draws from the surrogate's posterior.
        points: how many training points to add in a round; None for the default.
        coarse: the corrected coarse misfit; None if there is none, or it proved wrong.
        coarse_examples, fine_examples: every solve so far that can teach the surrogate.
        acceptances: what each finished round of warm-up saw.
        final: whether the surrogate has learnt the residual, and is not refitted.
        adopted: whether the surrogate came from a file. It then has no examples, and is not refitted.
    """

    target: Target
    modes: tuple[Mode, ...]
    typical: Tensor
    regressor: Any = None
    points: int | None = None
    coarse: Function | None = None
    coarse_examples: tuple[Point, ...] = ()
    fine_examples: tuple[Point, ...] = ()
    acceptances: tuple[float, ...] = ()
    final: bool = False
    adopted: bool = False

    @staticmethod
    def begin(found: ModeSearch, regressor: Any, points: int | None, generator: Generator) -> "Learner":
        """Correct the coarse model at the primary mode, if there is one, and begin with no examples."""
        target, mode = found.target, found.modes[0]
        with target.context.phase("training set"):
            coarse = corrected_coarse(target, mode, "linear") if target.coarse else None
        typical = mode.draw(max(TYPICAL_DRAWS[0] * target.dim, TYPICAL_DRAWS[1]), generator)
        modes = tuple(replace(mode, stencil=None) for mode in found.modes)
        return Learner(target, modes, typical, regressor, points, coarse)

    def with_examples(self, *points: Point) -> "Learner":
        """Add fine solves. Those in secondary modes are kept as failures, from which nothing is learnt."""
        if len(self.modes) > 1:
            points = tuple(map(self._in_primary_mode, points))
        return replace(self, fine_examples=(*self.fine_examples, *points))

    def round_steps(self, chains: int) -> int:
        """Return the length of the next round of warm-up. It doubles each time the surrogate falls short."""
        return max(ROUND_STEPS, math.ceil(ROUND_PROPOSALS / chains)) * 2 ** len(self.acceptances)

    def finished(self) -> bool:
        """Say whether the rounds so far leave no reason for another."""
        done, last = len(self.acceptances), self.acceptances[-1]
        return last >= GOOD or done >= ROUNDS or (done > 1 and last <= HOPELESS)

    def train(self, generator: Generator) -> tuple["Learner", QuadraticSurrogate]:
        """Add a round of training points, and train a new surrogate on everything."""
        learner = self._add_examples(generator)
        examples = concatenate([*learner.coarse_examples, *learner.fine_examples])
        with self.target.context.phase("training"):
            return learner, fit_quadratic_surrogate(
                self.target, examples, self.typical, self.modes[0].misfit, self.regressor, generator
            )

    def refit(self, trained: QuadraticSurrogate) -> QuadraticSurrogate:
        """Move the surrogate toward the fine solves."""
        with self.target.context.phase("training"):
            return refit_quadratic(self.target, trained, concatenate(self.fine_examples))

    def fit_kernel(
        self, trained: Function, generator: Generator, start: Tensor | None = None
    ) -> tuple["Learner", Resampling, DefensiveMixture]:
        """Fit a resampling kernel to a surrogate, and note where that puts the mass."""
        primary, *secondary = self.modes
        with self.target.context.phase("training"):
            surrogate = self.target.with_surrogate(trained)
            kernel, density, walkers = fit_resampling(surrogate, student_at(primary), generator, start)
            kernel = with_moves(kernel, density, walkers, generator)
            draws = bulk(walkers, density)
            if isinstance(trained, ResidualSurrogate):
                kernel = with_transport(kernel, density, draws, generator)
        if secondary:
            students = tuple(map(student_at, secondary))
            weights = [mode.log_mass - primary.log_mass for mode in secondary]
            kernel = replace(kernel, secondary=students, antithetic=0.0)
            density = replace(density, secondary=tuple(zip(students, weights, strict=True)))
        # Half stay with the mode's Gaussian, in case the surrogate has strayed.
        return replace(self, typical=torch.cat([draws, primary.draw(len(draws), generator)])), kernel, density

    def audit_coarse(self, trained: QuadraticSurrogate) -> "Learner":
        """Give up the coarse model if it, and not the network, is what makes the surrogate wrong."""
        if self.coarse is None:
            return self
        fine = concatenate(self.fine_examples)
        rows = fine.log_density.isfinite().nonzero()[-AUDITED:, 0]
        coarse_error, network_error = (
            _robust_sd(fine.log_density[rows] - density.evaluate_many(fine.position[rows]).log_density)
            for density in (self.target.with_surrogate(self.coarse), self.target.with_surrogate(trained))
        )
        if coarse_error < max(COARSE_ERROR[0], COARSE_ERROR[1] * network_error):
            return self
        return replace(self, coarse=None, coarse_examples=())

    def _in_primary_mode(self, point: Point) -> Point:
        claims = torch.stack([student_at(mode).log_prob(point.position) + mode.log_mass for mode in self.modes])
        return point._replace(log_density=point.log_density.where(claims.argmax(0) == 0, -math.inf))

    def _add_examples(self, generator: Generator) -> "Learner":
        target, mode = self.target, self.modes[0]
        count = self.points or default_points(target.dim, self.coarse is not None)
        position = student_at(mode).draw(count, generator)
        if self.acceptances:  # From the second round on, look where the surrogate puts the mass.
            rows = torch.randint(len(self.typical), (count,), generator=generator, device=position.device)
            position = self.typical[rows] + LATER_SPREAD * (position - mode.centre)
        solved = []
        with target.context.phase("training set"):
            for part in position.split(target.batch):
                solved.append(target.with_surrogate(self.coarse).evaluate(part))
                target.context.progress(target.batch * len(solved) / count)
        if int(concatenate(solved).log_density.isfinite().sum()) < MINIMUM_EXAMPLES and not self.acceptances:
            if self.coarse:
                return replace(self, coarse=None)._add_examples(generator)
            raise InputError(
                f"The model gave a finite likelihood at under {MINIMUM_EXAMPLES} of {count} points near its best fit, "
                "too few to train on. Raise training_points, or narrow the prior to where the model works."
            )
        if self.coarse:
            return replace(self, coarse_examples=(*self.coarse_examples, *solved))
        return self.with_examples(*solved)


def student_at(mode: Mode) -> StudentT:
    """Return the Student-t with a mode's centre and scale."""
    return StudentT(mode.centre, mode.factor.matrix)


def _robust_sd(errors: Tensor) -> float:
    """Return a standard deviation that outliers, infinite ones too, do not sway."""
    huge = torch.finfo(torch.float32).max
    errors = errors.nan_to_num(huge, huge, -huge)
    return MAD_TO_SD * float((errors - errors.median()).abs().median())
