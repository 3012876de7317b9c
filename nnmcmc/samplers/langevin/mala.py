"""The Metropolis-adjusted Langevin algorithm."""

import math
from dataclasses import dataclass

import torch
from torch import Generator, Tensor

from nnmcmc.problem.target import Target
from nnmcmc.samplers.base import Kernel
from nnmcmc.samplers.initialisation.start import Start
from nnmcmc.samplers.mcmc.metropolis_hastings import MetropolisHastings
from nnmcmc.samplers.preconditioned import GradientKernel, GradientState, Preconditioned
from nnmcmc.util.randomness import quick_normal
from nnmcmc.util.serialisation import storable


@storable("mala")
@dataclass(frozen=True, kw_only=True)
class AdjustedLangevin(GradientKernel, MetropolisHastings):
    """Proposes one Euler-Maruyama step of the Langevin diffusion."""

    def propose(self, state: GradientState, density: Target, generator: Generator) -> tuple[GradientState, Tensor]:
        noise = quick_normal(generator, *state.gradient.shape)
        proposed = self.at(euler_step(self, state, noise), density)
        return proposed, proposal_ratio(state, proposed, noise, self.step_size)


def euler_step(kernel: GradientKernel, state: GradientState, noise: Tensor) -> Tensor:
    """Return the position after one Euler-Maruyama step, for standard normal ``noise``."""
    white = noise.add(state.gradient, alpha=math.sqrt(kernel.step_size / 2))
    return state.point.position.add(kernel.factor.colour(white), alpha=math.sqrt(2 * kernel.step_size))


def proposal_ratio(state: GradientState, proposed: GradientState, noise: Tensor, step_size: float) -> Tensor:
    """Return log q(m | m') - log q(m' | m). The noise that leads back is -(noise + scale * the gradients' sum)."""
    gradients = state.gradient + proposed.gradient
    scale = math.sqrt(step_size / 2)
    return torch.linalg.vecdot(gradients, noise.add(gradients, alpha=scale / 2)).mul_(-scale)


@dataclass(frozen=True, kw_only=True)
class MALA(Preconditioned):
    """The Metropolis-adjusted Langevin algorithm (Roberts and Tweedie, 1996). Exact.

    It proposes m' = m + tau C grad log p(m) + sqrt(2 tau) N(0, C). C is the preconditioner, and tau the ``step_size``,
    for which ``"hessian"`` gives the paper's 1 / sigma_1(H). For the other settings, see docs/settings.md.

    Example:
        >>> result = sample(posterior, MALA(preconditioner="diagonal"))
    """

    name = "mala"
    takes_hessian_step = True

    def kernel(self, start: Start, generator: Generator) -> Kernel:
        return AdjustedLangevin(step_size=1.0, factor=start.preconditioner.factor)
