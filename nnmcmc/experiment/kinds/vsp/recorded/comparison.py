"""How simulated traces are compared with recorded ones: the gains, the noise's colour, and the likelihood."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from nnmcmc.experiment.kinds.vsp.recorded.resolve import Experiment
from nnmcmc.problem.likelihoods import Function, GaussianLikelihood, RelativeResidual, ResidualLikelihood, UnknownNoise
from nnmcmc.seismic.flat_survey import FlatSurvey, Spread
from nnmcmc.seismic.noise import redundancy, spectrum
from nnmcmc.seismic.processing import Windows, fourier, frequencies_in
from nnmcmc.seismic.roughness import Roughness
from nnmcmc.seismic.sources import Source, known_source, unknown_source
from nnmcmc.seismic.survey import BANDWIDTH, Recording
from nnmcmc.seismic.wavelet_fit import WaveletFit, samples_needed

FLOOR = 0.01  # The noise is at least this fraction of the data, so that an exact fit is not infinitely likely.
FEWEST_RECEIVERS = 6
POOR = 0.75  # The fraction of the data that a best model may leave unexplained.


@dataclass(frozen=True)
class Noise:
    """The noise's ``variance`` in each Fourier coefficient, of which ``floor`` was added as ``FLOOR``.

    ``redundancy`` is how many traces are worth one independent trace.
    """

    variance: np.ndarray
    floor: float = 0.0
    redundancy: float = 1.0


@dataclass(frozen=True)
class Comparison:
    """How simulated traces are compared with the data. Until ``noise`` is known, it is white and of unknown level.

    Attributes:
        point: whether the waves spread in 3-D.
        vertical: whether the sensors are geophones.
        free: whether the wavelets get more freedom than the settings ask for; see ``freer``.
        trust: a factor on each trace's weight.
    """

    experiment: Experiment
    point: bool
    vertical: bool
    free: bool = False
    trust: np.ndarray | float = 1.0
    noise: Noise | None = None
    roughness: Roughness | None = None

    @cached_property
    def frequencies(self) -> np.ndarray:
        return frequencies_in(self.experiment.record.band, self.experiment.windows.size)

    @cached_property
    def basis(self) -> np.ndarray:
        return fourier(self.frequencies, self.experiment.record.band, self.experiment.windows.size)

    @cached_property
    def noise_sd(self) -> np.ndarray:
        return np.ones(len(self.basis)) if self.noise is None else np.sqrt(self.noise.variance)

    @cached_property
    def _unweighted(self) -> np.ndarray:
        record = self.experiment.record
        return self.experiment.windows.cut(record.values, record.origin) @ self.basis.T

    @cached_property
    def weights(self) -> np.ndarray:
        weights = self.trust * self.experiment.record.weights
        experiment = self.experiment
        if not experiment.settings.data.balance:
            return weights
        sizes = np.linalg.norm(self._unweighted, axis=1)
        return weights * np.median(sizes) / sizes.clip(min=1e-6 * sizes.max())

    @cached_property
    def observed(self) -> np.ndarray:
        """The weighted data, as ``(traces, coefficients)``."""
        return self.weights[:, None] * self._unweighted

    @cached_property
    def source(self) -> Source:
        experiment = self.experiment
        band = self.experiment.record.band
        known = self.experiment.wavelet
        if known is None:
            return unknown_source(band, experiment.span[0], experiment.span[1] - experiment.span[0])
        source = known_source(band, known.values, known.interval, known.start, self.point, self.vertical)
        return source.reshaped(band) if self.free else source

    @cached_property
    def wavelets(self) -> np.ndarray:
        shots = np.unique(self.experiment.record.shots, return_inverse=True)[1]
        return shots if self.per_shot else 0 * shots

    @property
    def per_shot(self) -> bool:
        """A shot with few receivers would lose all its times to a wavelet of its own."""
        counts = np.unique(self.experiment.record.shots, return_counts=True)[1]
        enough = len(counts) > 1 and np.median(counts) >= FEWEST_RECEIVERS
        return bool(self.experiment.settings.wavelet.per_shot or (self.free and enough))

    def freer(self) -> "Comparison | None":
        """Free the wavelet, by one for each shot and a filter on a given one. None if the settings forbid it."""
        freer = replace(self, free=True)
        settings = self.experiment.settings
        left_open = settings.wavelet.per_shot is None and settings.likelihood.kind == "gaussian"
        return freer if left_open and self.unknowns < freer.unknowns < self.count / 4 else None

    @property
    def unknowns(self) -> int:
        """The number of unknowns in all the wavelets."""
        return len(self.source.filters) * int(self.wavelets.max() + 1)

    @property
    def count(self) -> float:
        """The independent data that are left once the wavelets are fitted."""
        whole = self.experiment.windows.fill * len(self.basis) / (self.noise.redundancy if self.noise else 1)
        return max(whole - self.unknowns, whole / 4, 2.0)

    def in_cells(self, velocities: Tensor) -> Tensor:
        """Turn ``(n, layers)`` velocities into those of the cells, which ``forward`` takes."""
        rough = self.roughness
        highest = self.experiment.fine.max_velocity
        return velocities if rough is None else rough.in_cells(rough.unknowns(velocities), highest)

    def forward(self, level: int) -> WaveletFit:
        """Make the forward model of a level: 0 is fine, and 1 coarse."""
        experiment = self.experiment
        record = self.experiment.record
        source = self.source
        band = record.band
        geometry = record.geometry
        samples = samples_needed(experiment.windows, source)
        survey = FlatSurvey(
            experiment.layers if self.roughness is None else self.roughness.cells,
            experiment.settings.model.width,
            Spread(geometry.source_depth, geometry.receiver_depth, geometry.offset, self.vertical),
            Recording(band.high / BANDWIDTH, band.interval, samples),
            source.pulse,
            *experiment.levels[level],
            experiment.device,
        )
        gains = self.weights[:, None]
        if self.point:  # A wave that comes after the direct one has gone further, in proportion.
            late = band.interval * (np.arange(samples) - source.lead - source.centre)
            direct = experiment.times[:, None] + 1 / band.peak
            gains = gains * np.sqrt(
                experiment.spreading.mean() / experiment.spreading[:, None] / (late / direct).clip(1)
            )
        data = torch.tensor(self.observed / self.noise_sd, dtype=torch.float32, device=experiment.device)
        transform = self.basis / self.noise_sd[:, None]
        return WaveletFit(survey, source, experiment.windows, gains, transform, data, self.wavelets)

    def likelihood(self, level: int) -> ResidualLikelihood:
        table = self.experiment.settings.likelihood
        noise = self.noise
        forward, data = self._with_prior(self.forward(level))
        energy = float(data.double().square().sum())
        found: ResidualLikelihood
        if noise is None:
            found = UnknownNoise(forward, data, self.count, FLOOR**2 * energy)
            found.smoothers = [self._low_pass(data)]
        elif table.kind == "relative-residual":
            found = RelativeResidual(forward, data, table.sigma, noise=POOR**0.5 / 1.5)
        elif table.noise == "unknown":
            floor = self.experiment.windows.fill * float((noise.floor / noise.variance).sum())
            found = UnknownNoise(forward, data, self.count, floor, POOR * energy + floor)
        else:
            found = GaussianLikelihood(forward, data, noise.redundancy**0.5)
            found.size = round(self.count)
        return found

    def _with_prior(self, fit: WaveletFit) -> tuple[Function, Tensor]:
        """Join the prior of the roughness to the traces, as further rows whose data are zero."""
        if self.roughness is None or self.noise is None:
            return fit, fit.data
        rough = self.roughness
        width = fit.data.shape[1]
        count = len(self.roughness.best) - self.roughness.layers
        rows = math.ceil(count / width)
        weight = fit.data.new_tensor(math.sqrt(self.noise.redundancy) / rough.prior_sd)

        def forward(velocities: Tensor) -> Tensor:
            terms = pad(weight * rough.unknowns(velocities)[:, rough.layers :].float(), (0, rows * width - count))
            return torch.cat([fit(self.in_cells(velocities)), terms.view(-1, rows, width)], dim=1)

        return forward, pad(fit.data, (0, 0, 0, rows))

    def _low_pass(self, like: Tensor) -> Function:
        """Make a low-pass filter of the residual, for the mode search."""
        band = self.experiment.record.band
        corner = max(band.peak / 2, self.frequencies[1])
        gain = torch.tensor(np.tile(0.5 ** (self.frequencies / corner) ** 2, 2), device="cpu").to(like)
        kept = (gain > 0.02 * gain.max()).nonzero()[:, 0]
        return lambda residual: residual[..., kept] * gain[kept]

    def with_noise(self, residual: np.ndarray) -> "Comparison":
        """Measure the noise in the best model's ``residual``, which is not whitened."""
        experiment = self.experiment
        table = self.experiment.settings.likelihood
        if table.kind == "relative-residual":
            return replace(self, noise=Noise(np.ones(len(self.basis))))
        traces = np.arange(len(residual))
        windows = experiment.windows
        if experiment.quiet is not None:
            traces = np.flatnonzero(experiment.quiet.length)
            windows = experiment.quiet[traces]
            residual = self._before_arrivals(traces, windows)
        power = np.square(self.observed).sum() / len(self.basis) / experiment.windows.fill
        variance = spectrum(residual, windows.fill) + FLOOR**2 * power
        scale = table.sigma**2 * power / variance.mean() if table.noise == "sigma" else 1.0
        shared = self._redundancy(residual / np.sqrt(variance), traces)
        return replace(self, noise=Noise(scale * variance, FLOOR**2 * power, shared))

    def _before_arrivals(self, traces: np.ndarray, windows: Windows) -> np.ndarray:
        record = self.experiment.record
        cut = self.weights[traces, None] * windows.cut(record.values[traces], record.origin)
        return cut @ fourier(self.frequencies, record.band, windows.size).T

    def _redundancy(self, residual: np.ndarray, traces: np.ndarray) -> float:
        """Multiply the redundancy along each shot's receivers by that along each receiver's shots."""
        shots, geometry = self.experiment.record.shots[traces], self.experiment.record.geometry[traces]
        places = np.column_stack([geometry.receiver_x, geometry.receiver_depth]).round(2)
        receivers = np.unique(places, axis=0, return_inverse=True)[1].ravel()
        sources = np.unique(
            np.column_stack([geometry.source_x, geometry.source_depth, shots]), axis=0, return_inverse=True
        )
        return redundancy(residual, shots, receivers) * redundancy(residual, receivers, sources[1].ravel())
