"""Hamiltonian Monte Carlo."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from torch import Generator, Tensor

from nnmcmc.problem.target import Point, Target
from nnmcmc.samplers.base import Chains, Review, everywhere
from nnmcmc.samplers.initialisation.start import Start
from nnmcmc.samplers.mcmc.leapfrog import DIVERGENCE, HALVINGS, Leapfrog, Phase
from nnmcmc.samplers.mcmc.metropolis_hastings import MetropolisHastings
from nnmcmc.samplers.preconditioned import GradientState, Preconditioned, largest_curvature
from nnmcmc.util.errors import require_count
from nnmcmc.util.factors import typical_eigenvalue
from nnmcmc.util.randomness import normal, quick_normal, uniform
from nnmcmc.util.serialisation import storable

ACCEPTANCE = 0.8  # Stan's default.
# The rest are empirical.
SCALE = 1.2  # The first step size is SCALE / dim^(1/4) of the narrowest standard deviation.
MEAN_STEPS = (1.5, 100)  # The limits of a trajectory's mean number of leapfrog steps.
WIDTH_DRAWS = 100  # From the guess at the posterior, to measure its wide directions.
# The step size and the number of steps vary by up to these fractions, so that no orbit keeps closing (Neal, 2011).
STEP_JITTER = 0.2
LENGTH_JITTER = 0.4
# What warm-up takes for the acceptance of a trajectory that met a NaN or a wall. Shorter steps would meet it too,
# so at zero they would shrink without end.
FAILED_ACCEPTANCE = 0.65
OFTEN_UNSTABLE = 0.04  # The fraction of trajectories with a split step that shows the curvature to vary widely.


class HMCInfo(NamedTuple):
    """A ``MetropolisInfo``, with the Hamiltonian at the draw and what befell the trajectory, as in ``NUTSInfo``."""

    proposal: Point
    accepted: Tensor
    acceptance_rate: Tensor
    correction: Tensor | float
    energy: Tensor
    diverging: Tensor
    refined: Tensor
    reached_wall: Tensor

    def statistics(self) -> dict[str, Tensor]:
        return {name: getattr(self, name) for name in ("acceptance_rate", *self._fields[4:])}


@storable("hmc")
@dataclass(frozen=True, kw_only=True)
class Hamiltonian(Leapfrog, MetropolisHastings):
    """Proposes the end of a leapfrog trajectory: of ``leapfrog_steps`` or, if that is None, of about ``length``."""

    length: float
    leapfrog_steps: int | None = None

    @property
    def mean_steps(self) -> float:
        return self.leapfrog_steps or min(max(self.length / self.step_size, MEAN_STEPS[0]), MEAN_STEPS[1])

    def step(self, state: GradientState, density: Target, generator: Generator) -> tuple[GradientState, HMCInfo]:
        count = self.leapfrog_steps or max(1, round(self.mean_steps * float(_jitter(LENGTH_JITTER, generator))))
        size = self.step_size * _jitter(STEP_JITTER, generator, len(state.gradient), 1)
        end = start = Phase.of(state, quick_normal(generator, *state.gradient.shape))
        active = everywhere(len(size), size.device)
        diverging = refined = reached_wall = ~active
        for _ in range(count):
            halfway, position = self.kick_and_drift(end, size)
            end, outcome = self.finish(end, halfway, self.at(position, density), size, active, density)
            if outcome is not None:
                diverging = diverging | outcome.diverging
                refined = refined | outcome.refined
                reached_wall = reached_wall | outcome.wall
                active = active & ~outcome.failed
                # A momentum of NaN has the proposal rejected, and its next positions are not solved.
                end = end._replace(momentum=end.momentum.where(active[:, None], math.nan))
                if not active.any():
                    break
        diverging = diverging | (active & (end.energy - start.energy > DIVERGENCE))
        correction = (start.momentum.square() - end.momentum.square()).sum(1) / 2
        state, info = self.test(state, end.state, correction, generator, active)
        return state, HMCInfo(*info, end.energy.where(info.accepted, start.energy), diverging, refined, reached_wall)

    def tuning_rate(self, info: HMCInfo) -> Tensor:
        return info.acceptance_rate.where(~info.reached_wall, FAILED_ACCEPTANCE)


def _jitter(fraction: float, generator: Generator, *shape: int) -> Tensor:
    return 1 + fraction * (2 * uniform(generator, *shape) - 1)


@dataclass(frozen=True, kw_only=True)
class LeapfrogSampler(Preconditioned):
    """What ``hmc`` and ``nuts`` share: the first step size, the splitting of steps, and the verdict on divergences."""

    def first_step_size(self, chains: Chains, generator: Generator) -> float:
        return SCALE / chains.density.dim**0.25 / math.sqrt(largest_curvature(chains, generator))

    def after_adaptation(self, chains: Chains, generator: Generator) -> Chains:
        """Let a tuned step be split from now on. In warm-up that would hide from the tuning that it is too long."""
        kernel = chains.kernel.retuned(halvings=HALVINGS if self.step_size is None else 0)
        return replace(chains, kernel=kernel, adaptation=None)

    def review(self, chains: Chains, counts: dict[str, int]) -> Review:
        diverged = counts.get("diverging", 0)
        facts = {"divergences": diverged, "refined_trajectories": counts.get("refined", 0)}
        if not diverged:
            return Review(facts)
        fault = (
            f"{diverged:,} of {counts['draws']:,} trajectories diverged, so the chains may miss a narrow part of the "
            "posterior, and the intervals may be wrong. "
        )
        if self.step_size is not None:
            fault += "Lower step_size, or leave it out so that steps are shortened where they need to be."
        else:
            fault += (
                "Reparameterise: write a hierarchical model in its non-centred form. If the model gives a huge penalty "
                "for a forbidden region, give -inf instead."
            )
        return Review(facts, faults=(fault,))


@dataclass(frozen=True, kw_only=True)
class HMC(LeapfrogSampler):
    """Hamiltonian Monte Carlo: leapfrog steps from a fresh momentum, then a Metropolis test (Neal, 2011). Exact.

    The preconditioner is the inverse mass. A step that is unstable is split into shorter ones, and a run that diverges
    even so is not converged. For the other settings, see docs/settings.md.

    Args:
        leapfrog_steps: in a trajectory. By default they vary around a quarter of the period of the posterior's wide
            directions, which on a Gaussian gives an independent draw, and are at most 100 on average.

    Example:
        >>> result = sample(posterior, HMC(preconditioner="low-rank", rank=50))
    """

    name = "hmc"
    acceptance = ACCEPTANCE
    leapfrog_steps: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.leapfrog_steps is not None:
            require_count("leapfrog_steps", self.leapfrog_steps)

    def kernel(self, start: Start, generator: Generator) -> Hamiltonian:
        factor = start.preconditioner.factor
        draws = factor.whiten(start.guess.factor.colour(normal(generator, WIDTH_DRAWS, start.target.dim)))
        quarter_period = math.pi / 2 * math.sqrt(typical_eigenvalue(draws))
        return Hamiltonian(step_size=1.0, factor=factor, length=quarter_period, leapfrog_steps=self.leapfrog_steps)

    def tuned(self, chains: Chains) -> dict[str, Any]:
        return super().tuned(chains) | {"leapfrog_steps": chains.kernel.mean_steps}

    def review(self, chains: Chains, counts: dict[str, int]) -> Review:
        review = super().review(chains, counts)
        if (unstable := counts.get("refined", 0) / counts["draws"]) > OFTEN_UNSTABLE:
            review = review._replace(
                doubt_in_tails=f"{unstable:.0%} of hmc's trajectories were unstable, and their length suits only the "
                "bulk, so the chains may have missed much of that tail. Use nuts, whose trajectories lengthen there."
            )
        if self.leapfrog_steps or chains.kernel.mean_steps < MEAN_STEPS[1]:
            return review
        slow = (
            f"hmc's steps are so short that it takes {MEAN_STEPS[1]} a draw. The preconditioner does not fit the "
            "posterior: raise its rank or, in place of a bounded prior, try a Gaussian one."
        )
        return review._replace(warnings=(slow,))

    def draws_per_sample(self, dim: int) -> float:
        return 2  # Empirical.

    def evaluations_per_step(self, dim: int) -> float:
        return self.leapfrog_steps or max(MEAN_STEPS[0], math.pi / 2 / SCALE * dim**0.25)
