"""A well's tables, from draws of its profile: as groups of posterior.nc, and as the files that are made of those."""

from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from nnmcmc.experiment.folder import PREDICTIONS, TIME_DEPTH
from nnmcmc.experiment.kind import Exports
from nnmcmc.experiment.parts import reports
from nnmcmc.experiment.parts.logs import LogProfile
from nnmcmc.experiment.parts.tables import columns_of, table_exports, table_group
from nnmcmc.experiment.parts.wells.depths import Frame
from nnmcmc.io.well_tables import write_time_depth_las
from nnmcmc.plotting.contents import Groups, Summary
from nnmcmc.seismic.wells import time_depth
from nnmcmc.seismic.wells.terms import cell_edges

if TYPE_CHECKING:
    from xarray import Dataset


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
    return table_group(columns, origin)


def layers_in_cells(bounds: np.ndarray, velocities: np.ndarray, bottom: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the edges of thin cells, down to ``bottom``, and their slownesses in draws of uniform layers."""
    edges = cell_edges(bounds[0], bounds[[0, -1]], bounds, max(bottom, bounds[-1]))
    return edges, 1 / velocities[:, np.searchsorted(bounds[:-1], edges[:-1], side="right") - 1]


def well_exports(summary: Summary, groups: Groups) -> Exports:
    """Export the layers, and whichever tables the run has. A run of release 0.1.0 has none."""
    files = dict(reports.layer_exports(summary, groups))
    if (table := groups.get("time_depth")) is not None:
        origin = {name: table.attrs[name] for name in ("datum", "origin")}
        files[f"{TIME_DEPTH}.las"] = partial(write_time_depth_las, columns=columns_of(table), **origin)
    return files | table_exports(groups, TIME_DEPTH, PREDICTIONS)
