"""Estimating a covariance from draws and their gradients, as nutpie does (Seyboldt, Carlson and Carpenter).

The estimate is the Gaussian with the least Fisher divergence from the posterior. Its covariance C solves
C cov(gradients) C = cov(draws). On a Gaussian posterior that has no sampling error, so short windows are enough.
"""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from nnmcmc.approx.gaussian import Gaussian
from nnmcmc.samplers.adaptation.covariance import MINIMUM_STEPS, CovarianceWindows
from nnmcmc.util.factors import Dense, Diagonal, Factor, LowRank, stretch
from nnmcmc.util.serialisation import storable

# All are empirical.
WINDOW_ENDS = (0.05, 0.1, 0.15, 0.2, 0.3, 0.45, 0.8)  # As fractions of warm-up. The rest tunes the step size alone.
SCALE_WEIGHT = 1.0  # The last estimate counts as this many draws for each scale,
SHAPE_WEIGHT = 1.0  # and as this many for each parameter for the correlations.
# No variance is put above this many times the draws'. Gradients do not feel a wall, and would widen it without end.
WIDEST = 2.0


@storable("fisher estimator")
@dataclass(frozen=True)
class Fisher:
    """Corrects a diagonal, dense or low-rank covariance, in its own whitened coordinates, from one window's states.

    Attributes:
        rank: the most directions that a low-rank covariance keeps.
    """

    rank: int

    def windows(self, guess: Gaussian, steps: int) -> CovarianceWindows | None:
        """Plan the windows of a warm-up of so many steps; None if it is too short for one."""
        ends = [0]
        for fraction in WINDOW_ENDS:
            if (end := int(fraction * steps)) >= ends[-1] + MINIMUM_STEPS:
                ends.append(end)
        return CovarianceWindows(guess, self, tuple(ends[1:]), cumulative=False) if ends[1:] else None

    def observe(self, state: Any) -> Tensor:
        return torch.stack([state.point.position, state.gradient], dim=1)

    def estimate(self, before: Gaussian, observed: Tensor) -> Gaussian:
        positions, gradients = observed.flatten(0, 1).unbind(1)
        centre = positions.mean(0)
        try:
            factor = self._corrected(
                before.factor, before.factor.whiten(positions - centre), gradients - gradients.mean(0)
            )
        except torch.linalg.LinAlgError:  # The window is too ill-conditioned for float64.
            return before
        return Gaussian(centre, factor)

    def _corrected(self, factor: Factor, draws: Tensor, gradients: Tensor) -> Factor:
        if isinstance(factor, LowRank):
            factor, draws, gradients = _rescaled(factor, draws, gradients)
            return _merged(factor, *_principal_axes(draws, gradients), self.rank)
        scales = _scales(draws, gradients)
        if isinstance(factor, Dense):
            return Dense(stretch(factor.matrix * scales, *_principal_axes(draws / scales, gradients * scales)))
        return Diagonal(factor.colour(scales))


def _scales(draws: Tensor, gradients: Tensor) -> Tensor:
    """Return the best standard deviation of each coordinate, from centred ``(n, dim)`` draws and gradients."""
    spread, gradient_spread = (
        (rows.square().sum(0) + SCALE_WEIGHT) / (len(rows) + SCALE_WEIGHT) for rows in (draws, gradients)
    )
    return (spread / gradient_spread).sqrt().minimum(WIDEST * spread).sqrt()


def _principal_axes(draws: Tensor, gradients: Tensor) -> tuple[Tensor, Tensor]:
    """Return the best covariance as orthonormal directions and standard deviations. It is 1 outside the rows' span."""
    weight = SHAPE_WEIGHT * draws.shape[1]
    basis = _basis(draws, gradients)
    prior = weight**0.5 * torch.eye(len(basis), dtype=basis.dtype, device=basis.device)
    # With R^T R and S^T S the two covariances, and S R^T = U D V^T, the solution is R^T V D^-1 V^T R. No covariance
    # is formed, since that would square a condition number which may be large.
    spread, gradient_spread = (
        torch.linalg.qr(torch.cat([rows @ basis.T, prior]), mode="r")[1] / (len(rows) + weight) ** 0.5
        for rows in (draws, gradients)
    )
    _, singular, right = torch.linalg.svd(gradient_spread @ spread.T)
    _, widths, axes = torch.linalg.svd(singular.rsqrt()[:, None] * right @ spread)
    return axes @ basis, widths.minimum(WIDEST**0.5 * (axes @ spread.T).norm(dim=1))


def _rescaled(factor: LowRank, draws: Tensor, gradients: Tensor) -> tuple[LowRank, Tensor, Tensor]:
    """Rescale a diagonal base, if that lowers the divergence. Return the factor, and the rows whitened by it.

    The directions suit the base that they were found in. So the new base is tried both with them and without.
    """
    base, directions, widths = factor.base, factor.directions, factor.deviations
    candidates = [(factor, draws, gradients)]
    if isinstance(base, Diagonal):
        rows = stretch(draws, directions, widths), stretch(gradients, directions, 1 / widths)
        for scales, by in ((_scales(draws, gradients), widths), (_scales(*rows), torch.ones_like(widths))):
            whitened = stretch(rows[0] / scales, directions, 1 / by), stretch(rows[1] * scales, directions, by)
            candidates.append((LowRank(Diagonal(base.deviations * scales), directions, by), *whitened))
    return min(candidates, key=lambda candidate: float((candidate[1] + candidate[2]).norm()))


def _merged(factor: LowRank, directions: Tensor, widths: Tensor, rank: int) -> LowRank:
    """Stretch a factor's whitened coordinates, and keep the ``rank`` directions that differ most from its base."""
    basis = _basis(factor.directions, directions)
    root = stretch(stretch(basis, directions, widths), factor.directions, factor.deviations) @ basis.T
    _, merged, axes = torch.linalg.svd(root)
    kept = merged.log().abs().argsort(descending=True)[:rank]
    return LowRank(factor.base, axes[kept] @ basis, merged[kept])


def _basis(*rows: Tensor) -> Tensor:
    """Return orthonormal rows that span all of the given ones."""
    return torch.linalg.qr(torch.cat(rows).T)[0].T
