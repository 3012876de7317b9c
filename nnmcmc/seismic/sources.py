"""The source of recorded traces: a pulse that the solver fires, and the filters that may turn it into the wavelet."""

import math
from dataclasses import dataclass, replace

import numpy as np

from nnmcmc.seismic.flat_survey import Pulse
from nnmcmc.seismic.processing import Band

RINGING = 10  # Ticks by which the low-pass spreads a wavelet.


@dataclass(frozen=True)
class Source:
    """The wavelet is the pulse, convolved with some sum of the ``(k, taps)`` filters.

    Times are in ticks of the band's clock. The solver starts ``lead`` before time zero, and the first tap has a
    lag of ``lag``. The pulse is strongest at ``centre``.
    """

    pulse: Pulse
    filters: np.ndarray
    lead: int
    lag: int
    centre: float

    def reshaped(self, band: Band) -> "Source":
        """Free a known wavelet, under any filter that reaches a period either way."""
        half = math.ceil(1 / band.peak / band.interval)
        return replace(self, filters=_slepians(band, 2 * half + 1), lag=-half)

    def wavelets(self, weights: np.ndarray, band: Band) -> tuple[np.ndarray, np.ndarray]:
        """Return times, and the wavelet of each row of the filters' ``weights`` in the band, four samples a tick."""
        ticks = 2 * (self.lead + math.ceil(max(self.centre, 0))) + self.filters.shape[1]
        count = 16 * ticks
        step = band.interval / 4
        taps = np.zeros((len(weights), count))
        taps[:, : 4 * self.filters.shape[1] : 4] = weights @ self.filters
        spectrum = np.fft.rfft(taps) * np.fft.rfft(self.pulse(step * np.arange(count)))
        wavelets = np.fft.irfft(spectrum * band.gain(np.fft.rfftfreq(count, step)))[:, : 4 * ticks]
        return band.interval * (self.lag - self.lead) + step * np.arange(4 * ticks), wavelets


def _slepians(band: Band, taps: int) -> np.ndarray:
    """Return the fewest filters of this length that span the band."""
    from scipy.signal.windows import dpss

    cycles = 1.1 * band.high * band.interval * taps
    return dpss(taps, cycles, min(taps, math.ceil(2 * cycles) + 2))


def unknown_source(band: Band, start: float, length: float) -> Source:
    """Make a source of any wavelet of the band within ``length`` seconds of ``start``."""
    sd = 2.2 / (2 * math.pi * band.high)  # The pulse keeps a third of its strength at the band's top.
    lead = math.ceil(5 * sd / band.interval)
    taps = max(math.ceil(length / band.interval) + 1, 8)

    def pulse(times: np.ndarray) -> np.ndarray:
        shifted = (times - lead * band.interval) / sd
        return -shifted * np.exp(-0.5 * shifted**2)

    return Source(pulse, _slepians(band, taps), lead, round(start / band.interval), 0.0)


def known_source(band: Band, values: np.ndarray, interval: float, start: float, point: bool, vertical: bool) -> Source:
    """Make a source whose wavelet is known up to its scale.

    The waves of a ``point`` source are those of the solver's line source, half differentiated. A ``vertical`` sensor
    records particle velocity, which is dp/dz integrated over time.
    """
    lead = RINGING - math.floor(start / band.interval)
    clock = start + lead * band.interval + interval * np.arange(len(values))

    def pulse(times: np.ndarray) -> np.ndarray:
        from scipy.integrate import cumulative_trapezoid

        step = times[1]
        count = 2 * math.ceil(2 * max(times[-1], clock[-1]) / step)
        frequencies = np.fft.rfftfreq(count, step)
        frequencies = frequencies[frequencies < min(0.5 / interval, 2 * band.high)]
        spectrum = np.array([np.exp(-2j * np.pi * frequency * clock) @ values for frequency in frequencies])
        spectrum *= band.response(frequencies) * (1j * frequencies) ** (point / 2)
        wavelet = np.fft.irfft(spectrum, count)[: len(times)]
        return cumulative_trapezoid(wavelet, initial=0) if vertical else wavelet

    return Source(pulse, np.ones((1, 1)), lead, 0, (start + interval * np.abs(values).argmax()) / band.interval)


def berlage(times: np.ndarray, frequency: float) -> np.ndarray:
    """Return a causal wavelet with a sudden start and a ringing tail (Aldridge, 1990). Its mean is zero."""
    cycles = frequency * times.clip(min=0)
    decay = 3.5
    phase = math.pi / 2 - 4 * math.atan2(2 * math.pi, decay)
    wavelet = cycles**3 * np.exp(-decay * cycles) * np.cos(2 * math.pi * cycles + phase)
    return wavelet / np.abs(wavelet).max()
