"""Metropolis-Hastings with proposals from the Laplace approximation."""

from dataclasses import dataclass
from typing import Any

from torch import Generator, Tensor

from nnmcmc.approx.proposals.student import log_kernel, stretches
from nnmcmc.problem.target import Target
from nnmcmc.samplers.pcn import PCN
from nnmcmc.samplers.preconditioned import Chains
from nnmcmc.samplers.preconditioning import LAPLACE, Outset
from nnmcmc.util.errors import InputError, require_choice
from nnmcmc.util.randomness import quick_normal

INDEPENDENT, STUDENT_T, CRANK_NICOLSON = PROPOSALS = "independent", "student-t", "crank-nicolson"


@dataclass(frozen=True, kw_only=True)
class LaplaceMH(PCN):
    """``pcn`` about the low-rank Laplace approximation (Martin, Wilcox, Burstedde and Ghattas, 2012). Exact.

    For the other settings, see docs/settings.md.

    Args:
        proposal: ``"independent"`` draws each afresh, which is a ``step_size`` of 1. ``"student-t"`` does so with
            heavier tails, for a posterior of few parameters. ``"crank-nicolson"`` takes the step that warm-up finds,
            and so keeps moving where the approximation is poor.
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

    def propose(self, state: Chains, generator: Generator) -> tuple[Tensor, Tensor, Tensor]:
        if self.proposal != STUDENT_T:
            return super().propose(state, generator)
        white = stretches(len(state.force), generator) * quick_normal(generator, *state.force.shape)
        return white, state.centre + state.factor.colour(white), log_kernel(state.force) - log_kernel(white)

    def first_position(self, target: Target, outset: Outset, generator: Generator) -> Tensor:
        """Independent proposals would never leave a start that is far likelier than they are."""
        if self.proposal != INDEPENDENT:
            return outset.position
        draws = outset.centre + outset.factor.colour(quick_normal(generator, *outset.position.shape))
        return draws.where(target.evaluate(draws).log_density.isfinite()[:, None], outset.position)
