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

    R-hat is the larger of the rank-normalised and the folded one, both of split chains.
    """

    ess: np.ndarray
    ess_tail: np.ndarray
    rhat: np.ndarray

    @property
    def minimum_ess(self) -> float:
        """The lesser of bulk and tail ESS, of the worst parameter."""
        return float(np.minimum(self.ess, self.ess_tail).min())

    @property
    def converged(self) -> bool:
        return bool(self.minimum_ess >= MINIMUM_ESS and self.rhat.max() <= MAXIMUM_RHAT)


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
    return Mixing(*_of_each(_ess_and_rhat, draws).T)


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


def worst_mixed(draws: np.ndarray, count: int) -> np.ndarray:
    """Return the parameters on whose centre or spread the chains' halves differ most: a quick stand-in for R-hat."""

    def disagreement(part: np.ndarray) -> np.ndarray:
        split = part[:, part.shape[1] % 2 :].reshape(2 * len(part), -1, part.shape[2])
        views = split, np.abs(split - split.mean((0, 1)))
        with np.errstate(all="ignore"):
            return np.maximum(*(view.mean(1).var(0) / view.var((0, 1)) for view in views))

    return np.argsort(by_columns(disagreement, draws))[-count:]


def intervals(draws: np.ndarray) -> np.ndarray:
    """Return each parameter's shortest interval that holds 90% of the draws, as ``(dim, 2)``."""
    return _of_each(lambda part: shortest_interval(part, HPD), draws)


def not_converged(mixed: Mixing, names: list[str], capped: bool) -> str:
    """Word the warning for a run that has not converged."""
    advice = "It stopped at the cap; raise max_draws." if capped else "Ask for more draws."
    if np.isnan(mixed.ess).any() or np.isnan(mixed.rhat).any():
        return f"The run has not converged: too few distinct draws to judge. {advice}"
    low, high = int(np.minimum(mixed.ess, mixed.ess_tail).argmin()), int(mixed.rhat.argmax())
    return (
        f"The run has not converged: the minimum ESS is {mixed.minimum_ess:.0f} ({names[low]}; {MINIMUM_ESS} needed) "
        f"and the largest R-hat is {mixed.rhat[high]:.3f} ({names[high]}; at most {MAXIMUM_RHAT}). "
        f"Do not rely on the intervals. {advice}"
    )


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
