"""Averages over neighbouring traces of a shot, and the balancing of amplitudes that rests on them."""

import copy
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from nnmcmc.seismic.shots.spread import Spread

TINY = 1e-30
NARROWEST = 1.5  # The least width of the Gaussian, in channels. It is otherwise a quarter of a wavelength. Empirical.
PASSES = 4  # Of balancing. One alone leaves a steep trend in place at the ends of a shot. Empirical.
ALL = slice(None)


class Neighbours:
    """Gaussian averages along each shot's channels, at frequencies of these ``wavelengths`` in metres.

    Attributes:
        live: ``(shots, channels, 1)``, whether there is a trace.
    """

    def __init__(self, spread: Spread, wavelengths: np.ndarray, device: torch.device) -> None:
        self.live = torch.tensor(spread.live, device=device)[..., None]
        lags = torch.arange(spread.traces.shape[1], dtype=torch.float64, device=device)
        widths = lags.new_tensor(np.maximum(wavelengths / 4 / spread.channel_spacing, NARROWEST))
        self._kernels = (-(((lags - lags[:, None]) / widths[:, None, None]) ** 2) / 2).exp()
        self._totals = self._summed(self.live.double().expand(-1, -1, len(wavelengths))).clamp(min=TINY)

    def part(self, shots: Any = ALL, frequencies: Any = ALL) -> Self:
        """Return the averages of some shots and frequencies, given as indices, masks or slices."""
        other = copy.copy(self)
        other.live = self.live[shots]
        other._kernels = self._kernels[frequencies]
        other._totals = self._totals[shots][..., frequencies]
        return other

    def _summed(self, values: Tensor) -> Tensor:
        return torch.einsum("fcd,...df->...cf", self._kernels[: values.shape[-1]], values)

    def mean(self, values: Tensor, itself: bool = True) -> Tensor:
        """Average real ``(..., shots, channels, frequencies)``, which may be the lower frequencies alone."""
        values = values.double() * self.live
        sums, totals = self._summed(values), self._totals[..., : values.shape[-1]]
        return sums / totals if itself else (sums - values) / (totals - self.live.double()).clamp(min=1e-9)


def power(values: Tensor) -> Tensor:
    return values.real.square() + values.imag.square()


@dataclass(frozen=True)
class Balance:
    """Scales predicted spectra to the data's mean ``power`` around each trace, so that phases decide the fit.

    The amplitudes of field data also follow density, coupling, radiation patterns and uneven losses. Fitted with
    velocity alone, those would bend the model.
    """

    neighbours: Neighbours
    power: Tensor

    @staticmethod
    def to(neighbours: Neighbours, data: Tensor) -> "Balance":
        return Balance(neighbours, neighbours.mean(power(data)))

    def part(self, shots: Any = ALL, frequencies: Any = ALL) -> "Balance":
        return Balance(self.neighbours.part(shots, frequencies), self.power[shots][..., frequencies])

    def __call__(self, green: Tensor) -> Tensor:
        own = power(green.to(torch.complex128))
        factors = self.neighbours.live.double()
        for _ in range(PASSES):
            factors = (
                factors * (self.power[..., : green.shape[-1]] + TINY) / (self.neighbours.mean(own * factors) + TINY)
            )
        return green * (factors + TINY).sqrt().to(green.real.dtype)
