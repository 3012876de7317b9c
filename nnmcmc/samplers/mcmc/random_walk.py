"""Random-walk Metropolis, with one step size for all parameters or with the posterior's covariance."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Generator

from nnmcmc.problem.target import Density, Target
from nnmcmc.samplers.adaptation.covariance import CovarianceWindows
from nnmcmc.samplers.adaptation.step_size import DualAveraging
from nnmcmc.samplers.adaptation.warmup import Warmup
from nnmcmc.samplers.base import Chains, Cost, Sampler, State
from nnmcmc.samplers.initialisation.start import AroundModes, Start
from nnmcmc.samplers.mcmc.metropolis_hastings import MetropolisHastings
from nnmcmc.util.errors import require_count, require_positive
from nnmcmc.util.factors import Factor, Identity
from nnmcmc.util.randomness import normal
from nnmcmc.util.serialisation import storable

# On a Gaussian, the best step is SCALE / sqrt(dim) of its shape, and a draw is then worth EFFICIENCY / dim effective
# samples (Gelman, Roberts and Gilks, 1996).
SCALE = 2.38
EFFICIENCY = 0.3
ACCEPTANCE = 0.29  # That of Stuart, Minkoff and Pereira (2019), and close to the best for two to ten parameters.
MINIMUM_WARMUP = 200  # Steps. Empirical, as is the next.
WARMUP_PER_PARAMETER = 25


@storable("random walk")
@dataclass(frozen=True, kw_only=True)
class RandomWalk(MetropolisHastings):
    """Proposes m + step_size F N(0, I)."""

    step_size: float
    factor: Factor

    @staticmethod
    def shaped(start: Start, bound: float | None = None) -> "RandomWalk":
        """Make the walk whose proposals have the covariance of the start's guess."""
        return RandomWalk(step_size=SCALE / math.sqrt(start.target.dim), factor=start.guess.factor, bound=bound)

    @staticmethod
    def isotropic(start: Start) -> "RandomWalk":
        """Make the walk with the same step in every free coordinate, which the narrowest directions set."""
        axes = torch.diag(torch.ones_like(start.guess.centre))
        return RandomWalk(step_size=SCALE / float(start.guess.factor.whiten(axes).norm()), factor=Identity())

    def propose(self, state: State, density: Density, generator: Generator) -> tuple[State, float]:
        return State(density.evaluate(self.jump(state.point.position, generator))), 0.0

    def jump(self, position: torch.Tensor, generator: Generator) -> torch.Tensor:
        """Draw a proposal from each position."""
        return position + self.factor.colour(self.step_size * normal(generator, *position.shape))


@dataclass(frozen=True, kw_only=True)
class _Walking(Sampler):
    warmup: int | None = None

    def __post_init__(self) -> None:
        if self.warmup is not None:
            require_count("warmup", self.warmup)

    def warmup_steps(self, dim: int) -> int:
        return max(MINIMUM_WARMUP, WARMUP_PER_PARAMETER * dim) if self.warmup is None else self.warmup

    def cost(self, dim: int, chains: int, coarse: bool, draws: int) -> Cost:
        return super().cost(dim, chains, coarse, draws + self.warmup_steps(dim))


@dataclass(frozen=True, kw_only=True)
class Metropolis(_Walking):
    """Sample with random-walk Metropolis. Exact.

    It proposes ``m' = m + step_size N(0, I)``, and accepts that with probability ``min(1, p(m') / p(m))``.

    Args:
        step_size: in unbounded coordinates: logits of bounded parameters, logs of positive ones. By default
            warm-up tunes it to an acceptance of 0.29.
        warmup: steps of each chain that are not kept; by default 25 a parameter, and at least 200.

    Example:
        >>> result = nnmcmc.sample(posterior, nnmcmc.Metropolis(step_size=0.1))
    """

    name = "metropolis"
    step_size: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.step_size is not None:
            require_positive("step_size", self.step_size)

    def init(self, target: Target, chains: int, generator: Generator) -> Chains:
        start = AroundModes()(target, chains, generator)
        kernel = RandomWalk.isotropic(start)
        steps = self.warmup_steps(target.dim)
        if self.step_size is not None:
            return Chains.of(start, kernel.retuned(step_size=float(self.step_size)), Warmup(steps))
        return Chains.of(start, kernel, Warmup(steps, DualAveraging(kernel.step_size, ACCEPTANCE)))

    def draws_per_sample(self, dim: int) -> float:
        return 150 * dim  # Empirical, on layered velocity models.


@dataclass(frozen=True, kw_only=True)
class AdaptiveMetropolis(_Walking):
    """Sample with a random walk that learns the posterior's covariance. Exact.

    It proposes ``m' = m + s N(0, C)``, after Haario, Saksman and Tamminen (2001). C starts as the Laplace
    approximation's covariance and learns from all chains together. C and s are frozen when warm-up ends.

    Args:
        warmup: steps of each chain that are not kept; by default 25 a parameter, and at least 200.

    Example:
        >>> result = nnmcmc.sample(posterior, nnmcmc.AdaptiveMetropolis(warmup=1000))
    """

    name = "adaptive-metropolis"

    def init(self, target: Target, chains: int, generator: Generator) -> Chains:
        return self.start_from(AroundModes()(target, chains, generator))

    def start_from(self, start: Start, kernel: Any = None) -> Chains:
        """Begin the warm-up of a random walk, or of a ``kernel`` that wraps one."""
        walk = RandomWalk.shaped(start)
        dim = start.target.dim
        steps = self.warmup_steps(dim)
        windows = CovarianceWindows.planned(start.guess, EFFICIENCY / dim, steps)
        return Chains.of(start, kernel or walk, Warmup(steps, DualAveraging(walk.step_size, ACCEPTANCE), windows))
