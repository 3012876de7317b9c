"""Finding wrong picks.

A candidate is a pattern in the data, and its score is its least-squares size over that size's standard error. The best
is taken out, and the rest are scored again. Sharp interfaces are candidates too, so that a bend in the times is not
taken for a wrong pick.
"""

import numpy as np

from nnmcmc.problem.likelihoods.mixed import Precision

SCORE = 3.7  # One candidate in 5,000 has such a score by chance.
MOST_OUTLIERS = 1 / 3  # Of the picks.
MOST_INTERFACES = 40


def find_outliers(precision: Precision, data: np.ndarray, bends: np.ndarray) -> list[int]:
    """Return the rows of the outliers in ``data``. A column of ``bends`` has the times that an interface adds."""
    count = len(data)
    weighted_bends = precision @ bends
    weighted = precision @ data
    # The picks come first among the candidates. Their sizes have a flat prior, and the interfaces' a standard one.
    evidence = np.r_[weighted, bends.T @ weighted]
    information = np.r_[precision.diagonal(), (bends * weighted_bends).sum(0).clip(min=0)]
    prior = np.r_[1e-4 * information[:count], np.ones(bends.shape[1])]
    free = np.ones(len(evidence), bool)
    removed = np.zeros((0, len(evidence)))
    outliers: list[int] = []
    while True:
        free[:count] &= len(outliers) + 1 <= MOST_OUTLIERS * count
        free[count:] &= len(removed) - len(outliers) < MOST_INTERFACES
        scores = np.where(free, np.abs(evidence) / np.sqrt(information + prior), 0)
        if not scores[best := int(scores.argmax())] >= SCORE:
            return outliers
        if best < count:
            outliers.append(best)
            column = precision @ (np.arange(count) == best).astype(float)
        else:
            column = weighted_bends[:, best - count]
        size = np.sqrt(information[best] + prior[best])
        update = (np.r_[column, bends.T @ column] - removed[:, best] @ removed) / size
        evidence = evidence - update * evidence[best] / size
        information = (information - update**2).clip(min=0)
        removed = np.vstack([removed, update])
        free[best] = False
