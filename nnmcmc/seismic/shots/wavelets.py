"""The likelihood of shots whose wavelets are unknown.

At one frequency, a shot's data are its Green's functions g times one complex number, the wavelet's. That number is
integrated out under Jeffreys' prior, which is flat in it and proportional to the squared norm of g. What remains is the
misfit of the least-squares wavelet, as in variable projection (Aravkin and van Leeuwen, 2012).
"""

import copy
from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor

from nnmcmc.problem.forward import Banded
from nnmcmc.problem.likelihoods import GaussianLikelihood
from nnmcmc.seismic.helmholtz_grid import within_band
from nnmcmc.seismic.shots.green import GreensFunctions
from nnmcmc.seismic.shots.hessian import ShotHessian
from nnmcmc.seismic.shots.neighbours import ALL, TINY, Balance, power


def best_wavelets(green: Tensor, data: Tensor) -> Tensor:
    """Return the factors that best fit weighted ``(..., channels, frequencies)`` Green's functions to the data."""
    return (green.conj() * data).sum(-2, keepdim=True) / (power(green).sum(-2, keepdim=True) + TINY)


class FittedShots(Banded):
    """Maps velocities to the shots' spectra with their best wavelets, each datum divided by its error.

    Args:
        data: complex ``(shots, channels, frequencies)``.
        weights: of the same shape: one over the standard deviation of each part, and zero where there is no trace.
        balance: what is done to the amplitudes first, if anything.
    """

    _rows_share_work = True

    def __init__(self, green: GreensFunctions, data: Tensor, weights: Tensor, balance: Balance | None = None) -> None:
        self.green = green
        self.balance = balance
        self.data_shape = green.data_shape
        self.data = (data * weights).to(torch.complex64)
        self.weights = (weights / weights.amax(1, keepdim=True).clamp(min=TINY)).float()  # The wavelet has the scale.

    def __call__(self, parameters: Tensor, shots: Any = None) -> Tensor:
        green = self.green.spectra(parameters, shots)
        return torch.view_as_real(self._fitted(green, ALL if shots is None else shots, ALL).contiguous())

    def _fitted(self, green: Tensor, shots: Any, frequencies: slice) -> Tensor:
        """Turn the Green's functions of some shots and frequencies into their weighted data."""
        if self.balance:
            green = self.balance.part(shots, frequencies)(green)
        green = green * self.weights[shots][..., frequencies]
        return green * best_wavelets(green, self.data[shots][..., frequencies])

    def band(self, low: float, high: float) -> tuple[Self, Callable[[Tensor], Tensor]]:
        within = within_band(self.green.frequencies, low, high)
        other = copy.copy(self)
        other.green, chosen = self.green.band(low, high)
        other.data_shape = other.green.data_shape
        other.data = self.data[..., within]
        other.weights = self.weights[..., within]
        other.balance = self.balance and self.balance.part(frequencies=within)
        return other, chosen

    def rows_at_once(self, gradient: bool) -> int:
        return self.green.rows_at_once(gradient)

    def _step_scales(self) -> Tensor:
        return self.green._step_scales()

    def _normal_matrix(self, parameters: Tensor, scale: Tensor) -> tuple[ShotHessian, float]:
        hessian = ShotHessian(self.green, parameters, self._fitted)
        return hessian, hessian.solves


class ShotLikelihood(GaussianLikelihood):
    """The likelihood of ``FittedShots``, which counts only the data that exist."""

    forward: FittedShots

    def __init__(self, forward: FittedShots) -> None:
        super().__init__(forward, torch.view_as_real(forward.data), 1.0)
        self.size = 2 * int((forward.weights > 0).sum())
        self.log_normaliser = None  # The wavelets' prior is improper.

    def band(self, low: float, high: float) -> Self:
        return type(self)(self.forward.band(low, high)[0])
