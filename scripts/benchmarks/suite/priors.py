"""Priors of independent parameters, given as blocks of a family's name, a size and the family's arguments."""

import math
from typing import Any

import numpy as np
import torch
from scipy.special import gammaincinv
from torch import Tensor, distributions
from torch.distributions import Distribution, constraints

EDGE = 1e-15  # Nearer than this to 0 or 1, a quantile may round to infinity.


class Blocks(Distribution):
    """Independent priors side by side."""

    def __init__(self, priors: list[tuple[Any, ...]]) -> None:
        self.sizes = [size for _, size, *_ in priors]
        self.parts = [prior_of(*block) for block in priors]
        super().__init__(torch.Size([sum(self.sizes)]), validate_args=False)

    @property
    def support(self) -> constraints.Constraint:
        return constraints.cat([part.support for part in self.parts], -1, self.sizes)

    def sample(self, sample_shape: tuple[int, ...] = ()) -> Tensor:
        return torch.cat([part.sample(sample_shape) for part in self.parts], -1)

    def log_prob(self, value: Tensor) -> Tensor:
        blocks = zip(self.parts, value.split(self.sizes, -1), strict=True)
        return torch.cat([part.log_prob(block) for part, block in blocks], -1)


class PositiveNormal(Distribution):
    """A normal distribution, cut off below zero."""

    support = constraints.positive

    def __init__(self, loc: Tensor, scale: Tensor, validate_args: bool = False) -> None:
        self.normal = distributions.Normal(loc, scale, validate_args)
        self.cut = self.normal.cdf(torch.zeros_like(loc))
        super().__init__(loc.shape, validate_args=validate_args)

    def icdf(self, value: Tensor) -> Tensor:
        return self.normal.icdf(self.cut + value * (1 - self.cut))

    def sample(self, sample_shape: tuple[int, ...] = ()) -> Tensor:
        return self.icdf(torch.rand(self._extended_shape(sample_shape), dtype=self.cut.dtype))

    def log_prob(self, value: Tensor) -> Tensor:
        return (self.normal.log_prob(value) - torch.log1p(-self.cut)).where(value > 0, -math.inf)


def log_uniform(low: Tensor, high: Tensor, validate_args: bool = False) -> Distribution:
    base = distributions.Uniform(low.log(), high.log(), validate_args)
    return distributions.TransformedDistribution(base, distributions.ExpTransform(), validate_args)


def prior_of(family: str, size: int, *arguments: Any) -> Distribution:
    """Make one block, in float64. An argument is a number, or a list with one for each parameter."""
    make = {"PositiveNormal": PositiveNormal, "LogUniform": log_uniform}.get(family) or getattr(distributions, family)
    return make(
        *(torch.tensor(one, dtype=torch.float64).expand(size).clone() for one in arguments), validate_args=False
    )


def from_cube(prior: Distribution, cube: np.ndarray) -> Tensor:
    """Map ``(n, dim)`` points of the unit cube to the parameters that have those quantiles under the prior."""
    if isinstance(prior, Blocks):
        blocks = zip(prior.parts, np.split(cube, np.cumsum(prior.sizes)[:-1], axis=1), strict=True)
        return torch.cat([from_cube(part, block) for part, block in blocks], 1)
    inside = cube.clip(EDGE, 1 - EDGE)
    if isinstance(prior, distributions.Gamma):  # torch has no quantile function for it.
        return torch.from_numpy(gammaincinv(prior.concentration.numpy(), inside)) / prior.rate
    return prior.icdf(torch.from_numpy(inside))
