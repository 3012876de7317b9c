"""Gaussians in free coordinates: any guess at a posterior's place and shape, and the one fitted at a mode."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Generator, Tensor

from nnmcmc.util.factors import Dense, Factor
from nnmcmc.util.randomness import normal
from nnmcmc.util.serialisation import storable

TANGENT_STEP = 1e-3  # In standard deviations, over which a change of coordinates is linear. Empirical.


@storable("gaussian")
@dataclass(frozen=True)
class Gaussian:
    """A Gaussian with a ``(dim,)`` centre and the covariance F F^T of its ``factor``."""

    centre: Tensor
    factor: Factor

    def draw(self, count: int, generator: Generator) -> Tensor:
        """Draw ``(count, dim)`` positions."""
        return self.centre + self.factor.colour(normal(generator, count, len(self.centre)))

    def whiten(self, position: Tensor) -> Tensor:
        """Map ``(n, dim)`` positions to coordinates in which this Gaussian is standard."""
        return self.factor.whiten(position - self.centre)


@storable("stencil")
@dataclass(frozen=True)
class Stencil:
    """The fine model at a point and one small step along each coordinate, which give its Jacobian there.

    Attributes:
        parameters: ``(k + 1, dim)`` in the user's units, the base point first.
        residuals: ``(k + 1, m)`` flattened residuals.
    """

    parameters: Tensor
    residuals: Tensor


@storable("mode")
@dataclass(frozen=True)
class Mode(Gaussian):
    """The Gaussian that approximates the posterior at a local optimum, with the fit and the log density there."""

    factor: Dense
    misfit: float
    log_density: float
    stencil: Stencil | None = None

    @property
    def log_mass(self) -> float:
        """The log of the Gaussian's integral, up to a constant. A low, wide mode can outweigh a high, narrow one."""
        return self.log_density + float(self.factor.log_determinant())

    def contains(self, position: Tensor) -> bool:
        """Say whether a ``(dim,)`` position lies in this mode's bulk."""
        return float(self.whiten(position[None]).square().sum()) < len(position) + 1

    def linearised(self, transform: Callable[[Tensor], Tensor]) -> tuple[Tensor, Tensor]:
        """Return the ``(1, dim)`` centre in other coordinates, and the factor's columns there, as rows."""
        centre = transform(self.centre[None])
        return centre, (transform(self.centre + TANGENT_STEP * self.factor.matrix.T) - centre) / TANGENT_STEP


def inverse_root(precision: Tensor, floor: float) -> Tensor:
    """Return F with F F^T = precision^-1, after raising the eigenvalues to at least ``floor``."""
    values, vectors = torch.linalg.eigh(precision)
    return vectors * values.clamp(min=floor).rsqrt()
