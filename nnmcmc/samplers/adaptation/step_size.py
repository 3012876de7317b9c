"""Tuning a step size to an acceptance rate, by dual averaging."""

import math
from dataclasses import dataclass, replace

from nnmcmc.util.serialisation import storable

# t0 and kappa of Hoffman and Gelman (2014), section 3.2.
DELAY = 10
FORGETTING = 0.75
# Their gamma is 0.05, for a first step that is only right within a factor of ten. Ours come from the curvature, and
# wild early steps cost solves. Empirical.
SHRINKAGE = 0.2


@storable("dual averaging")
@dataclass(frozen=True)
class DualAveraging:
    """Tune a step size to an acceptance rate, by Nesterov's dual averaging as in Hoffman and Gelman (2014).

    Args:
        first: the step size that it starts from, and shrinks toward.
        wanted: the mean acceptance probability that it aims for.
        longest: the largest step size allowed.
        shrinkage: their gamma. A smaller one lets the step size change faster.
        count: the steps seen so far.
        errors: the sum of ``wanted`` less the acceptance, over those steps.
        log_mean: the weighted mean of the log step sizes so far, less that of ``first``.

    Example:
        >>> tuning = samplers.DualAveraging(1.0, wanted=0.57).update(0.1)
        >>> tuning.current < 1.0
        True
    """

    first: float
    wanted: float
    longest: float = math.inf
    shrinkage: float = SHRINKAGE
    count: int = 0
    errors: float = 0.0
    log_mean: float = 0.0

    @property
    def current(self) -> float:
        """The step size to try next."""
        change = -self.errors * math.sqrt(self.count) / (self.shrinkage * (self.count + DELAY))
        return min(self.first * math.exp(min(max(change, -_LOG_RANGE), _LOG_RANGE)), self.longest)

    @property
    def final(self) -> float:
        """The step size to sample with."""
        return self.first * math.exp(self.log_mean)

    def update(self, acceptance: float) -> "DualAveraging":
        """Take in the outcome of one step.

        Args:
            acceptance: its acceptance probability, averaged over the chains.

        Returns:
            The next tuner, whose ``current`` is the step size to try, and ``final`` the one to sample with.
        """
        if self.current == self.longest:  # Or errors would pile up that no step size can answer.
            acceptance = min(acceptance, self.wanted)
        moved = replace(self, count=self.count + 1, errors=self.errors + self.wanted - acceptance)
        weight = moved.count**-FORGETTING
        return replace(moved, log_mean=(1 - weight) * self.log_mean + weight * math.log(moved.current / self.first))

    def restarted(self) -> "DualAveraging":
        """Begin again from the step size found so far, as is needed when the covariance has changed."""
        return replace(self, first=self.final, count=0, errors=0.0, log_mean=0.0)


_LOG_RANGE = 100.0  # Keeps the step finite and above zero, however long every move is accepted or rejected.
