"""A linear mixed model: data that are a sum of Gaussian terms of unknown sizes, and of white noise.

The terms' effects are integrated out in closed form. That leaves a likelihood of the sizes alone, which any method can
sample, and effects that can be drawn exactly for each draw of the sizes.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy.linalg import cho_factor, cho_solve, eigh
from torch import Tensor

MAXIMUM_RANK = 160  # Directions of the data in which the terms are modelled. Empirical.
NEGLIGIBLE = 1e-3  # A direction is left out if the terms' variance in it is under this fraction of the noise's.


class MixedModel:
    """data = sum over k of sd[k] designs[k] z[k] + sd[-1] scales e, where every z and e is standard normal.

    The terms act in the leading directions of their covariance at ``typical`` standard deviations, and what they have
    in the others counts as noise. So the cost of the likelihood does not grow with the number of data.

    Args:
        data, scales: ``(n,)``.
        designs: an ``(n, effects)`` matrix for each term.
        typical: a standard deviation for each term, and then the noise's.
    """

    def __init__(
        self, data: np.ndarray, scales: np.ndarray, designs: Sequence[np.ndarray], typical: np.ndarray
    ) -> None:
        self.scales = scales
        self.data = data / scales
        weighted = [design / scales[:, None] for design in designs]
        sized = np.hstack([design * (sd / typical[-1]) for design, sd in zip(weighted, typical, strict=False)])
        self.basis = _leading_directions(sized)
        self.designs = [self.basis.T @ design for design in weighted]
        self.reduced = self.basis.T @ self.data
        self.covariances = np.array([*(design @ design.T for design in self.designs), np.eye(len(self.reduced))])
        self.remainder = float(np.square(self.data - self.basis @ self.reduced).sum())

    def misfit(self, sd: Tensor) -> Tensor:
        """Return -2 log L of ``(batch, terms + 1)`` standard deviations, up to a constant that depends on n alone."""
        covariances, reduced = (torch.as_tensor(part, device=sd.device) for part in (self.covariances, self.reduced))
        variances = sd.double().square()
        spare = len(self.data) - len(self.reduced)
        outside = spare * variances[:, -1].log() + self.remainder / variances[:, -1] + 2 * np.log(self.scales).sum()
        return _GaussianMisfit.apply(variances, covariances, reduced) + outside

    def mean(self, sd: np.ndarray) -> list[np.ndarray]:
        """Return the posterior mean of each term's effects, times its standard deviation."""
        weights = cho_solve(self._factor(sd), self.reduced)
        return [size**2 * (weights @ design) for size, design in zip(sd, self.designs, strict=False)]

    def draw(self, sd: np.ndarray, random: np.random.Generator) -> list[np.ndarray]:
        """Draw the same for each row of ``sd``, by correcting a draw from the prior (Matheron's rule)."""
        effects = self._from_prior(sd, random)
        residuals = self.reduced - sd[:, -1:] * random.normal(size=(len(sd), len(self.reduced)))
        residuals -= sum(values @ design.T for values, design in zip(effects, self.designs, strict=True))
        changes = np.flatnonzero(np.diff(sd, axis=0).any(1)) + 1  # A chain that stays put needs no new factor.
        for rows in np.split(np.arange(len(sd)), changes):
            residuals[rows] = cho_solve(self._factor(sd[rows[0]]), residuals[rows].T, check_finite=False).T
        return [
            values + sd[:, [k]] ** 2 * (residuals @ design)
            for k, (values, design) in enumerate(zip(effects, self.designs, strict=True))
        ]

    def simulate(self, sd: np.ndarray, count: int, random: np.random.Generator) -> np.ndarray:
        """Return ``(count, n)`` data from the model, each over its scale."""
        effects = self._from_prior(np.tile(sd, (count, 1)), random)
        reduced = sum(values @ design.T for values, design in zip(effects, self.designs, strict=True))
        return reduced @ self.basis.T + sd[-1] * random.normal(size=(count, len(self.data)))

    def precision(self, sd: np.ndarray) -> "Precision":
        """Return the inverse covariance of the data, each over its scale."""
        identity = np.eye(len(self.reduced))
        within = cho_solve(self._factor(sd), identity) - identity / sd[-1] ** 2
        return Precision(float(sd[-1]) ** -2, self.basis, self.basis @ within)

    def _from_prior(self, sd: np.ndarray, random: np.random.Generator) -> list[np.ndarray]:
        return [sd[:, [k]] * random.normal(size=(len(sd), one.shape[1])) for k, one in enumerate(self.designs)]

    def _factor(self, sd: np.ndarray) -> tuple[np.ndarray, bool]:
        return cho_factor(np.tensordot(sd**2, self.covariances, 1), lower=True, check_finite=False)


@dataclass(frozen=True)
class Precision:
    """The symmetric matrix ``white * I + left @ right.T``."""

    white: float
    left: np.ndarray
    right: np.ndarray

    def __matmul__(self, values: np.ndarray) -> np.ndarray:
        return self.white * values + self.left @ (self.right.T @ values)

    def diagonal(self) -> np.ndarray:
        return (self.white + (self.left * self.right).sum(1)).clip(min=1e-12 * self.white)

    def block(self, rows: np.ndarray) -> np.ndarray:
        return self.white * np.eye(len(rows)) + self.left[rows] @ self.right[rows].T


def _leading_directions(matrix: np.ndarray) -> np.ndarray:
    """Return the leading left singular vectors of a matrix, by the smaller of its two Gram matrices."""
    is_wide = matrix.shape[0] <= matrix.shape[1]
    values, vectors = eigh(matrix @ matrix.T if is_wide else matrix.T @ matrix, driver="evd")
    if is_wide and len(values) <= MAXIMUM_RANK:
        return vectors[:, ::-1].copy()
    kept = vectors[:, ::-1][:, : np.clip((values > NEGLIGIBLE).sum(), 1, MAXIMUM_RANK)]
    return kept.copy() if is_wide else np.linalg.qr(matrix @ kept)[0]


class _GaussianMisfit(torch.autograd.Function):
    """y' C^-1 y + log det C, for C = sum of variances[k] covariances[k]. It is NaN where C is singular."""

    @staticmethod
    def forward(ctx: Any, variances: Tensor, covariances: Tensor, data: Tensor) -> Tensor:
        factor, failed = torch.linalg.cholesky_ex(torch.tensordot(variances, covariances, 1))
        white = torch.linalg.solve_triangular(factor, data[:, None], upper=False)
        ctx.save_for_backward(factor, white, covariances, failed)
        misfit = white.square().sum((1, 2)) + 2 * factor.diagonal(dim1=1, dim2=2).log().sum(1)
        return misfit.masked_fill(failed > 0, torch.nan)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, None, None]:
        factor, white, covariances, failed = ctx.saved_tensors
        factor = factor.where(failed[:, None, None] == 0, covariances[-1])
        weights = torch.linalg.solve_triangular(factor.mT, white, upper=True)
        slope = torch.cholesky_inverse(factor) - weights * weights.mT
        return upstream[:, None] * (slope.flatten(1) @ covariances.flatten(1).T), None, None
