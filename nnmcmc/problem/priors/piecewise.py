"""Unbounded coordinates for a support that is made of pieces, with the gaps between them closed up."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import constraints
from torch.distributions.transforms import Transform
from torch.nn.functional import logsigmoid

from nnmcmc.problem.priors.support import Region

LEADING = 8  # At most so many coordinates are mapped one by one, which bounds the cost for a large prior.
TINY = 1e-300
NEAREST = 1e-12  # A value on an edge is taken to lie this fraction of its segment inside, so that its logit is finite.


class _Segment(NamedTuple):
    """The segment that each value lies in. ``below`` and ``above`` are the masses on either side of it."""

    start: Tensor
    end: Tensor
    length: Tensor
    mass: Tensor
    below: Tensor
    above: Tensor


class Piecewise(Transform):
    """Map logits to a region, by the quantiles of a density that is uniform on each piece.

    The pieces' edges cut each coordinate into segments, and each segment takes a part of the unit interval in
    proportion to its mass. A gap takes none, so a chain steps over it. A mixture of boxes becomes a standard logistic
    distribution, without the steps in its density that a gradient cannot see.

    For a joint region, the masses for each coordinate are conditional on the segments of those before it, which is
    Rosenblatt's transformation. The Jacobian is still diagonal, since the masses are constant within a segment.
    """

    domain = constraints.real
    codomain = constraints.real
    bijective = True

    def __init__(self, region: Region) -> None:
        super().__init__()
        edges = torch.cat([region.low, region.high]).T
        first = edges.where(edges.isfinite(), math.inf).amin(1, keepdim=True).nan_to_num(posinf=0.0)
        span = edges.where(edges.isfinite(), first).amax(1, keepdim=True) - first
        knots = edges.sort(1).values
        self._unbounded = ~edges.isfinite().any(1)
        self._starts, self._ends = knots[:, :-1], knots[:, 1:]
        lengths = self._ends - self._starts
        self._lengths = lengths.where(lengths.isfinite(), span.where(span > 0, 1.0))  # A tail needs only a scale.
        covered = (region.low[..., None] <= self._starts) & (self._ends <= region.high[..., None])
        parts = self._lengths * (covered & (self._ends > self._starts))
        self._fractions = parts / parts.sum(2, keepdim=True)  # (pieces, dim, segments)
        weights = region.weight / region.weight.sum(0)
        self._masses = (weights[..., None] * self._fractions).sum(0)[None]
        self._weights = weights[:, 0][None]
        self._groups = self._in_turn() if region.joint else []

    def _in_turn(self) -> list[Tensor]:
        """Order the coordinates: singly those that best tell the pieces apart, and then all the others together."""
        overlap = self._fractions.sqrt().sum(0).square().sum(1)
        order = overlap.round(decimals=6).argsort(stable=True)
        return [group for group in (*order[:LEADING].split(1), order[LEADING:]) if len(group)]

    def _call(self, x: Tensor) -> Tensor:
        return self.with_log_jacobian(x)[0]

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        return self.with_log_jacobian(x)[1]

    def with_log_jacobian(self, position: Tensor) -> tuple[Tensor, Tensor]:
        """Return the values at ``(..., dim)`` logits, and the log of each one's derivative."""
        segment = self._segments(position.detach().sigmoid(), by_mass=True)
        # Each fraction is measured from its own end, so that neither loses digits there.
        passed = ((position.sigmoid() - segment.below) / segment.mass).clamp(min=TINY)
        left = (((-position).sigmoid() - segment.above) / segment.mass).clamp(min=TINY)
        open_below, open_above = segment.start.isinf(), segment.end.isinf()
        squeeze = torch.where(open_above, left, passed.where(open_below, 1.0))
        upward = segment.start.nan_to_num(neginf=0.0) + segment.length * passed / squeeze
        downward = segment.end.nan_to_num(posinf=0.0) - segment.length * left / squeeze
        values = upward.where(open_above | (~open_below & (passed < left)), downward)
        log_derivative = (segment.length / segment.mass).log() + logsigmoid(position) + logsigmoid(-position)
        log_derivative = log_derivative - 2 * squeeze.log()
        return position.where(self._unbounded, values), log_derivative.where(~self._unbounded, 0.0)

    def _inverse(self, y: Tensor) -> Tensor:
        segment = self._segments(y.detach(), by_mass=False)
        passed = (y - segment.start).where(segment.start.isfinite(), segment.length).clamp(min=0)
        left = (segment.end - y).where(segment.end.isfinite(), segment.length).clamp(min=0)
        below = segment.below + segment.mass * (passed / (passed + left)).where(passed > 0, NEAREST)
        above = segment.above + segment.mass * (left / (passed + left)).where(left > 0, NEAREST)
        return y.where(self._unbounded, below.log() - above.log())

    def _segments(self, values: Tensor, by_mass: bool) -> _Segment:
        """Find the segments of ``(..., dim)`` values or, if ``by_mass``, of cumulative masses."""
        rows = values.reshape(-1, values.shape[-1])
        if not self._groups:
            found = self._locate(rows, slice(None), self._masses, by_mass)[1]
        else:
            found = rows.new_empty(len(_Segment._fields), *rows.shape)
            weights = self._weights
            for group in self._groups:
                fractions = self._fractions[:, group]
                masses = (weights @ fractions.flatten(1)).unflatten(1, fractions.shape[1:])
                index, found[:, :, group] = self._locate(rows[:, group], group, masses, by_mass)
                weights = weights * fractions[:, 0, index[:, 0]].T
                weights = weights / weights.sum(1, keepdim=True)
        return _Segment(*found.view(-1, *values.shape))

    def _locate(self, rows: Tensor, columns: Tensor | slice, masses: Tensor, by_mass: bool) -> tuple[Tensor, Tensor]:
        """Return the index of the nearest segment with any mass, and that segment's fields, stacked."""
        starts, ends = self._starts[columns], self._ends[columns]
        below, above = masses.cumsum(2) - masses, masses.flip(2).cumsum(2).flip(2) - masses
        first, last = (below, below + masses) if by_mass else (starts, ends)
        distance = torch.maximum(first - rows[..., None], rows[..., None] - last).nan_to_num(0.0)
        index = distance.where(masses > 0, math.inf).argmin(2, keepdim=True)
        fields = starts, ends, self._lengths[columns], masses, below, above
        return index[..., 0], torch.stack([field.expand_as(distance).gather(2, index)[..., 0] for field in fields])
