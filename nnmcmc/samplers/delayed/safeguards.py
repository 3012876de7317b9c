"""What keeps a chain of ``nnmcmc`` moving where its surrogate is wrong: a defensive mixture, and direct steps."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

from torch import Generator, Tensor

from nnmcmc.approx.proposals.mixture import Mixture
from nnmcmc.approx.proposals.student import StudentT
from nnmcmc.problem.target import Density, Point, Target
from nnmcmc.samplers.base import State
from nnmcmc.samplers.delayed.kernel import Wrapper
from nnmcmc.samplers.mcmc.random_walk import RandomWalk
from nnmcmc.util.randomness import uniform
from nnmcmc.util.serialisation import storable

DEFENSIVE_WEIGHT = 0.01  # Of the Student-t in the mixture. Empirical.


@storable("defensive mixture")
@dataclass(frozen=True)
class DefensiveMixture:
    """The surrogate's posterior, mixed with a little of a heavy-tailed density (Hesterberg, 1995).

    That part puts a floor under it, so a chain cannot be trapped where the surrogate wrongly finds no mass.

    Attributes:
        log_mass: an estimate of the log integral of the surrogate's posterior, which sets the parts' weights.
        secondary: for a surrogate of release 0.1.0, which knows one mode: a Student-t at each of the others, with the
            log of its mass over that one's. Where one of these outweighs the rest, the misfit is NaN.
    """

    surrogate: Target
    heavy: Mixture | StudentT
    log_mass: float = 0.0
    secondary: tuple[tuple[StudentT, float], ...] = ()

    def evaluate(self, position: Tensor, only: Tensor | None = None) -> Point:
        misfit, log_prior, learnt = self._learnt(position)
        density = (learnt - self.log_mass).logaddexp(self.heavy.log_prob(position) + math.log(DEFENSIVE_WEIGHT))
        for student, log_weight in self.secondary:
            other = student.log_prob(position) + log_weight
            misfit = misfit.where(density >= other, math.nan)
            density = density.logaddexp(other)
        return Point(position, misfit, density.where(log_prior > -math.inf, -math.inf))

    def _learnt(self, position: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the surrogate's misfit, the log prior, and the log of their posterior."""
        assert self.surrogate.surrogate is not None
        parameters, log_prior = self.surrogate.prior.evaluate(position)
        point = self.surrogate.point(position, log_prior, self.surrogate.surrogate(parameters))
        return point.misfit, log_prior, point.log_density.nan_to_num(-math.inf, -math.inf, -math.inf)


class DirectStepsInfo(NamedTuple):
    """What a step did. ``direct`` says which chains took a random-walk step; their proposal's misfit is NaN."""

    proposal: Point
    accepted: Tensor
    direct: Tensor

    @property
    def acceptance_rate(self) -> Tensor:
        return self.accepted.double()

    def statistics(self) -> dict[str, Tensor]:
        return {}


@storable("with direct steps")
@dataclass(frozen=True, kw_only=True)
class WithDirectSteps(Wrapper):
    """A first stage that replaces a ``fraction`` of the inner kernel's steps by untested ones of a random ``walk``.

    The second stage is then a plain Metropolis test for those, so the chains move however wrong the surrogate is.
    """

    walk: RandomWalk
    fraction: float

    def init(self, point: Point, density: Density) -> Any:
        return self.inner.init(point, density)

    def step(self, state: Any, density: Density, generator: Generator) -> tuple[Any, DirectStepsInfo]:
        here = state.point
        direct = uniform(generator, len(here.position)) < self.fraction
        jumped = self.walk.jump(here.position, generator)
        state = self.inner.step(state, density, generator)[0]
        if direct.any():
            state = self.init(density.evaluate(jumped, direct).where(direct, state.point), density)
        point = state.point
        proposal = point._replace(misfit=point.misfit.masked_fill(direct | here.misfit.isnan(), math.nan))
        return state, DirectStepsInfo(proposal, (point.position != here.position).any(1), direct)

    def asymmetry(self, before: State, after: State, info: DirectStepsInfo) -> Tensor:
        return super().asymmetry(before, after, info).masked_fill(info.direct, 0.0)
