"""How seldom a gradient can look at the wavefield, and the filter that lets it.

A gradient sums, over time, the forward field times the adjoint field. If neither has energy above the Nyquist
frequency of every few steps, the sum over those steps alone is as good. The forward field has the wavelet's
band. The adjoint's source is a residual, with noise at any frequency, so it is filtered to that band first.
That changes nothing else: what the filter removes, no model can make.
"""

import math

import numpy as np

from nnmcmc.seismic.solvers.compiled import aligned, kernel
from nnmcmc.seismic.solvers.simd import LANES, load, splat, store

SILENCE = 1e-3  # The band ends where the wavelet's amplitude spectrum stays under this fraction of its peak.
REACH = 8  # The filter's half length, in snapshots.
KAISER = 7.0  # Its window: a ripple under 0.1%.
_GROUP = 4 * LANES


def snapshot_interval(wavelet: np.ndarray) -> int:
    """Return the most time steps between two samples that still hold the wavelet's band."""
    length = 4 * len(wavelet)
    spectrum = np.abs(np.fft.rfft(wavelet, length))
    edge = (np.flatnonzero(spectrum >= SILENCE * spectrum.max())[-1] + 1) / length
    return max(1, math.floor(0.5 / edge))


def low_pass(interval: int) -> np.ndarray:
    """Return a windowed sinc, on time steps, that cuts at the snapshots' Nyquist frequency."""
    if interval == 1:
        return np.ones(1, np.float32)
    lags = np.arange(-REACH * interval, REACH * interval + 1)
    weights = np.sinc(lags / interval) * np.kaiser(len(lags), KAISER)
    return (weights / weights.sum()).astype(np.float32)


def adjoint_source(residual: np.ndarray, weights: np.ndarray, substeps: int) -> np.ndarray:
    """Filter ``(samples, traces)`` onto every step, from time zero until the filter has rung out.

    The result has more columns than there are traces.
    """
    samples, traces = residual.shape
    width = _GROUP * math.ceil(traces / _GROUP)
    padded = aligned(samples, width + LANES)  # This pitch spreads a group's samples over the sets of the cache.
    padded[:, :traces] = residual
    padded[:, traces:] = 0
    source = aligned((samples - 1) * substeps + len(weights) // 2 + 1, width)
    _filter(padded, weights, substeps, source)
    return source


@kernel
def _filter(residual: np.ndarray, weights: np.ndarray, substeps: int, source: np.ndarray) -> None:
    half = len(weights) // 2
    pitch, width = residual.shape[1], source.shape[1]
    for column in range(0, width, _GROUP):
        for step in range(len(source)):
            first = max(0, (step - half + substeps - 1) // substeps)
            last = min(len(residual) - 1, (step + half) // substeps)
            a = b = c = d = splat(np.float32(0))  # Four sums at once hide the time that each addition takes.
            for sample in range(first, last + 1):
                at = sample * pitch + column
                weight = splat(weights[np.uint64(half + step - sample * substeps)])
                a = a + weight * load(residual, at)
                b = b + weight * load(residual, at + LANES)
                c, d = c + weight * load(residual, at + 2 * LANES), d + weight * load(residual, at + 3 * LANES)
            for index, total in enumerate((a, b, c, d)):
                store(source, step * width + column + index * LANES, total)
