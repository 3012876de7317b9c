"""Stochastic gradient Langevin dynamics."""

from dataclasses import dataclass
from typing import Any

from torch import Generator

from nnmcmc.samplers.base import Chains
from nnmcmc.samplers.langevin.ula import Langevin
from nnmcmc.samplers.langevin.unadjusted import STEP, Unadjusted
from nnmcmc.samplers.minibatch import Minibatched, gradient_noise

PROBED_CHAINS = 4  # At which the minibatches' noise is measured. Empirical.


@dataclass(frozen=True, kw_only=True)
class SGLD(Minibatched, Unadjusted):
    """Sample with stochastic gradient Langevin dynamics (Welling and Teh, 2011). Approximate.

    It is ``ULA`` on the misfit of a fresh minibatch of rows, scaled up to all rows. The forward model must be
    ``Separable``: its rows are shots or rays.

    Args:
        step_size: as for ``ULA``, and constant. The default is shortened for the minibatch's noise.
        preconditioner, rank, warmup, search: as for ``MALA``.
        batch: rows in a minibatch, which the chains share; by default a tenth of them.

    Example:
        >>> result = nnmcmc.sample(posterior, nnmcmc.SGLD(batch=4), draws=5000)
    """

    name = "sgld"
    takes_hessian_step = True
    whole_data_method = "ula"

    def unadjusted(self, chains: Chains, fields: dict[str, Any], generator: Generator) -> tuple[Langevin, Any]:
        kernel = Langevin(**fields, batch=(batch := self.batch_of(chains.density.likelihood.rows)))
        if self.step_size is None:  # Noise of variance v in the gradient makes a variance too large by tau v / 2.
            position = chains.state.point.position[:PROBED_CHAINS]
            gradient = chains.state.gradient[:PROBED_CHAINS]
            noise = gradient_noise(chains.density, position, gradient, kernel.factor, batch, generator)
            kernel = kernel.retuned(step_size=1 / (1 / kernel.step_size + noise / STEP))
        return kernel, chains.state
