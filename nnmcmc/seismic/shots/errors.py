"""Inferring the noise and the modelling error of shots' spectra from what a model leaves of them.

At each frequency, a datum's variance is that of the noise, plus a fraction of the power of the signal around it, which
is the modelling error. That fraction varies smoothly with the distance from the source. All are found by maximum
likelihood. Arrays are ``(shots, channels, frequencies)``.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from nnmcmc.seismic.shots.neighbours import TINY, Neighbours
from nnmcmc.seismic.shots.spread import Spread
from nnmcmc.seismic.shots.wavelets import best_wavelets

# All are empirical.
KNOTS = 5  # Of the modelling error, even in the logarithm of the distance from the source.
ROUNDS = 4  # Of fitting the wavelets, the variances and the outliers in turn,
STEPS = 10  # each with so many steps for the variances.
OUTLIER = 6.0  # A trace whose squared residuals are so many times their variance is given a variance of its own.
LEAST_ERROR = 0.003  # Of the signal's amplitude: the accuracy of the solver.
CLUSTER = 2.0  # Wavelengths along a side of a block of sources and receivers whose errors may be correlated,
CLUSTERS = 3  # but at most this fraction of the spread.
MOST_LEVERAGE = 0.7  # That is divided out at once.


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
        self.neighbours = Neighbours(spread, wavelengths, device)
        self.live = self.neighbours.live
        logs = np.log(spread.distances.clip(min=wavelengths.min() / 10))
        places = (logs - logs.min()) / (np.ptp(logs) or 1)
        hats = 1 - np.abs((KNOTS - 1) * places - np.arange(KNOTS)[:, None, None])
        self._hats = torch.tensor(hats.clip(min=0), device=device)[..., None]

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
        traces = live[..., 0]
        count = live.sum(1, keepdim=True)
        own = data.abs().square()
        power = self.neighbours.mean(own).clamp(min=TINY)
        around = self.neighbours.mean(own, itself=False)  # A datum's own noise would pass for signal.
        floor = torch.ones_like(power) * gain**2
        variance = power
        excess = torch.ones_like(power[..., :1])
        sizes = power.new_ones(1 + KNOTS, power.shape[2])  # Of the noise, and of the error at each knot.
        for done in range(ROUNDS):
            weights = live * (variance * excess).rsqrt()
            predicted = green * best_wavelets(green * weights, data * weights)
            squares = (data - predicted).abs().square() * count / (count - 1).clamp(min=1)  # The wavelet fits one.
            if not done:
                sizes[0] = (squares / floor)[traces].median(0).values
                sizes[1:] = (squares / power)[traces].median(0).values
            signal = ((around - sizes[0] * floor).clamp(min=0) + self.neighbours.mean(predicted.abs().square())) / 2
            parts = torch.cat([floor[None], self._hats * signal])
            sizes, variance = _fitted_sizes(sizes, parts, LEAST_ERROR**2 * signal + TINY, squares / excess, live)
            excess = (squares / variance).mean(2, keepdim=True)
            excess = excess.where(excess > OUTLIER, 1.0)
        variance = variance * excess
        score = float((variance / power).log()[traces].mean())
        return Errors(
            variance.where(live, torch.inf), sizes[0] * floor, predicted, (excess[..., 0] > 1) & traces, score
        )

    def inflation(self, residual: Tensor, changes: Tensor, inflated: Tensor) -> Tensor:
        """Return the factor on each frequency's variance that allows for the errors' correlation, and for overfitting.

        Errors that are alike from trace to trace move the fit more than independent ones. The factor is the variance
        of the misfit's gradient, summed over blocks of traces as in a cluster-robust covariance, over what
        independence would give: the magnitude adjustment of Ribatet, Cooley and Davison (2012). It is at least that of
        independent errors.

        Args:
            residual: at the mode, times the ``Errors``' weights.
            changes: ``(draws, ...)`` what draws of the linearised posterior change the data by, in those units.
            inflated: the ``(frequencies,)`` factors that this posterior had.
        """
        count = 2 * self.live.sum()
        factors = []
        for index, wavelength in enumerate(self._wavelengths):
            blocks = torch.tensor(self._blocks(wavelength), device=residual.device).flatten()
            moved = changes[..., index].flatten(1)
            # The fit has taken up a part of the errors, which is like another draw's change.
            taken = _gradient_variance(moved, moved.roll(1, 0), blocks), moved.abs().square().sum(1).mean() / count
            leverage, plain = ((each / inflated[index]).clamp(max=1) for each in taken)
            clustered = _gradient_variance(moved, residual[..., index].flatten(), blocks)
            factors.append(
                _restored(clustered, leverage, inflated[index]).maximum(_restored(1, plain, inflated[index]))
            )
        return torch.stack(factors)

    def _blocks(self, wavelength: float) -> np.ndarray:
        """Number each trace's block. Traces share one if their sources are near, and their receivers too."""
        spread = self._spread
        side = min(CLUSTER * wavelength, np.ptp(spread.receivers, axis=1).max() / CLUSTERS) or wavelength
        ends = np.broadcast_arrays(spread.sources[:, None], spread.receivers)
        places = np.concatenate([(end - end.min((0, 1))) // (1.001 * side) for end in ends], axis=-1)
        return np.unique(places.reshape(-1, 4), axis=0, return_inverse=True)[1].reshape(spread.traces.shape)


def _fitted_sizes(sizes: Tensor, parts: Tensor, least: Tensor, squares: Tensor, live: Tensor) -> tuple[Tensor, Tensor]:
    """Improve the ``(parts, frequencies)`` sizes of a variance's parts, and return them with the variance.

    It is the multiplicative update of Fevotte, Bertin and Durrieu (2009).
    """
    for _ in range(STEPS):
        precision = live / ((sizes[:, None, None] * parts).sum(0) + least)
        wanted, given = ((parts * each).sum((1, 2)) for each in (squares * precision**2, precision))
        sizes = sizes * wanted / given.clamp(min=TINY)
    return sizes, (sizes[:, None, None] * parts).sum(0) + least


def _restored(left: Tensor | float, leverage: Tensor, before: Tensor) -> Tensor:
    """Step towards the variance v = left + leverage v from its value ``before``. To solve for it could overshoot."""
    solved = leverage.clamp(max=MOST_LEVERAGE)
    return (left + (leverage - solved) * before) / (1 - solved)


def _gradient_variance(changes: Tensor, errors: Tensor, blocks: Tensor) -> Tensor:
    """Sum the squares of each block's product of ``(draws, data)`` changes with errors. White errors would give 1."""
    terms = (changes.conj() * errors).real
    sums = terms.new_zeros(len(terms), int(blocks.max()) + 1).index_add_(1, blocks, terms)
    return sums.square().sum() / changes.abs().square().sum().clamp(min=TINY)
