"""A well's path: a deviation survey of measured depth, inclination and azimuth, or a table of its coordinates."""

from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from nnmcmc.io.headings import Heading, count_matched, matching
from nnmcmc.io.table import Table, TableReading, read_table
from nnmcmc.io.titles import stated_units
from nnmcmc.io.units import METRES
from nnmcmc.util.errors import InputError

WHAT = "well path"
ANGLES = {
    "measured depth": "(depth)?md(kb|rkb|rt|df)?|measureddepth|meas(ured)?depth.*|ahd|alongholedepth|depth|dept",
    "inclination": "(hole)?(inc|incl|inclination|inclin|dev|devi|deviation|drift)(angle)?(deg|degrees)?",
    "azimuth": "(hole|grid|true)?(az|azi.*|azm|hazi|bearing|direction)(deg|degrees)?",
}
POINTS = {
    "east": "x|dx|east|easting|ew|xoffset",
    "north": "y|dy|north|northing|ns|yoffset",
    "depth": "z|tvd(kb|rkb|rt|df)?|(true)?verticaldepth|depth",
}
SHARPEST = 10.0  # Degrees a metre. No drill turns so fast.


class Stations(NamedTuple):
    """Three columns, down the hole: those of ``ANGLES``, in m and degrees, if ``angles``; or else of ``POINTS``."""

    values: np.ndarray
    angles: bool


def score(headings: list[Heading]) -> int:
    return max(count_matched(headings, roles.values()) for roles in (ANGLES, POINTS))


def read_well_path(path: Path, unit: str | None, warnings: list[str]) -> Stations:
    """Read a path. Three columns without a header are taken as measured depth, inclination and azimuth."""
    table = read_table(path, WHAT, score, warnings)
    if not table.is_headed and len(table.headings) == len(ANGLES):
        table = replace(read_table(path, WHAT, score, warnings, TableReading(columns=list(ANGLES))), reading=None)
        warnings.append(f"{path.name} has no header. Its columns are taken as measured depth, inclination and azimuth.")
    angles = count_matched(table.headings, ANGLES.values()) == len(ANGLES)
    if score(table.headings) < 3:
        example = "md_m,inclination,azimuth or east_m,north_m,tvd_m"
        raise table.lacks("the measured depth, the inclination or the azimuth", "A well path", example)
    columns = [_column(table, *role) for role in (ANGLES if angles else POINTS).items()]
    lengths = _lengths(table, columns[:1] if angles else columns, unit)
    values = np.array([*lengths, *(_degrees(table, column) for column in columns[1:] if angles)])
    table.note_left_out()
    lines = np.array(table.lines)
    if (empty := np.isnan(values).any(0)).any():
        warnings.append(f"{empty.sum()} rows of {path.name} lack a value, from line {lines[empty][0]}; left out.")
    values, lines = values[:, ~empty], lines[~empty]
    if not angles and (values[2] <= 0).all():
        values[2] = -values[2]
    order = np.unique(values[0], return_index=True)[1] if angles else np.arange(len(lines))
    if len(order) < 2:
        raise InputError(f"{path} has fewer than two stations. A well path needs a row for each.")
    (_check_angles if angles else _check_points)(path, values[:, order], lines[order])
    return Stations(values[:, order], angles)


def _column(table: Table, role: str, pattern: str) -> int:
    """Return the column for a role. A bare depth gives way to one that says what kind it is."""
    found = matching(table.headings, pattern)
    named = [at for at in found if table.headings[at].name not in ("depth", "dept", "z")]
    return table.only(named or found, role)


def _lengths(table: Table, columns: list[int], unit: str | None) -> np.ndarray:
    headings = [table.headings[at] for at in columns]
    if not unit and not any(one.unit or stated_units(table.body.titles, one, METRES) for one in headings):
        table.warning(f"{table.path.name} gives no unit of length, and is read in m. survey.path_unit settles it.")
        unit = "m"
    return table.in_si(columns, METRES, unit, "survey.path_unit")


def _degrees(table: Table, column: int) -> np.ndarray:
    heading = table.headings[column]
    values = table.column(column)
    return np.degrees(values) if heading.unit in ("rad", "radians") else values


def _check_angles(path: Path, values: np.ndarray, lines: np.ndarray) -> None:
    measured, inclination, azimuth = values
    for wrong, fault in (
        (measured < 0, "the measured depth is negative"),
        ((inclination < 0) | (inclination > 120), "the inclination is not from 0 to 120 degrees, where 0 is vertical"),
        (np.abs(azimuth) > 360, "the azimuth is over 360 degrees"),
        (
            np.r_[False, np.abs(np.diff(inclination)) > SHARPEST * np.diff(measured).clip(min=1)],
            "the hole turns too fast",
        ),
    ):
        for line in lines[wrong][:1]:
            raise InputError(f"{path}, line {line}: {fault}. Check the order of the columns, and their units.")


def _check_points(path: Path, values: np.ndarray, lines: np.ndarray) -> None:
    if values[2, 0] < 0 or values[2, -1] <= values[2, 0]:
        raise InputError(
            f"{path}: the depths run from {values[2, 0]:g} m, at line {lines[0]}, to {values[2, -1]:g} m. List the "
            "path from the top down, with depths below the wellhead."
        )
