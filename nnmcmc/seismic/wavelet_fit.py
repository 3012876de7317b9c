"""Simulated traces, given the wavelet that fits the data best and then processed as the data were."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from nnmcmc.seismic.flat_survey import FlatSurvey
from nnmcmc.seismic.processing import Windows
from nnmcmc.seismic.sources import Source

RIDGE = 1e-9  # Of the normal equations' mean diagonal: it settles what the band leaves open.


def samples_needed(windows: Windows, source: Source) -> int:
    return max(int((windows.first + windows.length).max()) + source.lead - source.lag, 2)


@dataclass(frozen=True)
class _Group:
    """Traces with one taper and one wavelet. ``maps`` is ``(k, coefficients, span)``, for each of the filters."""

    wavelet: int
    traces: Tensor
    maps: Tensor
    data: Tensor


class WaveletFit:
    """A forward model from ``(n, layers)`` velocities to ``(n, traces, coefficients)``.

    The data are linear in the filters' weights, so each model gets its own by least squares (variable projection).
    That is the likelihood with the weights integrated out under Jeffreys' prior.

    Args:
        gains: ``(traces, samples)``, for the simulated traces.
        transform: ``(coefficients, window)``, from a tapered window to what is compared.
        data: ``(traces, coefficients)``.
        wavelets: for each trace, the number of the wavelet that it shares.
    """

    def __init__(
        self,
        survey: FlatSurvey,
        source: Source,
        windows: Windows,
        gains: np.ndarray,
        transform: np.ndarray,
        data: Tensor,
        wavelets: np.ndarray,
    ) -> None:
        self.survey = survey
        self.data = data
        self._count = int(wavelets.max()) + 1
        device = data.device
        taps = source.filters.shape[1]
        samples = survey.plan.samples
        # The simulated samples that reach a window: its own, and those that the filters shift into it.
        starts = windows.first + source.lead - source.lag - (taps - 1)
        span = np.arange(max(0, -starts.max()), max(windows.size + taps - 1, 1 - starts.max()))
        places = starts[:, None] + span
        self._gains = torch.tensor(gains, dtype=torch.float32, device=device)
        self._places = None  # Where all windows are alike, a slice will do.
        if np.ptp(starts):
            self._places = torch.tensor(np.where((places >= 0) & (places < samples), places, samples), device=device)
        self._slice = slice(int(places[0, 0]), int(places[0, -1]) + 1)
        lags = np.arange(windows.size)[:, None] + (taps - 1) - span
        filters = np.where((lags >= 0) & (lags < taps), source.filters[:, lags.clip(0, taps - 1)], 0)
        self._groups = []
        tapers = windows.tapers
        for length in np.unique(windows.length):
            alike = windows.length == length
            maps = torch.tensor(transform * tapers[alike.argmax()] @ filters, device=device)
            for wavelet in np.unique(wavelets[alike]).tolist():
                traces = torch.tensor(np.flatnonzero(alike & (wavelets == wavelet)), device=device)
                self._groups.append(_Group(wavelet, traces, maps, data[traces].double()))
        self._order = torch.cat([group.traces for group in self._groups]).argsort()

    def __call__(self, velocities: Tensor) -> Tensor:
        return torch.stack([self.fit(traces)[0] for traces in self.survey(velocities)])

    def fit(self, simulated: Tensor) -> tuple[Tensor, Tensor]:
        """Return one model's coefficients, and the ``(wavelets, k)`` weights of its filters."""
        simulated = simulated * self._gains
        groups = self._groups
        spans = simulated[:, self._slice] if self._places is None else pad(simulated, (0, 1)).gather(1, self._places)
        parts = [spans] if len(groups) == 1 else [spans[group.traces] for group in groups]
        size = len(groups[0].maps)
        normal, right = (spans.new_zeros(self._count, size, width, dtype=torch.float64) for width in (size, 1))
        for group, part in zip(groups, parts, strict=True):
            part = part.double()
            flat = group.maps.flatten(1)
            normal[group.wavelet] += (group.maps @ (part.T @ part)).flatten(1) @ flat.T
            right[group.wavelet] += flat @ (group.data.T @ part).view(-1, 1)
        ridge = RIDGE * normal.diagonal(dim1=1, dim2=2).mean(1, keepdim=True).expand(-1, size) + 1e-200
        weights = torch.linalg.solve_ex(normal + ridge.diag_embed(), right)[0][..., 0]
        fitted = [
            part @ torch.tensordot(weights[group.wavelet], group.maps, 1).float().T
            for group, part in zip(groups, parts, strict=True)
        ]
        return fitted[0] if len(groups) == 1 else torch.cat(fitted)[self._order], weights
