"""The paper's surrogate, which it calls a filter: an MLP from the parameters straight to the residual norm."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Generator, Tensor, nn

from nnmcmc.approx.surrogate.regression import Network, Surrogate, regress
from nnmcmc.problem.target import Point, Target
from nnmcmc.util.arrays import TINY
from nnmcmc.util.serialisation import storable

NETWORK = Network((32, 32, 32), "ReLU", learning_rate=3e-3, batch_size=256, epochs=150, patience=20)  # Empirical.


@storable("classic surrogate")
class ClassicSurrogate(Surrogate):
    """Maps ``(n, dim)`` parameters to ``(n,)`` log-likelihoods.

    For ``RelativeResidual`` the log-likelihood is a multiple of the residual norm, so this is the paper's eq. 7.
    """

    centre: Tensor
    spread: Tensor
    mean: Tensor
    amplitude: Tensor

    def __init__(self, network: nn.Module, **buffers: Tensor) -> None:
        super().__init__(None, network, **buffers)

    def stored(self) -> dict[str, Any]:
        return {name: value for name, value in super().stored().items() if name != "prior"}

    def forward(self, parameters: Tensor) -> Tensor:
        return self.mean + self.amplitude * self.network(((parameters - self.centre) / self.spread).float()).double()


@storable("classic surrogate misfit")
@dataclass(frozen=True)
class ClassicMisfit:
    """Maps ``(n, dim)`` parameters to the misfits that a ``ClassicSurrogate`` implies."""

    target: Target
    trained: nn.Module

    def __call__(self, parameters: Tensor) -> Tensor:
        return self.target.likelihood.to_misfit(self.trained(parameters))


def fit_classic_surrogate(target: Target, tried: Point, regressor: Any, generator: Generator) -> ClassicSurrogate:
    """Train on every model that was tried and gave a finite misfit."""
    usable = tried.log_density.isfinite()
    parameters = target.prior.to_parameters(tried.position[usable]).double()
    values = target.likelihood.from_misfit(tried.misfit[usable])
    centre, spread = parameters.mean(0), parameters.std(0).clamp(min=TINY)
    mean, amplitude = values.mean(), values.std().clamp(min=TINY)
    inputs, targets = (parameters - centre) / spread, (values - mean) / amplitude
    network = regress(inputs, targets, torch.ones_like(targets), NETWORK, regressor, generator, target.context)
    return ClassicSurrogate(network, centre=centre, spread=spread, mean=mean, amplitude=amplitude)
