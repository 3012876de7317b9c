"""The kernel of split HMC (Shahbaba, Lan, Johnson and Neal, 2014; Casas, Sanz-Serna and Shaw, 2022).

The log density is split into a Gaussian and a remainder. With the Gaussian's precision for the mass, motion under the
Gaussian is a rotation of position and velocity, which is made exactly. Only the remainder kicks. So the step size
depends on how far the posterior is from the Gaussian, and not on the number of parameters.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from nnmcmc.approx.gaussian import Gaussian
from nnmcmc.problem.target import Point, Target
from nnmcmc.samplers.mcmc.hamiltonian import (
    FAILED_ACCEPTANCE,
    LENGTH_JITTER,
    MEAN_STEPS,
    STEP_JITTER,
    HMCInfo,
    jitter,
)
from nnmcmc.samplers.mcmc.leapfrog import DIVERGENCE
from nnmcmc.samplers.mcmc.metropolis_hastings import MetropolisHastings
from nnmcmc.util.randomness import normal
from nnmcmc.util.serialisation import storable

# A step is kick, turn, kick, turn, kick, turn, kick, by these fractions of its size, and takes three gradients. It is
# the three-stage scheme of Blanes, Casas and Sanz-Serna (2014), which was made to keep HMC's error in energy small.
KICKS = (0.11888010966548, 0.38111989033452, 0.38111989033452, 0.11888010966548)
TURNS = (0.29619504261126, 0.40760991477748, 0.29619504261126)
MOST_STEPS = MEAN_STEPS[1] / len(TURNS)
QUARTER_TURN = math.pi / 2  # It takes a draw of the Gaussian to an independent one.


@storable("split state")
class SplitState(NamedTuple):
    """A point, with the gradient that steers from it, and the acceleration that the remainder gives there."""

    point: Point
    gradient: Tensor
    acceleration: Tensor


@storable("split hmc")
@dataclass(frozen=True, kw_only=True)
class SplitHamiltonian(MetropolisHastings):
    """Proposes the end of a trajectory: of so many ``steps`` or, if that is None, of about ``length`` radians."""

    step_size: float
    gaussian: Gaussian
    length: float = QUARTER_TURN
    steps: int | None = None

    @property
    def mean_steps(self) -> float:
        return self.steps or min(max(self.length / self.step_size, 1), MOST_STEPS)

    def init(self, point: Point, density: Target) -> SplitState:
        return self.ended(self.at(point.position, density), density)

    def at(self, position: Tensor, density: Target) -> SplitState:
        """Evaluate the density that steers. Where only its gradient is not finite, take that as zero."""
        point, gradient = self.steer(position, density)
        gradient = gradient.nan_to_num(0, 0, 0)
        acceleration = self.gaussian.factor.covariance_times(gradient) + (position - self.gaussian.centre)
        return SplitState(point, gradient, acceleration)

    def steer(self, position: Tensor, density: Target) -> tuple[Point, Tensor]:
        """Return the point and gradient that a trajectory follows. The test keeps the kernel exact with any."""
        return density.value_and_grad(position)

    def ended(self, state: SplitState, density: Target) -> SplitState:
        """Return a state that ``at`` gave, with the point of ``density`` itself."""
        return state

    def step(self, state: SplitState, density: Target, generator: Generator) -> tuple[SplitState, HMCInfo]:
        count = self.steps or max(1, round(self.mean_steps * float(jitter(LENGTH_JITTER, generator))))
        size = self.step_size * jitter(STEP_JITTER, generator, len(state.gradient), 1)
        white = normal(generator, *state.gradient.shape)
        kinetic = white.square().sum(1) / 2
        energy = kinetic - state.point.log_density
        end, velocity, diverging, wall = self._trajectory(state, white, energy, size, count, density)
        end = self.ended(end, density)
        correction = kinetic - self.gaussian.factor.whiten(velocity).square().sum(1) / 2
        error = state.point.log_density - end.point.log_density - correction
        wall |= ~diverging & ~end.point.log_density.isfinite()
        diverging |= ~wall & ~(error <= DIVERGENCE)
        state, info = self.test(state, end, correction, generator, ~(diverging | wall))
        return state, HMCInfo(*info, energy + error.where(info.accepted, 0.0), diverging, torch.zeros_like(wall), wall)

    def _trajectory(
        self, state: SplitState, white: Tensor, energy: Tensor, size: Tensor, count: int, density: Target
    ) -> tuple[SplitState, Tensor, Tensor, Tensor]:
        """Integrate, and return the last state and velocity, and which chains diverged or met a wall.

        Such a chain's velocity becomes NaN, so that the model is not asked to solve the wild points that would follow.
        """
        velocity = self.gaussian.factor.colour(white)
        centre = self.gaussian.centre
        diverging = wall = torch.zeros_like(energy, dtype=torch.bool)
        for stage in list(range(len(TURNS))) * count:
            velocity = velocity + KICKS[stage] * size * state.acceleration
            offset, cosine, sine = state.point.position - centre, *_turn(TURNS[stage] * size)
            state = self.at(centre + cosine * offset + sine * velocity, density)
            velocity = cosine * velocity - sine * offset
            if stage == len(TURNS) - 1:
                velocity = velocity + KICKS[-1] * size * state.acceleration
            blown_up, blocked = self.failures(state, energy)
            diverging, wall = diverging | (blown_up & ~wall), wall | (blocked & ~diverging)
            if (failed := wall | diverging).all():
                break
            velocity = velocity.masked_fill(failed[:, None], math.nan)
        return state, velocity, diverging, wall

    def failures(self, state: SplitState, energy: Tensor) -> tuple[Tensor, Tensor]:
        """Say which chains have diverged at a state, given the energy that they set out with, and which met a wall.

        The way back sets out with a slightly different energy, which matters only to a run that is reported to diverge.
        """
        wall = ~state.point.log_density.isfinite()
        return ~wall & (-state.point.log_density > energy + DIVERGENCE), wall

    def tuning_rate(self, info: HMCInfo) -> Tensor:
        return info.acceptance_rate.where(~info.reached_wall, FAILED_ACCEPTANCE)


def _turn(angle: Tensor) -> tuple[Tensor, Tensor]:
    return angle.cos(), angle.sin()
