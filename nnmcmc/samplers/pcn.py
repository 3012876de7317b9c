"""Preconditioned Crank-Nicolson."""

from dataclasses import dataclass

from torch import Generator, Tensor

from nnmcmc.samplers.preconditioned import Chains, Preconditioned, metropolis_test
from nnmcmc.samplers.protocol import Info
from nnmcmc.util.errors import InputError
from nnmcmc.util.randomness import quick_normal


@dataclass(frozen=True, kw_only=True)
class PCN(Preconditioned):
    """m' = c + sqrt(1 - b^2) (m - c) + b N(0, C), then a Metropolis test on p / N(c, C). Exact, with no gradient.

    b is the ``step_size``. With the preconditioner ``"prior"``, N(c, C) is the prior, as in Cotter, Roberts, Stuart
    and White (2013). Otherwise c is the mode. For the other settings, see docs/settings.md.
    """

    name = "pcn"
    needs_gradient = False
    acceptance = 0.3
    longest_step = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.preconditioner, str) and self.preconditioner == "none":
            raise InputError(f'{self.name} proposes from its preconditioner. Use "prior" for "none".')

    def moved(self, state: Chains, position: Tensor) -> Chains:
        return state.at(state.target.evaluate(position), state.factor.whiten(position - state.centre))

    def first_step_size(self, state: Chains, generator: Generator) -> float:
        return 0.1 if state.kind == "prior" else 1.0

    def step(self, state: Chains, generator: Generator) -> tuple[Chains, Info]:
        white, position, correction = self.propose(state, generator)
        return metropolis_test(state, state.at(state.target.evaluate(position), white), correction, generator)

    def propose(self, state: Chains, generator: Generator) -> tuple[Tensor, Tensor, Tensor]:
        """The whitened proposal, its position, and log q(m | m') - log q(m' | m)."""
        size = self.varied_step(state, generator)
        white = (1 - size**2).sqrt() * state.force + size * quick_normal(generator, *state.force.shape)
        return white, state.centre + state.factor.colour(white), (white.square() - state.force.square()).sum(1) / 2
