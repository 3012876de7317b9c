"""A well's tables, from draws of its profile: as groups of posterior.nc, and as the files that are made of those."""

from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from nnmcmc.experiment.folder import PREDICTIONS, TIME_DEPTH
from nnmcmc.experiment.kind import Exports
from nnmcmc.experiment.parts import reports
from nnmcmc.experiment.parts.logs import LogProfile
from nnmcmc.experiment.parts.wells.depths import Frame
from nnmcmc.io.well_tables import write_columns, write_time_depth_las
from nnmcmc.plotting.contents import Groups, Summary
from nnmcmc.seismic.wells import time_depth
from nnmcmc.seismic.wells.terms import cell_edges

if TYPE_CHECKING:
    from xarray import Dataset

DRAWS = 2000  # That a table's bands are taken from.


def some_draws(draws: np.ndarray) -> np.ndarray:
    """Return ``DRAWS`` rows, evenly spread over ``(chains, draws, dim)`` draws. Of fewer, some are repeated."""
    every = draws.reshape(-1, draws.shape[-1])
    return every[np.linspace(0, len(every) - 1, DRAWS).round().astype(int)]


def time_depth_group(
    edges: np.ndarray, slowness: np.ndarray, bounds: np.ndarray, frame: Frame, log: LogProfile | None, summary: Summary
) -> "Dataset":
    """Return the time-depth table of ``(draws, cells)`` slownesses, and note its datum and any drift in the summary."""
    depths = time_depth.table_depths(edges[0], edges[-1])
    columns = frame.columns(depths) | time_depth.time_depth(edges, slowness, bounds, depths)
    origin = {"datum": frame.datum, "origin": float(edges[0])}
    summary["time_depth"] = dict(origin)
    if log is not None and not log.gaps.all():
        columns |= time_depth.calibrated_log(edges, slowness, bounds, depths, (log.edges, log.velocity))
        for last in np.flatnonzero(np.isfinite(columns["drift_s"]))[-1:]:
            drift = {side or "_median": float(columns[f"drift{side}_s"][last]) for side in time_depth.QUANTILES}
            summary["drift"] = {side[1:]: value for side, value in drift.items()}
            summary["drift"]["logged"] = float(np.diff(log.edges)[log.gaps == 0].sum())
    return _group(columns, origin)


def layers_in_cells(bounds: np.ndarray, velocities: np.ndarray, bottom: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the edges of thin cells, down to ``bottom``, and their slownesses in draws of uniform layers."""
    edges = cell_edges(bounds[0], bounds[[0, -1]], bounds, max(bottom, bounds[-1]))
    return edges, 1 / velocities[:, np.searchsorted(bounds[:-1], edges[:-1], side="right") - 1]


def predictions_group(
    rows: dict[str, np.ndarray], placed: np.ndarray, times: np.ndarray, noise: np.ndarray
) -> "Dataset":
    """Add predictions to the input's ``rows``, from draws of the ``times`` and of their independent errors' sizes.

    ``placed`` says which column of the draws each row has, and is -1 for a row that cannot be predicted.
    """
    picks = times + noise * np.random.default_rng(0).normal(size=times.shape)
    found = np.vstack([np.median(times, axis=0), *np.quantile(picks, [0.05, 0.95], axis=0)])
    found = np.where(placed >= 0, found[:, placed], np.nan)
    return _group(rows | dict(zip(("predicted_s", "low_s", "high_s"), found, strict=True)), {})


def well_exports(summary: Summary, groups: Groups) -> Exports:
    """Export the layers, and whichever tables the run has. A run of release 0.1.0 has none."""
    files = dict(reports.layer_exports(summary, groups))
    if (table := groups.get("time_depth")) is not None:
        origin = {name: table.attrs[name] for name in ("datum", "origin")}
        files[f"{TIME_DEPTH}.csv"] = partial(write_columns, columns=_columns(table))
        files[f"{TIME_DEPTH}.las"] = partial(write_time_depth_las, columns=_columns(table), **origin)
    if "predictions" in groups:
        files[PREDICTIONS] = partial(write_columns, columns=_columns(groups["predictions"]))
    return files


def _group(columns: dict[str, np.ndarray], attributes: dict[str, object]) -> "Dataset":
    import xarray

    variables = {name: ("row", np.asarray(values, float)) for name, values in columns.items()}
    return xarray.Dataset(variables, attrs=attributes | {"columns": " ".join(columns)})


def _columns(group: "Dataset") -> dict[str, np.ndarray]:
    return {name: group[name].to_numpy() for name in group.attrs["columns"].split()}
