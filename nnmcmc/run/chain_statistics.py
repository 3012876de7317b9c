"""The effective sample sizes and R-hat of Vehtari et al. (2021), for many parameters at once.

Arrays are ``(parameters, chains, draws)``, finite and in float64. The tests hold the results equal to ArviZ's. That is
not called, because a run checks itself often, and ArviZ takes one parameter at a time and seconds to import.
"""

import math

import numpy as np

TAILS = (0.05, 0.95)  # The quantiles whose lesser ESS is the tail ESS.
BLOM = 3 / 8  # The offset that turns ranks into normal scores (Blom, 1958).


def halves(draws: np.ndarray) -> np.ndarray:
    """Split each chain in two, so that a drift shows as a disagreement. An odd middle draw is dropped."""
    half = draws.shape[2] // 2
    return np.concatenate([draws[..., :half], draws[..., -half:]], axis=1)


def normal_scores(draws: np.ndarray) -> np.ndarray:
    """Replace each draw by the standard normal quantile of its rank among all chains. Ties share their mean rank."""
    from scipy.special import ndtri

    flat = draws.reshape(len(draws), -1)
    size, order = flat.shape[1], flat.argsort(1)
    places = np.arange(size)
    rises = np.diff(np.take_along_axis(flat, order, 1)) > 0
    first = np.maximum.accumulate(np.where(np.insert(rises, 0, True, 1), places, 0), 1)
    last = np.minimum.accumulate(np.where(np.insert(rises, size - 1, True, 1), places, size)[:, ::-1], 1)[:, ::-1]
    table = ndtri((np.arange(2 * size - 1) / 2 + 1 - BLOM) / (size + 1 - 2 * BLOM))
    scores = np.empty_like(flat)
    np.put_along_axis(scores, order, table[first + last], 1)
    return scores.reshape(draws.shape)


def folded(draws: np.ndarray) -> np.ndarray:
    """Return each draw's distance from the median, whose mean differs between chains that differ in spread."""
    return np.abs(draws - np.median(draws, axis=(1, 2), keepdims=True))


def rhat(draws: np.ndarray) -> np.ndarray:
    """Compute Gelman and Rubin's R-hat of the chains as they are given."""
    length = draws.shape[2]
    return np.sqrt(draws.mean(2).var(1, ddof=1) / draws.var(2, ddof=1).mean(1) + (length - 1) / length)


def ess(draws: np.ndarray) -> np.ndarray:
    """Compute the ESS of the mean of two or more chains, by Geyer's initial monotone sequence."""
    from scipy import fft

    _, chains, length = draws.shape
    means = draws.mean(2)
    padded = fft.next_fast_len(2 * length, real=True)
    spectrum = fft.rfft(draws - means[..., None], padded)
    covariance = fft.irfft((spectrum.real**2 + spectrum.imag**2).mean(1), padded)[:, :length] / length
    variance = covariance[:, :1] + means.var(1, ddof=1, keepdims=True)
    correlation = 1 - (covariance[:, :1] * length / (length - 1) - covariance) / variance
    correlation[:, 0] = 1

    # Sums of neighbouring lags are positive and decreasing but for noise. They count up to the first that is not.
    lags = 2 * max(1, (length - 1) // 2)
    even = correlation[:, 0:lags:2]
    pairs = even + correlation[:, 1:lags:2]
    counted = np.logical_and.accumulate(pairs[:, :-1] > 0, 1)
    end = np.arange(len(draws)), counted.sum(1)
    time = 2 * np.minimum.accumulate(pairs[:, :-1], 1).sum(1, where=counted) - 1
    time += np.where(pairs[end] >= 0, even[end], even[end].clip(min=0))
    size = chains * length
    return np.where(variance[:, 0] > 0, size / np.maximum(time, 1 / math.log10(size)), size)


def tail_ess(draws: np.ndarray) -> np.ndarray:
    """Compute the lesser ESS of the two quantiles that bound a 90% interval."""
    sizes = []
    for quantile in np.quantile(draws, TAILS, axis=(1, 2), method="lower", keepdims=True):
        # If a chain stood at the largest value for 5% of the draws, none is above. ArviZ counts all as effective.
        is_top = quantile == draws.max((1, 2), keepdims=True)
        sizes.append(ess(halves(np.where(is_top, draws < quantile, draws <= quantile)).astype(float)))
    return np.minimum(*sizes)


def maximum_ess(draws: np.ndarray) -> np.ndarray:
    """Bound the ESS by how often the parameter moved.

    The estimate counts every draw as effective if a parameter is constant, or constant but for a rare jump. It bounds
    the ESS of n draws by n log10(n). This is the same bound, with a repeated draw counted once.
    """
    count = 1 + np.count_nonzero(np.diff(draws.reshape(len(draws), -1)), axis=1)
    return count * np.log10(count).clip(min=1)


def shortest_interval(draws: np.ndarray, probability: float) -> np.ndarray:
    """Return the shortest interval that holds a fraction of each parameter's draws, as ``(parameters, 2)``."""
    ordered = np.sort(draws.reshape(len(draws), -1))
    span = math.floor(probability * ordered.shape[1])
    low = (ordered[:, span:] - ordered[:, : ordered.shape[1] - span]).argmin(1)
    return np.take_along_axis(ordered, low[:, None] + [0, span], 1)
