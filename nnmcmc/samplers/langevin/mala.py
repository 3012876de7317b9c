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
    """Sample with the Metropolis-adjusted Langevin algorithm (Roberts and Tweedie, 1996). Exact.

    It proposes ``m' = m + tau C grad log p(m) + sqrt(2 tau) N(0, C)``, where C is the preconditioner. Steps and
    preconditioners are in unbounded coordinates: logits of bounded parameters, and logs of positive ones.

    Args:
        step_size: tau. By default warm-up tunes it. ``"hessian"`` is one over the largest eigenvalue of the whitened
            Hessian.
        preconditioner: ``"dense"``, ``"diagonal"``, ``"low-rank"`` or ``"laplace"`` for one that the run finds,
            ``"auto"`` to choose by size, ``"prior"``, ``"none"``, what ``fit_laplace`` returns, or your own ``(dim,)``
            variances or ``(dim, dim)`` covariance. See docs/gradients.md.
        rank: of a low-rank preconditioner; by default 100. That of ``"laplace"`` grows up to 800.
        warmup: steps of each chain that are not kept; by default 200.
        search: whether to start around the mode. If not, the chains begin at the posterior's ``start``.

    Example:
        >>> result = nnmcmc.sample(posterior, nnmcmc.MALA(preconditioner="diagonal"))
    """

    name = "mala"
    takes_hessian_step = True

    def kernel(self, start: Start, generator: Generator) -> Kernel:
        return AdjustedLangevin(step_size=1.0, factor=start.preconditioner.factor)
