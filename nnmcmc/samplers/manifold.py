"""Langevin proposals shaped by the curvature where the chain stands."""

from dataclasses import dataclass, replace
from typing import NamedTuple

from torch import Generator, Tensor

from nnmcmc.approx.hessians.curvature import curvature_at, leading_part, probes_for
from nnmcmc.samplers.preconditioned import Chains, Preconditioned, metropolis_test
from nnmcmc.samplers.protocol import Info
from nnmcmc.util.errors import InputError, require_count
from nnmcmc.util.factors import stretch
from nnmcmc.util.randomness import quick_normal
from nnmcmc.util.serialisation import storable

FLATTEST = 0.25  # The least curvature of the metric, in units of the preconditioner's.


@storable("metric")
class Metric(NamedTuple):
    """For each chain, G = 1 but for ``values`` along ``directions``. Fixed probes make G depend on position alone."""

    probes: Tensor
    directions: Tensor
    values: Tensor

    def times(self, power: float, vectors: Tensor) -> Tensor:
        return stretch(vectors[:, None], self.directions, self.values[:, None] ** power)[:, 0]


@dataclass(frozen=True, kw_only=True)
class _Curved(Preconditioned):
    """m' = m + a G^-1 grad log p(m) + b N(0, G^-1). The way back is scored with the metric at m'."""

    metric_rank: int = 10

    def __post_init__(self) -> None:
        super().__post_init__()
        require_count("metric_rank", self.metric_rank)
        if isinstance(self.preconditioner, str) and self.preconditioner == "none":
            raise InputError(f'{self.name} measures curvature against its preconditioner. Use "prior" for "none".')

    def coefficients(self, step_size: Tensor) -> tuple[Tensor, Tensor]:
        """a and b."""
        raise NotImplementedError

    def begin(self, state: Chains, generator: Generator) -> Chains:
        probes = probes_for(self.metric_rank, state.target.dim, generator)
        return replace(state, memory=Metric(probes, probes, probes))

    def moved(self, state: Chains, position: Tensor) -> Chains:
        state, probes = super().moved(state, position), state.memory.probes
        product = curvature_at(state.target, position, state.force, state.factor)
        directions, values = leading_part(product, probes.expand(len(position), -1, -1))
        return replace(state, memory=Metric(probes, directions, values.abs().clamp(min=FLATTEST)))

    def first_step_size(self, state: Chains, generator: Generator) -> float:
        return 1.36 / state.target.dim ** (1 / 3)

    def step(self, state: Chains, generator: Generator) -> tuple[Chains, Info]:
        a, b = self.coefficients(self.varied_step(state, generator))
        here, noise = state.memory, quick_normal(generator, *state.force.shape)
        white = here.times(-0.5, a * here.times(-0.5, state.force) + b * noise)
        proposed = self.moved(state, state.point.position + state.factor.colour(white))
        there = proposed.memory
        back = (there.times(0.5, white) + a * there.times(-0.5, proposed.force)) / b
        correction = (noise.square() - back.square()).sum(1) + (there.values / here.values).log().sum(1)
        state, info = metropolis_test(state, proposed, correction / 2, generator)
        directions = there.directions.where(info.accepted[:, None, None], here.directions)
        values = there.values.where(info.accepted[:, None], here.values)
        return replace(state, memory=Metric(here.probes, directions, values)), info


@dataclass(frozen=True, kw_only=True)
class ManifoldMALA(_Curved):
    """MALA with the local metric G for its preconditioner: Girolami and Calderhead's (2011) simplified form. Exact.

    G is minus the Hessian, with its eigenvalues made positive. For the other settings, see docs/settings.md.

    Args:
        metric_rank: G differs from the preconditioner in this many directions, or in all if there are at most twice
            as many. A step costs up to ``1 + 2 * metric_rank`` gradients.
    """

    name = "manifold-mala"

    def coefficients(self, step_size: Tensor) -> tuple[Tensor, Tensor]:
        return step_size, (2 * step_size).sqrt()


@dataclass(frozen=True, kw_only=True)
class StochasticNewton(_Curved):
    """m' = m + s G^-1 grad log p(m) + sqrt(s (2 - s)) N(0, G^-1), then a Metropolis test. Exact.

    s is the ``step_size``. At 1, this draws from the local Gaussian, as in Martin, Wilcox, Burstedde and Ghattas
    (2012). Warm-up lowers it where that is seldom accepted. G and the settings are those of ``ManifoldMALA``.
    """

    name = "stochastic-newton"
    longest_step = 1.0

    def coefficients(self, step_size: Tensor) -> tuple[Tensor, Tensor]:
        return step_size, (step_size * (2 - step_size)).sqrt()
