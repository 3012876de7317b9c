"""Hamiltonian Monte Carlo."""

import math
from dataclasses import dataclass
from typing import Any

from torch import Generator, Tensor

from nnmcmc.problem.target import Target
from nnmcmc.samplers.base import Chains, Review
from nnmcmc.samplers.initialisation.start import Start
from nnmcmc.samplers.mcmc.metropolis_hastings import MetropolisHastings, MetropolisInfo
from nnmcmc.samplers.preconditioned import GradientKernel, GradientState, Preconditioned, largest_curvature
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


@storable("hmc")
@dataclass(frozen=True, kw_only=True)
class Hamiltonian(GradientKernel, MetropolisHastings):
    """Proposes the end of a leapfrog trajectory: of ``leapfrog_steps`` or, if that is None, of about ``length``."""

    length: float
    leapfrog_steps: int | None = None

    @property
    def mean_steps(self) -> float:
        return self.leapfrog_steps or min(max(self.length / self.step_size, MEAN_STEPS[0]), MEAN_STEPS[1])

    def propose(self, state: GradientState, density: Target, generator: Generator) -> tuple[GradientState, Tensor]:
        count = self.leapfrog_steps or max(1, round(self.mean_steps * float(_jitter(LENGTH_JITTER, generator))))
        size = self.step_size * _jitter(STEP_JITTER, generator, len(state.gradient), 1)
        momentum = first = quick_normal(generator, *state.gradient.shape)
        for index in range(count):
            momentum = momentum.addcmul(size, state.gradient, value=1 if index else 0.5)
            state = self.at(state.point.position + self.factor.colour(size * momentum), density)
        momentum = momentum.addcmul(size, state.gradient, value=0.5)
        return state, (first.square() - momentum.square()).sum(1) / 2

    def tuning_rate(self, info: MetropolisInfo) -> Tensor:
        return info.acceptance_rate.where(info.proposal.log_density.isfinite(), FAILED_ACCEPTANCE)


def first_leapfrog_step(chains: Chains, generator: Generator) -> float:
    """Guess a leapfrog step size from the largest curvature."""
    return SCALE / chains.density.dim**0.25 / math.sqrt(largest_curvature(chains, generator))


def _jitter(fraction: float, generator: Generator, *shape: int) -> Tensor:
    return 1 + fraction * (2 * uniform(generator, *shape) - 1)


@dataclass(frozen=True, kw_only=True)
class HMC(Preconditioned):
    """Hamiltonian Monte Carlo: leapfrog steps from a fresh momentum, then a Metropolis test (Neal, 2011). Exact.

    The preconditioner is the inverse mass. For the other settings, see docs/settings.md.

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

    def first_step_size(self, chains: Chains, generator: Generator) -> float:
        return first_leapfrog_step(chains, generator)

    def tuned(self, chains: Chains) -> dict[str, Any]:
        return super().tuned(chains) | {"leapfrog_steps": chains.kernel.mean_steps}

    def review(self, chains: Chains, counts: dict[str, int]) -> Review:
        if self.leapfrog_steps or chains.kernel.mean_steps < MEAN_STEPS[1]:
            return Review()
        slow = (
            f"hmc's steps are so short that it takes {MEAN_STEPS[1]} a draw. The preconditioner does not fit the "
            "posterior: raise its rank or, in place of a bounded prior, try a Gaussian one."
        )
        return Review(warnings=(slow,))

    def draws_per_sample(self, dim: int) -> float:
        return 2  # Empirical.

    def evaluations_per_step(self, dim: int) -> float:
        return self.leapfrog_steps or max(MEAN_STEPS[0], math.pi / 2 / SCALE * dim**0.25)
