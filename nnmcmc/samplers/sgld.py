"""Stochastic gradient Langevin dynamics."""

from dataclasses import dataclass, replace

import torch
from torch import Generator

from nnmcmc.factors import typical_eigenvalue
from nnmcmc.randomness import quick_normal
from nnmcmc.samplers.mala import langevin_move
from nnmcmc.samplers.minibatch import Minibatched
from nnmcmc.samplers.preconditioned import Chains
from nnmcmc.samplers.unadjusted import STEP, Unadjusted

TRIALS = 24  # Minibatches, to measure the gradient's noise.


@dataclass(frozen=True, kw_only=True)
class SGLD(Minibatched, Unadjusted):
    """ULA on the misfit of a fresh minibatch of rows, scaled up to all rows (Welling and Teh, 2011). Approximate.

    The forward model must be ``Separable``: its rows are shots or rays. The step is constant. By default it is
    ``ula``'s, shortened for the minibatch's noise. For the other settings, see docs/gradients.md.

    Args:
        batch: rows in a minibatch, which the chains share; by default a tenth of them.
    """

    name = "sgld"
    takes_hessian_step = True
    whole_data_method = "ula"

    def advance(self, state: Chains, generator: Generator) -> Chains:
        position = langevin_move(state, quick_normal(generator, *state.force.shape), state.step_size)
        point, gradient = state.target.slope(position, self.minibatch(state.target, generator))
        return state.at(point, state.factor.pull(gradient))

    def with_safe_step(self, state: Chains, safe: float, generator: Generator) -> Chains:
        """Noise of variance v in the gradient adds tau v / 2 to the share by which a variance is too large."""
        target, position, force = state.target, state.point.position[:4], state.force[:4]
        gradients = [target.slope(position, self.minibatch(target, generator))[1] for _ in range(TRIALS)]
        errors = state.factor.pull(torch.stack(gradients, dim=1)) - force[:, None]
        noise = sum(map(typical_eigenvalue, errors)) / len(errors)
        return replace(state, step_size=1 / (1 / safe + noise / STEP))
