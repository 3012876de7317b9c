"""ULA with a step that follows the gradient's local Lipschitz constant."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from nnmcmc.samplers.preconditioned import Chains, stiffness
from nnmcmc.samplers.unadjusted import Unadjusted
from nnmcmc.util.randomness import quick_normal
from nnmcmc.util.serialisation import storable


@storable("steps")
class Steps(NamedTuple):
    """Each chain's next tau, ``(chains, 1)``, and the most that it may be."""

    next: Tensor
    longest: float


@dataclass(frozen=True, kw_only=True)
class LipschitzULA(Unadjusted):
    """ULA with tau = c |m - m_before| / |grad - grad_before|, in whitened coordinates. Approximate.

    This is eq. 4 of Izzatullah, van Leeuwen and Peter (2020), where c, the ``step_size``, is 0.5. The chain lingers
    where tau is short, which is a bias that no c removes. So by default tau is also at most what ``ula`` would take,
    and the rule acts only where the posterior is stiff. For the other settings, see docs/settings.md.
    """

    name = "lipschitz-ula"
    longest_step = 1.0

    def advance(self, state: Chains, generator: Generator) -> Chains:
        steps = state.memory or Steps(state.force.new_tensor(state.step_size / stiffness(state, generator)), math.inf)
        white = torch.addcmul(
            steps.next * state.force, (2 * steps.next).sqrt(), quick_normal(generator, *state.force.shape)
        )
        after = self.moved(state, state.point.position + state.factor.colour(white))
        ratio = white.norm(dim=1, keepdim=True) / (after.force - state.force).norm(dim=1, keepdim=True)
        tau = (state.step_size * ratio).clamp(max=steps.longest)
        return replace(after, memory=Steps(tau.where(tau < math.inf, steps.next), steps.longest))

    def with_safe_step(self, state: Chains, safe: float, generator: Generator) -> Chains:
        return replace(state, step_size=0.5, memory=Steps(state.force.new_tensor(safe), safe))
