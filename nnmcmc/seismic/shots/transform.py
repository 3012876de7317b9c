"""From recorded traces to spectra: the band that they hold, their mutes, and the correction from 3-D to 2-D."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.ndimage import median_filter

CORRECTIONS = ("none", "distance", "time")
# All are empirical. The first two are fractions of the spectrum's highest power.
LOWEST = 1e-3  # Low frequencies keep the fit from skipping cycles, so they are used even if weak.
STRONG = 0.1
FLOOR = 10  # The percentile of the spectrum that is taken for the noise.
CYCLES = 2.0  # The fewest in a record.
CAP = 0.9  # No trace counts for more in the spectrum than this quantile of them.
FREQUENCIES = 6
END = 0.05  # The fraction of the record over which it is tapered to zero.


class Band(NamedTuple):
    """Frequencies in Hz: the ``lowest`` that is of use, and the ``peak``, which is strong from rise to fall."""

    lowest: float
    rise: float
    peak: float
    fall: float


def centred(values: np.ndarray) -> np.ndarray:
    """Take each trace's bias from it, and put zeros past its end."""
    return np.nan_to_num(values - np.nanmean(values, axis=1, keepdims=True))


def power_of(traces: np.ndarray, length: int) -> np.ndarray:
    """Sum the power spectra of some traces, such that a few loud ones do not decide it."""
    power = np.abs(np.fft.rfft(traces, length)) ** 2
    energy = power.sum(1)
    cap = np.quantile(energy, CAP)
    return np.minimum(1, cap / energy.clip(min=1e-300)) @ power


def band_of(power: np.ndarray, duration: float) -> Band:
    """Find the band about the peak of a power spectrum, whose bins are 1 / ``duration`` apart."""
    bins = np.arange(len(power))
    noise = np.percentile(power, FLOOR)
    signal = power - noise
    peak = int(np.argmax(median_filter(signal, 3) * np.sqrt(bins)))  # A median ignores hum, and the root drift.

    def edge(level: float, way: int) -> float:
        """Walk from the peak to the last bin over a level. A narrow notch does not end the walk."""
        last = at = peak
        while 0 < (at := at + way) < len(power) - 1 and abs(at - last) <= max(2, peak / 4):
            last = at if signal[at] > level else last
        return max(last, CYCLES) / duration

    strong = STRONG * signal[peak]
    lowest = edge(min(max(LOWEST * signal[peak], noise), strong), -1)
    return Band(lowest, edge(strong, -1), max(peak, CYCLES) / duration, edge(strong, 1))


def chosen_frequencies(lowest: float, highest: float, duration: float) -> list[float]:
    """Spread frequencies over a band, closer at its low end, and far enough apart for their noise to be independent."""
    chosen = [highest]
    for frequency in np.linspace(highest**0.5, lowest**0.5, FREQUENCIES)[1:] ** 2:
        if (frequency := min(frequency, chosen[-1] - 1 / duration)) >= lowest * (1 - 1e-9):
            chosen.append(frequency)
    return [float(f"{frequency:.3g}") for frequency in chosen[::-1]]


@dataclass(frozen=True)
class Window:
    """What multiplies the traces. Times are in seconds after the shot.

    Attributes:
        start, end: ``[distance, time]`` pairs, before and after which a trace is muted; or None.
        taper: the time over which a mute comes on, outside what it keeps.
        damping: the rate of an exponential decay, in 1/s, which the forward model shares.
    """

    start: list[list[float]] | None
    end: list[list[float]] | None
    taper: float
    damping: float

    def of(self, times: np.ndarray, distances: np.ndarray, last: np.ndarray) -> np.ndarray:
        """Return the factors at ``(traces, samples)`` times, for traces whose records end at ``last``."""
        factors = np.exp(-self.damping * times) * _ramp((last[:, None] - times) / (END * (last - times[:, 0]))[:, None])
        for pairs, way in ((self.start, 1), (self.end, -1)):
            if pairs:
                factors *= _ramp(1 + way * (times - np.interp(distances, *np.array(pairs).T)[:, None]) / self.taper)
        return factors


def _ramp(fraction: np.ndarray) -> np.ndarray:
    return np.sin(np.pi / 2 * fraction.clip(0, 1)) ** 2


def spectra_of(traces: np.ndarray, delays: np.ndarray, interval: float, frequencies: list[float]) -> np.ndarray:
    """Return the ``(traces, frequencies)`` sums of the samples times exp(-2 pi i f t)."""
    turns = -2j * np.pi * np.array(frequencies)
    waves = np.exp(interval * np.arange(traces.shape[1])[:, None] * turns)
    return (traces @ waves.real + 1j * (traces @ waves.imag)) * np.exp(delays[:, None] * turns)
