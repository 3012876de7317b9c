"""The errors of check-shot times: those of the picks, and those of calling a layer uniform.

Rock varies within a layer. The time through it then strays from a straight line, and comes back to it at the
layer's base, since the layer's velocity is its thickness over that time. For white variations the stray is a
Brownian bridge. Left out, it would tilt the fit away from the interval velocity, and make the intervals too narrow.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

MODES = 24  # Sine terms of a layer's bridge. The rest is under 3% of its variance, and counts as pick error.
EVIDENCE = 1.35  # The gain in log-likelihood for which roughness is taken in: a one-sided test at 5%.


@dataclass(frozen=True)
class PickErrors:
    """Errors that, over ``scales``, have variance 1, but ``1 + excess`` along the orthonormal ``directions``."""

    scales: np.ndarray
    directions: np.ndarray
    excess: np.ndarray

    @property
    def shrink(self) -> np.ndarray:
        return (1 + self.excess) ** -0.5 - 1

    def whiten(self, values: np.ndarray) -> np.ndarray:
        """Whiten values on the last axis."""
        values = values / self.scales
        return values + (values @ self.directions * self.shrink) @ self.directions.T

    def smooth_part(self, residual: np.ndarray) -> np.ndarray:
        """Return the part of a residual that is expected to come from the layers' roughness."""
        along = (residual / self.scales) @ self.directions
        return self.scales * (self.directions @ (along * self.excess / (1 + self.excess)))


def independent(scales: np.ndarray) -> PickErrors:
    return PickErrors(scales, np.zeros((len(scales), 0)), np.zeros(0))


def with_roughness(
    scales: np.ndarray, known: bool, depths: np.ndarray, edges: np.ndarray, lengths: np.ndarray, times: np.ndarray
) -> PickErrors:
    """Add the layers' roughness to the errors, as bridges of the size of maximum restricted likelihood.

    ``lengths`` are the rays' ``(picks, layers)``. Unless the ``scales`` are ``known``, only their ratios count.
    """
    basis = _bridges(depths, edges) / scales[:, None]
    if not basis.any():
        return independent(scales)
    directions, sizes, _ = np.linalg.svd(basis, full_matrices=False)
    lengths = lengths @ np.linalg.svd(lengths, full_matrices=False)[2][: np.linalg.matrix_rank(lengths)].T
    spare = len(times) - lengths.shape[1]

    def log_likelihood(errors: PickErrors) -> float:
        design = errors.whiten(lengths.T).T
        data = errors.whiten(times)
        orthogonal, triangle = np.linalg.qr(design)
        misfit = np.square(data - orthogonal @ (orthogonal.T @ data)).sum() + 1e-12 * data @ data
        volume = np.log1p(errors.excess).sum() + 2 * np.log(np.abs(triangle.diagonal())).sum()
        return -0.5 * (volume + (misfit if known else spare * np.log(misfit)))

    trials = [PickErrors(scales, directions, ratio * (sizes / sizes[0]) ** 2) for ratio in np.logspace(-1, 7, 49)]
    best, plain = max(trials, key=log_likelihood), independent(scales)
    return best if log_likelihood(best) > log_likelihood(plain) + EVIDENCE else plain


def _bridges(depths: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Return the Karhunen-Loeve terms of a bridge in each layer, as ``(picks, terms)``."""
    terms = [np.zeros((len(depths), 0))]
    for top, bottom in pairwise(edges):
        inside = (depths > top) & (depths < bottom)
        waves = np.pi * np.arange(1, 1 + min(MODES, 2 * inside.sum()))
        fractions = (depths[:, None] - top) / (bottom - top)
        terms.append(inside[:, None] * np.sqrt(2 * (bottom - top)) * np.sin(waves * fractions) / waves)
    return np.hstack(terms)
