"""The unadjusted Langevin algorithm, with a fixed step or one that follows the gradient's local Lipschitz constant."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Generator, Tensor

from nnmcmc.problem.target import Point, Target
from nnmcmc.samplers.base import Chains
from nnmcmc.samplers.langevin.mala import euler_step
from nnmcmc.samplers.langevin.unadjusted import Unadjusted, UnadjustedKernel
from nnmcmc.samplers.minibatch import some_rows
from nnmcmc.samplers.preconditioned import GradientState, largest_curvature
from nnmcmc.util.randomness import quick_normal
from nnmcmc.util.serialisation import storable

LIPSCHITZ_STEP = 0.5  # The constant of Izzatullah, van Leeuwen and Peter (2020), eq. 4.


@storable("ula")
@dataclass(frozen=True, kw_only=True)
class Langevin(UnadjustedKernel):
    """Takes Euler-Maruyama steps of the Langevin diffusion; with a ``batch``, on fresh minibatches of so many rows."""

    batch: int | None = None

    def advance(self, state: GradientState, density: Target, generator: Generator) -> GradientState:
        position = euler_step(self, state, quick_normal(generator, *state.gradient.shape))
        return self.at(position, density, some_rows(density, self.batch, generator) if self.batch else None)


@dataclass(frozen=True, kw_only=True)
class ULA(Unadjusted):
    """Sample with the unadjusted Langevin algorithm, which is ``MALA`` without its Metropolis test. Approximate.

    It steps to ``m' = m + tau C grad log p(m) + sqrt(2 tau) N(0, C)``. On a Gaussian, the variance along a direction of
    whitened curvature h is too large by the factor 1 / (1 - tau h / 2).

    Args:
        step_size: tau, or ``"hessian"`` as for ``MALA``. By default it makes a variance at most 5% too large.
        preconditioner, rank, warmup, search: as for ``MALA``.

    Example:
        >>> result = nnmcmc.sample(posterior, nnmcmc.ULA(), draws=5000)
    """

    name = "ula"
    takes_hessian_step = True

    def unadjusted(self, chains: Chains, fields: dict[str, Any], generator: Generator) -> tuple[Langevin, Any]:
        return Langevin(**fields), chains.state


@storable("lipschitz state")
class LipschitzState(NamedTuple):
    """A point, its whitened gradient, and each chain's next step size."""

    point: Point
    gradient: Tensor
    next_step: Tensor


@storable("lipschitz-ula")
@dataclass(frozen=True, kw_only=True)
class LipschitzLangevin(UnadjustedKernel):
    """Takes Langevin steps of ``step_size`` over the last step's Lipschitz constant, and at most ``longest``."""

    longest: float = math.inf

    def advance(self, state: LipschitzState, density: Target, generator: Generator) -> LipschitzState:
        noise = quick_normal(generator, *state.gradient.shape)
        white = torch.addcmul(state.next_step * state.gradient, (2 * state.next_step).sqrt(), noise)
        point, gradient = self.at(state.point.position + self.factor.colour(white), density)
        ratio = white.norm(dim=1, keepdim=True) / (gradient - state.gradient).norm(dim=1, keepdim=True)
        step = (self.step_size * ratio).clamp(max=self.longest)
        return LipschitzState(point, gradient, step.where(step < math.inf, state.next_step))


@dataclass(frozen=True, kw_only=True)
class LipschitzULA(Unadjusted):
    """Sample as ``ULA`` does, with a step that follows the local curvature. Approximate.

    The step is ``tau = c |m - m_before| / |grad - grad_before|``, in whitened coordinates, which is eq. 4 of
    Izzatullah, van Leeuwen and Peter (2020). The chain lingers where tau is short, which is a bias that no c removes.

    Args:
        step_size: c. By default it is the paper's 0.5, and tau is also at most what ``ULA`` would take, so that the
            rule acts only where the curvature is high.
        preconditioner, rank, warmup, search: as for ``MALA``.

    Example:
        >>> result = nnmcmc.sample(posterior, nnmcmc.LipschitzULA(step_size=0.5), draws=5000)
    """

    name = "lipschitz-ula"
    longest_step = 1.0

    def unadjusted(self, chains: Chains, fields: dict[str, Any], generator: Generator) -> tuple[UnadjustedKernel, Any]:
        first = fields["step_size"]
        if self.step_size is None:
            fields = fields | {"step_size": LIPSCHITZ_STEP, "longest": first}
        else:
            first /= largest_curvature(chains, generator)
        point, gradient = chains.state
        return LipschitzLangevin(**fields), LipschitzState(point, gradient, gradient.new_tensor(first))
