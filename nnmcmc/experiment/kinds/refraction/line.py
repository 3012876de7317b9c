"""A file's picks as a refraction line: its ground, its sensors' places in that, and its reciprocal picks."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from nnmcmc.io.picks import PickFile, PickReading, Picks, read_pick_file
from nnmcmc.io.sgt import FEW, NAMED
from nnmcmc.io.units import FASTEST
from nnmcmc.seismic.first_arrivals.fitting import FINEST
from nnmcmc.seismic.first_arrivals.ground import ground_through
from nnmcmc.util.errors import InputError, listed

# All are empirical.
REACH = 0.25  # Of the line's length, beyond its ends, within which a row that is not fitted is still predicted.
ON_GROUND = 0.002  # Of the line's length, within which a sensor is on the ground.
FEWEST = 6  # Picks.
SLOWEST = 10.0  # m/s, as a median of offset over time.
DISAGREE = 4.0  # Times the usual difference, from which a pair of reciprocal picks is named.


@dataclass(frozen=True)
class Line:
    """A line. The depths in ``rows`` are below the ``ground``, which has ``(points, 2)`` x and elevations.

    Attributes:
        used: whether each row of the file is to be fitted.
        placed: whether it can be predicted, as all of those can.
    """

    rows: Picks
    used: np.ndarray
    placed: np.ndarray
    ground: np.ndarray

    @property
    def picks(self) -> Picks:
        return self.rows.where(self.used)

    @property
    def rays(self) -> Picks:
        """The rows that are predicted."""
        return self.rows.where(self.placed)

    def reciprocity(self) -> dict[str, Any] | None:
        """Compare the picks whose source and receiver are swapped: their count, RMS difference, and the worst lines."""
        picks = self.picks
        ends = np.hstack([picks.sources, picks.receivers]).round(3)
        index = {tuple(row): at for at, row in enumerate(ends.tolist())}
        swapped = np.array([index.get(tuple(row), -1) for row in np.roll(ends, 2, axis=1).tolist()])
        pairs = np.column_stack([np.arange(len(ends)), swapped])[swapped > np.arange(len(ends))]
        if not len(pairs):
            return None
        assert picks.lines is not None
        differences = np.abs(np.diff(picks.times[pairs]))[:, 0]
        usual = max(np.quantile(differences, 0.68), FINEST * np.median(picks.times))
        worst = np.argsort(-differences)[: (differences > DISAGREE * usual).sum()]
        return {
            "pairs": len(pairs),
            "rms": float(np.sqrt(np.mean(differences**2))),
            "worst": picks.lines[pairs[worst]].tolist(),
        }


def read_line(path: Path, reading: PickReading, warnings: list[str]) -> Line:
    """Read a line, and leave out the picks of any few sensors that are above its ground."""
    file = read_pick_file(path, reading, warnings, on_ground=True)
    ends = np.stack([file.rows.sources, file.rows.receivers], axis=1)
    x = ends[..., 1]
    low, high = x[file.used].min(), x[file.used].max()
    if low == high:
        raise InputError(f"The sensors of {path} all lie at one x. For a well, use the experiment checkshot.")
    placed = (np.abs(x - (low + high) / 2) <= (0.5 + REACH) * (high - low)).all(1)
    ground = np.array([[low, 0.0]])
    if file.has_elevations:
        known = placed[:, None] & np.isfinite(ends[..., 0])
        ground, heights = ground_through(ends[known][:, ::-1] * [1, -1], file.topography)
        ends[..., 0] = 0.0
        ends[known, 0] = -heights
    ends[..., 0] = np.where(np.abs(ends[..., 0]) > ON_GROUND * (high - low), ends[..., 0], 0.0)
    too_deep = ends[..., 0] > high - low
    for number in file.sensor_lines[too_deep & file.used[:, None]][:1]:
        raise InputError(
            f"{path}, line {number}: the sensor is further below the ground than the line is long. Mend its elevation. "
            "For picks between boreholes, use the experiment tomography."
        )
    placed &= ~too_deep.any(1) & ~_above_ground(path, file, ends, warnings)
    used = file.used & placed
    line = Line(replace(file.rows, sources=ends[:, 0], receivers=ends[:, 1]), used, placed, ground)
    _check(path, line, file, warnings)
    return line


def _above_ground(path: Path, file: PickFile, ends: np.ndarray, warnings: list[str]) -> np.ndarray:
    """Say which rows have a sensor above the ground. Warn of them, or refuse the file if they are many."""
    above = ends[..., 0] < 0
    if (faulty := above & file.used[:, None]).any():
        depth, x = ends[faulty][0]
        lines = np.unique(file.sensor_lines[faulty]).tolist()
        fault = f"line {file.sensor_lines[faulty][0]}: the sensor at x = {x:g} m is {-depth:.3g} m above the ground."
        count = faulty.any(1).sum()
        if count > FEW * file.used.sum():
            raise InputError(f"{path}, {fault} {count} picks have such a sensor. Mend line {listed(lines, NAMED)}.")
        others = f" Mend line {listed(lines, NAMED)}." * (len(lines) > 1)
        warnings.append(f"{path.name}, {fault} The {count} picks that have such a sensor are left out.{others}")
    return above[:, 0] | above[:, 1]


def _check(path: Path, line: Line, file: PickFile, warnings: list[str]) -> None:
    picks = line.picks
    if len(picks.times) < FEWEST:
        raise InputError(f"{path} has {len(picks.times)} picks to fit, and a line needs at least {FEWEST}.")
    if not SLOWEST < (speed := np.median(picks.distances / picks.times)) < FASTEST:
        raise InputError(
            f"The picks of {path} give velocities near {speed:.3g} m/s. Check their units, or set data.time_unit and "
            "data.length_unit."
        )
    depths = np.column_stack([picks.sources[:, 0], picks.receivers[:, 0]])
    if file.has_elevations and depths.any():
        lines = np.unique(file.sensor_lines[line.used][depths > 0]).tolist()
        warnings.append(
            f"Some sensors of {path.name} lie below their neighbours, and are taken to be buried, by up to "
            f"{depths.max():.3g} m: line {listed(lines, NAMED)}."
        )
    if (pairs := line.reciprocity()) and pairs["worst"]:
        named = listed([f"{first} and {second}" for first, second in pairs["worst"]], NAMED // 2)
        warnings.append(f"Some reciprocal picks differ far more than the rest; the worst first: lines {named}.")
