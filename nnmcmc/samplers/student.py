"""A multivariate Student-t that draws from a given generator."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Generator, Tensor

from nnmcmc.codec import storable
from nnmcmc.randomness import normal

FREEDOM = 5  # Tails heavier than exponential, which is as heavy as a posterior's usually get.


@storable
@dataclass(frozen=True)
class StudentT:
    """Its scale matrix is ``factor @ factor.T``, and its covariance 5/3 of that."""

    centre: Tensor
    factor: Tensor

    def draw(self, count: int, generator: Generator) -> Tensor:
        stretch = normal(generator, count, FREEDOM).square().mean(1, keepdim=True).rsqrt()
        return self.centre + stretch * normal(generator, count, len(self.centre)) @ self.factor.T

    def log_prob(self, position: Tensor) -> Tensor:
        distance = ((position - self.centre) @ self._whitening).square().sum(1)
        return self._constant - (FREEDOM + len(self.centre)) / 2 * (distance / FREEDOM).log1p()

    @cached_property
    def _whitening(self) -> Tensor:
        return torch.linalg.inv(self.factor).T

    @cached_property
    def _constant(self) -> Tensor:
        dim = len(self.centre)
        gammas = math.lgamma((FREEDOM + dim) / 2) - math.lgamma(FREEDOM / 2)
        return gammas - dim / 2 * math.log(FREEDOM * math.pi) - torch.linalg.slogdet(self.factor)[1]
