"""Maximising a log density by self-scaling BFGS, from several starts in lockstep. It need have no gradient.

The inverse Hessian is kept as a factor F F^T (Brodlie, Gourlay and Greenstadt, 1973). Differences are taken along the
columns of F, so that they suit a posterior of any width, and F is a first guess at the posterior's covariance.
"""

import math
from collections.abc import Callable, Generator
from typing import NamedTuple

import torch
from torch import Tensor

from nnmcmc.approx.gaussian import Mode
from nnmcmc.problem.target import Target
from nnmcmc.util.factors import Dense

ARMIJO = 1e-4  # A step must gain this fraction of what its slope promises (Nocedal and Wright, 2006).
# The rest are empirical.
ITERATIONS = (100, 4)  # At most so many, and so many more for each parameter.
PRECISION = 0.1  # In log density. A descent ends when its recent steps and its next one gain less, together.
RECENT = 2
PROBES = (1e-2, 1e-3)  # The step of a difference, in columns of F, in float32 and in float64.
LONGEST_STEP = 1.0  # In prior widths, unless the last step was nearly as long.
HEADROOM = 1.0  # In log density, above the optimum that is expected, which a step may aim for.
TRIALS = 12  # Of a step's length.
BACKTRACK = (0.1, 0.5)  # The limits of a shorter trial,
EXTEND = (2.0, 4.0)  # and of a longer one, as multiples of the last.
STRAIGHT = (
    0.6  # A longer step is tried if this fraction of the slope's promise was kept. The top of a parabola has 0.5.
)
OVERSHOT = 0.3  # A shorter one is tried if less than this was, and values are cheaper than gradients.
RESTARTS = 3  # After so many line searches fail in a row, the descent ends.
SHRINK = 0.1  # Of F, after one fails.
MOST_GROWTH = 10.0  # Of F F^T, in one step.

# From a position, its log density and what further steps may gain: whether to abandon the descent.
Watch = Callable[[Tensor, float, float], bool]


class Solved(NamedTuple):
    """The density at one ``(dim,)`` position. It has a gradient if autograd gave one."""

    position: Tensor
    misfit: float
    log_density: float
    gradient: Tensor | None


class BFGS:
    """Descends the negative log density. Each descent is a coroutine that yields the positions it wants solved.

    Args:
        scale: ``(dim,)`` the prior's width in free coordinates.
        autograd: whether the model has a gradient. If not, differences stand in for it.
    """

    def __init__(self, target: Target, scale: Tensor, autograd: bool) -> None:
        self._target = target
        self._scale = scale
        self._autograd = autograd
        self.solves = 0  # A gradient counts as two.
        self._probe = PROBES[target.prior.dtype != torch.float32]

    def descend(self, starts: list[Mode], watch: Watch | None = None, top: float = -math.inf) -> list[Mode]:
        """Return where each start leads, with the covariance that was learnt on the way.

        Args:
            starts: each has a position, the density there, and a guess at the covariance.
            top: the log density expected at the end. Below it, no step passes the top of a parabola of that height
                (Polyak, 1969), lest it leap from a small basin into that of a known optimum.
        """
        descents = [self._descent(start, watch, top) for start in starts]
        ends = list(starts)
        answers: dict[int, list[Solved] | None] = dict.fromkeys(range(len(starts)))
        while True:
            wanted = {}
            for index, answer in answers.items():
                try:
                    wanted[index] = next(descents[index]) if answer is None else descents[index].send(answer)
                except StopIteration as stop:
                    ends[index] = stop.value
            if not wanted:
                return ends
            solved = iter(self._solve(torch.cat(list(wanted.values()))))
            answers = {index: [next(solved) for _ in range(len(rows))] for index, rows in wanted.items()}

    def _solve(self, positions: Tensor) -> list[Solved]:
        self.solves += len(positions) * (1 + self._autograd)
        solved: list[Solved] = []
        for part in positions.split(self._target.batch):
            point, gradient = (
                self._target.value_and_grad(part) if self._autograd else (self._target.evaluate(part), None)
            )
            gradients = [None] * len(part) if gradient is None else gradient.nan_to_num(0, 0, 0)
            values = point.log_density.nan_to_num(-math.inf, -math.inf, -math.inf)
            solved += map(Solved, part, point.misfit.tolist(), values.tolist(), gradients)
        return solved

    def _descent(self, start: Mode, watch: Watch | None, top: float) -> Generator[Tensor, list[Solved], Mode]:
        here = Solved(start.centre, start.misfit, start.log_density, None)
        factor = start.factor.matrix
        if self._autograd:
            (here,) = yield here.position[None]
        gradient = yield from self._gradient(here, factor)
        gains: list[float] = []
        reach = LONGEST_STEP
        failures = 0
        for _ in range(ITERATIONS[0] + ITERATIONS[1] * len(factor)):
            slope = float(gradient @ gradient)
            hope = slope / 2 + sum(gains[-RECENT:]) if len(gains) >= RECENT else math.inf
            if not 0 < slope < math.inf or hope < PRECISION or (watch and watch(here.position, here.log_density, hope)):
                break
            direction = factor @ gradient
            extent = float((direction / self._scale).abs().max())
            length, longest = min(1.0, reach / extent), math.inf
            if here.log_density < top:
                longest = min(reach / extent, 2 * (top + HEADROOM - here.log_density) / slope)
                length = min(length, longest) if gains else longest
            there, length = yield from self._line_search(here, direction, slope, length, longest)
            if there is here:
                failures += 1
                if failures == RESTARTS or slope / 2 < PRECISION:
                    break
                factor = SHRINK * factor  # The differences may have been too long.
                gradient = yield from self._gradient(here, factor)
                continue
            failures = 0
            gains.append(there.log_density - here.log_density)
            reach = max(LONGEST_STEP, EXTEND[0] * length * extent)
            here = there
            if watch and watch(here.position, here.log_density, math.inf):
                break
            after = yield from self._gradient(here, factor)
            change = _update(length * gradient, gradient - after)
            factor = factor @ change
            gradient = after @ change
        return Mode(here.position, Dense(factor), here.misfit, here.log_density)

    def _gradient(self, here: Solved, factor: Tensor) -> Generator[Tensor, list[Solved], Tensor]:
        """Return the whitened gradient. Where the model fails on one side, the other is tried."""
        if here.gradient is not None:
            return here.gradient @ factor
        gradient = torch.full_like(here.position, math.inf)
        for step in (self._probe, -self._probe):
            if (todo := ~gradient.isfinite()).any():
                probes = yield here.position + step * factor.T[todo]
                gradient[todo] = factor.new_tensor([probe.log_density - here.log_density for probe in probes]) / step
        return gradient.nan_to_num(0, 0, 0)

    def _line_search(
        self, here: Solved, direction: Tensor, slope: float, length: float, longest: float
    ) -> Generator[Tensor, list[Solved], tuple[Solved, float]]:
        """Return a better point and the step's length, by parabolic interpolation; ``here`` itself if there is none."""
        best = here, 0.0
        shortened = False
        for _ in range(TRIALS):
            (trial,) = yield (here.position + length * direction)[None]
            kept = (trial.log_density - here.log_density) / (length * slope)
            peak = 0.5 / (1 - kept) if kept < 1 else math.inf
            found = best[0] is not here
            if trial.log_density <= best[0].log_density or (kept < ARMIJO and not found):
                if found or length * slope < PRECISION * ARMIJO:
                    break
                length *= min(max(peak, BACKTRACK[0]), BACKTRACK[1])
                shortened = True
                continue
            best = trial, length
            if kept > STRAIGHT and not shortened and length < longest:
                length = min(length * min(max(peak, EXTEND[0]), EXTEND[1]), longest)
            elif kept < OVERSHOT and not found and not self._autograd:
                length *= peak
                shortened = True
            else:
                break
        return best


def _update(step: Tensor, fall: Tensor) -> Tensor:
    """Return the matrix that multiplies F, from a whitened step and the fall of the gradient along it.

    The update may widen F as a whole, but never narrows it (Al-Baali, 1998). BFGS is quick to correct a covariance
    that is too wide, while one that is too narrow makes a descent seem to have ended.
    """
    identity = torch.eye(len(step), dtype=step.dtype, device=step.device)
    curvature, squared_fall, squared_step = torch.stack([step @ fall, fall @ fall, step @ step]).tolist()
    if not ARMIJO * math.sqrt(squared_fall) * math.sqrt(squared_step) < curvature < math.inf:
        return identity
    growth = min(max(curvature / squared_fall, 1.0), MOST_GROWTH)
    across = identity - step.outer(fall / curvature)
    return math.sqrt(growth) * across + (step / math.sqrt(curvature)).outer(step / math.sqrt(squared_step))
