"""Proposals that leave a Gaussian invariant: preconditioned Crank-Nicolson, about the prior or about the mode."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

from torch import Generator, Tensor

from nnmcmc.approx.gaussian import Gaussian
from nnmcmc.approx.proposals.student import log_kernel, stretches
from nnmcmc.problem.target import Density, Point
from nnmcmc.samplers.base import WARM_UP, Chains, Kernel
from nnmcmc.samplers.initialisation.preconditioning import LAPLACE
from nnmcmc.samplers.initialisation.start import Start
from nnmcmc.samplers.mcmc.metropolis_hastings import IndependenceInfo, MetropolisHastings
from nnmcmc.samplers.preconditioned import Preconditioned, varied_steps
from nnmcmc.util.errors import InputError, require_choice
from nnmcmc.util.randomness import quick_normal
from nnmcmc.util.serialisation import storable

INDEPENDENT, STUDENT_T, CRANK_NICOLSON = PROPOSALS = "independent", "student-t", "crank-nicolson"
ACCEPTANCE = 0.3  # Empirical.
FIRST_STEP_ON_PRIOR = 0.1  # Empirical.
NEARLY_INDEPENDENT = 0.98  # The step size at which a proposal's correlation with the last point is 0.2. Empirical.


@storable("whitened state")
class WhitenedState(NamedTuple):
    """A point, with its position in the whitened coordinates of the kernel's Gaussian."""

    point: Point
    white: Tensor


@storable("crank-nicolson")
@dataclass(frozen=True, kw_only=True)
class CrankNicolson(MetropolisHastings):
    """Proposes sqrt(1 - b^2) w + b N(0, I) from the whitened position w, where b is the ``step_size``.

    Attributes:
        varied: whether some steps are shortened at random.
        student: whether to propose independent Student-t draws instead.
    """

    step_size: float
    gaussian: Gaussian
    varied: bool = True
    student: bool = False

    def init(self, point: Point, density: Density) -> WhitenedState:
        return WhitenedState(point, self.gaussian.whiten(point.position))

    def propose(self, state: WhitenedState, density: Density, generator: Generator) -> tuple[WhitenedState, Tensor]:
        return self._propose(state, density, generator)[:2]

    def step(self, state: WhitenedState, density: Density, generator: Generator) -> tuple[WhitenedState, Any]:
        proposed, correction, size = self._propose(state, density, generator)
        state, info = self.test(state, proposed, correction, generator)
        if self.step_size < NEARLY_INDEPENDENT:
            return state, info
        log_proposal = log_kernel(proposed.white) if self.student else -proposed.white.square().sum(1) / 2
        log_weight = (proposed.point.log_density - log_proposal).where(size[:, 0] >= NEARLY_INDEPENDENT, math.nan)
        return state, IndependenceInfo(*info, log_weight)

    def _propose(
        self, state: WhitenedState, density: Density, generator: Generator
    ) -> tuple[WhitenedState, Tensor, Tensor]:
        """Return what ``propose`` does, and each chain's step size."""
        chains, dim = state.white.shape
        if self.student:
            size = state.white.new_ones(chains, 1)
            white = stretches(chains, generator) * quick_normal(generator, chains, dim)
            correction = log_kernel(state.white) - log_kernel(white)
        else:
            size = varied_steps(self.step_size, self.varied, chains, generator)
            white = (1 - size**2).sqrt() * state.white + size * quick_normal(generator, chains, dim)
            correction = (white.square() - state.white.square()).sum(1) / 2
        point = density.evaluate(self.gaussian.centre + self.gaussian.factor.colour(white))
        return WhitenedState(point, white), correction, size

    def preconditioned_by(self, gaussian: Gaussian) -> Self:
        return replace(self, gaussian=gaussian)


@dataclass(frozen=True, kw_only=True)
class PCN(Preconditioned):
    """Sample with preconditioned Crank-Nicolson, which needs no gradient. Exact.

    It proposes ``m' = c + sqrt(1 - b^2) (m - c) + b N(0, C)``. With the preconditioner ``"prior"``, N(c, C) is the
    prior, as in Cotter, Roberts, Stuart and White (2013). Otherwise c is the mode.

    Args:
        step_size: b, at most 1. By default warm-up tunes it.
        preconditioner, rank, warmup, search: as for ``MALA``.

    Example:
        >>> result = nnmcmc.sample(posterior, nnmcmc.PCN(preconditioner="prior"))
    """

    name = "pcn"
    needs_gradient = False
    acceptance = ACCEPTANCE
    longest_step = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.preconditioner, str) and self.preconditioner == "none":
            raise InputError(f'{self.name} proposes from its preconditioner. Use "prior" for "none".')

    def kernel(self, start: Start, generator: Generator) -> Kernel:
        return CrankNicolson(step_size=1.0, gaussian=start.preconditioner, varied=self.given_step is None)

    def first_step_size(self, chains: Chains, generator: Generator) -> float:
        return FIRST_STEP_ON_PRIOR if chains.start.preconditioner_name == "prior" else 1.0

    def draws_per_sample(self, dim: int) -> float:
        return 2  # Empirical.


@dataclass(frozen=True, kw_only=True)
class LaplaceMH(PCN):
    """Sample with proposals from the low-rank Laplace approximation. Exact.

    It is ``PCN`` about that approximation, after Martin, Wilcox, Burstedde and Ghattas (2012).

    Args:
        step_size: as for ``PCN``.
        preconditioner, rank, warmup, search: as for ``MALA``.
        proposal: ``"independent"`` draws each afresh, which is a ``step_size`` of 1. ``"student-t"`` does so with
            heavier tails, for a posterior of few parameters. ``"crank-nicolson"`` takes the step that warm-up finds,
            and so keeps moving where the approximation is poor.

    Example:
        >>> laplace = nnmcmc.fit_laplace(posterior)
        >>> result = nnmcmc.sample(posterior, nnmcmc.LaplaceMH(preconditioner=laplace))
    """

    name = "laplace-mh"
    preconditioner: Any = LAPLACE
    proposal: str = CRANK_NICOLSON

    def __post_init__(self) -> None:
        super().__post_init__()
        require_choice("proposal", self.proposal, PROPOSALS)
        if self.proposal != CRANK_NICOLSON and self.step_size not in (None, 1):
            raise InputError(f'Independent proposals take no step_size. Leave it out, or use "{CRANK_NICOLSON}".')

    @property
    def given_step(self) -> Any:
        return self.step_size if self.proposal == CRANK_NICOLSON else 1.0

    def kernel(self, start: Start, generator: Generator) -> Kernel:
        return super().kernel(start, generator).retuned(student=self.proposal == STUDENT_T)

    def start_from(self, start: Start, generator: Generator) -> Chains:
        if self.proposal == INDEPENDENT:  # Such proposals would never leave a start that is far likelier than they are.
            with start.target.context.phase(WARM_UP):
                drawn = start.target.evaluate(start.preconditioner.draw(len(start.point.position), generator))
            start = replace(start, point=drawn.where(drawn.log_density.isfinite(), start.point))
        return super().start_from(start, generator)
