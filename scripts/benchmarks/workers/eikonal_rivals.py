"""scikit-fmm and fteikpy on the shots of a flat line, in their own environment."""

import fteikpy
import numpy as np
import skfmm
from serving import serve


class Line:
    def __init__(self, shots: list[float], geophones: list[float]) -> None:
        self.shots, self.geophones = np.array(shots), np.array(geophones)

    def load(self, file: str, cell: float) -> None:
        """Read the slownesses of the cells and of their corners, and prepare all that does not depend on them."""
        self.cell = cell
        with np.load(file) as grids:
            self.cells, self.nodes = 1 / grids["cells"], 1 / grids["nodes"]
        z, self.x = (cell * np.arange(count) for count in self.nodes.shape)
        self.distances = [np.hypot(z[:, None], self.x - shot) for shot in self.shots]

    def fteikpy(self, setting: int) -> np.ndarray:
        """``setting`` is the number of sweeps."""
        sources = np.column_stack([0 * self.shots, self.shots])
        grids = fteikpy.Eikonal2D(self.cells, (self.cell, self.cell)).solve(sources, nsweep=setting)
        points = np.column_stack([0 * self.geophones, self.geophones])
        return np.array([grid(points) for grid in grids])

    def skfmm(self, setting: float) -> np.ndarray:
        """Of second order, from a circle of ``setting`` cells about the source, within which rays are straight."""
        radius, times = setting * self.cell, []
        for shot, distance in zip(self.shots, self.distances, strict=True):
            top = skfmm.travel_time(distance - radius, self.nodes, self.cell, order=2)[0]
            top = np.where(distance[0] < radius, -top, top) + radius / np.interp(shot, self.x, self.nodes[0])
            times.append(np.interp(self.geophones, self.x, top))
        return np.array(times)


serve(Line)
