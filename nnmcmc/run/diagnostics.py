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
from numpy.typing import ArrayLike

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
    """Each parameter's bulk ESS and rank-normalised split R-hat; NaN where they are undefined."""

    ess: np.ndarray
    rhat: np.ndarray

    @property
    def converged(self) -> bool:
        return bool(self.ess.min() >= MINIMUM_ESS and self.rhat.max() <= MAXIMUM_RHAT)


def _two_of_each(statistics: Callable[[np.ndarray], ArrayLike], draws: np.ndarray) -> np.ndarray:
    """Compute two statistics of each parameter, as ``(dim, 2)``. They are NaN if any of its draws is not finite.

    ``statistics`` gets one parameter's ``(chains, draws)``. ArviZ reads such a plain array alike in every version,
    whereas its reading of a dataset depends on the user's ``rcParams``.
    """

    def of_part(part: np.ndarray) -> np.ndarray:
        columns = np.moveaxis(part, 2, 0)
        return np.array([statistics(one) if np.isfinite(one).all() else (math.nan, math.nan) for one in columns])

    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        return by_columns(of_part, draws)


def by_columns(function: Callable[[np.ndarray], np.ndarray], draws: np.ndarray) -> np.ndarray:
    """Apply a function from ``(chains, draws, k)`` in float64 to ``(k, ...)``, a few parameters at a time."""
    width = max(1, CHUNK // draws[..., 0].size)
    parts = (draws[..., start : start + width] for start in range(0, draws.shape[2], width))
    return np.concatenate([function(np.array(part, dtype=float)) for part in parts])


def mixing(draws: np.ndarray) -> Mixing:
    """Compute the ESS and R-hat of ``(chains, draws, dim)``. A single chain's R-hat compares its quarters."""
    return Mixing(*_two_of_each(_ess_and_rhat, draws).T)


def _ess_and_rhat(draws: np.ndarray) -> tuple[float, float]:
    """Compute the bulk ESS and the R-hat of one parameter's ``(chains, draws)``."""
    chains, length = draws.shape
    if length < (4 if chains > 1 else 8):
        return math.nan, math.nan
    split = draws if chains > 1 else draws[:, length % 2 :].reshape(2, -1)
    return float(np.minimum(arviz().ess(draws), _maximum_ess(draws))), float(arviz().rhat(split))


def _maximum_ess(draws: np.ndarray) -> float:
    """Bound the ESS by how often the parameter moved.

    ArviZ counts every draw as effective if a parameter is constant, or constant but for a rare jump. It bounds the
    ESS of n draws by n log10(n). This is the same bound, with a repeated draw counted once.
    """
    count = 1 + int(np.count_nonzero(np.diff(draws.ravel())))
    return math.inf if count == draws.size else count * max(1.0, math.log10(count))


def worst_mixed(draws: np.ndarray, count: int) -> np.ndarray:
    """Return the parameters on whose centre or spread the chains' halves differ most: a quick stand-in for R-hat."""

    def disagreement(part: np.ndarray) -> np.ndarray:
        halves = part[:, part.shape[1] % 2 :].reshape(2 * len(part), -1, part.shape[2])
        views = halves, np.abs(halves - halves.mean((0, 1)))
        with np.errstate(all="ignore"):
            return np.maximum(*(view.mean(1).var(0) / view.var((0, 1)) for view in views))

    return np.argsort(by_columns(disagreement, draws))[-count:]


def intervals(draws: np.ndarray) -> np.ndarray:
    """Return each parameter's shortest interval that holds 90% of the draws, as ``(dim, 2)``."""
    return _two_of_each(lambda one: arviz().hdi(one.ravel(), HPD), draws)


def not_converged(mixed: Mixing, names: list[str], capped: bool) -> str:
    """Word the warning for a run that has not converged."""
    advice = "It stopped at the cap; raise max_draws." if capped else "Ask for more draws."
    if np.isnan(mixed.ess).any() or np.isnan(mixed.rhat).any():
        return f"The run has not converged: too few distinct draws to judge. {advice}"
    low, high = int(mixed.ess.argmin()), int(mixed.rhat.argmax())
    return (
        f"The run has not converged: the minimum ESS is {mixed.ess[low]:.0f} ({names[low]}; {MINIMUM_ESS} needed) and "
        f"the largest R-hat is {mixed.rhat[high]:.3f} ({names[high]}; at most {MAXIMUM_RHAT}). "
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
