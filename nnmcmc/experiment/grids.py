"""The velocity grid that ``model.file`` names."""

from pathlib import Path

import numpy as np

from nnmcmc.errors import InputError
from nnmcmc.experiment.file_keys import GridKeys, reading
from nnmcmc.io.velocity_model import ModelReading, read_velocity_model


def read_grid(model: GridKeys, cautions: list[str]) -> tuple[np.ndarray, np.ndarray, float]:
    """``(nz, nx)`` velocities, a cell's height and width, and the depth of the first one's top."""
    path = Path(str(model.file))
    grid = read_velocity_model(path, reading(ModelReading, model), cautions)
    if grid.spacing is None:
        raise InputError(f"{path} does not give the size of its cells. Set model.spacing, in metres.")
    return grid.velocity, np.array(grid.spacing), grid.top


def averaged(values: np.ndarray, spacing: np.ndarray, shape: tuple[int, int], cell: np.ndarray) -> np.ndarray:
    """The means over other cells, which start at the same corner and lie within the grid."""
    from scipy.interpolate import make_interp_spline

    for axis in (0, 1):
        totals = np.insert(np.cumsum(values, axis), 0, 0, axis)
        between = make_interp_spline(np.arange(totals.shape[axis]), totals, k=1, axis=axis)
        ratio = cell[axis] / spacing[axis]
        values = np.diff(between(ratio * np.arange(shape[axis] + 1)), axis=axis) / ratio
    return np.ascontiguousarray(values)
