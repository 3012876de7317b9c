"""The support of a user's own distribution, found from its draws and its density.

The declared support is kept unless the draws fall outside it, or the density ends inside it. Draws come from a fixed
seed, so the same prior always gets the same coordinates, and no other random stream moves.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution, MixtureSameFamily, constraints

from nnmcmc.problem.priors.density import Density, fixed_draws, working_copy
from nnmcmc.problem.priors.piecewise import TINY
from nnmcmc.problem.priors.rounding import spacing
from nnmcmc.problem.priors.support import Limits, Region, declared_support, has_standard_density, limits_of
from nnmcmc.util.errors import InputError

FEWEST, MOST = 256, 8192  # Draws. Between these, there are as many as hold NUMBERS numbers.
NUMBERS = 500_000
COLUMNS = 64  # Of a density that couples its parameters, at most so many are probed, since each costs its own calls.
GAPS = 8  # The widest spaces between draws that are searched for a gap in the support.
REFERENCE_DRAWS = 8  # Draws at which an edge must be the same, for it not to depend on the other parameters.
# If draws and density agree, a Metropolis step takes k draws beyond all the others with a chance of about 2^-k.
CROSSINGS = 30
RISE = 20.0  # Of a log density far beyond the draws, above which it cannot be meant as a flat prior.

DISCRETE = (
    "The prior is discrete, wholly or in part. These samplers need continuous parameters. Use a continuous prior and "
    "round inside the model, or sum the discrete parameter out of the likelihood."
)
_MEND = "Declare its support, or make its log_prob return -inf wherever it cannot draw."


class Findings(NamedTuple):
    """What probing found.

    Attributes:
        region: None if the declared support is not a box, as for a simplex, and holds all the draws.
        drawn: the ends at which the draws stop although the density goes on; infinite elsewhere.
        stray: the fraction of the draws at which the density is zero.
    """

    density: Density
    region: Region | None
    drawn: Limits | None = None
    stray: float = 0.0


def probe(distribution: Distribution, example: Tensor) -> Findings:
    """Find a distribution's support. ``example`` is one of its draws."""
    count = min(max(NUMBERS // len(example), FEWEST), MOST)
    density, draws = _usable_density(distribution, example, count)
    _require_continuous(draws)
    draws = draws.double()
    possible = density(draws) > -math.inf
    # A user's sampler may be a rough one that only gives starts. One of torch's is exact, so its density is at fault.
    if possible.sum() < (0.99 * count if has_standard_density(distribution) else 1):
        raise InputError(
            f"The prior's density is zero or NaN at {1 - possible.double().mean():.0%} of its own draws. Make its "
            "sample and log_prob methods, and the supports of its parts, describe the same distribution."
        )
    stray = float((~possible).double().mean())
    draws = draws[possible]
    support = declared_support(density.distribution)
    unbounded = torch.full_like(draws[0], math.inf)
    # A mixture's declared bounds are those of its components, which are no bounds on the whole.
    mixture = isinstance(distribution, MixtureSameFamily) and has_standard_density(distribution)
    declared = limits_of(constraints.real if mixture else support, unbounded)
    if declared is None and support.check(draws).all():
        return Findings(replace(density, support=support), None, None, stray)
    low, high = declared or (-unbounded, unbounded)
    slack = spacing(draws.abs().amax(0), example.dtype)
    low = low.where(draws.amin(0) >= low - slack, -math.inf)
    high = high.where(draws.amax(0) <= high + slack, math.inf)
    lines = _Lines(replace(density, support=constraints.interval(low, high)), draws.clamp(low, high))
    low, high = lines.edge(low, -1), lines.edge(high, 1)
    drawn = lines.unexplained_end(low, -1), lines.unexplained_end(high, 1)
    confined = replace(density, support=constraints.interval(low, high))
    return Findings(confined, lines.pieces(low, high), drawn if torch.stack(drawn).isfinite().any() else None, stray)


def _usable_density(distribution: Distribution, example: Tensor, count: int) -> tuple[Density, Tensor]:
    """Return the density and some draws: in float64 if the class can work in that, and else in its own dtype."""
    failure: Exception | None = None
    for dtype in (torch.float64, None):
        density = Density(working_copy(distribution, example.device, dtype), dtype or example.dtype)
        try:
            draws = fixed_draws(density.distribution, count, example.device)
            try:
                density.terms(draws)
            except ValueError:  # It validates against a support that its own draws contradict.
                vars(density.distribution)["_validate_sample"] = _allow
            if draws.shape == (count, len(example)) and density(draws[:2]).shape == (2,):
                return density, draws
        except Exception as error:
            failure = error
    if isinstance(failure, NotImplementedError):
        raise InputError(
            "The prior has no density. Give it a log_prob method, and use only transforms that are one to one: for "
            "example HalfNormal, in place of an AbsTransform."
        ) from failure
    cause = f"it raised {type(failure).__name__}: {failure}" if failure else "the shapes are wrong"
    raise InputError(
        f"The prior's sample((n,)) must give (n, {len(example)}) draws, and its log_prob must take them and give (n,) "
        f"or (n, {len(example)}) values, but {cause.rstrip('. :')}."
    ) from failure


def _allow(value: Tensor) -> None:
    """Stand in for a distribution's validation of its argument."""


def _require_continuous(draws: Tensor) -> None:
    """Refuse draws that repeat more than rounding explains. Clamping may explain repeats of the two extremes."""
    if not draws.is_floating_point():
        raise InputError(DISCRETE)
    ordered = draws.sort(0).values
    steps = ordered.diff(dim=0)
    apart = steps > 4 * spacing(ordered[1:], torch.float32 if draws.dtype == torch.float64 else draws.dtype)
    inner = (ordered[1:] > ordered[0]) & (ordered[1:] < ordered[-1])
    repeats = ((steps == 0) & inner).sum(0)
    isolated = ((steps[:-1] == 0) & inner[:-1] & apart[1:]).any(0)
    two_values = ~inner.any(0) & apart.any(0)
    if ((isolated & (repeats > 0.05 * len(draws))) | two_values).any():
        raise InputError(DISCRETE)


class _Lines:
    """The density along lines through the draws, one parameter at a time."""

    def __init__(self, density: Density, draws: Tensor) -> None:
        self._density = density
        self._draws = draws
        dim = draws.shape[1]
        self._ordered, self._order = draws.sort(0)
        self._range = self._ordered[-1] - self._ordered[0]
        self._separate = self._is_separate()
        self._columns = range(0, dim, math.ceil(dim / COLUMNS))
        # Edges that are found for only some parameters would leave the others' in the way, and be as slow to find.
        self._searched = (self._range > 0) & (self._separate or dim <= COLUMNS)

    def edge(self, declared: Tensor, side: int) -> Tensor:
        """Return where the density ends on the lower (-1) or upper (1) side, if that is near the draws."""
        last = self._ordered[-1 if side > 0 else 0]
        base = self._draws[:1]
        reach = side * torch.minimum(self._range, (declared - last).abs() * (1 - 1e-9))
        ladder = last + reach * 2.0 ** torch.arange(-12, 13, device=last.device)[:, None]
        alive = self._alive(base, ladder, self._searched)
        # The density must end within one range of the draws, and not come back further out.
        wanted = self._searched & ~alive[12:].any(0)
        if not wanted.any():
            return declared
        furthest = (ladder * side).where(alive, last * side).amax(0) * side
        inside, outside = self._bisect(base, furthest[None], ladder[12:13], wanted)
        found = wanted & self._is_wall(inside[0], outside[0], wanted)
        return outside[0].where(outside[0].abs() > TINY, 0.0).where(found, declared)

    def pieces(self, low: Tensor, high: Tensor) -> Region:
        """Split the box at the gaps in which the density is zero."""
        steps = self._ordered.diff(dim=0)
        places = steps.topk(min(GAPS, len(steps)), dim=0).indices.sort(0).values
        before, after = self._ordered.gather(0, places), self._ordered.gather(0, places + 1)
        middle = (before + after) / 2
        base = self._draws[:1]
        empty = self._searched & ~self._alive(base, middle, self._searched)
        for draw in self._draws[1:REFERENCE_DRAWS]:
            empty &= ~self._alive(draw[None], middle, empty)
        if not empty.any():
            return Region.box(low, high)
        # Each side of a gap is followed from the draw beside it, whose other parameters suit that piece.
        ends, starts = middle.clone(), middle.clone()
        for row in empty.any(1).nonzero()[:, 0].tolist():
            for found, known, shift in ((ends, before, 0), (starts, after, 1)):
                owners = self._order.gather(0, places[row : row + 1] + shift)[0]
                for owner, wanted in self._bases(owners, empty[row]):
                    edge = self._bisect(owner, known[row : row + 1], middle[row : row + 1], wanted)[1][0]
                    found[row] = edge.where(wanted, found[row])
        # A space that is no gap is moved to the upper limit, where it splits off a piece without mass.
        ends, starts = ends.where(empty, high).sort(0).values, starts.where(empty, high).sort(0).values
        lows, highs = torch.cat([low[None], starts]), torch.cat([ends, high[None]])
        counts = torch.stack(
            [((self._draws >= a) & (self._draws <= b)).sum(0) for a, b in zip(lows, highs, strict=True)]
        )
        weight = (counts * (highs > lows)).double()
        return Region(lows.where(weight > 0, lows[0]), highs.where(weight > 0, highs[0]), weight / weight.sum(0))

    def unexplained_end(self, limit: Tensor, side: int) -> Tensor:
        """Return the last draw on one side where the density has mass beyond it that is never drawn; else infinity."""
        last = self._ordered[-1 if side > 0 else 0]
        draws = self._draws
        room = (limit - last).abs()
        here = self._along(draws[:1], draws[:1], self._range > 0)
        far = self._along(draws[:1], (last + side * 1000 * self._range)[None], room.isinf())
        if (rising := (far > here + RISE)[0] & room.isinf()).any():
            raise InputError(
                f"The prior's density keeps rising {'above' if side > 0 else 'below'} {last[rising][0]:.6g} in "
                f"parameter {int(rising.nonzero()[0])}, where it never draws, so it has no finite mass. {_MEND}"
            )
        crossings = torch.zeros_like(last)
        nearest = self._ordered[-side * min(FEWEST, len(draws) - 1)]  # Enough for a verdict, which bounds the cost.
        for fraction in (1 / 32, 1 / 4):
            moved = draws + side * torch.minimum(fraction * self._range, room)
            crossed = (side * (moved - last) > 0) & (side * (draws - nearest) >= 0)
            ratios = (self._along(draws, moved, crossed) - self._along(draws, draws, crossed)).clamp(max=0).exp()
            crossings = crossings.maximum(ratios.nan_to_num(0.0).where(crossed, 0.0).sum(0))
        return last.where(crossings > CROSSINGS, side * math.inf)

    def _is_separate(self) -> bool:
        """Say whether ``log_prob`` gives each parameter's own term, so that all can be probed in one call."""
        draws = self._draws[:FEWEST]
        rows = torch.arange(len(draws), device=draws.device)[:, None]
        shuffled = (rows + torch.arange(draws.shape[1], device=draws.device)) % len(draws)
        try:
            terms, mixed = self._density.terms(draws), self._density.terms(draws.gather(0, shuffled))
        except ValueError:
            return False
        return terms.shape == draws.shape and torch.allclose(mixed, terms.gather(0, shuffled))

    def _along(self, base: Tensor, values: Tensor, wanted: Tensor) -> Tensor:
        """Return the log density with each entry of ``values`` in turn put into ``base``, up to a column's constant.

        Entries that are not ``wanted``, or not probed, may be NaN.
        """
        base = base.expand_as(values)
        wanted = wanted.expand_as(values)
        support = self._density.support
        assert support is not None
        if self._separate:
            try:
                terms = self._density.terms(values.where(wanted, base))
                return terms.where(terms.isfinite() & support.check(values), -math.inf)
            except ValueError:
                pass
        result = torch.full_like(values, math.nan)
        for column in self._columns:
            if (rows := wanted[:, column]).any():
                points = base[rows]
                points[:, column] = values[rows, column]
                result[rows, column] = self._density(points)
        return result

    def _alive(self, base: Tensor, values: Tensor, wanted: Tensor) -> Tensor:
        """Say where the density is not known to be zero."""
        return self._along(base, values, wanted) != -math.inf

    def _bases(self, owners: Tensor, wanted: Tensor) -> list[tuple[Tensor, Tensor]]:
        """Pair draws with the columns that are to be probed through them. ``owners`` has a draw's index a column."""
        if self._separate:
            return [(self._draws[:1], wanted)]
        return [(self._draws[owner][None], wanted & (owners == owner)) for owner in owners[wanted].unique()]

    def _bisect(self, base: Tensor, inside: Tensor, outside: Tensor, wanted: Tensor) -> Limits:
        """Narrow the space between a value with some density and one with none, as far as float64 allows."""
        for step in range(64):
            middle = (inside + outside) / 2
            if step < 2:  # Zero is the commonest edge, and halving would never reach it.
                middle = middle.where(inside * outside > 0, step * TINY * (inside + outside).sign())
            alive = self._alive(base, middle, wanted)
            inside, outside = middle.where(alive, inside), outside.where(alive, middle)
        return inside, outside

    def _is_wall(self, inside: Tensor, outside: Tensor, wanted: Tensor) -> Tensor:
        """Say whether the density is zero beyond an edge whatever the other parameters are, and no draw is there."""
        references = self._draws[: 1 if self._separate else REFERENCE_DRAWS]
        before = self._alive(references, inside.expand_as(references), wanted)
        beyond = self._alive(references, outside.expand_as(references), wanted)
        return (before & ~beyond).all(0)
