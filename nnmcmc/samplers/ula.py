"""The unadjusted Langevin algorithm."""

from dataclasses import dataclass

from torch import Generator

from nnmcmc.samplers.mala import langevin_move
from nnmcmc.samplers.preconditioned import Chains
from nnmcmc.samplers.unadjusted import Unadjusted
from nnmcmc.util.randomness import quick_normal


@dataclass(frozen=True, kw_only=True)
class ULA(Unadjusted):
    """m' = m + tau C grad log p(m) + sqrt(2 tau) N(0, C), with no test. Approximate.

    On a Gaussian, the variance along a direction of whitened curvature h is too large by 1 / (1 - tau h / 2).
    tau is the ``step_size``, and ``"hessian"`` gives the paper's 1 / sigma_1(H). For the other settings, see
    docs/settings.md.
    """

    name = "ula"
    takes_hessian_step = True

    def advance(self, state: Chains, generator: Generator) -> Chains:
        return self.moved(state, langevin_move(state, quick_normal(generator, *state.force.shape), state.step_size))
