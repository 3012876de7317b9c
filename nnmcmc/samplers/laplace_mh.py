"""Metropolis-Hastings with proposals from the Laplace approximation."""

from dataclasses import dataclass
from typing import Any

from torch import Generator, Tensor

from nnmcmc.errors import InputError, suggest
from nnmcmc.randomness import quick_normal
from nnmcmc.samplers.pcn import PCN
from nnmcmc.samplers.preconditioning import LAPLACE, Outset
from nnmcmc.target import Target

INDEPENDENT, CRANK_NICOLSON = PROPOSALS = "independent", "crank-nicolson"


@dataclass(frozen=True, kw_only=True)
class LaplaceMH(PCN):
    """``pcn`` about the low-rank Laplace approximation (Martin, Wilcox, Burstedde and Ghattas, 2012). Exact.

    For the other settings, see docs/gradients.md.

    Args:
        proposal: ``"independent"`` draws each afresh, which is a ``step_size`` of 1. ``"crank-nicolson"`` takes the
            step that warm-up finds, and so keeps moving where the approximation is poor.
    """

    name = "laplace-mh"
    preconditioner: Any = LAPLACE
    proposal: str = CRANK_NICOLSON

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.proposal not in PROPOSALS:
            raise InputError(f"There is no proposal {self.proposal!r}. {suggest(str(self.proposal), PROPOSALS)}")
        if self.proposal == INDEPENDENT and self.step_size not in (None, 1):
            raise InputError(f'Independent proposals take no step_size. Leave it out, or use "{CRANK_NICOLSON}".')

    @property
    def given_step(self) -> Any:
        return 1.0 if self.proposal == INDEPENDENT else self.step_size

    def first_position(self, target: Target, outset: Outset, generator: Generator) -> Tensor:
        """Independent proposals would never leave a start that is far likelier than they are."""
        if self.proposal != INDEPENDENT:
            return outset.position
        draws = outset.centre + outset.factor.colour(quick_normal(generator, *outset.position.shape))
        return draws.where(target.evaluate(draws).log_density.isfinite()[:, None], outset.position)
