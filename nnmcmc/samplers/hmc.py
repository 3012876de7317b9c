"""Hamiltonian Monte Carlo."""

import math
from dataclasses import dataclass, replace
from typing import Any

from torch import Generator

from nnmcmc.samplers.preconditioned import Chains, Preconditioned, metropolis_test, stiffness
from nnmcmc.samplers.protocol import Info
from nnmcmc.util.errors import require_count
from nnmcmc.util.factors import typical_eigenvalue
from nnmcmc.util.randomness import normal, quick_normal, uniform

MOST_STEPS = 100
# What warm-up takes for the acceptance of a trajectory that met a NaN or a wall. Shorter steps would meet it too,
# so at zero they would shrink without end.
FAILED = 0.65
JITTER = 0.2  # Each chain's step size varies by up to this share, so that no orbit keeps closing on itself.


@dataclass(frozen=True, kw_only=True)
class HMC(Preconditioned):
    """Leapfrog steps from a fresh momentum, then a Metropolis test on the energy (Neal, 2011). Exact.

    The preconditioner is the inverse mass. For the other settings, see docs/settings.md.

    Args:
        leapfrog_steps: in a trajectory. By default they vary around a quarter of the period of the posterior's wide
            directions, which on a Gaussian gives an independent draw, and are at most 100 on average.
    """

    name = "hmc"
    acceptance = 0.8
    leapfrog_steps: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.leapfrog_steps is not None:
            require_count("leapfrog_steps", self.leapfrog_steps)

    def begin(self, state: Chains, generator: Generator) -> Chains:
        draws = state.factor.whiten(state.shape.colour(normal(generator, 100, state.target.dim)))
        return replace(state, memory=math.pi / 2 * math.sqrt(typical_eigenvalue(draws)))

    def first_step_size(self, state: Chains, generator: Generator) -> float:
        return 1.2 / state.target.dim**0.25 / math.sqrt(stiffness(state, generator))

    def tuned(self, state: Chains) -> dict[str, Any]:
        return super().tuned(state) | {"leapfrog_steps": self.leapfrog_steps or self._mean_steps(state)}

    def step(self, state: Chains, generator: Generator) -> tuple[Chains, Info]:
        count = self.leapfrog_steps or max(1, round(self._mean_steps(state) * (0.6 + 0.8 * float(uniform(generator)))))
        size = state.step_size * (1 + JITTER * (2 * uniform(generator, len(state.force), 1) - 1))
        momentum = first = quick_normal(generator, *state.force.shape)
        proposed = state
        for index in range(count):
            momentum = momentum.addcmul(size, proposed.force, value=1 if index else 0.5)
            proposed = self.moved(proposed, proposed.point.position + state.factor.colour(size * momentum))
        momentum = momentum.addcmul(size, proposed.force, value=0.5)
        return metropolis_test(state, proposed, (first.square() - momentum.square()).sum(1) / 2, generator)

    def adapt(self, state: Chains, info: Info, generator: Generator) -> Chains:
        info = info._replace(probability=info.probability.where(info.proposal.log_density.isfinite(), FAILED))
        return super().adapt(state, info, generator)

    def settle(self, state: Chains, generator: Generator) -> Chains:
        if self.leapfrog_steps is None and self._mean_steps(state) == MOST_STEPS:
            state.target.warnings.append(
                f"hmc's steps are so short that it takes {MOST_STEPS} a draw. The preconditioner does not fit "
                "the posterior: raise its rank or, in place of a bounded prior, try a Gaussian one."
            )
        return super().settle(state, generator)

    def _mean_steps(self, state: Chains) -> float:
        return min(max(state.memory / state.step_size, 1.5), MOST_STEPS)
