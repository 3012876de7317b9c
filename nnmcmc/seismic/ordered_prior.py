"""A uniform prior whose last parameters are depths that must stay in order."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Uniform

SWEEPS = 60


class OrderedUniform(Uniform):
    """A uniform prior on the part of a box where the parameters from ``first`` on increase. Their bounds must too.

    The density is not normalised.
    """

    def __init__(self, low: Tensor, high: Tensor, first: int) -> None:
        super().__init__(low, high, validate_args=False)
        self.first = first

    def log_prob(self, value: Tensor) -> Tensor:
        density = super().log_prob(value)
        crossed = value[..., self.first :].diff(dim=-1) <= 0
        return torch.cat(
            [density[..., : self.first + 1], density[..., self.first + 1 :].masked_fill(crossed, -math.inf)], -1
        )

    def sample(self, sample_shape: Any = ()) -> Tensor:
        """Draw by sorting, which is exact only where the bounds are equal or apart, and then by Gibbs sweeps."""
        value = super().sample(sample_shape)
        low = self.low[self.first :]
        high = self.high[self.first :]
        depths = value[..., self.first :]
        depths.copy_(depths.sort(-1).values)
        for sweep in range(2 * SWEEPS if (low[1:] < high[:-1]).any() else 0):
            above = torch.nn.functional.pad(depths[..., :-1], (1, 0), value=-math.inf).maximum(low)
            below = torch.nn.functional.pad(depths[..., 1:], (0, 1), value=math.inf).minimum(high)
            depths[..., sweep % 2 :: 2] = above.lerp(below, torch.rand_like(depths))[..., sweep % 2 :: 2]
        return value
