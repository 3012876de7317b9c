"""Random-walk Metropolis with the posterior's covariance."""

from dataclasses import dataclass

from torch import Generator

from nnmcmc.approx.mode import find_mode
from nnmcmc.problem.target import Target
from nnmcmc.samplers.protocol import Info, Sampler
from nnmcmc.samplers.random_walk import WalkState, walk
from nnmcmc.samplers.walk_adaptation import count_step, shaped_walk, tune_shape, tune_step_size, warmup_steps
from nnmcmc.util.errors import require_count


@dataclass(frozen=True, kw_only=True)
class AdaptiveMetropolis(Sampler):
    """m' = m + s * N(0, C), after Haario, Saksman and Tamminen (2001). Exact.

    C starts as the Laplace approximation's covariance and learns from all chains together. C and s are
    frozen when warm-up ends.

    Args:
        warmup: steps of each chain that are not kept; by default 25 a parameter, and at least 200.
    """

    name = "adaptive-metropolis"
    warmup: int | None = None

    def __post_init__(self) -> None:
        if self.warmup is not None:
            require_count("warmup", self.warmup)

    def init(self, target: Target, chains: int, generator: Generator) -> WalkState:
        return shaped_walk(target, find_mode(target, generator), chains, generator)

    def step(self, state: WalkState, generator: Generator) -> tuple[WalkState, Info]:
        return walk(state, generator)

    def adapt(self, state: WalkState, info: Info, generator: Generator) -> WalkState:
        total = warmup_steps(self.warmup, state.target.dim)
        return count_step(tune_shape(tune_step_size(state, info), total), total)
