"""A prior in free coordinates that are bent, each about a pivot, as in Box and Cox's power transformation.

If the plain coordinates are the logarithms of velocities, a power of -1 makes them linear in slowness, and -2 in
squared slowness. A posterior is far nearer to a Gaussian in coordinates in which its forward model is nearly linear.
"""

from typing import Any

import torch
from torch import Tensor
from torch.distributions import constraints
from torch.distributions.transforms import ComposeTransform, Transform

from nnmcmc.problem.priors.prior import ChainRule, Prior
from nnmcmc.util.serialisation import storable

STEEPEST = 2.0  # Where the map's slope would leave 1 by more than this factor, it goes on straight. Empirical.


class _Warp(Transform):
    """Maps x to y = pivot + log(1 + power (x - pivot)) / power, and onto the whole line."""

    domain = codomain = constraints.real
    bijective = True
    sign = 1

    def __init__(self, pivot: Tensor, power: float) -> None:
        super().__init__()
        self.pivot = pivot
        self.power = power

    def slope(self, x: Tensor) -> Tensor:
        return 1 / (1 + self.power * (x - self.pivot)).clamp(1 / STEEPEST, STEEPEST)

    def _call(self, x: Tensor) -> Tensor:
        slope = self.slope(x)
        return self.pivot + ((1 + self.power * (x - self.pivot)) * slope - 1 - slope.log()) / self.power

    def _inverse(self, y: Tensor) -> Tensor:
        scaled = self.power * (y - self.pivot)
        curved = scaled.exp().clamp(1 / STEEPEST, STEEPEST)
        return self.pivot + (curved * (1 + scaled - curved.log()) - 1) / self.power

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        return self.slope(x).log()


@storable("warped prior")
class WarpedPrior(Prior):
    """A proper prior whose free coordinates are those of ``plain``, bent. At ``pivot`` both agree, to first order."""

    def __init__(self, plain: Prior, pivot: Tensor, power: float) -> None:
        vars(self).update(vars(plain))
        self.plain = plain
        self.warp = _Warp(pivot, power)
        self.transform = ComposeTransform([self.warp, plain.transform])

    def stored(self) -> dict[str, Any]:
        return {"plain": self.plain, "pivot": self.warp.pivot, "power": self.warp.power}

    @staticmethod
    def restored(plain: Prior, pivot: Tensor, power: float) -> "WarpedPrior":  # type: ignore[override]
        return WarpedPrior(plain, pivot, power)

    def in_float64(self) -> Prior:
        return WarpedPrior(self.plain.in_float64(), self.warp.pivot, self.warp.power)

    def evaluate(self, position: Tensor) -> tuple[Tensor, Tensor]:
        parameters, log_density = self.plain.evaluate(self.warp(position))
        return parameters, log_density + self._log_jacobian(self.warp.slope(position))

    def linearise(self, position: Tensor) -> tuple[Tensor, Tensor, ChainRule]:
        parameters, log_density, chain_rule = self.plain.linearise(self.warp(position))
        slope = self.warp.slope(position)
        bending = self.warp.power * ((slope > 1 / STEEPEST) & (slope < STEEPEST)).double()
        log_density = log_density + self._log_jacobian(slope)
        return parameters, log_density, lambda gradient, weight: (chain_rule(gradient, weight) - bending) * slope

    def exact_gaussian(self) -> None:
        return None

    def free_gaussian(self) -> None:
        return None

    @staticmethod
    def _log_jacobian(slope: Tensor) -> Tensor:
        return torch.nan_to_num(slope.log().sum(1), nan=0.0)  # The plain density is zero at a NaN, and stays so.
