"""What the draws say of each parameter, and whether they can be trusted."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from tempfile import TemporaryDirectory
from types import ModuleType

import numpy as np

from nnmcmc.run.chain_statistics import (
    ess,
    folded,
    halves,
    maximum_ess,
    normal_scores,
    rhat,
    shortest_interval,
    tail_ess,
)
from nnmcmc.util.errors import listed

MINIMUM_ESS = 400  # This and the next are from Vehtari and others (2021).
MAXIMUM_RHAT = 1.01
HPD = 0.9
CHUNK = 2_000_000  # Numbers worked on at once, so that draws in a file are never all in memory.
# The rest are empirical.
FEW = 20  # Of every so many parameters, the worst must meet those two limits. See ``Mixing.limits``.
ESS_SCATTER = 0.1  # Near 400, an estimate of ESS that is t times rarer is lower by t to this power.
CHANCE = 0.02  # How often the worst of many parameters may stand out from the others by chance alone.
STUCK_WAITS = 30  # A chain is stuck if it stays for so many of the usual waits for a move: by chance, once in e^30,
STUCK_FRACTION = 0.1  # and for this fraction of its draws;
STUCK_DRAWS = 50  # or if it never moves in so many.
MINIMUM_ACCEPTANCE = 0.05  # That the usual wait is reckoned from.
PRESSED = (0.05, 0.25)  # Draws press on a bound if this fraction lie within so many standard deviations of it.
PRESSED_DRAWS = 40  # Fewer cannot tell.


def arviz() -> ModuleType:
    """Import ArviZ, without its notice of coming changes."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        try:
            return import_module("arviz")
        except (OSError, ValueError):
            # It notes the day of that notice in the user's cache or, before 0.23.3, in the home folder. The place
            # may be read-only, and the note may be half written by another process.
            from unittest.mock import patch

            with (
                TemporaryDirectory() as folder,
                patch("platformdirs.user_cache_dir", return_value=folder),
                patch.object(Path, "home", return_value=Path(folder)),
            ):
                return import_module("arviz")


@dataclass(frozen=True)
class Mixing:
    """Each parameter's bulk ESS, tail ESS and R-hat; NaN where they are undefined.

    R-hat is the larger of the rank-normalised and the folded one. It compares ``parts`` of chains, each of ``length``.
    """

    ess: np.ndarray
    ess_tail: np.ndarray
    rhat: np.ndarray
    parts: int = 2
    length: int = 1

    @staticmethod
    def unknown(dim: int) -> "Mixing":
        nothing = np.full(dim, math.nan)
        return Mixing(nothing, nothing, nothing)

    @property
    def lesser_ess(self) -> np.ndarray:
        """The lesser of each parameter's bulk and tail ESS."""
        return np.minimum(self.ess, self.ess_tail)

    @property
    def minimum_ess(self) -> float:
        return float(self.lesser_ess.min())

    @property
    def is_defined(self) -> bool:
        return not (np.isnan(self.lesser_ess).any() or np.isnan(self.rhat).any())

    @property
    def rank(self) -> int:
        """Counted from the worst, the first parameter that is held to ``MINIMUM_ESS`` and ``MAXIMUM_RHAT``."""
        return math.ceil(len(self.ess) / FEW)

    @property
    def at_rank(self) -> tuple[float, float]:
        """The ESS and the R-hat at that rank."""
        return float(np.sort(self.lesser_ess)[self.rank - 1]), float(np.sort(self.rhat)[-self.rank])

    @property
    def limits(self) -> tuple[float, float]:
        """The ESS and the R-hat that the very worst parameter must meet. Up to ``FEW`` they are the usual ones.

        Both are noisy estimates, so the worst of many misses the usual limits long after the chains have mixed. It is
        allowed what chance explains, by two measures. It may be no worse than is typical of a run that just passes at
        ``rank``. And it may stand out from this run's value at ``rank`` only as far as happens with probability
        ``CHANCE``, so that one slow parameter among quick ones is still held to the usual limits.
        """
        if self.rank == 1:
            return MINIMUM_ESS, MAXIMUM_RHAT
        typical = self._by_chance(MINIMUM_ESS, MAXIMUM_RHAT, 1.0)
        rare = self._by_chance(*self.at_rank, CHANCE)
        return min(MINIMUM_ESS, max(typical[0], rare[0])), max(MAXIMUM_RHAT, min(typical[1], rare[1]))

    def _by_chance(self, size: float, ratio: float, rank: float) -> tuple[float, float]:
        """Extrapolate an ESS and an R-hat from ``self.rank`` to a lower rank, among parameters that mix alike.

        R-hat squared is (length - 1) / length, plus a variance between the parts, which is a multiple of a chi-squared.
        Each parameter has two of them.
        """
        from scipy.special import chdtri

        here, there = chdtri(self.parts - 1, np.array([self.rank, rank]) / (2 * len(self.ess)))
        within = 1 - 1 / self.length
        return size * (rank / self.rank) ** ESS_SCATTER, math.sqrt(within + (ratio**2 - within) * there / here)

    @property
    def shortfall(self) -> float:
        """How many times its length the run seems to need. It is at most 1 if the chains have mixed."""
        if not self.is_defined:
            return math.inf
        tests = (self.at_rank, (MINIMUM_ESS, MAXIMUM_RHAT)), ((self.minimum_ess, self.rhat.max()), self.limits)
        return float(max(max(needed / size, (ratio - 1) / (most - 1)) for (size, ratio), (needed, most) in tests))

    @property
    def converged(self) -> bool:
        return self.shortfall <= 1


def _of_each(statistics: Callable[[np.ndarray], np.ndarray], draws: np.ndarray) -> np.ndarray:
    """Compute some statistics of each parameter, as ``(dim, count)``. They are NaN if any of its draws is not finite.

    ``statistics`` gets ``(parameters, chains, draws)``.
    """

    def of_part(part: np.ndarray) -> np.ndarray:
        columns = np.ascontiguousarray(np.moveaxis(part, 2, 0))
        finite = np.isfinite(columns).all((1, 2))
        columns[~finite] = 0
        return np.where(finite[:, None], statistics(columns), math.nan)

    with np.errstate(all="ignore"):
        return by_columns(of_part, draws)


def by_columns(function: Callable[[np.ndarray], np.ndarray], draws: np.ndarray) -> np.ndarray:
    """Apply a function from ``(chains, draws, k)`` in float64 to ``(k, ...)``, a few parameters at a time."""
    width = max(1, CHUNK // draws[..., 0].size)
    parts = (draws[..., start : start + width] for start in range(0, draws.shape[2], width))
    return np.concatenate([function(np.array(part, dtype=float)) for part in parts])


def mixing(draws: np.ndarray) -> Mixing:
    """Compute the ESS and R-hat of ``(chains, draws, dim)``. A single chain's R-hat compares its quarters."""
    bulk, tail, ratios = _of_each(_ess_and_rhat, draws).T
    parts = 2 * max(len(draws), 2)
    return Mixing(bulk, tail, ratios, parts, draws[..., 0].size // parts)


def _ess_and_rhat(draws: np.ndarray) -> np.ndarray:
    """Compute the bulk ESS, tail ESS and R-hat of ``(parameters, chains, draws)``, as ``(parameters, 3)``."""
    count, chains, length = draws.shape
    if length < (4 if chains > 1 else 8):
        return np.full((count, 3), math.nan)
    split = halves(draws)
    scores = normal_scores(split)
    sizes = np.minimum([ess(scores), tail_ess(draws)], maximum_ess(draws))
    if chains == 1:
        split = halves(draws[..., length % 2 :].reshape(count, 2, -1))
        scores = normal_scores(split)
    return np.column_stack([*sizes, np.fmax(rhat(scores), rhat(normal_scores(folded(split))))])


def intervals(draws: np.ndarray) -> np.ndarray:
    """Return each parameter's shortest interval that holds 90% of the draws, as ``(dim, 2)``."""
    return _of_each(lambda part: shortest_interval(part, HPD), draws)


def energy_fraction(energy: np.ndarray, dim: int) -> float | None:
    """Compute the E-BFMI (Betancourt, 2016) of ``(chains, draws)`` Hamiltonians; None if they are too few.

    It is the variance of the change that a fresh momentum makes in the energy, over the energy's own variance within
    chains. The first is ``dim``. That is used in place of the usual estimate of it, which thinning would spoil.
    """
    if energy.size < MINIMUM_ESS or energy.shape[1] < 2:
        return None
    variance = float(energy.var(1, ddof=1).mean())
    return dim / variance if 0 < variance < math.inf else None


def stuck_chains(accepted: np.ndarray) -> list[str]:
    """Return a warning for each chain of ``(chains, draws)`` that stood still far longer than chance allows."""
    length = accepted.shape[1]
    limit = max(STUCK_FRACTION * length, STUCK_WAITS / max(float(accepted.mean(1).max()), MINIMUM_ACCEPTANCE))
    sentences = []
    for chain, moves in enumerate(accepted):
        longest = int(np.diff(np.flatnonzero(np.r_[True, moves, True])).max()) - 1
        if longest >= limit or (longest == length >= STUCK_DRAWS):
            sentences.append(
                f"Chain {chain} is stuck: it did not move for {longest} of its {length} draws. "
                "Its draws do not represent the posterior."
            )
    return sentences


def pressed_bounds(draws: np.ndarray, names: list[str], low: np.ndarray, high: np.ndarray) -> list[str]:
    """Return a warning for each side of the prior's box on which draws pile up.

    A Gaussian meets the test when it is cut off about one standard deviation from its centre.
    """
    flat = draws[:, :: math.ceil(draws.size / CHUNK)].reshape(-1, draws.shape[-1]).astype(float)
    if len(flat) < PRESSED_DRAWS:
        return []
    reach = PRESSED[1] * flat.std(0)
    gaps = {
        "lower": (np.quantile(flat, PRESSED[0], axis=0) - low, low),
        "upper": (high - np.quantile(flat, 1 - PRESSED[0], axis=0), high),
    }
    sentences = []
    for side, (gap, bound) in gaps.items():
        pressed = [f"{names[i]} ({bound[i]:g})" for i in np.flatnonzero(gap <= reach)]
        if pressed:
            sentences.append(
                f"The posterior presses on the prior's {side} bound for {listed(pressed, 10)}. The bound, not the "
                "data, limits it there. Widen the prior unless the bound is physical."
            )
    return sentences
