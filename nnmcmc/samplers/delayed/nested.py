"""The kernel of multilevel MCMC: nested delayed acceptance, mixed with steps that ask no coarse level."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

from torch import Generator, Tensor

from nnmcmc.approx.gaussian import Gaussian
from nnmcmc.problem.target import Density, Point
from nnmcmc.samplers.base import Kernel, everywhere
from nnmcmc.samplers.delayed.kernel import DelayedAcceptance, DelayedInfo, DelayedState
from nnmcmc.samplers.mcmc.pcn import CrankNicolson
from nnmcmc.util.randomness import uniform
from nnmcmc.util.serialisation import storable


class NestedInfo(NamedTuple):
    """What a step did. ``delayed`` is None if it was a direct one."""

    proposal: Point
    accepted: Tensor
    acceptance_rate: Tensor
    delayed: DelayedInfo | None

    def statistics(self) -> dict[str, Tensor]:
        every = everywhere(len(self.accepted), self.accepted.device)
        solved, direct = (every, every) if self.delayed is None else (self.delayed.solved, ~every)
        return {"solved": solved, "acceptance_rate": self.acceptance_rate, "direct": direct}


@storable("nested delayed acceptance")
@dataclass(frozen=True, kw_only=True)
class Nested(Kernel):
    """Takes a step of ``delayed`` or, with probability ``fraction``, a ``direct`` one on the fine density alone.

    Both leave that density invariant. The direct steps reach and leave any region that a coarse level shuns.
    ``MetropolisHastings.bound`` cannot do that here: its bounds add up along a subchain, which still drifts out of
    such a region, and one bad move that it lets through spoils the whole subchain.
    """

    delayed: DelayedAcceptance
    direct: CrankNicolson
    fraction: float

    @property
    def layers(self) -> list[DelayedAcceptance]:
        """The kernel of each level but the coarsest, from the fine one down."""
        layers = [self.delayed]
        while isinstance(layers[-1].inner, DelayedAcceptance):
            layers.append(layers[-1].inner)
        return layers

    @property
    def innermost(self) -> Any:
        """The kernel of the coarsest level."""
        return self.layers[-1].inner

    def init(self, point: Point, density: Density) -> DelayedState:
        return self.delayed.init(point, density)

    def step(self, state: DelayedState, density: Density, generator: Generator) -> tuple[DelayedState, NestedInfo]:
        if uniform(generator) >= self.fraction:
            state, delayed = self.delayed.step(state, density, generator)
            return state, NestedInfo(delayed.proposal, delayed.accepted, delayed.acceptance_rate, delayed)
        moved, info = self.direct.step(self.direct.init(state.point, density), density, generator)
        if info.accepted.any():
            state = self.init(moved.point, density)
        return state, NestedInfo(info.proposal, info.accepted, info.acceptance_rate, None)

    def preconditioned_by(self, gaussian: Gaussian) -> Self:
        delayed, direct = self.delayed.preconditioned_by(gaussian), self.direct.preconditioned_by(gaussian)
        return replace(self, delayed=delayed, direct=direct)


def nest(innermost: Any, levels: Sequence[Any], subchains: Sequence[int]) -> DelayedAcceptance:
    """Wrap the coarsest level's kernel once for each coarse level. They are given from finer to coarser."""
    kernel = innermost
    for level, steps in zip(reversed(levels), reversed(subchains), strict=True):
        kernel = DelayedAcceptance(inner=kernel, surrogate=level, steps=steps)
    return kernel
