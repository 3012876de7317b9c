"""SVGD's descent: its steps, when it refits its kernel, and when it has levelled off."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Generator

from nnmcmc.problem.priors import median_and_width
from nnmcmc.problem.target import Target
from nnmcmc.samplers.base import Adaptation, Chains, Info, Move
from nnmcmc.samplers.particles.solves import ParticleKernel, Particles
from nnmcmc.samplers.particles.stein import HESSIAN, VARIANCE, Metric, spreads, stein_direction
from nnmcmc.util.factors import Factor
from nnmcmc.util.serialisation import storable

DESCENT = "descent"
TINY = 1e-150  # Stands in for a direction of zero. Its square is still a float64.
# The rest are empirical.
DRIFT_DECAY = 0.8  # Of the moving average of the direction,
SQUARES_DECAY = 0.85  # and of its square.
COOLING = 0.25  # The last fraction of the iterations, in which the step falls to zero.
WINDOW = 25  # The fewest iterations that the misfit is averaged over, and the first at which a Hessian is refitted.
WINDOW_PASSES = 3  # The fewest passes through the data in a window, and the fewest windows in a descent.
WINDOWS = 5  # A long descent is parted into this many.
LEVEL = 0.02  # A change in the mean misfit that is none, as a fraction of the particles' scatter in it.


@storable("stein descent")
@dataclass(frozen=True, kw_only=True)
class SteinDescent(ParticleKernel):
    """Takes Adam's steps (Kingma and Ba, 2015) along the Stein direction, of ``step_size`` standard deviations.

    The particles share the mean square, which keeps their proportions. ``narrow`` is that of ``stein_direction``.
    """

    step_size: float
    factor: Factor
    narrow: bool

    def step(self, state: Particles, density: Target, generator: Generator) -> tuple[Particles, Move]:
        white = self.factor.whiten(state.point.position)
        direction, weights, _ = stein_direction(white, self.factor.pull(state.gradient), self.narrow)
        direction /= weights.sum(
            1, keepdim=True
        )  # Or a straggler, which feels only its own gradient, never catches up.
        squares = direction.square().mean(0)
        squares = squares if state.squares is None else squares.lerp(state.squares, SQUARES_DECAY)
        drift = direction.lerp_(torch.zeros_like(direction) if state.drift is None else state.drift, DRIFT_DECAY)
        step = self.factor.colour(drift * (self.step_size * spreads(white) / squares.sqrt().clamp(min=TINY)))
        state, info = self.moved(state, state.point.position + step, density, generator)
        return state._replace(drift=drift.mul_(info.accepted[:, None]), squares=squares), info


@storable("descent")
@dataclass(frozen=True)
class Descent(Adaptation):
    """The adaptation of SVGD: it cools the step, refits the metric, and ends the descent once the misfit is level.

    Attributes:
        step_size: before it is cooled.
        misfits: the particles' mean at the start, and after each iteration.
        end: the iteration at which it stops. That is brought forward once the misfit has ``levelled`` off.
    """

    metric: Metric
    step_size: float
    misfits: tuple[float, ...]
    end: int
    levelled: bool = False

    @property
    def phase(self) -> str:
        return DESCENT

    @property
    def done(self) -> int:
        return len(self.misfits) - 1

    @property
    def progress(self) -> float:
        return self.done / self.end

    @property
    def cooled_step(self) -> float:
        return self.step_size * min(1.0, (self.end - self.done) / (COOLING * self.end))

    def update(self, chains: Chains, info: Info, generator: Generator) -> Chains:
        target, kernel, state = chains.density, chains.kernel, chains.state
        misfit = state.point.misfit
        target.context.progress(note=f"fit {target.likelihood.score(misfit.mean()):.4g}")
        after = replace(self, misfits=(*self.misfits, float(misfit.mean())))
        rows = target.likelihood.rows or 1
        scatter = float(median_and_width(misfit)[1])
        if not self.levelled and _is_level(after.misfits, rows // (kernel.batch or rows), scatter):
            after = replace(after, levelled=True, end=min(self.end, math.ceil(after.done / (1 - COOLING))))
        factor = kernel.factor
        due = self.metric.kind == VARIANCE or (is_refit(after.done, after.end) and not target.is_gaussian)
        if due and after.progress < 1:
            factor = self.metric.fit(state.point, target, factor, generator)
        if self.metric.kind == HESSIAN and factor is not kernel.factor:  # The averages were in the old coordinates.
            state = state._replace(drift=None, squares=None)
        return replace(
            chains, kernel=kernel.retuned(step_size=after.cooled_step, factor=factor), state=state, adaptation=after
        )


def is_refit(done: int, total: int) -> bool:
    """Say whether a metric is refitted now: after 25, 50, 100, ... steps, while enough are left to settle in."""
    return done % WINDOW == 0 and (done // WINDOW).bit_count() == 1 and done <= (1 - COOLING) * total


def _is_level(misfits: tuple[float, ...], steps_a_pass: int, scatter: float) -> bool:
    """Say whether the last window of the run is no better than the one before. Only whole passes are compared."""
    passes = (len(misfits) - 1) // steps_a_pass
    window = max(passes // WINDOWS, math.ceil(WINDOW / steps_a_pass), WINDOW_PASSES)
    if passes < WINDOW_PASSES * window or (len(misfits) - 1) % steps_a_pass:
        return False
    means = np.reshape(misfits[-2 * window * steps_a_pass :], (2, window, steps_a_pass)).mean(2)
    noise = np.diff(means[1]).std() / math.sqrt(window)
    return bool(abs(means[0].mean() - means[1].mean()) <= LEVEL * scatter + noise)
