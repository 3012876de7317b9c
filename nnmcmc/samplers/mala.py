"""The Metropolis-adjusted Langevin algorithm."""

import math
from dataclasses import dataclass

import torch
from torch import Generator, Tensor

from nnmcmc.samplers.preconditioned import Chains, Preconditioned, metropolis_test
from nnmcmc.samplers.protocol import Info
from nnmcmc.util.randomness import quick_normal


@dataclass(frozen=True, kw_only=True)
class MALA(Preconditioned):
    """m' = m + tau C grad log p(m) + sqrt(2 tau) N(0, C), then a Metropolis test (Roberts and Tweedie, 1996). Exact.

    C is the preconditioner, and tau the ``step_size``. ``"hessian"`` gives the paper's 1 / sigma_1(H). For the
    other settings, see docs/settings.md.
    """

    name = "mala"
    takes_hessian_step = True

    def step(self, state: Chains, generator: Generator) -> tuple[Chains, Info]:
        return adjusted_step(self, state, generator)


def langevin_move(state: Chains, noise: Tensor, step_size: float) -> Tensor:
    """The position after one Euler-Maruyama step."""
    white = noise.add(state.force, alpha=math.sqrt(step_size / 2))
    return state.point.position.add(state.factor.colour(white), alpha=math.sqrt(2 * step_size))


def adjusted_step(method: Preconditioned, state: Chains, generator: Generator) -> tuple[Chains, Info]:
    noise = quick_normal(generator, *state.force.shape)
    proposed = method.moved(state, langevin_move(state, noise, state.step_size))
    return metropolis_test(state, proposed, proposal_ratio(state, proposed, noise), generator)


def proposal_ratio(state: Chains, proposed: Chains, noise: Tensor) -> Tensor:
    """log q(m | m') - log q(m' | m). The noise that leads back is -(noise + scale * pull)."""
    pull, scale = state.force + proposed.force, math.sqrt(state.step_size / 2)
    return torch.linalg.vecdot(pull, noise.add(pull, alpha=scale / 2)).mul_(-scale)
