"""A multivariate Student-t that draws from a given generator."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Generator, Tensor

from nnmcmc.util.randomness import normal, quick_normal
from nnmcmc.util.serialisation import storable

FREEDOM = 5  # Tails heavier than exponential, which is as heavy as a posterior's usually get. Empirical.


def stretches(count: int, generator: Generator) -> Tensor:
    """Draw ``(count, 1)`` factors that turn standard normal vectors into Student-t ones."""
    return normal(generator, count, FREEDOM).square().mean(1, keepdim=True).rsqrt()


def log_kernel(white: Tensor) -> Tensor:
    """Return the log density at ``(n, dim)`` whitened offsets, up to a constant."""
    return -(FREEDOM + white.shape[1]) / 2 * (white.square().sum(1) / FREEDOM).log1p()


@storable("student-t")
@dataclass(frozen=True)
class StudentT:
    """A Student-t whose scale matrix is ``factor @ factor.T``. Its covariance is 5/3 of that."""

    centre: Tensor
    factor: Tensor

    def draw(self, count: int, generator: Generator) -> Tensor:
        return self.centre + stretches(count, generator) * normal(generator, count, len(self.centre)) @ self.factor.T

    def near(self, position: Tensor, count: int, size: Tensor, generator: Generator) -> Tensor:
        """Draw ``(n, count, dim)`` Crank-Nicolson steps of ``(n, 1, 1)`` sizes up to 1, reversible for this density.

        It is a mixture of Gaussians over their scale, so each step first draws that scale given the position.
        """
        rows, dim = position.shape
        offset = (position - self.centre)[:, None]
        noise = quick_normal(generator, rows, count, 2 * dim + FREEDOM)
        distance = (offset @ self._whitening).square().sum(2, keepdim=True)
        stretch = ((FREEDOM + distance) / noise[..., dim:].square().sum(2, keepdim=True)).sqrt()
        return self.centre + (1 - size**2).sqrt() * offset + size * stretch * noise[..., :dim] @ self.factor.T

    def whiten(self, position: Tensor) -> Tensor:
        return (position - self.centre) @ self._whitening

    def log_prob(self, position: Tensor) -> Tensor:
        return self._constant + log_kernel(self.whiten(position))

    @cached_property
    def _whitening(self) -> Tensor:
        return torch.linalg.inv(self.factor).T

    @cached_property
    def _constant(self) -> Tensor:
        dim = len(self.centre)
        gammas = math.lgamma((FREEDOM + dim) / 2) - math.lgamma(FREEDOM / 2)
        return gammas - dim / 2 * math.log(FREEDOM * math.pi) - torch.linalg.slogdet(self.factor)[1]
