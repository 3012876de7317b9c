"""Taking the hum of the mains out of traces."""

import numpy as np

MAINS = (50.0, 60.0)  # Hz.
# The rest are empirical.
HARMONICS = 8
DRIFT = 0.01  # The fraction by which the mains may be off.
PROMINENT = 10.0  # A line has this many times the power of the spectrum around it,
HUMMING = 0.2  # in this fraction of the traces.
FAINT = 1e-5  # That spectrum counts as at least this fraction of the trace's highest.
FEWEST_CYCLES = 12  # In a shorter record, a line cannot be told from a wave.
ITERATIONS = 6
TRACES = 200  # That the lines are sought in.


def find_hum(traces: np.ndarray, interval: float) -> list[float]:
    """Return the frequencies of the harmonics of the mains that stand out of the traces' spectra."""
    count = traces.shape[1]
    resolution = 1 / (count * interval)
    if FEWEST_CYCLES * resolution > min(MAINS):
        return []
    some = traces[:: -(-len(traces) // TRACES)].astype(float)
    power = np.abs(np.fft.rfft(some * np.hanning(count), 16 * count)) ** 2
    power /= power.max(1, keepdims=True).clip(min=1e-300)
    frequencies = np.fft.rfftfreq(16 * count, interval)
    lines = []
    for nominal in np.unique(np.outer(MAINS, np.arange(1, HARMONICS + 1))):
        near = np.flatnonzero(np.abs(frequencies - nominal) < DRIFT * nominal)
        if len(near) and nominal + 6 * resolution < frequencies[-1]:
            apart = (frequencies - nominal) / resolution
            sides = [np.median(power[:, (side * apart > 2) & (side * apart < 5)], axis=1) for side in (-1, 1)]
            ratios = np.quantile(power[:, near] / np.maximum(*sides).clip(min=FAINT)[:, None], 1 - HUMMING, axis=0)
            lines += [float(frequencies[near[ratios.argmax()]])] * bool(ratios.max() > PROMINENT)
    return lines


def without_hum(traces: np.ndarray, interval: float, lines: list[float]) -> np.ndarray:
    """Subtract sinusoids. They are fitted where a trace is otherwise quiet, so that its waves are left alone."""
    from scipy.ndimage import uniform_filter1d

    phases = 2 * np.pi * interval * np.outer(np.arange(traces.shape[1]), lines)
    waves = np.hstack([np.cos(phases), np.sin(phases), np.ones((len(phases), 1))])
    cleaned = traces.copy()
    for trace, clean in zip(traces.astype(float), cleaned, strict=True):
        for _ in range(ITERATIONS):
            loudness = uniform_filter1d(clean.astype(float) ** 2, round(2 / (min(lines) * interval))).clip(min=0)
            weighted = waves.T / (loudness + np.quantile(loudness, 0.25) + 1e-12 * loudness.max() + 1e-300)
            clean[:] = trace - waves @ np.linalg.lstsq(weighted @ waves, weighted @ trace)[0]
    return cleaned
