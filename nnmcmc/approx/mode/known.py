"""The modes found so far, and what they say of another point: its density, and whether it leads anywhere new."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from nnmcmc.approx.gaussian import Mode
from nnmcmc.problem.target import Target

# All are empirical.
LOG_MASS_RANGE = 8.0  # A mode holds mass if its log mass is within this of the largest.
# A Gaussian explains a log density that it predicts within the first of these, or within the second times the
# predicted fall but at most the third, or within the last times the fall for each parameter.
TOLERANCE = (1.0, 0.3, 4.0, 0.05)
SIMILAR = 0.25  # Of the fall that a Gaussian predicts. Where the true one is less, its covariance would mislead.
# A descent is hopeless if its recent gains are under the first fraction of its way to any mass, or under the second
# and also small. Larger ones often pick up again.
STALLED = (0.002, 0.2)
SMALL_GAIN = 2.5


class KnownModes:
    """A growing list of modes, with or without mass.

    Args:
        scale: ``(dim,)`` the prior's width in free coordinates.

    Attributes:
        top: the highest log density at any of them.
        floor: the log density below which even an optimum as wide as the prior would hold no mass.
    """

    def __init__(self, target: Target, scale: Tensor) -> None:
        self.modes: list[Mode] = []
        self.top = -math.inf
        self.floor = -math.inf
        self.log_masses = scale.new_empty(0)
        self._transform = target.prior.transform
        self._log_volume = float(scale.log().sum())
        self._peaks = scale.new_empty(0)
        # Each mode's centre and whitening matrix, in free coordinates and in the user's.
        self._free = scale.new_empty(0, 1, target.dim), scale.new_empty(0, target.dim, target.dim)
        self._users = scale.new_empty(0, 1, target.prior.dim), scale.new_empty(0, target.prior.dim, target.dim)

    def add(self, mode: Mode) -> None:
        self.modes.append(mode)
        self._free = _extended(self._free, mode.centre[None], mode.factor.matrix.T)
        self._users = _extended(self._users, *mode.linearised(self._transform))
        self._peaks = self._peaks.new_tensor([one.log_density for one in self.modes])
        self.log_masses = torch.cat([self.log_masses, self._peaks.new_tensor([mode.log_mass]).nan_to_num(-math.inf)])
        self.top = float(self._peaks.max())
        heaviest = int(self.log_masses.argmax())
        as_wide_as_prior = float(self.log_masses[heaviest]) - self._log_volume
        # An improper prior's width says little, so there is always room for a mode that is e times as wide.
        self.floor = min(as_wide_as_prior, self.modes[heaviest].log_density - len(mode.centre)) - LOG_MASS_RANGE

    def holds_mass(self) -> list[bool]:
        """Say of each mode whether it holds mass."""
        return (self.log_masses >= self.log_masses.max() - LOG_MASS_RANGE).tolist()

    def falls(self, position: Tensor) -> Tensor:
        """Return ``(2, modes, n)``: each Gaussian's fall in log density, in free coordinates and in the user's."""
        views = (position, self._free), (self._transform(position), self._users)
        squares = [((rows - centres) @ whiten).square().sum(2) for rows, (centres, whiten) in views]
        return torch.stack(squares).nan_to_num(math.inf, math.inf) / 2

    def expected(self, position: Tensor) -> Tensor:
        """Return the highest log density that any Gaussian predicts at ``(n, dim)`` positions."""
        return (self._peaks[:, None] - self.falls(position)).amax((0, 1))

    def nearest(self, position: Tensor) -> int:
        """Return the index of the mode that is fewest of its own standard deviations from a ``(dim,)`` position."""
        return int(self.falls(position[None])[0].argmin())

    def explaining(self, position: Tensor, log_density: float) -> int | None:
        """Return the index of a mode whose Gaussian predicts this log density at a ``(dim,)`` position, if any does."""
        if not self.modes:
            return None
        falls = self.falls(position[None])[..., 0]
        near = (TOLERANCE[1] * falls).clamp(TOLERANCE[0], TOLERANCE[2])
        errors = (self._peaks - falls - log_density).abs() / near.maximum(TOLERANCE[3] * falls / len(position))
        error, index = errors.nan_to_num(math.inf).amin(0).min(0)
        return int(index) if error < 1 else None

    def is_hopeless(self, log_density: float, hope: float) -> bool:
        """Say whether a descent that may gain about ``hope`` more will end where there is no mass."""
        way = self.floor - log_density
        return bool(self.modes) and hope < max(STALLED[0] * way, min(STALLED[1] * way, SMALL_GAIN))

    def informed(self, start: Mode) -> Mode:
        """Give a start the nearest mode's covariance, unless the density has fallen far less than that implies."""
        if not self.modes:
            return start
        nearest = self.modes[self.nearest(start.centre)]
        implied = float(nearest.whiten(start.centre[None]).square().sum()) / 2
        similar = nearest.log_density - start.log_density > SIMILAR * implied
        return replace(start, factor=nearest.factor) if similar else start


def _extended(frames: tuple[Tensor, Tensor], centre: Tensor, axes: Tensor) -> tuple[Tensor, Tensor]:
    """Append a ``(1, dim)`` centre, and the matrix that whitens along the rows of ``axes``."""
    axes = axes.nan_to_num(0, 0, 0)
    widths = axes.norm(dim=0)
    widths = widths.where(widths > 0, 1.0)  # The parameters' units may differ by more than an inverse can resolve.
    whiten = torch.linalg.pinv(axes / widths) / widths[:, None]
    return torch.cat([frames[0], centre[None]]), torch.cat([frames[1], whiten[None]])
