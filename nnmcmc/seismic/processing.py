"""What is done alike to observed and simulated traces: resampling, windows and the band-pass.

A trace is low-passed onto a common clock, cut to its window and tapered. It is then described by its Fourier
coefficients within the band. Those of stationary noise are nearly independent, however finely it was sampled.
"""

import math
from dataclasses import dataclass

import numpy as np

OVERSAMPLING = 3.5  # Samples in a period of the band's highest frequency.
FAINT = 3e-3  # The default band ends where the power has fallen to this fraction of its peak.


@dataclass(frozen=True)
class Band:
    """A band in Hz. ``peak`` is the data's strongest frequency in it, and ``nyquist`` their own limit."""

    low: float
    high: float
    peak: float
    nyquist: float

    @property
    def interval(self) -> float:
        """The sample interval of the common clock, in s."""
        return 1 / (OVERSAMPLING * self.high)

    @property
    def _derivative(self) -> tuple[float, float]:
        return 1.05 * self.high, min(1.7 * self.high, self.nyquist)

    def response(self, frequencies: np.ndarray) -> np.ndarray:
        """Return the response of the low-pass filter that comes before resampling."""
        begins, ends = self._derivative
        return np.cos(np.pi / 2 * ((frequencies - begins) / (ends - begins)).clip(0, 1)) ** 2

    def gain(self, frequencies: np.ndarray) -> np.ndarray:
        """Return the gain of a gentle band-pass filter, for picking and drawing."""
        return 1 / (1 + (self.low / frequencies.clip(min=1e-9)) ** 8) / (1 + (frequencies / self.high) ** 16)

    def kernel(self, lags: np.ndarray) -> np.ndarray:
        """The same filter, in time."""
        begins, ends = self._derivative
        both = begins + ends
        turn = (ends - begins) * lags
        return both * np.sinc(both * lags) * np.pi / 4 * (np.sinc(turn + 0.5) + np.sinc(turn - 0.5))


def find_band(traces: np.ndarray, interval: float, given: tuple[float, float] | None) -> Band:
    """Choose the band: by default, where the traces' mean spectrum stands above its floor."""
    from scipy.ndimage import gaussian_filter1d
    from scipy.signal.windows import tukey

    some = traces[:: math.ceil(len(traces) / 500)].astype(float)
    count = some.shape[1]
    nyquist = 0.5 / interval
    power = np.abs(np.fft.rfft(some * tukey(count, 0.1), 4 * count)) ** 2
    power = gaussian_filter1d((power / np.sqrt(power.sum(1, keepdims=True)).clip(min=1e-300)).mean(0), 3)
    frequencies = np.fft.rfftfreq(4 * count, interval)
    low, high = given or (2 / (count * interval), 0.8 * nyquist)
    peak = int(np.where((frequencies >= low) & (frequencies <= high), power, 0).argmax())
    if given is None:
        weak = np.flatnonzero(power < 1.5 * np.percentile(power, 15) + FAINT * power[peak])
        low = max(frequencies[weak[weak < peak]].max(initial=0), frequencies[peak] / 6)
        high = min(max(frequencies[weak[weak > peak]].min(initial=high), 1.5 * frequencies[peak]), high)
        low, high = float(f"{low:.2g}"), min(float(f"{high:.2g}"), 0.8 * nyquist)
    return Band(low, high, float(np.clip(frequencies[peak], max(low, high / 8), high)), nyquist)


def resample(traces: np.ndarray, interval: float, delays: np.ndarray, band: Band, clock: np.ndarray) -> np.ndarray:
    """Resample traces at the ``clock``'s ticks, which are counted from time zero."""
    resampled = np.empty((len(traces), len(clock)))
    for delay in np.unique(delays):
        lags = band.interval * clock - (delay + interval * np.arange(traces.shape[1]))[:, None]
        resampled[delays == delay] = traces[delays == delay] @ (interval * band.kernel(lags)).astype(traces.dtype)
    return resampled


def band_passed(traces: np.ndarray, band: Band) -> np.ndarray:
    """Band-pass traces that are on the common clock."""
    count = traces.shape[-1]
    gain = band.gain(np.fft.rfftfreq(2 * count, band.interval))
    return np.fft.irfft(np.fft.rfft(traces, 2 * count) * gain)[..., :count]


@dataclass(frozen=True)
class Windows:
    """Each trace's ``first`` tick and ``length``. ``edge`` is a taper's, in ticks."""

    first: np.ndarray
    length: np.ndarray
    edge: float

    @staticmethod
    def between(first: np.ndarray, last: np.ndarray, band: Band) -> "Windows":
        """Make windows between ticks. Lengths are cut to a few values, since each costs a little in every solve."""
        length = (last - first + 1).clip(min=0)
        step = math.ceil(length.max() / 16) or 1
        length = length.max() - step * np.ceil((length.max() - length) / step).astype(int)
        return Windows(first, length.clip(min=0), 0.5 / band.peak / band.interval)

    def __getitem__(self, traces: np.ndarray) -> "Windows":
        return Windows(self.first[traces], self.length[traces], self.edge)

    @property
    def size(self) -> int:
        return int(self.length.max())

    @property
    def tapers(self) -> np.ndarray:
        """The windows' tapers, as ``(traces, size)``."""
        ticks = np.arange(self.size) + 0.5
        length = self.length[:, None]
        return (
            np.sin(np.pi / 2 * (np.minimum(ticks, length - ticks) / np.minimum(self.edge, length / 2)).clip(0, 1)) ** 2
        )

    @property
    def fill(self) -> float:
        """How many whole, untapered windows they are worth."""
        return float(np.square(self.tapers).sum() / self.size)

    def cut(self, traces: np.ndarray, origin: int) -> np.ndarray:
        """Cut and taper traces. ``origin`` is the tick of their first sample."""
        places = (self.first[:, None] - origin + np.arange(self.size)).clip(max=traces.shape[1] - 1)
        return self.tapers * np.take_along_axis(traces, places, 1)


def frequencies_in(band: Band, size: int) -> np.ndarray:
    frequencies = np.fft.rfftfreq(size, band.interval)[1:]
    return frequencies[(frequencies >= band.low) & (frequencies <= band.high)]


def fourier(frequencies: np.ndarray, band: Band, size: int) -> np.ndarray:
    """Return the ``(2 x frequencies, size)`` basis: cosines, then sines. At ``frequencies_in`` it is orthonormal."""
    phase = 2 * np.pi * band.interval * frequencies[:, None] * np.arange(size)
    return np.sqrt(2 / size) * np.vstack([np.cos(phase), np.sin(phase)])
