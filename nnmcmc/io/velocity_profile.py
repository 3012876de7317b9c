"""A table of velocity against depth."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from nnmcmc.io.headings import Heading, count_matched, matching
from nnmcmc.io.table import Table, TableReading, read_table
from nnmcmc.io.text import is_text
from nnmcmc.io.units import METRES
from nnmcmc.io.velocity_model import in_metres_a_second
from nnmcmc.io.workbook import is_workbook
from nnmcmc.util.errors import InputError

WHAT = "table of velocities"
COLUMNS = {"depth": "z|depth|dept|tvd|tvdss", "velocity": "(interval|int|pwave|p)?(v|vp|vel|velocity|speed)(int|p)?|c"}


class Profile(NamedTuple):
    """Velocities in m/s, at depths in m that never fall. ``unit`` is the one that the velocities were in."""

    depths: np.ndarray
    velocities: np.ndarray
    unit: str


def score(headings: list[Heading]) -> int:
    return count_matched(headings, COLUMNS.values())


def read_profile(path: Path, unit: str | None, warnings: list[str]) -> Profile | None:
    """Read a table of depth and velocity, or two bare columns of them. None if the file is no such table."""
    if not (is_text(path) or is_workbook(path)) or (table := _table(path, warnings)) is None:
        return None
    down, speed = (table.only(matching(table.headings, pattern), role) for role, pattern in COLUMNS.items())
    if (length := table.headings[down].unit) not in METRES:
        warnings.append(
            f"The depths of {path.name} have no unit, and are taken in metres. Head them depth_m to say so."
        )
    depths, values = table.column(down) * METRES.get(length or "", 1.0), table.column(speed)
    table.note_left_out()
    lines = np.array(table.lines)
    for row in np.flatnonzero(~(np.isfinite(depths) & (values > 0)))[:1]:
        raise InputError(f"{path}, line {lines[row]}: the depth is missing, or the velocity is not above zero.")
    if not len(depths):
        raise InputError(f"{path} has no row of a depth and a velocity.")
    if (depths <= 0).all():
        depths = 0.0 - depths
    if depths[0] > depths[-1]:
        depths, values, lines = depths[::-1], values[::-1], lines[::-1]
    for row in np.flatnonzero(np.diff(depths) < 0)[:1]:
        raise InputError(f"{path}, line {lines[row + 1]}: the depths are out of order. Sort the rows by depth.")
    stated = table.headings[speed].unit
    velocities, unit = in_metres_a_second(path, values[:, None], stated if "/" in (stated or "") else unit)
    return Profile(depths, velocities[:, 0], unit)


def _table(path: Path, warnings: list[str]) -> Table | None:
    trial = read_table(path, WHAT, score, [])
    if score(trial.headings) == len(COLUMNS):
        return read_table(path, WHAT, score, warnings)
    if len(trial.headings) != len(COLUMNS):
        return None
    if trial.is_headed:
        raise trial.lacks("the depth or the velocity", "A table of velocities", "depth_m,velocity_m/s")
    warnings.append(f"{path.name} has no header. Its columns are taken as depth and velocity.")
    return read_table(path, WHAT, score, warnings, TableReading(columns=["depth_m", "velocity"]))
