"""Langevin proposals shaped by the curvature where the chain stands."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

from torch import Generator, Tensor

from nnmcmc.approx.hessians.curvature import curvature_at, leading_part, probes_for
from nnmcmc.problem.target import Point, Target
from nnmcmc.samplers.base import Chains, Kernel
from nnmcmc.samplers.initialisation.start import Start
from nnmcmc.samplers.mcmc.metropolis_hastings import MetropolisHastings
from nnmcmc.samplers.preconditioned import MALA_SCALE, GradientKernel, Preconditioned, varied_steps
from nnmcmc.util.errors import InputError, require_count
from nnmcmc.util.factors import stretch
from nnmcmc.util.randomness import quick_normal
from nnmcmc.util.serialisation import storable

MINIMUM_CURVATURE = 0.25  # Of the metric, in units of the preconditioner's. Empirical.


@storable("manifold state")
class ManifoldState(NamedTuple):
    """A point, its whitened gradient, and each chain's metric G: 1, but for ``values`` along ``directions``."""

    point: Point
    gradient: Tensor
    directions: Tensor
    values: Tensor

    def metric_times(self, power: float, vectors: Tensor) -> Tensor:
        """Multiply each chain's vector by a power of its metric."""
        return stretch(vectors[:, None], self.directions, self.values[:, None] ** power)[:, 0]


@storable("manifold langevin")
@dataclass(frozen=True, kw_only=True)
class ManifoldLangevin(GradientKernel, MetropolisHastings):
    """Proposes m + s G^-1 grad log p(m) + b N(0, G^-1), and scores the way back with the metric at the proposal.

    Attributes:
        probes: of the eigensolver. They are fixed, so that G depends on the position alone.
        newton: whether b^2 is s (2 - s), for the step size s, in place of 2 s.
        varied: whether some steps are shortened at random.
    """

    probes: Tensor
    newton: bool
    varied: bool

    def init(self, point: Point, density: Target) -> ManifoldState:
        return self._with_metric(point.position, density)

    def propose(self, state: ManifoldState, density: Target, generator: Generator) -> tuple[ManifoldState, Tensor]:
        size = varied_steps(self.step_size, self.varied, len(state.gradient), generator)
        spread = (size * (2 - size) if self.newton else 2 * size).sqrt()
        noise = quick_normal(generator, *state.gradient.shape)
        white = state.metric_times(-0.5, size * state.metric_times(-0.5, state.gradient) + spread * noise)
        proposed = self._with_metric(state.point.position + self.factor.colour(white), density)
        back = (proposed.metric_times(0.5, white) + size * proposed.metric_times(-0.5, proposed.gradient)) / spread
        return proposed, ((noise.square() - back.square()).sum(1) + (proposed.values / state.values).log().sum(1)) / 2

    def _with_metric(self, position: Tensor, density: Target) -> ManifoldState:
        point, gradient = self.at(position, density)
        product = curvature_at(density, position, gradient, self.factor)
        directions, values = leading_part(product, self.probes.expand(len(position), -1, -1))
        return ManifoldState(point, gradient, directions, values.abs().clamp(min=MINIMUM_CURVATURE))


@dataclass(frozen=True, kw_only=True)
class _Curved(Preconditioned):
    newton: ClassVar[bool] = False
    metric_rank: int = 10

    def __post_init__(self) -> None:
        super().__post_init__()
        require_count("metric_rank", self.metric_rank)
        if isinstance(self.preconditioner, str) and self.preconditioner == "none":
            raise InputError(f'{self.name} measures curvature against its preconditioner. Use "prior" for "none".')

    def kernel(self, start: Start, generator: Generator) -> Kernel:
        return ManifoldLangevin(
            step_size=1.0,
            factor=start.preconditioner.factor,
            probes=probes_for(self.metric_rank, start.target.dim, generator),
            newton=self.newton,
            varied=self.given_step is None,
        )

    def first_step_size(self, chains: Chains, generator: Generator) -> float:
        return MALA_SCALE / chains.density.dim ** (1 / 3)

    def evaluations_per_step(self, dim: int) -> float:
        return 1 + min(2 * self.metric_rank, dim)


@dataclass(frozen=True, kw_only=True)
class ManifoldMALA(_Curved):
    """Sample as ``MALA`` does, with the local curvature for its preconditioner. Exact.

    It is Girolami and Calderhead's (2011) simplified form. The metric G is minus the Hessian, with its eigenvalues made
    positive.

    Args:
        step_size: by default warm-up tunes it.
        preconditioner, rank, warmup, search: as for ``MALA``.
        metric_rank: G differs from the preconditioner in this many directions, or in all if there are at most twice as
            many. A step costs up to ``1 + 2 * metric_rank`` gradients.

    Example:
        >>> result = nnmcmc.sample(posterior, nnmcmc.ManifoldMALA(metric_rank=5))
    """

    name = "manifold-mala"


@dataclass(frozen=True, kw_only=True)
class StochasticNewton(_Curved):
    """Sample with stochastic Newton MCMC (Martin, Wilcox, Burstedde and Ghattas, 2012). Exact.

    It proposes ``m' = m + s G^-1 grad log p(m) + sqrt(s (2 - s)) N(0, G^-1)``, with the metric G of ``ManifoldMALA``.

    Args:
        step_size: s, at most 1, at which it draws from the local Gaussian. By default warm-up lowers it where that is
            seldom accepted.
        preconditioner, rank, warmup, search: as for ``MALA``.
        metric_rank: as for ``ManifoldMALA``.

    Example:
        >>> result = nnmcmc.sample(posterior, nnmcmc.StochasticNewton())
    """

    name = "stochastic-newton"
    longest_step = 1.0
    newton = True
