"""What differs between runs: their settings, and how far their results move."""

from itertools import zip_longest
from pathlib import PurePath
from typing import Any, NamedTuple

import numpy as np

from nnmcmc.experiment.comparing.quantities import Quantity
from nnmcmc.experiment.comparing.runs import Run
from nnmcmc.experiment.reporting import kind_of_run
from nnmcmc.plotting.tables import Table
from nnmcmc.plotting.words import figures

# A change is small if it is within both. At an ESS of 400, chance alone moves a median by 0.09 standard deviations
# between two runs, and a width by 6%.
SMALL_SHIFT = 0.5
SMALL_FACTOR = 1.25
MOST = 0.95  # The fraction of the places that must be within those.
DEVIATIONS = 2 * 1.645  # In a 90% interval.
IGNORED = ("provenance.", "run.", "report.", "model.url")  # They change no result, and an address may be private.
OF_THE_SAMPLER = ("sampler.", "seed", "start.run", "coarse.", "prior.start", "nnmcmc")
LONGEST = 4  # Items of a list that are shown.


class Change(NamedTuple):
    """How a run's estimate of a quantity differs from the first run's, at each place.

    ``shifts`` are those of the medians in standard deviations, and ``factors`` the ratios of the intervals' widths.
    """

    quantity: Quantity
    differences: np.ndarray
    shifts: np.ndarray
    factors: np.ndarray

    @property
    def is_moved(self) -> bool:
        return bool(np.mean(np.abs(self.shifts) <= SMALL_SHIFT) < MOST)

    @property
    def is_resized(self) -> bool:
        return bool(np.mean((self.factors <= SMALL_FACTOR) & (self.factors >= 1 / SMALL_FACTOR)) < MOST)

    def in_words(self) -> str:
        quantity = self.quantity
        worst = int(np.abs(self.shifts).argmax())
        typical = np.median(np.abs(self.differences))
        size = f" ({figures(typical, 2)} {quantity.unit})" * bool(quantity.unit)
        low, middle, high = np.quantile(self.factors, [1 - MOST, 0.5, MOST], method="nearest")
        return (
            f"For {quantity.name}, the medians typically move by {np.median(np.abs(self.shifts)):.2f} standard "
            f"deviations{size}, and at most by {abs(self.shifts[worst]):.2f} ({quantity.places[worst]}). The "
            f"intervals are typically {middle:.2f} times as wide, and mostly {low:.2f} to {high:.2f} times."
        )


def shifts_of(first: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Return the shifts of ``(3, ...)`` medians and intervals, in the RMS of their two standard deviations."""
    spread = np.hypot(first[2] - first[1], other[2] - other[1]) / DEVIATIONS / np.sqrt(2)
    with np.errstate(all="ignore"):
        return np.where(other[0] == first[0], 0, (other[0] - first[0]) / spread)


def change_of(quantity: Quantity, index: int) -> Change:
    first, other = quantity.values[0], quantity.values[index]
    before, after = first[2] - first[1], other[2] - other[1]
    with np.errstate(all="ignore"):
        factors = np.where(after == before, 1, after / before)
    return Change(quantity, other[0] - first[0], shifts_of(first, other), factors)


def differing_keys(first: Run, other: Run) -> list[str]:
    """List the settings in which two runs differ. An input file counts by its contents, wherever it lies."""
    before, after = _comparable(first), _comparable(other)
    keys = [key for key in before | after if before.get(key) != after.get(key)] if before and after else []
    return sorted(keys, key=lambda key: key.startswith(OF_THE_SAMPLER))


def what_changed(first: Run, other: Run) -> str | None:
    """Name what two runs' posteriors differ in. None if they have one posterior."""
    keys = [key for key in differing_keys(first, other) if not key.startswith(OF_THE_SAMPLER)]
    if first.settings and other.settings and not keys:
        # For recorded shots, an earlier run is the starting model, and so the centre of the prior.
        return "the prior" if "shots" in first.summary and "start.run" in differing_keys(first, other) else None
    return "the prior" if keys and all(key.startswith("prior.") for key in keys) else "the change"


def settings_table(runs: list[Run]) -> Table | None:
    known = [run for run in runs if run.settings]
    if not (keys := list(dict.fromkeys(key for run in known[1:] for key in differing_keys(known[0], run)))):
        return None
    keys.sort(key=lambda key: key.startswith(OF_THE_SAMPLER))
    columns = [[_shown(run, key, _first_shown(known, key)) for key in keys] for run in runs]
    return Table(
        "The settings that differ", ["key", *(run.name for run in runs)], [*map(list, zip(keys, *columns, strict=True))]
    )


def _checksums(run: Run) -> dict[str, str]:
    files = kind_of_run(run.groups).settings._files()
    return {
        key: run.settings.get(f"provenance.sha256.{name}", "") for key, name in files.items() if key in run.settings
    }


def _comparable(run: Run) -> dict[str, Any]:
    values = {key: value for key, value in run.settings.items() if not key.startswith(IGNORED)}
    return values and values | _checksums(run) | {"nnmcmc": run.settings.get("provenance.versions.nnmcmc")}


def _first_shown(runs: list[Run], key: str) -> int:
    """Return the index from which the runs' lists are shown, so that their first difference is in view."""
    lists = [value for run in runs if isinstance(value := run.settings.get(key), list)]
    unlike = (index for index, items in enumerate(zip_longest(*lists)) if items.count(items[0]) < len(items))
    return index if (index := next(unlike, 0)) >= LONGEST else 0


def _shown(run: Run, key: str, first: int) -> str:
    if not run.settings:
        return "unknown"
    if key in (checksums := _checksums(run)):
        return f"{PurePath(run.settings[key]).name} ({checksums[key][:8]})"
    return "-" if (value := _comparable(run).get(key)) is None else _written(value, first)


def _written(value: Any, first: int = 0) -> str:
    if isinstance(value, list):
        last = first + LONGEST
        alike, more = [f"the same {first}"] * bool(first), [f"and {len(value) - last} more"] * (len(value) > last)
        return f"[{', '.join([*alike, *map(_written, value[first:last]), *more])}]"
    return f"{value:.7g}" if isinstance(value, float) else str(value).lower() if isinstance(value, bool) else str(value)
