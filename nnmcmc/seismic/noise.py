"""What noise looks like: its spectrum, and how much of it neighbouring traces share."""

import math

import numpy as np

WATER_LEVEL = 1e-3  # No frequency counts as quieter than this fraction of the loudest, since a window leaks.
PERIODOGRAMS = 100  # With fewer traces than this, neighbouring frequencies are pooled.


def mean_power(coefficients: np.ndarray, fill: float) -> np.ndarray:
    """Average ``(traces, cosines and sines)`` to a power spectrum, for windows worth ``fill`` whole ones."""
    return np.square(coefficients).sum(0).reshape(2, -1).mean(0) / fill


def spectrum(coefficients: np.ndarray, fill: float) -> np.ndarray:
    """Return the variance of each coefficient: ``mean_power``, smoothed and kept above the water level."""
    from scipy.ndimage import uniform_filter1d

    power = mean_power(coefficients, fill)
    power = uniform_filter1d(power, 2 * math.ceil((PERIODOGRAMS / len(coefficients) - 1) / 2) + 1, mode="reflect")
    return np.tile(np.maximum(power, WATER_LEVEL * power.max()), 2)


def redundancy(residual: np.ndarray, gathers: np.ndarray, along: np.ndarray) -> float:
    """Count the neighbours in a gather that are worth one independent trace: 1 + 2 times their summed correlations.

    The sum stops at the first correlation that chance could give.
    """
    order = np.lexsort((along, gathers))
    residual, gathers = residual[order], gathers[order]
    energy = np.square(residual).sum()
    total = 1.0
    for lag in range(1, min(len(residual), 500)):
        products = (residual[lag:] * residual[:-lag]).sum(1)[gathers[lag:] == gathers[:-lag]]
        if products.sum() <= 3 * np.sqrt(np.square(products).sum()):
            break
        total += 2 * products.sum() / energy
    return float(total)


def band_limited(white: np.ndarray, interval: float, low: float, high: float) -> np.ndarray:
    """Return the middle third of white noise on the last axis, cut to a band and scaled to an RMS of 1."""
    count = white.shape[-1]
    frequencies = np.fft.rfftfreq(count, interval)
    passed = (frequencies >= low) & (frequencies <= high)
    noise = np.fft.irfft(np.fft.rfft(white) * passed, count)[..., count // 3 : 2 * (count // 3)]
    return noise / np.sqrt(np.mean(noise**2))
