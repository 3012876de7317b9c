"""What the kernels of ``hmc`` share: the record of a trajectory, and how its step size and its length vary."""

from typing import NamedTuple

from torch import Generator, Tensor

from nnmcmc.problem.target import Point
from nnmcmc.util.randomness import uniform

# All are empirical.
MEAN_STEPS = (1.5, 100)  # The limits of a trajectory's mean number of gradients.
# The step size and the number of steps vary by up to these fractions, so that no orbit keeps closing (Neal, 2011).
STEP_JITTER = 0.2
LENGTH_JITTER = 0.4
# What warm-up takes for the acceptance of a trajectory that met a NaN or a wall. Shorter steps would meet it too,
# so at zero they would shrink without end.
FAILED_ACCEPTANCE = 0.65


class HMCInfo(NamedTuple):
    """A ``MetropolisInfo``, with the Hamiltonian at the draw and what befell the trajectory, as in ``NUTSInfo``."""

    proposal: Point
    accepted: Tensor
    acceptance_rate: Tensor
    correction: Tensor | float
    energy: Tensor
    diverging: Tensor
    refined: Tensor
    reached_wall: Tensor

    def statistics(self) -> dict[str, Tensor]:
        return {name: getattr(self, name) for name in ("acceptance_rate", *self._fields[4:])}


def jitter(fraction: float, generator: Generator, *shape: int) -> Tensor:
    """Draw factors that differ from 1 by up to ``fraction``."""
    return 1 + fraction * (2 * uniform(generator, *shape) - 1)
