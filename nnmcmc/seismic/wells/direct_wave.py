"""Measuring the direct waves of one shot in a well.

Each is the shot's one wavelet, delayed, attenuated and scaled. The wavelet takes in the source and the free surface's
ghost, and each trace's own scale takes in spreading, density, transmission, the kind of sensor and its coupling. The
attenuation is that of a constant Q, with its dispersion, so a delay is the phase delay at the wavelet's central
frequency.
"""

from typing import NamedTuple

import numpy as np

from nnmcmc.seismic.processing import Band

# All are empirical. Times are in periods of the band's peak.
BEFORE, AFTER = 1.1, 0.8  # The window about the envelope's peak. It ends early, ahead of most reflections,
TAPER = 0.45  # and each of its ends is tapered over this.
SEARCH = 0.45  # A trace's delay is sought this far from its last value.
LAGS = 91
LOSSES = np.linspace(-0.9, 0.9, 13)  # The values of t* that are tried, against the wavelet's.
ITERATIONS = 6
UNLIKE = 0.5  # A trace is bad if the wavelet leaves this fraction of its energy,
WORSE = (0.1, 8.0)  # or over the first, and the second times what it leaves of its neighbours.
NEIGHBOURS = 9
INDEPENDENT = 4  # Values of the noise in a window.


class DirectWaves(NamedTuple):
    """A shot's direct waves, a row for each trace.

    Attributes:
        times: of the peak of the wavelet's envelope, in s, with the standard ``errors`` that the residual implies.
        unexplained: the fraction of the window's energy that the wavelet leaves.
        reversed: whether the trace fits far better upside down. It is then also ``bad``.
        loss: the growth of t* with the time, which is 1 / Q.
        observed, fitted: the windows at unit energy, at times ``lags`` after the arrival.
    """

    times: np.ndarray
    errors: np.ndarray
    unexplained: np.ndarray
    bad: np.ndarray
    reversed: np.ndarray
    frequency: float
    loss: float
    lags: np.ndarray
    observed: np.ndarray
    fitted: np.ndarray


def measure(traces: np.ndarray, start: float, band: Band, guess: np.ndarray) -> DirectWaves:
    """Measure traces in order of depth, on the band's clock from ``start``, given a ``guess`` of the times."""
    from scipy.ndimage import median_filter
    from scipy.signal import hilbert

    period = 1 / band.peak
    half = int(np.ceil(2.5 * period / band.interval))
    lags = band.interval * np.arange(-half, half)
    frequencies = np.fft.rfftfreq(len(lags), band.interval)
    rising = np.minimum(lags / period + BEFORE, AFTER - lags / period)
    window = np.sin(np.pi / 2 * (rising / TAPER).clip(0, 1)) ** 2
    shifts = period * np.linspace(-SEARCH, SEARCH, LAGS)
    delays = np.exp(2j * np.pi * np.outer(frequencies, shifts))
    times, losses, trust = guess.copy(), np.zeros(len(guess)), np.ones(len(guess))
    centre = band.peak
    for iteration in range(ITERATIONS):
        cut = _cut(traces, (times - start) / band.interval, half) * window
        cut /= np.linalg.norm(cut, axis=1, keepdims=True).clip(min=1e-300)
        spectra = np.fft.rfft(cut)
        filters = _attenuation(frequencies, losses, centre)
        wavelet = trust @ (spectra * filters.conj()) / (trust @ np.abs(filters) ** 2 + 0.01 * trust.sum())
        power = np.abs(wavelet) ** 2
        centre = float(power @ frequencies / power.sum())
        if iteration:
            trials = _shapes(wavelet * _attenuation(frequencies, period * LOSSES, centre), window)
            likeness = np.array([((spectra * trial.conj()) @ delays).real.max(1) for trial in trials])
            losses = _smooth(times, period * _peaks(likeness.T, LOSSES), trust)
        shapes = _shapes(wavelet * _attenuation(frequencies, losses, centre), window)
        correlations = 2 / len(lags) * ((spectra * shapes.conj()) @ delays).real
        best = correlations.max(1).clip(0, 1)
        trust = best**4 + 1e-12
        times = times + _peaks(correlations, shifts)
        if (
            iteration < ITERATIONS - 2
        ):  # The window is centred on the envelope's peak, and lost traces are fetched back.
            times += lags[np.abs(hilbert(np.fft.irfft(wavelet))).argmax()].clip(-period / 2, period / 2)
            usual = guess + median_filter(times - guess, NEIGHBOURS, mode="mirror")
            times = np.where(np.abs(times - usual) > period / 4, usual, times)
    unexplained = 1 - best**2
    upside_down = 1 - correlations.min(1) ** 2 < np.minimum(unexplained / 2, UNLIKE)
    usual = median_filter(unexplained, NEIGHBOURS, mode="mirror")
    bad = upside_down | (unexplained > np.minimum(UNLIKE, np.maximum(WORSE[0], WORSE[1] * usual)))
    level = np.maximum((unexplained + usual) / 2, np.median(unexplained)).clip(1e-6, 0.9)
    errors = np.sqrt(level / (1 - level) / INDEPENDENT) / (2 * np.pi * centre)
    loss = float(np.polyfit(times, losses, 1, w=trust)[0]) if np.ptp(times) else 0.0
    shown = window > 0
    fitted = best[:, None] * np.fft.irfft(shapes)
    return DirectWaves(
        times, errors, unexplained, bad, upside_down, centre, loss, lags[shown], cut[:, shown], fitted[:, shown]
    )


def _cut(traces: np.ndarray, centres: np.ndarray, half: int) -> np.ndarray:
    """Return ``2 * half`` samples about each of the fractional ``centres``, with zeros beyond a trace's ends."""
    whole = np.round(centres).astype(int)
    places = whole[:, None] + np.arange(-half, half)
    values = np.take_along_axis(traces, places.clip(0, traces.shape[1] - 1), 1) * (
        (places >= 0) & (places < traces.shape[1])
    )
    return np.fft.irfft(np.fft.rfft(values) * np.exp(2j * np.pi * np.outer(centres - whole, np.fft.rfftfreq(2 * half))))


def _attenuation(frequencies: np.ndarray, losses: np.ndarray, centre: float) -> np.ndarray:
    """Return the filter of each t*, which leaves the amplitude and the phase at the ``centre`` as they are."""
    dispersion = 2j * frequencies * np.log(frequencies.clip(min=1e-30) / centre)
    return np.exp(np.outer(losses, dispersion - np.pi * (frequencies.clip(max=2.5 * centre) - centre)))


def _shapes(spectra: np.ndarray, window: np.ndarray) -> np.ndarray:
    """Return the spectra of waves that are cut to the window's extent, at unit energy."""
    waves = np.fft.irfft(spectra) * (window > 0)
    return np.fft.rfft(waves / np.linalg.norm(waves, axis=1, keepdims=True).clip(min=1e-300))


def _peaks(values: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Return where each row peaks, by a parabola through its best three values at evenly spaced ``places``."""
    at = values.argmax(1).clip(1, len(places) - 2)
    before, here, after = (values[np.arange(len(values)), at + step] for step in (-1, 0, 1))
    fraction = (after - before) / (2 * (2 * here - before - after)).clip(min=1e-300)
    return places[at] + fraction.clip(-1, 1) * (places[1] - places[0])


def _smooth(times: np.ndarray, losses: np.ndarray, trust: np.ndarray) -> np.ndarray:
    """Fit t* by a parabola in the time, about a mean of zero. One trace's own is mostly the mark of its reflections."""
    basis = np.vander((times - times.mean()) / (np.ptp(times) or 1), 3)
    smooth = basis @ np.linalg.lstsq(basis * trust[:, None], losses * trust)[0]
    return smooth - np.average(smooth, weights=trust)
