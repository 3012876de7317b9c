"""Stochastic gradient Langevin dynamics."""

from dataclasses import dataclass, replace

from torch import Generator

from nnmcmc.samplers.mala import langevin_move
from nnmcmc.samplers.minibatch import Minibatched, gradient_noise
from nnmcmc.samplers.preconditioned import Chains
from nnmcmc.samplers.unadjusted import STEP, Unadjusted
from nnmcmc.util.randomness import quick_normal


@dataclass(frozen=True, kw_only=True)
class SGLD(Minibatched, Unadjusted):
    """ULA on the misfit of a fresh minibatch of rows, scaled up to all rows (Welling and Teh, 2011). Approximate.

    The forward model must be ``Separable``: its rows are shots or rays. The step is constant. By default it is
    ``ula``'s, shortened for the minibatch's noise. For the other settings, see docs/settings.md.

    Args:
        batch: rows in a minibatch, which the chains share; by default a tenth of them.
    """

    name = "sgld"
    takes_hessian_step = True
    whole_data_method = "ula"

    def advance(self, state: Chains, generator: Generator) -> Chains:
        position = langevin_move(state, quick_normal(generator, *state.force.shape), state.step_size)
        point, gradient = state.target.value_and_grad(position, self.minibatch(state.target, generator))
        return state.at(point, state.factor.pull(gradient))

    def with_safe_step(self, state: Chains, safe: float, generator: Generator) -> Chains:
        """Noise of variance v in the gradient adds tau v / 2 to the share by which a variance is too large."""
        target, batch = state.target, self.batch_of(state.target.likelihood.rows or 0)
        noise = gradient_noise(target, state.point.position[:4], state.force[:4], state.factor, batch, generator)
        return replace(state, step_size=1 / (1 / safe + noise / STEP))
