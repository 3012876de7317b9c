"""Covariances in free coordinates, each as a factor F with covariance F F^T. Vectors are rows, in float64."""

from dataclasses import dataclass

import torch
from torch import Tensor

from nnmcmc.util.serialisation import storable

CHUNK = 256  # Directions at a time, to bound memory.


class Factor:
    """A square root F of a covariance, known by its products."""

    def colour(self, white: Tensor) -> Tensor:
        """Multiply each row by F, which turns standard normal draws into draws of this covariance."""
        raise NotImplementedError

    def pull(self, gradient: Tensor) -> Tensor:
        """Multiply each row by F^T, which takes a gradient to whitened coordinates."""
        raise NotImplementedError

    def whiten(self, offset: Tensor) -> Tensor:
        """Multiply each row by F^-1, which undoes ``colour``."""
        raise NotImplementedError

    def covariance_times(self, gradient: Tensor) -> Tensor:
        """Multiply each row by F F^T."""
        return self.colour(self.pull(gradient))

    def variances(self) -> Tensor:
        """Return the diagonal of F F^T."""
        raise NotImplementedError

    def log_determinant(self) -> Tensor:
        """Return log |det F|."""
        raise NotImplementedError


@storable("identity factor")
@dataclass(frozen=True)
class Identity(Factor):
    def colour(self, white: Tensor) -> Tensor:
        return white

    def pull(self, gradient: Tensor) -> Tensor:
        return gradient

    def whiten(self, offset: Tensor) -> Tensor:
        return offset


@storable("diagonal factor")
@dataclass(frozen=True)
class Diagonal(Factor):
    """Independent coordinates, with ``(dim,)`` standard deviations."""

    deviations: Tensor

    def colour(self, white: Tensor) -> Tensor:
        return white * self.deviations

    def pull(self, gradient: Tensor) -> Tensor:
        return gradient * self.deviations

    def whiten(self, offset: Tensor) -> Tensor:
        return offset / self.deviations

    def variances(self) -> Tensor:
        return self.deviations.square()

    def log_determinant(self) -> Tensor:
        return self.deviations.log().sum()


@storable("dense factor")
@dataclass(frozen=True)
class Dense(Factor):
    matrix: Tensor

    def colour(self, white: Tensor) -> Tensor:
        return white @ self.matrix.T

    def pull(self, gradient: Tensor) -> Tensor:
        return gradient @ self.matrix

    def whiten(self, offset: Tensor) -> Tensor:
        return torch.linalg.solve(self.matrix.T, offset, left=False)

    def variances(self) -> Tensor:
        return self.matrix.square().sum(1)

    def log_determinant(self) -> Tensor:
        return torch.linalg.slogdet(self.matrix)[1]


@storable("low-rank factor")
@dataclass(frozen=True)
class LowRank(Factor):
    """``base``, scaled by ``deviations`` along the orthonormal ``(rank, dim)`` ``directions`` of its white space."""

    base: Factor
    directions: Tensor
    deviations: Tensor

    def colour(self, white: Tensor) -> Tensor:
        return self.base.colour(stretch(white, self.directions, self.deviations))

    def pull(self, gradient: Tensor) -> Tensor:
        return stretch(self.base.pull(gradient), self.directions, self.deviations)

    def whiten(self, offset: Tensor) -> Tensor:
        return stretch(self.base.whiten(offset), self.directions, 1 / self.deviations)

    def covariance_times(self, gradient: Tensor) -> Tensor:
        return self.base.colour(stretch(self.base.pull(gradient), self.directions, self.deviations.square()))

    def variances(self) -> Tensor:
        parts = zip(self.directions.split(CHUNK), self.deviations.split(CHUNK), strict=True)
        changes = [(by.square() - 1) @ self.base.colour(directions).square() for directions, by in parts]
        return (self.base.variances() + sum(changes)).clamp(min=0)

    def log_determinant(self) -> Tensor:
        return self.base.log_determinant() + self.deviations.log().sum()


def stretch(rows: Tensor, directions: Tensor, by: Tensor) -> Tensor:
    """Multiply the rows' parts along orthonormal directions, and keep the rest."""
    return rows + (rows @ directions.mT * (by - 1)) @ directions


def typical_eigenvalue(draws: Tensor) -> float:
    """Estimate tr(C^2) / tr(C), the eigenvalues' mean weighted by themselves, from ``(n, dim)`` draws of N(0, C).

    A sample covariance's largest eigenvalue grows with dim / n. This does not.
    """
    products = draws @ draws.T
    count = len(draws)
    lengths = products.diagonal()
    pairs = (products - torch.diag(lengths)).square().sum() / (count * (count - 1))
    return float((pairs / lengths.mean()).nan_to_num(0))
