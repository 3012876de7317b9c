"""A check-shot table's rows as arrivals, and what a run records of them under either model of the rock."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from nnmcmc.experiment.kinds.checkshot.geometry import Geometry
from nnmcmc.experiment.parts.tables import note_fit, predictions_group
from nnmcmc.io.checkshots import CheckShots
from nnmcmc.plotting.contents import Groups, Summary
from nnmcmc.seismic.wells.profile import Arrivals

NAMED = 10  # Outliers, in a warning.
REACH = 2.0  # A row that is left out is predicted down to this many times the depth of the deepest pick.


@dataclass(frozen=True)
class Picks:
    """A table's picks, and then its other rows that can be predicted, as ``arrivals``.

    Attributes:
        placed: the index of each row of the table among the arrivals, or -1.
        errors: the picks' standard deviations, or None if they are to be inferred.
    """

    name: str
    shots: CheckShots
    geometry: Geometry
    arrivals: Arrivals
    placed: np.ndarray
    errors: np.ndarray | None

    @staticmethod
    def of(file: str, shots: CheckShots, geometry: Geometry, source: float, errors: np.ndarray | None) -> "Picks":
        below = geometry.depths - source
        others = (below > 0) & (below <= REACH * below[shots.places].max()) & np.isfinite(geometry.offsets)
        others[shots.places] = False
        rows = np.r_[shots.places, np.flatnonzero(others)]
        scales = np.ones(len(rows)) if errors is None else np.r_[errors, np.full(others.sum(), np.median(errors))]
        if shots.every.errors is not None:
            scales = np.where(shots.every.errors[rows] > 0, shots.every.errors[rows], scales)
        used = np.arange(len(rows)) < len(shots.places)
        sources = np.full(len(rows), source)
        arrivals = Arrivals(
            geometry.depths[rows], geometry.offsets[rows], sources, shots.every.times[rows], used, scales
        )
        placed = np.full(len(below), -1)
        placed[rows] = np.arange(len(rows))
        return Picks(Path(file).name, shots, geometry, arrivals, placed, errors)

    @property
    def depths(self) -> np.ndarray:
        return self.geometry.depths[self.shots.places]

    @property
    def offsets(self) -> np.ndarray:
        return self.geometry.offsets[self.shots.places]

    def record(
        self, summary: Summary, times: np.ndarray, noise: np.ndarray, outliers: np.ndarray, fit: dict[str, Any]
    ) -> tuple[dict[str, Any], Groups]:
        """Complete the summary from draws of the times and their errors. Return the constants and the predictions."""
        shots = self.shots
        count = len(shots.times)
        fitted = np.median(times[:, :count], axis=0)
        errors = np.median(noise[:, :count], axis=0)
        good = ~outliers[:count]
        summary["picks"] = {
            "count": count,
            "error": float(np.median(errors)),
            "error_inferred": self.errors is None,
            "rms_residual": float(np.sqrt(np.mean((shots.times - fitted)[good] ** 2))),
            "roughness": 0.0,
            "outliers": shots.lines[~good].tolist(),
        }
        advice = "Do not rely on the intervals. Look at the figure of the times, and check the picks and their errors."
        note_fit(summary, fit, "picks", advice)
        rows = {
            "line": shots.every.lines,
            "depth_m": self.geometry.depths,
            "offset_m": self.geometry.offsets,
            "used": shots.used,
            "outlier": outliers[self.placed] & (self.placed >= 0),
            "time_s": shots.every.times,
        }
        columns = {"depth": self.depths, "offset": self.offsets, "observed": shots.times, "fitted": fitted}
        constants = {
            "variables": {name: ("pick", values) for name, values in (columns | {"error": errors}).items()},
            "coordinates": {},
            "attributes": {"likelihood": "gaussian", "data_name": self.name, "depth_name": self.depth_name},
        }
        return constants, {"predictions": predictions_group(rows, self.placed, times, noise)}

    @property
    def depth_name(self) -> str:
        is_as_read = np.array_equal(self.depths, self.shots.depths)
        return self.shots.columns[0] if is_as_read else f"below {self.geometry.frame.datum}"

    def worst_lines(self, chosen: np.ndarray, misses: np.ndarray) -> str:
        """List the lines of some of the picks, the worst missed first."""
        return ", ".join(map(str, self.shots.lines[chosen][np.argsort(-np.abs(misses[chosen]))][:NAMED]))
