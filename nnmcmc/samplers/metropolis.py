"""Random-walk Metropolis with one step size for all parameters."""

from dataclasses import dataclass, replace

from torch import Generator

from nnmcmc.approx.mode import find_mode
from nnmcmc.problem.target import Target
from nnmcmc.samplers.protocol import Info, Sampler
from nnmcmc.samplers.random_walk import WalkState, walk
from nnmcmc.samplers.walk_adaptation import count_step, isotropic_walk, tune_step_size, warmup_steps
from nnmcmc.util.errors import require_count, require_positive


@dataclass(frozen=True, kw_only=True)
class Metropolis(Sampler):
    """m' = m + step_size * N(0, I), accepted with probability min(1, p(m') / p(m)). Exact.

    Args:
        step_size: in free coordinates: logits of bounded parameters, logs of positive ones. By default
            warm-up tunes it to an acceptance of 0.29.
        warmup: steps of each chain that are not kept; by default 25 a parameter, and at least 200.
    """

    name = "metropolis"
    step_size: float | None = None
    warmup: int | None = None

    def __post_init__(self) -> None:
        if self.step_size is not None:
            require_positive("step_size", self.step_size)
        if self.warmup is not None:
            require_count("warmup", self.warmup)

    def init(self, target: Target, chains: int, generator: Generator) -> WalkState:
        state = isotropic_walk(target, find_mode(target, generator), chains, generator)
        return state if self.step_size is None else replace(state, step_size=self.step_size)

    def step(self, state: WalkState, generator: Generator) -> tuple[WalkState, Info]:
        return walk(state, generator)

    def adapt(self, state: WalkState, info: Info, generator: Generator) -> WalkState:
        if self.step_size is None:
            state = tune_step_size(state, info)
        return count_step(state, warmup_steps(self.warmup, state.target.dim))
