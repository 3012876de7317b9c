"""Inferring the noise and the modelling error of shots' spectra from what a model leaves of them.

At each frequency, a datum's variance is that of the noise, plus a fraction of the power of the signal around it, which
is the modelling error. That fraction varies smoothly with the distance from the source. All are found by maximum
likelihood. Arrays are ``(shots, channels, frequencies)``.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from nnmcmc.seismic.shots.spread import Spread
from nnmcmc.seismic.shots.wavelets import TINY, best_wavelets

# All are empirical.
KNOTS = 5  # Of the modelling error, even in the logarithm of the distance from the source.
ROUNDS = 4  # Of fitting the wavelets, the variances and the outliers in turn,
STEPS = 10  # each with so many steps for the variances.
OUTLIER = 6.0  # A trace whose squared residuals are so many times their variance is given a variance of its own.
LEAST_ERROR = 0.003  # Of the signal's amplitude: the accuracy of the solver.
NEIGHBOURS = 1.5  # The least width, in channels, of the Gaussian over which the signal's power is averaged.
CLUSTER = 2.0  # Wavelengths along a side of a block of sources and receivers whose errors may be correlated,
CLUSTERS = 3  # but at most this fraction of the spread.
MOST_LEVERAGE = 0.9


class Errors(NamedTuple):
    """What is inferred of the data's errors. Variances are those of complex numbers.

    Attributes:
        variance: of each datum; infinite where there is no trace.
        noise: the part of it that does not follow the signal.
        predicted: the spectra with their best wavelets.
        outliers: whether each of the ``(shots, channels)`` was given a variance of its own.
        score: the mean logarithm of the variance, over the data's power. Lower is better.
    """

    variance: Tensor
    noise: Tensor
    predicted: Tensor
    outliers: Tensor
    score: float

    @property
    def weights(self) -> Tensor:
        """One over the standard deviation of a real or an imaginary part."""
        return (2 / self.variance).sqrt()


class ErrorModel:
    """The form of the errors of one spread, at frequencies of these ``wavelengths`` in metres."""

    def __init__(self, spread: Spread, wavelengths: np.ndarray, device: torch.device) -> None:
        self._spread = spread
        self._wavelengths = wavelengths
        self.live = torch.tensor(spread.live, device=device)[..., None]
        lags = torch.arange(spread.traces.shape[1], dtype=torch.float64, device=device)
        widths = lags.new_tensor(np.maximum(wavelengths / 4 / spread.channel_spacing, NEIGHBOURS))
        self._kernels = (-(((lags - lags[:, None]) / widths[:, None, None]) ** 2) / 2).exp()
        self._totals = self._summed(self.live.double().expand(-1, -1, len(wavelengths))).clamp(min=TINY)
        logs = np.log(spread.distances.clip(min=wavelengths.min() / 10))
        places = (logs - logs.min()) / (np.ptp(logs) or 1)
        hats = 1 - np.abs((KNOTS - 1) * places - np.arange(KNOTS)[:, None, None])
        self._hats = torch.tensor(hats.clip(min=0), device=device)[..., None]

    def _summed(self, values: Tensor) -> Tensor:
        return torch.einsum("fcd,sdf->scf", self._kernels[: values.shape[2]], values)

    def averaged(self, values: Tensor) -> Tensor:
        """Average real values over each datum's neighbours in its shot. They may be of the lower frequencies alone."""
        return self._summed(values.double() * self.live) / self._totals[..., : values.shape[2]]

    def fit(self, green: Tensor, data: Tensor, gain: Tensor | float = 1.0, phases: bool = True) -> Errors:
        """Fit the wavelets and the errors together.

        Args:
            gain: what each trace was multiplied by, and so its noise.
            phases: if false, amplitudes alone are compared. They say more of the medium while the velocities are wrong.
        """
        green, data = green.to(torch.complex128), data.to(torch.complex128)
        if not phases:
            green, data = green.abs().to(green.dtype), data.abs().to(data.dtype)
        live = self.live
        count = live.sum(1, keepdim=True)
        power = self.averaged(data.abs().square()).clamp(min=TINY)
        floor = torch.ones_like(power) * gain**2
        variance = power
        sizes = torch.cat(
            [(power / floor)[live[..., 0]].median(0).values[None], torch.ones_like(power[0, :1]).expand(KNOTS, -1)]
        )
        sizes = 0.1 * sizes[:, None, None]
        excess = torch.ones_like(power[..., :1])
        for _ in range(ROUNDS):
            weights = live * (variance * excess).rsqrt()
            predicted = green * best_wavelets(green * weights, data * weights)
            squares = (data - predicted).abs().square() * count / (count - 1).clamp(min=1)  # The wavelet fits one.
            signal = (power + self.averaged(predicted.abs().square())) / 2
            parts = torch.cat([floor[None], self._hats * signal])
            for _ in range(STEPS):  # The multiplicative update of Fevotte, Bertin and Durrieu (2009).
                variance = (sizes * parts).sum(0) + LEAST_ERROR**2 * signal
                wanted, given = (
                    torch.einsum("kscf,scf->kf", parts, live * each)
                    for each in (squares / excess / variance**2, 1 / variance)
                )
                sizes = sizes * (wanted / given.clamp(min=TINY))[:, None, None]
            variance = (sizes * parts).sum(0) + LEAST_ERROR**2 * signal
            excess = (squares / variance).mean(2, keepdim=True)
            excess = excess.where(excess > OUTLIER, 1.0)
        variance = variance * excess
        score = float((variance / power).log()[live[..., 0]].mean())
        outliers = ((excess > 1) & live)[..., 0]
        return Errors(variance.where(live, torch.inf), sizes[0] * floor, predicted, outliers, score)

    def inflation(self, residual: Tensor, changes: Tensor, inflated: Tensor) -> Tensor:
        """Return the factor on each frequency's variance that allows for the errors' correlation, and for overfitting.

        Errors that are alike from trace to trace move the fit more than independent ones. The factor is the variance
        of the misfit's gradient, summed over blocks of traces as in a cluster-robust covariance, over what
        independence would give: the magnitude adjustment of Ribatet, Cooley and Davison (2012). It is at least that of
        independent errors.

        Args:
            residual: at the mode, times the ``Errors``' weights.
            changes: ``(draws, ...)`` differences, in the same units, of the linearised posterior's data from the mode's.
            inflated: the ``(frequencies,)`` factors that this posterior had.
        """
        factors = []
        for index, wavelength in enumerate(self._wavelengths):
            blocks = torch.tensor(self._blocks(wavelength), device=residual.device).flatten()
            left, moved = residual[..., index].flatten(), changes[..., index].flatten(1)
            total = moved.abs().square().sum().clamp(min=TINY)

            def variance(
                errors: Tensor, moved: Tensor = moved, blocks: Tensor = blocks, total: Tensor = total
            ) -> Tensor:
                terms = (moved.conj() * errors).real
                return (
                    terms.new_zeros(len(terms), int(blocks.max()) + 1).index_add_(1, blocks, terms).square().sum()
                    / total
                )

            # The fit has taken up a part of the errors, which is like another draw's change.
            leverage = (variance(moved.roll(1, 0)) / inflated[index]).clamp(max=MOST_LEVERAGE)
            plain = (total / len(moved) / (2 * self.live.sum()) / inflated[index]).clamp(max=MOST_LEVERAGE)
            factors.append((variance(left) / (1 - leverage)).maximum(1 / (1 - plain)))
        return torch.stack(factors)

    def _blocks(self, wavelength: float) -> np.ndarray:
        """Number each trace's block. Traces share one if both their sources and their receivers are near."""
        spread = self._spread
        side = min(CLUSTER * wavelength, np.ptp(spread.receivers, axis=1).max() / CLUSTERS) or wavelength
        ends = np.broadcast_arrays(spread.sources[:, None], spread.receivers)
        places = np.concatenate([(end - end.min((0, 1))) // (1.001 * side) for end in ends], axis=-1)
        return np.unique(places.reshape(-1, 4), axis=0, return_inverse=True)[1].reshape(spread.traces.shape)
