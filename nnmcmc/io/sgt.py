"""Picks in pyGIMLi's unified data format, as in a .sgt file: a list of sensors, and then a row for each pair."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from nnmcmc.io.headings import heading_of
from nnmcmc.io.rows import Body
from nnmcmc.io.table import Table
from nnmcmc.util.errors import InputError, listed

FEW = 0.1  # The largest fraction of the picks that is left out for a fault of their sensors. More are an error.
NAMED = 10  # Lines, in a message.
_POINTS = ","  # The format has decimal points, as a table does that commas separate.
_COUNT = re.compile(r"\s*(\d{1,9})\s*(#.*)?")


class Sgt(NamedTuple):
    """A .sgt file's picks, with their sensors' positions.

    Attributes:
        sensor_lines: the ``(picks, 2)`` lines of each source and receiver; 0 for a sensor that the file does not have.
        topography: any further points on the ground, as a table of x and elevation.
    """

    table: Table
    sensor_lines: np.ndarray
    topography: Table | None


class _Block(NamedTuple):
    """A count's rows, and the line that follows them, counted from 0."""

    table: Table
    end: int


def is_sgt(lines: list[str]) -> bool:
    """Whether lines are .sgt: a count, and then the coordinates' names, or that many rows and another count."""
    at = _next_content(lines, 0)
    if at == len(lines) or not (count := _COUNT.fullmatch(lines[at])):
        return False
    if re.match(r"\s*#\s*x\b", "".join(lines[at + 1 : at + 2]), re.IGNORECASE):
        return True
    rows = [cells for line in lines[at + 1 :] if (cells := line.partition("#")[0].split())][: int(count[1]) + 2]
    return len(rows) == int(count[1]) + 2 > 3 and len(rows[0]) in (2, 3) and len(rows[-2]) == 1 and len(rows[-1]) > 2


def read_sgt(path: Path, lines: list[str], length_unit: str, time_unit: str, warnings: list[str]) -> Sgt:
    """Read the picks with their sensors' positions. The last coordinate that varies is the elevation."""
    sensors, end = _block(path, lines, 0, "sensors", ("x", "y", "z"), warnings)
    picks, end = _block(path, lines, end, "picks", ("s", "g", "t", "err", "valid"), warnings)
    after = _next_content(lines, end)
    if not (further := _COUNT.fullmatch("".join(lines[after : after + 1]) or "0")):
        raise InputError(
            f"{path}, line {after + 1}: more picks than the {len(picks.rows)} that it counts. Mend the count."
        )
    axes = {heading.name: at for at, heading in enumerate(sensors.headings)}
    if "x" not in axes:
        raise InputError(f"The sensors of {path} have no x. Name their columns on a line such as # x z.")
    varying = [name for name in "yz" if name in axes and np.ptp(np.nan_to_num(sensors.column(axes[name])))]
    upward = (varying or [name for name in "yz" if name in axes] or [""])[-1]
    roles = {"x": "x", "elevation": upward} | ({"y": "y"} if len(varying) > 1 else {})
    places = [[row[axes[axis]] if axis else "0" for axis in roles.values()] for row in sensors.rows]
    unit = sensors.headings[axes["x"]].unit or length_unit
    names = [f"{end} {role} ({unit})" for end in ("source", "receiver") for role in roles]
    others = [at for at, heading in enumerate(picks.headings) if heading.name in ("t", "err", "valid")]
    names += [f"{picks.headings[at].name} ({picks.headings[at].unit or time_unit})" for at in others]
    ends = _sensors(picks, len(places))
    places.append([""] * len(roles))
    rows = [
        [*places[source], *places[receiver], *(row[at] for at in others)]
        for row, (source, receiver) in zip(picks.rows, ends.tolist(), strict=True)
    ]
    table = Table(path, Body(list(map(heading_of, names)), rows, picks.lines, [0] * len(rows)), _POINTS, None, warnings)
    topography = None
    if int(further[1]):
        points = _block(path, lines, after, "points of topography", tuple(axes), warnings).table
        named = [heading.name for heading in points.headings]
        columns = [named.index("x"), named.index(upward) if upward in named else len(named) - 1]
        headings = [heading_of(f"{role} ({unit})") for role in ("x", "elevation")]
        cells = [[row[at] for at in columns] for row in points.rows]
        topography = Table(path, Body(headings, cells, points.lines, [0] * len(cells)), _POINTS, None, warnings)
    return Sgt(table, np.array([*sensors.lines, 0])[ends], topography)


def _sensors(picks: Table, count: int) -> np.ndarray:
    """Return the ``(picks, 2)`` sources and receivers, counted from 0. A few may be -1, for one that does not exist."""
    names = [heading.name for heading in picks.headings]
    for end in sorted({"s", "g"} - set(names))[:1]:
        raise InputError(f"The picks of {picks.path} have no column {end}. Name their columns on a line: # s g t.")
    numbers = np.column_stack([picks.column(names.index(end)) for end in "sg"])
    exists = np.isin(numbers, np.arange(1, count + 1))
    if len(stray := np.flatnonzero(~exists.all(1))):
        number = numbers[~exists][0]
        fault = f"line {picks.lines[stray[0]]}: there is no sensor {number:g}. They count from 1 to {count}."
        from_zero = (numbers == 0).sum() > 1 and count not in numbers  # Then every pick would be misplaced.
        if from_zero or len(stray) > FEW * len(numbers):
            raise InputError(f"{picks.path}, {fault}")
        lines = listed([picks.lines[row] for row in stray], NAMED)
        picks.warning(f"{picks.path.name}, {fault} The picks with such a sensor are left out: line {lines}.")
    return np.where(exists, numbers, 0).astype(int) - 1


def _block(path: Path, lines: list[str], start: int, what: str, usual: tuple[str, ...], warnings: list[str]) -> _Block:
    at = _next_content(lines, start)
    if at == len(lines) or not (count := _COUNT.fullmatch(lines[at])) or not int(count[1]):
        raise InputError(f"{path}, line {at + 1}: the count of {what} should stand here. Check the counts in the file.")
    comments = [line.strip("# \t").lower().split() for line in lines[at + 1 : _next_content(lines, at + 1)]]
    names = next((words for words in comments if {word.partition("/")[0] for word in words} >= {usual[0]}), None)
    body = Body([])
    while len(body.rows) < int(count[1]):
        if (at := _next_content(lines, at + 1)) == len(lines):
            raise InputError(f"{path} is cut short: it counts {count[1]} {what}, and holds {len(body.rows)}.")
        cells = lines[at].partition("#")[0].split()
        names = names or list(usual[: len(cells)])
        if len(cells) != len(names):
            raise InputError(
                f"{path}, line {at + 1}: {len(cells)} values, where its {count[1]} {what} have {' '.join(names):.60}."
            )
        body.rows.append(cells)
        body.lines.append(at + 1)
    body.headings = [heading_of(name) for name in names or ()]
    return _Block(Table(path, body, _POINTS, None, warnings), at + 1)


def _next_content(lines: list[str], start: int) -> int:
    return next((at for at in range(start, len(lines)) if lines[at].partition("#")[0].strip()), len(lines))
