"""Delayed acceptance, as one kernel that wraps another."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

from torch import Generator, Tensor

from nnmcmc.approx.gaussian import Gaussian
from nnmcmc.problem.target import Density, Point
from nnmcmc.samplers.base import Info, Kernel
from nnmcmc.samplers.mcmc.metropolis_hastings import MetropolisHastings
from nnmcmc.util.serialisation import storable

FIRST_STAGE_BOUND = 5.0  # A first stage of one step favours either end of a move by at most e^5. Empirical.


@dataclass(frozen=True, kw_only=True)
class Wrapper(Kernel):
    """A kernel whose moves come from an ``inner`` one, which is what warm-up tunes."""

    inner: Any

    @property
    def step_size(self) -> float:
        return self.inner.step_size

    def retuned(self, **parameters: Any) -> Self:
        return replace(self, inner=self.inner.retuned(**parameters))

    def preconditioned_by(self, gaussian: Gaussian) -> Self:
        return replace(self, inner=self.inner.preconditioned_by(gaussian))


@storable("delayed state")
class DelayedState(NamedTuple):
    """A point of the density, and the inner kernel's state at the same position of the surrogate."""

    point: Point
    inner: Any


class DelayedInfo(NamedTuple):
    """What a step of delayed acceptance did.

    Attributes:
        solved: whether the inner kernel moved, so that the density was evaluated.
        predicted: the surrogate's misfit for the proposal; NaN where it was not asked.
        inner: the info of each of the inner kernel's steps.
        origin: the position that they began at.
        proposed: the state that they led to.
        log_weight: for independent proposals, the log of the density over the surrogate's there.
    """

    proposal: Point
    accepted: Tensor
    acceptance_rate: Tensor
    correction: Tensor | float
    solved: Tensor
    predicted: Tensor
    inner: tuple[Info, ...]
    origin: Tensor
    proposed: DelayedState
    log_weight: Tensor | None = None

    def statistics(self) -> dict[str, Tensor]:
        values = {"solved": self.solved, "predicted_misfit": self.predicted, "acceptance_rate": self.acceptance_rate}
        return values if self.log_weight is None else values | {"log_weight": self.log_weight}


@storable("delayed acceptance")
@dataclass(frozen=True, kw_only=True)
class DelayedAcceptance(Wrapper, MetropolisHastings):
    """Run an inner kernel on a cheap density, and accept or reject where it ends on the true one.

    The proposal is accepted with probability ``min(1, p(m') s(m) / (p(m) s(m')))``, for a density p and an inner kernel
    that is reversible for s (Liu, 2001, section 9.4; Christen and Fox, 2005). That is exact for any surrogate, and
    reversible, so the inner kernel may itself be one of these: nested, it is multilevel MCMC.

    Args:
        inner: the kernel that moves on the surrogate. It is what warm-up tunes.
        surrogate: the cheap density s. It needs no more than ``evaluate``.
        steps: of the inner kernel, for each proposal.
        independent: whether the proposals are nearly independent draws of the surrogate, whose weights can judge it.
        bound: as for ``MetropolisHastings``.

    Example:
        >>> delayed = samplers.DelayedAcceptance(inner=kernel, surrogate=target.levels[1], steps=5)
        >>> chains, info = samplers.Chains.of(start, delayed).step(generator)
    """

    surrogate: Density
    steps: int = 1
    independent: bool = False

    def init(self, point: Point, density: Density) -> DelayedState:
        return DelayedState(point, self.inner.init(self.surrogate.evaluate(point.position), self.surrogate))

    def step(self, state: DelayedState, density: Density, generator: Generator) -> tuple[DelayedState, DelayedInfo]:
        inner, infos = state.inner, []
        correction: Tensor | float = 0.0
        for _ in range(self.steps):
            before = inner
            inner, info = self.inner.step(before, self.surrogate, generator)
            correction = correction - self.inner.asymmetry(before, inner, info)
            infos.append(info)
        origin = state.point.position
        moved = (inner.point.position != origin).any(1)
        proposed = DelayedState(density.evaluate(inner.point.position, moved), inner)
        state, tested = self.test(state, proposed, correction, generator, moved)
        predicted = infos[0].proposal.misfit if self.steps == 1 else inner.point.misfit
        log_weight = None
        if self.independent:
            log_weight = (proposed.point.log_density - inner.point.log_density).where(
                moved & ~predicted.isnan(), math.nan
            )
        return state, DelayedInfo(*tested, moved, predicted, tuple(infos), origin, proposed, log_weight)
