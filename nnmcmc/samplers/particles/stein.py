"""The Stein direction (Liu and Wang, 2016) for a kernel Q^-1 exp(-|m - m'|_Q^2 / 2h), and the choice of Q.

With Q^-1 = F F^T, that is the scalar kernel in F's whitened coordinates (Wang, Tang, Bajaj and Liu, 2019).
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from nnmcmc.approx.hessians.spectrum import laplace_at
from nnmcmc.problem.target import Point, Target
from nnmcmc.samplers.initialisation.preconditioning import DENSE, RANK
from nnmcmc.samplers.particles.solves import probing
from nnmcmc.util.factors import Diagonal, Factor, Identity
from nnmcmc.util.serialisation import storable

VARIANCE, RBF, HESSIAN = KERNELS = "variance", "rbf", "hessian"
ROUNDING = 1e-12  # Of float64 sums: smaller fractions of the largest distance, or of a position, count as zero.
TINY = 1e-30  # Stands in for a spread of zero.
HESSIAN_ATTEMPTS = 3  # Particles at which a Hessian is tried, the likeliest first. Empirical.


class SteinDirection(NamedTuple):
    """``direction`` is the number of particles times phi, ``(n, dim)``. ``weights`` is the ``(n, n)`` scalar kernel."""

    direction: Tensor
    weights: Tensor
    bandwidth: float


def stein_direction(white: Tensor, gradient: Tensor, narrow: bool, bandwidth: float | None = None) -> SteinDirection:
    """Compute the Stein direction from the particles' whitened positions and gradients.

    By default 2h is the median squared distance. If ``narrow``, it is divided by log(n + 1), so that all of a
    particle's neighbours together weigh about as much as it does itself.
    """
    centred = white - white.mean(0)
    products = centred @ centred.T
    lengths = products.diagonal()
    squares = (lengths[:, None] + lengths - 2 * products).clamp_(min=0)
    if bandwidth is None:
        apart = squares[squares > ROUNDING * squares.max()]
        bandwidth = float(apart.median()) / 2 / (math.log(len(white) + 1) if narrow else 1) if len(apart) else 1.0
    weights = squares.div_(-2 * bandwidth).exp_()
    direction = weights @ torch.add(gradient, centred, alpha=-1 / bandwidth)
    direction.addcmul_(centred, weights.sum(1, keepdim=True), value=1 / bandwidth)
    return SteinDirection(direction, weights, bandwidth)


@storable("stein metric")
@dataclass(frozen=True)
class Metric:
    """How the kernel's Q^-1 is chosen: ``kind`` is one of ``KERNELS``, and ``rank`` that of a Hessian."""

    kind: str
    rank: int | None

    def fit(self, point: Point, target: Target, before: Factor, generator: Generator) -> Factor:
        """Return the factor of Q^-1 for the particles; ``before`` itself if there is no new one."""
        if self.kind != HESSIAN:
            return Diagonal(spreads(point.position)) if self.kind == VARIANCE else before
        rank = min(self.rank or (RANK if target.dim > DENSE else DENSE), target.dim)
        prior = target.prior.gaussian(generator)[1]
        for best in point.position[point.log_density.argsort(descending=True)[:HESSIAN_ATTEMPTS]]:
            with probing():
                return laplace_at(target, best, prior, rank, generator)._factor
        return prior if isinstance(before, Identity) else before


def spreads(position: Tensor) -> Tensor:
    """Return each coordinate's standard deviation over the particles. It is never zero, even where they agree."""
    return position.std(0).maximum(ROUNDING * position[0].abs()).clamp(min=TINY)
