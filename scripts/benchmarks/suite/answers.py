"""A problem's known answer, with its own errors: from exact draws, from weighted draws, or from the stored table."""

import json
from collections.abc import Callable
from dataclasses import dataclass, fields
from pathlib import Path

import numpy as np

LEVELS = np.array([0.05, 0.95])
TABLE = Path(__file__).parent / "references" / "answers.json"


@dataclass(frozen=True)
class Answer:
    """What is known of ``n`` quantities. What is not known is NaN or None.

    Attributes:
        mean, mean_error, sd: ``(n,)``; the error is the standard error of this mean.
        quantiles: ``(2, n)``, at ``LEVELS``.
        quantile_errors: ``(2, n)`` standard errors of the probability that lies below each.
        weights, weight_errors: the probability of each mode, and its standard error.
        log_evidence: the log of the integral of ``exp(posterior.log_prob)``.
    """

    mean: np.ndarray
    mean_error: np.ndarray
    sd: np.ndarray
    quantiles: np.ndarray
    quantile_errors: np.ndarray
    weights: np.ndarray | None = None
    weight_errors: np.ndarray | None = None
    log_evidence: float | None = None
    log_evidence_error: float | None = None


def from_draws(
    values: np.ndarray,
    log_evidence: float,
    log_evidence_error: float = 0.0,
    mode_of: Callable[[np.ndarray], np.ndarray] | None = None,
    quantities: Callable[[np.ndarray], np.ndarray] = np.asarray,
) -> Answer:
    """Summarise ``(count, dim)`` independent draws of the parameters."""
    count = len(values)
    weights = np.bincount(mode_of(values)) / count if mode_of else None
    columns = np.ascontiguousarray(quantities(values).T)
    return Answer(
        columns.mean(1),
        columns.std(1) / np.sqrt(count),
        columns.std(1),
        np.quantile(columns, LEVELS, axis=1),
        fraction_error(LEVELS[:, None], np.full(len(columns), count)),
        weights,
        None if weights is None else fraction_error(weights, count),
        log_evidence,
        log_evidence_error,
    )


def from_weighted_draws(values: np.ndarray, log_weights: np.ndarray) -> Answer:
    """Summarise ``(draws, chains, n)`` values of independent chains, with their unnormalised importance weights.

    The errors are those of self-normalised importance sampling, with each chain's draws summed first.
    """
    scaled = np.exp(log_weights - log_weights.max())
    weights = scaled / scaled.sum()

    def error(deviations: np.ndarray) -> np.ndarray:
        return np.linalg.norm((weights[..., None] * deviations).sum(0), axis=0)

    flat, by_chain = values.reshape(-1, values.shape[2]), scaled.mean(0)
    mean = weights.ravel() @ flat
    quantiles = np.quantile(flat, LEVELS, axis=0, weights=weights.ravel(), method="inverted_cdf")
    return Answer(
        mean,
        error(values - mean),
        np.sqrt(weights.ravel() @ (flat - mean) ** 2),
        quantiles,
        np.array([error((values <= at) - level) for at, level in zip(quantiles, LEVELS, strict=True)]),
        log_evidence=float(log_weights.max() + np.log(by_chain.mean())),
        log_evidence_error=float(by_chain.std() / by_chain.mean() / np.sqrt(len(by_chain))),
    )


def fraction_error(fraction: np.ndarray, count: np.ndarray | int) -> np.ndarray:
    return np.sqrt(fraction * (1 - fraction) / count)


def stored(name: str) -> Answer:
    """Read an answer that ``scripts/suite --remake-references`` wrote."""
    row = json.loads(TABLE.read_text())[name]
    known = {field.name: row[field.name] for field in fields(Answer) if field.name in row}
    return Answer(**{key: np.array(value) if isinstance(value, list) else value for key, value in known.items()})
