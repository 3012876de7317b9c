"""A local optimum of the posterior, with the Gaussian that approximates it."""

from dataclasses import dataclass

import torch
from torch import Tensor

from nnmcmc.util.serialisation import storable


@storable("stencil")
@dataclass(frozen=True)
class Stencil:
    """The fine model at a point and one small step along each coordinate: its value and slope there.

    Attributes:
        parameters: ``(k + 1, dim)`` in the user's units, the base point first.
        residuals: ``(k + 1, m)`` flattened residuals.
    """

    parameters: Tensor
    residuals: Tensor


@storable("mode")
@dataclass(frozen=True)
class Mode:
    """In free coordinates. ``factor @ factor.T`` is the covariance."""

    position: Tensor
    factor: Tensor
    misfit: float
    log_density: float
    stencil: Stencil | None = None

    @property
    def log_mass(self) -> float:
        """The Gaussian's integral, up to a constant: a low, wide mode can outweigh a high, narrow one."""
        return self.log_density + float(torch.linalg.slogdet(self.factor)[1])

    def holds(self, position: Tensor) -> bool:
        """Whether a point lies in this mode's bulk."""
        offset = torch.linalg.solve(self.factor, position - self.position)
        return float(offset.square().sum()) < len(position) + 1


def inverse_root(precision: Tensor, floor: float) -> Tensor:
    """F with F F^T = precision^-1, after raising the eigenvalues to at least ``floor``."""
    values, vectors = torch.linalg.eigh(precision)
    return vectors * values.clamp(min=floor).rsqrt()
