"""Heavy tails, of importance weights and of the draws, measured by the Pareto shape k (Vehtari et al., 2024).

A tail of shape k has finite moments only of orders below 1 / k. But k ignores scale: values that are all within a per
cent of each other may have any k. So each check here also asks how much the tail weighs.
"""

import math
from typing import NamedTuple

import numpy as np

# These are from Vehtari et al. (2024).
IMPRACTICAL = 0.7  # Above this k, the error of a mean hardly falls with more draws.
PRIOR = (0.5, 10)  # The estimate of k is drawn toward this value, with the weight of so many draws.
# Zhang and Stephens (2009) average over a grid of rates: so many more than the root of the count, spread by this.
GRID = (30, 3)
# The rest are empirical.
MINIMUM_COUNT = 100  # Fewer values have no tail to fit.
HORIZON = 100  # A tail is extrapolated to what a run so many times longer would see.


def tail_length(count: int) -> int:
    """Return how many of the largest values make up the tail."""
    return int(min(count / 5, 3 * math.sqrt(count)))


def excesses(values: np.ndarray) -> np.ndarray:
    """Return by how much each value of the upper tail exceeds the largest one outside it, in rising order."""
    length = tail_length(len(values))
    top = np.sort(np.partition(values, -length - 1)[-length - 1 :])
    return top[1:] - top[0]


def fit_pareto(excess: np.ndarray) -> tuple[float, float]:
    """Fit k and the scale to rising excesses, as Zhang and Stephens (2009) do. They are NaN if nearly all are ties."""
    excess = excess[excess > 0]
    count = len(excess)
    if count < tail_length(MINIMUM_COUNT) / 2:
        return math.nan, math.nan
    largest = excess[-1]
    excess = excess / largest
    points = GRID[0] + math.isqrt(count)
    quartile = max(excess[int(count / 4 + 0.5) - 1], np.finfo(float).tiny ** 0.5)
    rates = 1 + (1 - np.sqrt(points / (np.arange(points) + 0.5))) / (GRID[1] * quartile)
    rates = rates[rates != 0]
    shapes = np.log1p(-rates[:, None] * excess).mean(1)
    log_likelihood = count * (np.log(-rates / shapes) - shapes - 1)
    rate = np.average(rates, weights=np.exp(log_likelihood - log_likelihood.max()))
    shape = float(np.log1p(-rate * excess).mean())
    return (count * shape + PRIOR[0] * PRIOR[1]) / (count + PRIOR[1]), float(-shape / rate * largest)


def heavier_tail(draws: np.ndarray) -> float:
    """Return the larger Pareto k of the two tails of one parameter's draws."""
    values = draws.astype(float).ravel()
    return float(np.fmax(fit_pareto(excesses(values))[0], fit_pareto(excesses(-values))[0]))


def kurtosis(draws: np.ndarray) -> np.ndarray:
    """Return each parameter's kurtosis, which sets the error of its variance, from ``(chains, draws, dim)``."""
    offsets = draws - draws.mean((0, 1))
    with np.errstate(invalid="ignore"):  # A constant has none.
        squares = np.square(offsets / np.abs(offsets).max((0, 1)))
    return np.square(squares).mean((0, 1)) / squares.mean((0, 1)) ** 2


class WeightTail(NamedTuple):
    """The upper tail of ``size`` importance weights.

    Attributes:
        shape: its Pareto k; NaN if the largest weights are equal.
        unseen_mass: the fraction of the posterior that it puts where proposals are too rare to have come yet.
    """

    size: int
    shape: float
    unseen_mass: float


def weight_tail(log_weights: np.ndarray, thin: int = 1) -> WeightTail | None:
    """Measure the tail of the log weights that are not NaN, kept from every ``thin``-th step. None if they are too few.

    In a Pareto tail, a proposal that is t times rarer than the rarest so far has t^k times its excess weight. The mass
    beyond that one is therefore its share of all weight, times the integral of t^(k - 2) from 1. Weights have a finite
    mean, so a k above 1 cannot last, and is taken as 1.
    """
    log_weights = log_weights[log_weights < math.inf]
    if len(log_weights) < MINIMUM_COUNT or log_weights.max() == -math.inf:
        return None
    weights = np.exp(log_weights.astype(float) - log_weights.max())
    excess = excesses(weights)
    shape, scale = fit_pareto(excess)
    power = 1.0 if math.isnan(shape) else min(max(shape, 0.0), 1.0)
    # A run that has missed the largest weights by luck looks better than it is, so the fit has a say too.
    largest = np.fmax(excess[-1], scale * _integral(min(shape, 1.0), len(excess)))
    unseen = float(largest / weights.sum()) * _integral(power - 1, HORIZON) * thin ** (power - 1)
    return WeightTail(len(weights), shape, unseen / (1 + unseen))


def _integral(power: float, end: float) -> float:
    """Integrate t^(power - 1) from 1 to ``end``."""
    return math.expm1(power * math.log(end)) / power if power else math.log(end)
