"""How far a run's draws are from the known answer, as the chance that a correct sampler would be so far off."""

from typing import NamedTuple

import numpy as np
from scipy import special, stats

from benchmarks.suite.answers import LEVELS, Answer
from nnmcmc.run import chain_statistics

FAMILY_LEVEL = 0.01  # The chance of calling any run wrong, if all are right.
# A Monte Carlo error is itself estimated. From n draws and a window of 2m + 1 lags it has about n / (2m + 1) degrees of
# freedom (Priestley, 1981), and Geyer's window spans some six autocorrelation times. So a score is taken as Student-t.
ESS_FOR_EACH_DEGREE = 6


class Score(NamedTuple):
    """The worst of a run's comparisons.

    Attributes:
        chance: that a correct sampler is as far off in any of them, by Bonferroni's bound.
        worst, z: which it is, and its signed normal score.
        modes_missed: how many modes have no draw at all.
    """

    chance: float
    worst: str
    z: float
    modes_missed: int


def is_wrong(score: Score, runs: int) -> bool:
    """Judge one of ``runs`` runs, which share ``FAMILY_LEVEL`` equally."""
    return score.modes_missed > 0 or score.chance < FAMILY_LEVEL / runs


def score(
    answer: Answer, values: np.ndarray, modes: np.ndarray | None = None, weights: np.ndarray | None = None
) -> Score:
    """Compare each mean, quantile and mode's weight with the answer.

    Args:
        values: ``(chains, draws, n)`` quantities.
        modes: ``(chains, draws)``, the mode of each draw.
        weights: ``(chains, draws)`` importance weights, if the draws are independent and weighted, not chains.
    """
    if not np.isfinite(values).all():
        return Score(0.0, "a draw that is not finite", 0.0, 0)
    draws = _Chains() if weights is None else _Weighted(weights / weights.sum())
    columns = np.ascontiguousarray(np.moveaxis(values, 2, 0), dtype=float)
    scores = {"mean": _of_means(answer, columns, draws)}
    for level, quantile, error in zip(LEVELS, answer.quantiles, answer.quantile_errors, strict=True):
        # A run that falls short of a tail has too few draws beyond the true quantile to tell how they cluster.
        below, below_own = (columns <= at[:, None, None] for at in (quantile, draws.quantile(columns, level)))
        size = np.minimum(draws.ess(below), draws.ess(below_own))
        scores[f"{level:.0%} quantile"] = -_of_fractions(draws.mean(below), size, level, error)
    missed = 0
    if modes is not None:
        inside = modes == np.arange(len(answer.weights))[:, None, None]
        fractions, sizes = draws.mean(inside), draws.ess(inside)
        missed = int((fractions == 0).sum())
        sizes = np.minimum(sizes, np.median(sizes))  # Likewise for a mode that it seldom visits.
        scores["weight of mode"] = _of_fractions(fractions, sizes, answer.weights, answer.weight_errors)
    known = {f"{kind} {i}": z for kind, row in scores.items() for i, z in enumerate(row.tolist()) if not np.isnan(z)}
    worst = max(known, key=lambda name: abs(known[name]))
    return Score(min(1.0, 2 * len(known) * float(special.ndtr(-abs(known[worst])))), worst, known[worst], missed)


class _Chains:
    """Statistics of each of ``(n, chains, draws)`` series. No ESS is taken to exceed the number of draws."""

    def mean(self, series: np.ndarray) -> np.ndarray:
        return series.mean((1, 2))

    def quantile(self, series: np.ndarray, level: float) -> np.ndarray:
        return np.quantile(series, level, axis=(1, 2))

    def ess(self, series: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return np.minimum(chain_statistics.ess(chain_statistics.halves(series.astype(float))), series[0].size)


class _Weighted(NamedTuple):
    """The same for weighted draws. An ESS is the lesser of Kish's and that of the series' own standard error."""

    weights: np.ndarray

    def mean(self, series: np.ndarray) -> np.ndarray:
        return (series * self.weights).sum((1, 2))

    def quantile(self, series: np.ndarray, level: float) -> np.ndarray:
        flat = series.reshape(len(series), -1)
        return np.quantile(flat, level, axis=1, weights=self.weights.ravel(), method="inverted_cdf")

    def ess(self, series: np.ndarray) -> np.ndarray:
        squares = (series - self.mean(series)[:, None, None]) ** 2
        with np.errstate(all="ignore"):
            return np.fmin(self.mean(squares) / self.mean(squares * self.weights), 1 / (self.weights**2).sum())


def _of_means(answer: Answer, columns: np.ndarray, draws: _Chains | _Weighted) -> np.ndarray:
    """Score means. A run that has not met a heavy tail underrates its spread, so the true one is used if larger."""
    mean, size = draws.mean(columns), draws.ess(columns)
    variance = np.fmax(draws.mean((columns - mean[:, None, None]) ** 2), answer.sd**2)
    return _allowing_for_estimated_error((mean - answer.mean) / np.sqrt(variance / size + answer.mean_error**2), size)


def _of_fractions(fraction: np.ndarray, size: np.ndarray, true: np.ndarray | float, error: np.ndarray) -> np.ndarray:
    """Score fractions by binomial tails, which hold at small counts. The answer's own error lowers the count."""
    trials = 1 / (1 / size + error**2 / (true * (1 - true)))
    count = fraction.clip(0, 1) * trials
    at_least = special.betainc(count, trials - count + 1, true)
    at_most = special.betainc(trials - count, count + 1, 1 - true)
    distance = -special.ndtri(np.minimum(at_least, at_most).clip(np.finfo(float).tiny, 0.5))
    return _allowing_for_estimated_error(np.sign(fraction - true) * distance, size)


def _allowing_for_estimated_error(z: np.ndarray, size: np.ndarray) -> np.ndarray:
    tail = stats.t.sf(np.abs(z), size / ESS_FOR_EACH_DEGREE)
    return -np.sign(z) * special.ndtri(tail.clip(min=np.finfo(float).tiny))
