"""The leapfrog step of ``hmc`` and ``nuts``, which is split into shorter ones where the posterior is too narrow for it.

A step size that suits the bulk is unstable in a narrow tail, so chains turn back there, and look mixed without it.
As in WALNUTS (Bou-Rabee, Carpenter, Kleppe and Liu, 2025), a step whose error in energy is large is therefore made
again as 2, 4, 8 or more substeps. It counts only if the step back would be split in the same way. That keeps it
reversible, and the chain exact.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from nnmcmc.problem.target import Target
from nnmcmc.samplers.preconditioned import GradientKernel, GradientState

DIVERGENCE = 1000.0  # The error in energy at which a trajectory has diverged (Hoffman and Gelman, 2014).
# The rest are empirical.
HALVINGS = 6  # Of a step, at most. One that needs more has diverged.
TOLERANCE = 2.0  # The error in energy above which a step is halved,
PLATEAU = (
    0.25  # unless the last halving changed it by less than this: then the density jumps, or its gradient is wrong.
)


class Phase(NamedTuple):
    """A state, with its whitened momentum and its energy."""

    state: GradientState
    momentum: Tensor
    energy: Tensor

    @staticmethod
    def of(state: GradientState, momentum: Tensor) -> "Phase":
        return Phase(state, momentum, momentum.square().sum(1) / 2 - state.point.log_density)


class Outcome(NamedTuple):
    """What befell each chain's step. One that is ``diverging``, at a ``wall`` or ``irreversible`` ends its trajectory.

    Attributes:
        refined: whether it was split.
        diverging: whether it was unstable, even when split as far as it may be.
        wall: whether it met a point with no density or no gradient, though it was stable.
    """

    refined: Tensor
    diverging: Tensor
    wall: Tensor
    irreversible: Tensor

    @property
    def failed(self) -> Tensor:
        return self.diverging | self.wall | self.irreversible


class _Attempt(NamedTuple):
    """A step in some number of substeps. Its ``error`` is the range of its energy, which the step back shares."""

    end: Phase
    error: Tensor
    wall: Tensor

    @staticmethod
    def of(last: Phase, halfway: Tensor, end: Phase, error: Tensor) -> "_Attempt":
        """Describe an attempt whose latest substep went from ``last`` to ``end``."""
        # An unstable step may also land where the model overflows, but it sets out with a huge momentum.
        gained = (halfway.square() - last.momentum.square()).sum(1) / 2
        return _Attempt(end, error, ~end.energy.isfinite() & (gained < DIVERGENCE))

    @property
    def broke(self) -> Tensor:
        """Whether it was given up, at a wall or a divergence."""
        return ~(self.error <= DIVERGENCE)

    def stands(self, coarser_error: Tensor | float) -> Tensor:
        """Say whether it is not to be halved again."""
        return (self.error <= TOLERANCE) | self.wall | ((self.error - coarser_error).abs() < PLATEAU)


@dataclass(frozen=True, kw_only=True)
class Leapfrog(GradientKernel):
    """A kernel that integrates Hamilton's equations. A step may be halved up to ``halvings`` times."""

    halvings: int = 0

    def kick_and_drift(self, start: Phase, step: Tensor) -> tuple[Tensor, Tensor]:
        """Return the momentum halfway through a plain step, and the position at its end."""
        halfway = start.momentum.addcmul(step, start.state.gradient, value=0.5)
        return halfway, start.state.point.position + self.factor.colour(step * halfway)

    def finish(
        self, start: Phase, halfway: Tensor, state: GradientState, step: Tensor, active: Tensor, density: Target
    ) -> tuple[Phase, Outcome | None]:
        """Complete a step that has reached ``state``, or make it again in substeps where its error is large.

        Args:
            step: ``(chains, 1)`` signed step sizes.
            active: the chains whose trajectories have not ended. The others are left as they come.

        Returns:
            Where it ends, with infinite energy if it failed; and its outcome, or None if every step was plain.
        """
        end = Phase.of(state, halfway.addcmul(step, state.gradient, value=0.5))
        error = (end.energy - start.energy).abs()
        suspect = active & ~(error <= (TOLERANCE if self.halvings else DIVERGENCE))
        if not suspect.any():
            return end, None
        attempt = _Attempt.of(start, halfway, end, error)
        levels = torch.zeros_like(active, dtype=torch.int64)
        rows = (suspect & ~attempt.wall).nonzero()[:, 0]
        for level in range(1, self.halvings + 1):
            if not len(rows):
                break
            finer = self._attempt(_take(start, rows), step[rows], level, density)
            stands = finer.stands(attempt.error[rows])
            attempt = _put(attempt, rows, finer)
            levels[rows] = level
            rows = rows[~stands]
        wall = suspect & attempt.wall
        diverging = (suspect & attempt.broke & ~wall).index_fill(0, rows, True)
        irreversible = self._irreversible(attempt, step, levels.where(~(diverging | wall), 0), density)
        outcome = Outcome(levels > 0, diverging, wall, irreversible)
        return attempt.end._replace(energy=attempt.end.energy.where(~outcome.failed, math.inf)), outcome

    def _irreversible(self, attempt: _Attempt, step: Tensor, levels: Tensor, density: Target) -> Tensor:
        """Say where the step back would stand at another level than the step that was made."""
        irreversible = torch.zeros_like(attempt.wall)
        errors = torch.full_like(attempt.error, math.inf)
        for level in range(int(levels.max())):
            rows = ((levels > level) & ~irreversible).nonzero()[:, 0]
            if not len(rows):
                break
            back = self._attempt(_take(attempt.end, rows), -step[rows], level, density)
            irreversible[rows] = back.stands(errors[rows])
            errors[rows] = back.error
        # At its own level the step back retraces the step, and has the same error.
        return irreversible | ((levels > 0) & ~attempt.stands(errors))

    def _attempt(self, start: Phase, step: Tensor, level: int, density: Target) -> _Attempt:
        """Make a step as 2^level substeps. A chain stops where it breaks, so that the model meets no wild point."""
        step = step / 2**level
        rows = torch.arange(len(step), device=step.device)
        last, lowest, highest = start, start.energy, start.energy
        whole = None
        for left in reversed(range(2**level)):
            halfway, position = self.kick_and_drift(last, step)
            state = self.at(position, density)
            end = Phase.of(state, halfway.addcmul(step, state.gradient, value=0.5))
            lowest, highest = lowest.minimum(end.energy), highest.maximum(end.energy)
            going = highest - lowest <= DIVERGENCE
            if not left or not going.all():
                attempt = _Attempt.of(last, halfway, end, highest - lowest)
                whole = attempt if whole is None else _put(whole, rows, attempt)
                if not going.any():
                    break
                end, step, rows, lowest, highest = (
                    _take(values, going) for values in (end, step, rows, lowest, highest)
                )
            last = end
        assert whole is not None
        return whole


def _take(values: Any, rows: Tensor) -> Any:
    """Return some rows of a tensor, or of each in a nest of named tuples."""
    return values[rows] if isinstance(values, Tensor) else type(values)(*[_take(part, rows) for part in values])


def _put(values: Any, rows: Tensor, new: Any) -> Any:
    """Return a copy of such a nest with those rows replaced."""
    if isinstance(values, Tensor):
        return values.index_copy(0, rows, new)
    return type(values)(*[_put(part, rows, new_part) for part, new_part in zip(values, new, strict=True)])
