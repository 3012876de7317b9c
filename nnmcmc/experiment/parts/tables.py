"""Tables of results, such as predictions: as groups of posterior.nc, and as the CSV files made of those."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from nnmcmc.io.columns import write_columns
from nnmcmc.plotting.contents import Groups, Summary

if TYPE_CHECKING:
    from xarray import Dataset

DRAWS = 2000  # That a table's bands are taken from.


def some_draws(draws: np.ndarray) -> np.ndarray:
    """Return ``DRAWS`` rows, evenly spread over ``(chains, draws, dim)`` draws. Of fewer, some are repeated."""
    every = draws.reshape(-1, draws.shape[-1])
    return every[np.linspace(0, len(every) - 1, DRAWS).round().astype(int)]


def predictions_group(
    rows: dict[str, np.ndarray], placed: np.ndarray, times: np.ndarray, noise: np.ndarray
) -> "Dataset":
    """Add predictions to the input's ``rows``, from draws of the ``times`` and of their independent errors' sizes.

    ``placed`` says which column of the draws each row has, and is -1 for a row that cannot be predicted.
    """
    picks = times + noise * np.random.default_rng(0).normal(size=times.shape)
    found = np.vstack([np.median(times, axis=0), *np.quantile(picks, [0.05, 0.95], axis=0)])
    found = np.where(placed >= 0, found[:, placed], np.nan)
    return table_group(rows | dict(zip(("predicted_s", "low_s", "high_s"), found, strict=True)), {})


def note_fit(summary: Summary, fit: dict[str, Any], data: str, advice: str) -> None:
    """Put the check of the fit into the summary, with a warning if it failed."""
    summary["fit"] = fit | summary.get("fit", {})
    if fit["faults"]:
        summary["warnings"].append(f"The model does not explain the {data}: {'; '.join(fit['faults'])}. {advice}")


def table_group(columns: dict[str, np.ndarray], attributes: dict[str, object]) -> "Dataset":
    """Make a group that remembers the order of its columns."""
    import xarray

    variables = {name: ("row", np.asarray(values, float)) for name, values in columns.items()}
    return xarray.Dataset(variables, attrs=attributes | {"columns": " ".join(columns)})


def columns_of(group: "Dataset") -> dict[str, np.ndarray]:
    return {name: group[name].to_numpy() for name in group.attrs["columns"].split()}


def table_exports(groups: Groups, *names: str) -> dict[str, Callable[[Path], Any]]:
    """Export those of the named groups that a run has, each as CSV."""
    return {f"{name}.csv": partial(write_columns, columns=columns_of(groups[name])) for name in names if name in groups}
