"""A surrogate that release 0.1.0 trained, which its filters and checkpoints hold: that of a compressed residual."""

import torch
from torch import Tensor

from nnmcmc.approx.surrogate.network import monomials
from nnmcmc.approx.surrogate.regression import Surrogate
from nnmcmc.util.serialisation import storable


@storable("residual surrogate")
class ResidualSurrogate(Surrogate):
    """Maps ``(n, dim)`` parameters to ``(n,)`` predicted misfits. With d their offsets from ``centre``:

    misfit = remainder + |monomials(d @ whitening) @ coefficients + network(d / spread)|^2
    """

    centre: Tensor
    whitening: Tensor
    spread: Tensor
    coefficients: Tensor
    remainder: Tensor

    def inputs(self, parameters: Tensor) -> tuple[Tensor, Tensor]:
        """Return the quadratic's terms, and the network's inputs: unrotated, as a model often bends along its axes."""
        offsets = self.coordinates(parameters) - self.centre
        return monomials(offsets @ self.whitening), (offsets / self.spread).float()

    def forward(self, parameters: Tensor) -> Tensor:
        terms, scaled = self.inputs(parameters)
        residual = terms @ self.coefficients
        if self.network is not None:
            residual += self.network(scaled).view_as(residual)
        return self.remainder + torch.linalg.vecdot(residual, residual)
