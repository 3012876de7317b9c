"""Descents from ever more starts, for as long as they keep finding new modes.

The stopping rule is a sequential test, of the kind that Boender and Rinnooy Kan (1987) describe. Were there one more
mode than the w that are known, with as large a basin, n descents in a row would miss it with probability
(w / (w + 1))^n. The search ends when that is small. Its starts are those of many draws from the prior that the known
modes explain worst, so it also finds most basins that are far smaller.
"""

import math
from dataclasses import replace

import torch
from torch import Generator, Tensor

from nnmcmc.approx.gaussian import Mode
from nnmcmc.approx.mode.candidates import Candidates, promise_of
from nnmcmc.approx.mode.descents import Descents
from nnmcmc.approx.mode.known import KnownModes
from nnmcmc.approx.mode.necks import Necks
from nnmcmc.approx.mode.valleys import VALLEY, has_valley, on_one_ridge
from nnmcmc.problem.priors import median_and_width
from nnmcmc.problem.target import Point, Target, concatenate
from nnmcmc.util.errors import InputError

# All are empirical.
RISK = 0.003  # The probability at which the search ends.
# With one mode, it also ends once the descents after the first have taken so many solves for each parameter,
DEAR = 60
DEAR_SEARCHES = 5  # and there have been so many in all.
RUGGED = 2  # With so many optima of no mass, another may well have some. A second descent must then reach the mass,
FURTHER = (2, 40)  # and each such optimum asks for so many more descents, up to so many in all.
DRAWS = 64  # From the prior, at first.
PLAIN_DRAWS = (32, 192)  # For each parameter, and at most, where the modes explain all: then only draws can find more.
DRAWS_A_MODE = 128  # For each mode after the first,
DRAWS_AN_OPTIMUM = 8  # and for each optimum of no mass.
MOST_DRAWS = 1024  # In search of one at which the model works.
OFF_CENTRE = (
    0.1  # The central start lies this far from the prior's median toward a draw, as the median may be a saddle.
)
TESTED = 4  # Points around a mode that are tested for a valley,
TESTED_A_PARAMETER = 0.5  # or so many for each parameter.
MOST_MODES = 64  # With more, the search gives up.
MOST_MISSES = 100  # It also does after so many descents in a row of which none came back to a mode with mass.


def fruitless_needed(modes: int) -> int:
    """Return how many descents in a row must find nothing new, with so many modes known."""
    return math.ceil(math.log(RISK) / math.log(modes / (modes + 1)))


class Multistart:
    """One search for the modes.

    Args:
        draws: ``(n, dim)`` from the prior, which give its place and width.

    Attributes:
        known: the optima so far.
        searches: how many descents have been made.
    """

    def __init__(self, target: Target, draws: Tensor, generator: Generator) -> None:
        self._target = target
        self._draws = draws
        self._median, scale = median_and_width(draws)
        self.known = KnownModes(target, scale)
        self.searches = 0
        self._candidates = Candidates(target, scale, generator)
        self._given, self._first = self._first_starts()
        self._descents = Descents(target, scale, self._first.position[0])
        self._hills: list[int] = []  # For each known mode, the index of the first one on its hill or ridge.
        self._explored: set[int] = set()  # The hills whose surroundings have been searched.
        self._trusted: set[int] = set()  # The hills that the user's own starts led to.
        self._low: list[Mode] = []  # The distinct ends that were too low to fit a Gaussian at.
        self._solves = 0  # Of the descents from draws, but for the first.
        self._necks = Necks(self._descents, self._median)
        self._begin_count()

    @property
    def optima(self) -> int:
        """How many separate optima the descents have ended at, with or without mass."""
        return len(set(self._hills)) + len(self._low)

    def run(self, found: list[Mode]) -> bool:
        """Search, with some modes already ``found``. Return whether the stopping rule was met."""
        for mode in found:
            self._add(mode, len(self._hills))
        first, *given = self._descents.starts_at(concatenate([self._first, self._given]))
        moved = self._descents.from_coarse(first)
        for start in [moved, *(one for one in given if moved is not first or not one.centre.equal(first.centre))]:
            (index,) = self._search_from([start])
            if given and index is not None:
                self._trusted.add(self._hills[index])
        self._begin_count()
        while len(hills := self._hills_with_mass()) <= MOST_MODES:
            self._target.context.progress(note=f"{len(hills)} found in {self.searches} searches")
            massless = self.optima - len(hills)
            self._candidates.grow_to(DRAWS + DRAWS_A_MODE * (len(hills) - 1) + DRAWS_AN_OPTIMUM * massless)
            if not self._candidates.any_unexplained(self.known):
                self._candidates.grow_to(min(PLAIN_DRAWS[0] * self._target.dim, PLAIN_DRAWS[1]))
            wanted = self._still_wanted(len(hills), massless)
            confirmed = self._returned or massless < RUGGED or hills & self._trusted
            if wanted <= 1 and (unexplored := hills - self._explored):
                self._explore(min(unexplored))
            elif wanted <= 0 and (confirmed or self._fruitless >= MOST_MISSES):
                return bool(confirmed)
            else:
                count = min(max(wanted - 1, 1), self._descents.together)
                if len(hills) == 1 and self.searches < DEAR_SEARCHES:  # Their cost may end the search.
                    count = min(count, DEAR_SEARCHES - self.searches)
                self._search_independently(count, confirming=wanted <= 0)
        return False

    def _first_starts(self) -> tuple[Point, Point]:
        """Return the user's distinct starts at which the model works, and the best of those or else of the draws."""
        target, candidates = self._target, self._candidates
        candidates.grow_to(DRAWS)
        central = self._median.lerp(self._draws[:1].nan_to_num(0, 0, 0), OFF_CENTRE)
        own = target.evaluate_many(
            central if target.start is None else target.prior.to_free(target.start).unique(dim=0)
        )
        own = Point(*(field[own.log_density > -math.inf] for field in own))
        given = Point(*(field[: 0 if target.start is None else None] for field in own))
        while not len(own.position) and not (candidates.solved.log_density > -math.inf).any():
            if (count := len(candidates.solved.position)) >= MOST_DRAWS:
                raise InputError(
                    f"The likelihood is NaN or zero at the start and at {count} draws from the prior. "
                    "Check the model, or give a start where it works."
                )
            candidates.grow_to(2 * count)
        among = given if len(given.position) else concatenate([own, candidates.solved])
        best = int(among.log_density.nan_to_num(-math.inf).argmax())
        candidates.note_start(among.position[best])
        return given, Point(*(field[best, None] for field in among))

    def _begin_count(self) -> None:
        """Start anew the count of the descents that found no new mode."""
        self._fruitless = 0
        self._returned = False

    def _still_wanted(self, modes: int, massless: int) -> int:
        """Return how many more descents the stopping rule asks for, should none of them find a new mode."""
        wanted = fruitless_needed(modes) - self._fruitless
        if massless >= RUGGED:
            return wanted + min(FURTHER[0] * massless, FURTHER[1])
        is_dear = modes == 1 and self._solves >= DEAR * self._target.dim
        return min(wanted, DEAR_SEARCHES - self.searches) if is_dear else wanted

    def _search_independently(self, count: int, confirming: bool) -> None:
        """Descend from draws of the prior, and count the outcomes toward the stopping rule.

        Descents that are ``confirming`` the known modes start from the likeliest draws, and are never given up.
        """
        starts = self._descents.starts_at(self._candidates.take(count, self.known, likeliest=confirming))
        before = self._hills_with_mass()
        solves = self._descents.solves
        indices = self._search_from(starts, patient=confirming) or [None]  # The model may fail at all draws.
        self._solves += self._descents.solves - solves
        if (hills := self._hills_with_mass()) - before:
            self._begin_count()
            return
        self._fruitless += len(indices)
        self._returned |= any(index is not None and self._hills[index] in hills for index in indices)

    def _explore(self, hill: int) -> None:
        """Descend from unexplained points around a mode, for as long as they lead to new modes.

        Where the known modes leave draws unexplained too, that says little, so a valley must part a point from them.
        """
        self._explored.add(hill)
        plain = not self._candidates.any_unexplained(self.known)
        around = self._candidates.around(self.known.modes[hill], self._draws)
        starts = self._descents.starts_at(around)
        untested = torch.ones_like(around.log_density)
        for _ in range(max(TESTED, int(TESTED_A_PARAMETER * self._target.dim))):
            promise, best = (promise_of(around, self.known) * untested).max(0)
            if not promise > 0:
                return
            untested[best] = 0
            start = starts[int(best)]
            if plain or has_valley(self._target, self.known.modes[self.known.nearest(start.centre)], start):
                before = self._hills_with_mass()
                self._search_from([start])
                if self._hills_with_mass() - before:
                    self._begin_count()
                elif not plain:
                    return

    def _search_from(self, starts: list[Mode], patient: bool = False) -> list[int | None]:
        """Descend from each start. Return the index of the mode that it led to; None if it led to no mass."""
        known = self.known

        def leads_nowhere_new(position: Tensor, log_density: float, hope: float) -> bool:
            if not patient and known.is_hopeless(log_density, hope):
                return True
            in_neck = log_density > known.top and self._necks.holds(position)
            return in_neck or known.explaining(position, log_density) is not None

        self.searches += len(starts)
        indices = [known.explaining(start.centre, start.log_density) for start in starts]
        starts = [known.informed(start) for start, index in zip(starts, indices, strict=True) if index is None]
        ends = iter(self._descents.descend(starts, leads_nowhere_new, known.top))
        return [self._record(next(ends)) if index is None else index for index in indices]

    def _record(self, end: Mode) -> int | None:
        """Return the index of the mode at a descent's end, which is added if it is new; None if it has no mass."""
        known = self.known
        if in_neck := self._necks.holds(end.centre):
            end = self._necks.mouth(end.centre)
        if (index := known.explaining(end.centre, end.log_density)) is not None:
            return index
        if end.log_density <= known.floor:
            self._record_low(end)
            return None
        hill = len(known.modes)
        if known.modes:
            index = known.nearest(end.centre)
            nearest = known.modes[index]
            straight = not has_valley(self._target, nearest, end)
            rise = end.log_density - nearest.log_density
            if straight and (in_neck or rise < -VALLEY or (rise < VALLEY and nearest.contains(end.centre))):
                return index
            if straight or on_one_ridge(self._descents, nearest, end):
                hill = self._hills[index]
        return self._add(self._necks.fitted(end) if in_neck else self._necks.bulk_of(self._descents.mode_at(end)), hill)

    def _record_low(self, end: Mode) -> None:
        """Note an end of no mass, unless it is on the same hill as the nearest other."""
        others = [*self._low, *self.known.modes]
        offsets = (torch.stack([other.centre for other in others]) - end.centre) / self._descents.scale
        if has_valley(self._target, others[int(offsets.norm(dim=1).argmin())], end):
            self._low.append(replace(end, stencil=None))

    def _add(self, mode: Mode, hill: int) -> int:
        """Return the index of a mode, which is added to a hill unless it is known."""
        if (index := self.known.explaining(mode.centre, mode.log_density)) is not None:
            return index
        self._hills.append(hill)
        self.known.add(mode)
        return len(self._hills) - 1

    def _hills_with_mass(self) -> set[int]:
        return {hill for hill, holds in zip(self._hills, self.known.holds_mass(), strict=True) if holds}
