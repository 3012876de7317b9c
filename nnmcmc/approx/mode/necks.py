"""Optima that lie far from the mass, such as the neck of a hierarchical model's funnel."""

import math

import torch
from torch import Tensor

from nnmcmc.approx.gaussian import Mode
from nnmcmc.approx.mode.descents import Descents
from nnmcmc.approx.mode.shape import shape_at

# Both are empirical.
# A coordinate may have run away if it is so many of the prior's standard deviations out, and so near the furthest.
FAR = (2.0, 0.5)
MARGIN = 3.0  # In log mass, by which another place must beat the optimum.


class Necks:
    """Replaces an optimum by the place where its far coordinates are put back, if that has far more mass.

    Args:
        median: ``(dim,)`` the prior's, which they are put back to.
    """

    def __init__(self, descents: Descents, median: Tensor) -> None:
        self._descents = descents
        self._median = median
        self._sides = median.new_empty(0, len(median))  # For each neck, 1 or -1 in its far coordinates, and else 0.

    def holds(self, position: Tensor) -> bool:
        """Say whether a ``(dim,)`` position lies in a known neck."""
        return bool(len(self._sides) and ((self._sides == 0) | (self._sides == self._side(position))).all(1).any())

    def mouth(self, position: Tensor) -> Mode:
        """Return the start at which a position's far coordinates are put back."""
        place = position.where(self._side(position) == 0, self._median)
        return self._descents.starts_at(self._descents.target.evaluate(place[None]))[0]

    def fitted(self, mouth: Mode) -> Mode:
        """Fit the Gaussian at a place that is no optimum."""
        return shape_at(self._descents.target, mouth, self._descents.autograd, move=False)

    def bulk_of(self, mode: Mode) -> Mode:
        """Return the Gaussian at the mode's mouth if the mode is a neck, and else the mode itself."""
        side = self._side(mode.centre)
        to_beat = mode.log_mass + MARGIN if math.isfinite(mode.log_mass) else -math.inf
        # The mouth has the prior's width so far, and no posterior is much wider than that.
        if not side.any() or not (mouth := self.mouth(mode.centre)).log_mass > to_beat:
            return mode
        if not (bulk := self.fitted(mouth)).log_mass > to_beat or bulk.log_density > mode.log_density:
            return mode
        self._sides = torch.cat([self._sides, side[None]])
        return bulk

    def _side(self, position: Tensor) -> Tensor:
        scores = (position - self._median) / self._descents.scale
        return scores.sign() * (scores.abs() > max(FAR[0], FAR[1] * float(scores.abs().max())))
