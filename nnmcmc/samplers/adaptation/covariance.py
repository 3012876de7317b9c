"""Learning a posterior's mean and covariance from the chains, at the ends of a few windows of warm-up."""

from dataclasses import dataclass, replace
from typing import Any, Protocol

import torch
from torch import Tensor

from nnmcmc.approx.gaussian import Gaussian
from nnmcmc.samplers.adaptation.history import appended
from nnmcmc.util.factors import Dense, Diagonal
from nnmcmc.util.serialisation import storable

# All are empirical.
WINDOW_ENDS = (0.25, 0.5, 0.75)  # As fractions of warm-up. The rest of it tunes the step size alone.
BURN_IN = 0.2  # The fraction of the steps so far that an estimate leaves out.
MINIMUM_STEPS = 10  # For an estimate.
DENSE_WEIGHT = 5  # A dense guess counts as this many effective samples for each parameter,
DIAGONAL_WEIGHT = 50  # and a diagonal one as this many in all.
MINIMUM_WEIGHT = 0.2  # Chains that would weigh less than this against the guess are not worth storing.


class Estimator(Protocol):
    """A way to estimate a Gaussian from the chains' states."""

    def observe(self, state: Any) -> Tensor:
        """Return what is kept of one step's state."""

    def estimate(self, before: Gaussian, observed: Tensor) -> Gaussian:
        """Improve on a Gaussian. ``observed`` has the steps so far along its first axis."""


@storable("shrinkage estimator")
@dataclass(frozen=True)
class Shrinkage:
    """Blends the draws' moments into the guess, with the weight of their effective number.

    Attributes:
        efficiency: the effective samples that one draw is worth.
    """

    efficiency: float

    def weight(self, before: Gaussian, draws: float) -> float:
        """Return the weight that so many draws have against a guess."""
        guess = DENSE_WEIGHT * len(before.centre) if isinstance(before.factor, Dense) else DIAGONAL_WEIGHT
        return self.efficiency * draws / (self.efficiency * draws + guess)

    def observe(self, state: Any) -> Tensor:
        return state.point.position

    def estimate(self, before: Gaussian, observed: Tensor) -> Gaussian:
        positions = observed[int(BURN_IN * len(observed)) :].flatten(0, 1)
        weight = self.weight(before, len(positions))
        centre = before.centre.lerp(positions.mean(0), weight)
        if isinstance(before.factor, Dense):
            return Gaussian(centre, Dense(blend(before.factor.matrix, positions, weight)))
        return Gaussian(centre, Diagonal(before.factor.variances().lerp(positions.var(0), weight).sqrt()))


@storable("covariance windows")
@dataclass(frozen=True)
class CovarianceWindows:
    """Estimate the posterior's mean and covariance from the chains, anew at the end of each window of warm-up.

    ``shrinking`` makes the usual one.

    Args:
        gaussian: the latest estimate.
        estimator: what makes an estimate from the chains' states.
        ends: the steps of warm-up after which the remaining windows end.
        observed: what the estimator has kept of each step so far.
        cumulative: whether an estimate sees the earlier windows' steps too, and not only those made with ``gaussian``.

    Example:
        >>> windows = samplers.CovarianceWindows.shrinking(start.guess, efficiency=0.1, chains=4, steps=200)
        >>> windows.ends
        (50, 100, 150)
    """

    gaussian: Gaussian
    estimator: Estimator
    ends: tuple[int, ...]
    observed: tuple[Tensor, ...] = ()
    cumulative: bool = True

    @staticmethod
    def shrinking(guess: Gaussian, efficiency: float, chains: int, steps: int) -> "CovarianceWindows | None":
        """Plan windows whose estimates blend the chains' covariance into a first guess.

        Args:
            guess: a Gaussian, such as a start's ``guess``.
            efficiency: the effective samples that one draw is worth.
            chains: how many there are.
            steps: the length of warm-up.

        Returns:
            The windows, for ``Warmup``; or None if the chains could add little to the guess.
        """
        windows = CovarianceWindows.planned(guess, efficiency, steps)
        if windows and Shrinkage(efficiency).weight(guess, (1 - BURN_IN) * windows.ends[-1] * chains) >= MINIMUM_WEIGHT:
            return windows
        return None

    @staticmethod
    def planned(guess: Gaussian, efficiency: float, steps: int) -> "CovarianceWindows | None":
        """Plan them however little the chains weigh; None only if warm-up is too short for any."""
        ends = tuple(sorted({end for fraction in WINDOW_ENDS if (end := int(fraction * steps)) >= MINIMUM_STEPS}))
        return CovarianceWindows(guess, Shrinkage(efficiency), ends) if ends else None

    def update(self, done: int, state: Any) -> tuple["CovarianceWindows | None", Gaussian | None]:
        """Take in the state after step ``done``. Return the windows that are left, and a new estimate if one is due."""
        observed = appended(self.observed, self.estimator.observe(state))
        if done < self.ends[0]:
            return replace(self, observed=observed), None
        gaussian = self.estimator.estimate(self.gaussian, torch.stack(observed))
        left = replace(self, gaussian=gaussian, ends=self.ends[1:], observed=observed if self.cumulative else ())
        return left if left.ends else None, gaussian


def blend(factor: Tensor, positions: Tensor, weight: float) -> Tensor:
    """Return the factor of (1 - weight) times the old covariance, plus weight times that of the positions."""
    whitened = torch.linalg.solve(factor, (positions - positions.mean(0)).T)
    covariance = weight * whitened @ whitened.T / len(positions)
    covariance.diagonal().add_(1 - weight)
    return factor @ torch.linalg.cholesky(covariance)
