"""Writing a section of cells as VTK, for ParaView and its like."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np


def write_vtk(path: Path, x: np.ndarray, up: np.ndarray, cells: Mapping[str, np.ndarray]) -> None:
    """Write quadrilaterals with ``(nz + 1, nx + 1)`` corners, from the top down, and ``(nz, nx)`` values by name.

    The section lies in VTK's x-y plane, with y up. The legacy format 4.2 is the one that most programs read.
    """
    import meshio

    corner = np.arange(x.size).reshape(x.shape)
    quads = np.stack([corner[1:, :-1], corner[1:, 1:], corner[:-1, 1:], corner[:-1, :-1]], axis=-1).reshape(-1, 4)
    points = np.column_stack([x.ravel(), up.ravel(), np.zeros(x.size)])
    values = {name: [np.asarray(each, float).ravel()] for name, each in cells.items()}
    meshio.vtk.write(path, meshio.Mesh(points, [("quad", quads)], cell_data=values), fmt_version="4.2")
