"""Grids in experiments: the one that ``model.file`` names, resampling, and a result as maps."""

from pathlib import Path

import numpy as np

from nnmcmc.experiment.file_keys import GridKeys, reading
from nnmcmc.io.velocity_model import ModelReading, read_velocity_model
from nnmcmc.run.result import Result
from nnmcmc.util.errors import InputError

STATISTICS = ("mean", "sd", "median", "hpd_low", "hpd_high", "ess", "ess_tail", "rhat")


def read_grid(model: GridKeys, warnings: list[str]) -> tuple[np.ndarray, np.ndarray, float]:
    """Read ``model.file``: ``(nz, nx)`` velocities, a cell's height and width, and the first cell's top."""
    path = Path(str(model.file))
    grid = read_velocity_model(path, reading(ModelReading, model), warnings)
    if grid.spacing is None:
        raise InputError(f"{path} does not give the size of its cells. Set model.spacing, in metres.")
    return grid.velocity, np.array(grid.spacing), grid.top


def averaged(values: np.ndarray, spacing: np.ndarray, shape: tuple[int, int], cell: np.ndarray) -> np.ndarray:
    """Return the means over other cells, which start at the same corner and lie within the grid."""
    from scipy.interpolate import make_interp_spline

    for axis in (0, 1):
        totals = np.insert(np.cumsum(values, axis), 0, 0, axis)
        between = make_interp_spline(np.arange(totals.shape[axis]), totals, k=1, axis=axis)
        ratio = cell[axis] / spacing[axis]
        values = np.diff(between(ratio * np.arange(shape[axis] + 1)), axis=axis) / ratio
    return np.ascontiguousarray(values)


def on_nodes(values: np.ndarray, steps: np.ndarray, shape: tuple[int, ...], spacing: float) -> np.ndarray:
    """Resample the last two axes onto other nodes from the same corner: interpolated, or averaged if coarser."""
    for step, count in zip(steps, shape, strict=True):
        width = max(spacing / step, 1.0)
        edges = np.arange(values.shape[-2] + 1) - 0.5
        edges[[0, -1]] = -np.inf, np.inf  # The edge's values go on outwards.
        below = (edges - spacing / step * np.arange(count)[:, None]).clip(-width / 2, width / 2)
        values = (np.diff(below) / width @ values).swapaxes(-1, -2)
    return np.ascontiguousarray(values)


def cell_names(depths: np.ndarray, xs: np.ndarray) -> list[str]:
    """Name the cells of a grid, row by row."""
    return [f"x={x:.10g} z={z:.10g}" for z in depths for x in xs]


def maps_of(result: Result) -> dict[str, np.ndarray]:
    """Return each statistic of all parameters, flat."""
    maps = {key: np.array([row[key] for row in result.summary["parameters"]], dtype=float) for key in STATISTICS}
    return maps | {"variance": maps["sd"] ** 2, "skewness": result.moments.skewness.cpu().numpy()}
