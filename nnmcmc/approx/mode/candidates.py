"""Candidate starts, at one solve each, ranked by how much likelier they are than the known modes predict."""

import math

import torch
from torch import Generator, Tensor

from nnmcmc.approx.gaussian import Mode
from nnmcmc.approx.mode.known import KnownModes
from nnmcmc.problem.target import Point, Target, concatenate
from nnmcmc.util.randomness import normal, uniform

# All are empirical.
SURPLUS = (3.0, 0.01)  # A log density is unexplained if it passes the prediction by this, and this part of its fall.
HEIGHT_POWER = 1.25  # A candidate's promise is that surplus, over this power of its own fall from the highest mode.
NEARBY = 16  # Candidates around a mode, in random directions,
NEAREST = 4.0  # from so many of its standard deviations away,
FURTHEST = 1.0  # to so many of the prior's in every coordinate.
OPPOSITE = 12  # Candidates across the prior's median from a mode,
ACROSS = 2.0  # up to so many times as far from it,
JITTER = 0.3  # and about so many prior widths off that line.
ALONG_AXES = 3  # Candidates that differ from a mode in just one coordinate, for each coordinate.


class Candidates:
    """Draws from the prior that have been solved, and which of them have been starts.

    Args:
        scale: ``(dim,)`` the prior's width in free coordinates.
    """

    def __init__(self, target: Target, scale: Tensor, generator: Generator) -> None:
        self._target = target
        self._scale = scale
        self._generator = generator
        self.solved = Point(scale.new_empty(0, len(scale)), scale.new_empty(0), scale.new_empty(0))
        self._to_start = scale.new_empty(0)  # The distance to the nearest start, in prior widths.
        self._starts = self.solved.position

    def grow_to(self, count: int) -> None:
        """Draw and solve more, until there are ``count``."""
        if (more := count - len(self._to_start)) > 0:
            draws = self._target.prior.draw(more, self._generator)
            self.solved = concatenate([self.solved, self._target.evaluate_many(draws)])
            self._to_start = torch.cat([self._to_start, self._distances(draws, self._starts)])

    def take(self, count: int, known: KnownModes, likeliest: bool = False) -> Point:
        """Return up to ``count`` new starts: the most promising, or else the ``likeliest``.

        Those near an earlier start wait, as in multi-level single linkage (Rinnooy Kan and Timmer, 1987).
        """
        position = self.solved.position
        promise = promise_of(self.solved, known)
        to_mode = self._distances(position, torch.stack([mode.centre for mode in known.modes]))
        chosen = []
        for _ in range(count):
            free = (self._to_start > 0) & (self.solved.log_density > -math.inf)
            if not free.any():
                break
            novelty = (self._to_start / to_mode).clamp(max=1).square().nan_to_num(0)
            # Once none is unexplained, they are taken in the order of their drawing.
            score = self.solved.log_density if likeliest else promise * novelty
            chosen.append(int(score.where(free, -math.inf).argmax()))
            self.note_start(position[chosen[-1]])
        return Point(*(field[chosen] for field in self.solved))

    def any_unexplained(self, known: KnownModes) -> bool:
        """Say whether any draw is likelier than the known modes predict."""
        return bool((promise_of(self.solved, known) > 0).any())

    def note_start(self, position: Tensor) -> None:
        self._starts = torch.cat([self._starts, position[None]])
        self._to_start = self._to_start.minimum(self._distances(self.solved.position, position[None]))

    def around(self, mode: Mode, draws: Tensor) -> Point:
        """Solve points around a mode: at all distances up to the prior's width, along each axis, and opposite it.

        Another mode's basin may be a tiny part of the prior, and still a fair part of these. In many dimensions, the
        best guess at its direction is that of the prior's median.
        """
        dim = len(self._scale)
        steps = FURTHEST * self._scale * normal(self._generator, NEARBY, dim)
        shortest = (NEAREST / mode.factor.whiten(steps).norm(dim=1, keepdim=True)).nan_to_num(1.0)
        nearby = mode.centre + steps * shortest ** uniform(self._generator, NEARBY, 1)
        median = draws.nanmedian(0).values
        opposite = median + ACROSS * uniform(self._generator, OPPOSITE, 1) * (median - mode.centre)
        opposite += JITTER * self._scale * normal(self._generator, OPPOSITE, dim)
        strata = torch.arange(ALONG_AXES, device=draws.device)[:, None] + uniform(self._generator, ALONG_AXES, dim)
        values = draws.sort(0).values.gather(0, (strata * len(draws) / ALONG_AXES).long().clamp(max=len(draws) - 1))
        along = values[:, None].where(torch.eye(dim, dtype=torch.bool, device=draws.device), mode.centre)
        return self._target.evaluate_many(torch.cat([nearby, opposite, along.flatten(0, 1)]))

    def _distances(self, position: Tensor, others: Tensor) -> Tensor:
        """Return the distance from each position to the nearest of the others, in prior widths."""
        if not len(others):
            return torch.full_like(position[:, 0], math.inf)
        pairs = torch.cdist(position / self._scale, others / self._scale, compute_mode="donot_use_mm_for_euclid_dist")
        return pairs.nan_to_num(math.inf).amin(1)


def promise_of(point: Point, known: KnownModes) -> Tensor:
    """Return a score that is high for points that are likely and unexplained, and zero for those that are explained."""
    expected = known.expected(point.position)
    fall = (known.top - point.log_density).clamp(min=1)
    surplus = point.log_density - expected - SURPLUS[0] - SURPLUS[1] * fall
    return (surplus / fall**HEIGHT_POWER).nan_to_num(0).clamp(min=0)
