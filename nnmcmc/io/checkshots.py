"""Check shots and VSP first breaks: a table of depths in a well, and the times that reach them."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from nnmcmc.errors import InputError, suggest
from nnmcmc.io.picks import ERROR
from nnmcmc.io.table import Heading, Table, matching, read_table
from nnmcmc.io.units import FASTEST, METRES, SECONDS, SLOWEST

_TVD = "(tvd|trueverticaldepth|verticaldepth|depthtvd)"
_MEASURED = "(md|measureddepth|depthmd|ahd|alongholedepth)(below|from)?(kb|rkb|rt|df)?"
_PLAIN_DEPTH = "(receiver|rec|geophone|tool)?(depth|dept|z|elevation|elev)(below|from)?(kb|rkb|rt|df|gl|msl|srd|datum)?"
_TIME = "(time|traveltime|transittime|t|tt)"
_VERTICAL_TIME = f"(vertical|vert|corrected)(oneway)?({_TIME}|owt)|(oneway)?({_TIME}|owt)(vertical|vert|v|corrected)"
_ONE_WAY = f"(owt|owtt|1wt|{_TIME}(oneway|owt)|(oneway|1way|owt){_TIME}?)(srd|msl)?"
_FIRST_BREAK = f"(firstbreak|fb|firstarrival|arrival|onset|observed){_TIME}?(pick)?|fbp"
_TWO_WAY = f"(vertical)?(twt|twtt|2wt|{_TIME}(twoway|twt)|(twoway|2way|twt)(vertical)?{_TIME}?)(srd|msl)?"
_PLAIN_TIME = f"{_TIME}|times|pick|picktime|pickedtime"
# In each list, the first that the table has is used.
DEPTHS = (
    f"{_TVD}(below|from)?(srd|sd|datum)",
    f"{_TVD}(below|from)?(ss|msl|subsea|sl)|sstvd|subseadepth|depthss",
    f"{_TVD}(below|from)?(kb|rkb|rt|df|gl)?",
    _PLAIN_DEPTH,
    _MEASURED,
)
TIMES = (_VERTICAL_TIME, _ONE_WAY, _TWO_WAY, _FIRST_BREAK, _PLAIN_TIME)
_ERRORS = f"(pick|owt|twt|{_TIME})?{ERROR}|{ERROR}(owt|twt|{_TIME})"
_OFFSET = "(source|src|shot|horizontal)?offset"
EXAMPLE = "tvd_m,owt_ms or depth_ft,twt_s"


@dataclass(frozen=True)
class CheckShotReading:
    """The keys of ``[data]`` that settle what a table leaves open."""

    time_unit: str | None = None
    length_unit: str | None = None
    two_way: bool | None = None
    depth_column: str | None = None
    time_column: str | None = None


@dataclass(frozen=True)
class CheckShots:
    """From shallow to deep, in m and s. ``times`` and ``errors`` are one-way, and ``lines`` are places in the file.

    ``measured`` is the depth along the hole, where the file has that beside a vertical one. ``vertical`` is whether
    its header says that the times are corrected for the source's offset.
    """

    depths: np.ndarray
    times: np.ndarray
    lines: np.ndarray
    columns: tuple[str, str]
    vertical: bool
    measured: np.ndarray | None
    offsets: np.ndarray | None
    errors: np.ndarray | None

    @property
    def levels(self) -> np.ndarray:
        return np.unique(self.depths)


def score(headings: list[Heading]) -> int:
    return sum(bool(matching(headings, "|".join(patterns))) for patterns in (DEPTHS, TIMES))


def read_check_shots(path: Path, reading: CheckShotReading, cautions: list[str]) -> CheckShots:
    chosen = [name for name in (reading.depth_column, reading.time_column) if name]
    table = read_table(
        path, "table of check shots", lambda found: score(found) + 2 * sum(bool(_named(found, name)) for name in chosen)
    )
    depth = _column(table, DEPTHS, reading.depth_column, "depth")
    time = _column(table, TIMES, reading.time_column, "time")
    names = table.headings[depth].name, table.headings[time].name
    along = [at for at in matching(table.headings, _MEASURED) or matching(table.headings, "depth|dept") if at != depth]
    vertical = bool(re.fullmatch(_VERTICAL_TIME, names[1]))
    offset = [] if vertical else matching(table.headings, _OFFSET)
    error = matching(table.headings, _ERRORS)
    lengths = {"depths": [depth], "measured": along[:1], "offsets": offset}
    clocked = {"times": [time], "errors": error}
    values: dict[str, np.ndarray] = {}
    for roles, scales, key in ((lengths, METRES, "length_unit"), (clocked, SECONDS, "time_unit")):
        found = {role: table.only(columns, role) for role, columns in roles.items() if columns}
        values |= zip(
            found, table.in_si(list(found.values()), scales, getattr(reading, key), f"data.{key}"), strict=True
        )
    if re.fullmatch(_MEASURED, names[0]):
        cautions.append(
            f"{path.name} has only measured depths. They are taken as vertical, and from the source's datum."
        )
    elif re.search("(kb|rt|df)$", names[0]):
        cautions.append(f"The depths of {path.name} are from the rig floor. Set survey.source_depth to the source's.")
    if _is_two_way(table, time, reading.two_way, cautions):
        values |= {role: values[role] / 2 for role in clocked if role in values}
    _turn_downward(values)
    table.note_hidden(cautions)
    kept = _usable_rows(table, values, cautions)
    values = {role: column[kept] for role, column in values.items()}
    shots = CheckShots(
        values["depths"],
        values["times"],
        np.array(table.lines)[kept],
        (table.headings[depth].text, table.headings[time].text),
        vertical,
        *(values.get(role) for role in ("measured", "offsets", "errors")),
    )
    _check_speed(path, shots)
    return shots


def _named(headings: list[Heading], name: str) -> list[int]:
    return [at for at, heading in enumerate(headings) if name.lower() in (heading.text.lower(), heading.name)]


def _column(table: Table, patterns: tuple[str, ...], name: str | None, role: str) -> int:
    found = _named(table.headings, name) if name else []
    if name and not found:
        others = [heading.text for heading in table.headings]
        raise InputError(f"data.{role}_column: {table.path} has no column {name}. {suggest(name, others)}")
    for pattern in patterns:
        found = found or matching(table.headings, pattern)
    if not found:
        raise table.lacks(f"the {role}", "A table of check shots", f"{EXAMPLE}, or data.{role}_column")
    return table.only(found, role, f"Name one in data.{role}_column")


def _is_two_way(table: Table, column: int, given: bool | None, cautions: list[str]) -> bool:
    heading = table.headings[column]
    stated = True if re.fullmatch(_TWO_WAY, heading.name) else None
    if re.fullmatch(f"{_ONE_WAY}|{_FIRST_BREAK}", heading.name) or re.search("owt|oneway", heading.name):
        stated = False
    if stated is not None and given not in (None, stated):
        raise InputError(
            f"data.two_way is {str(given).lower()}, but {table.path} says {heading.text}. Mend one of them."
        )
    if stated is None and given is None:
        cautions.append(
            f"{table.path.name} does not say whether {heading.text} is one-way or two-way. It is taken as one-way; "
            "data.two_way settles it."
        )
    return bool(stated or given)


def _turn_downward(values: dict[str, np.ndarray]) -> None:
    """Times that are all negative are turned, and so are depths that fall as time rises."""
    if not (values["times"] > 0).any():
        values["times"] = -values["times"]
    for role in values.keys() & {"depths", "measured"}:
        depths, times = (
            column[np.isfinite(values[role] + values["times"])] for column in (values[role], values["times"])
        )
        if len(depths) and (np.median(depths) < 0 or depths.min() < 0 < depths.max()):
            late = times > np.median(times)
            if not late.any() or np.median(depths[late]) < np.median(depths[~late]):
                values[role] = 0.0 - values[role]


def _usable_rows(table: Table, values: dict[str, np.ndarray], cautions: list[str]) -> np.ndarray:
    """In order of depth. A row that is repeated exactly is one pick, and a time of zero only marks the datum."""
    path, depths, times = table.path, values["depths"], values["times"]
    picked = (times > 0) & np.isfinite(depths)
    if (lost := ~picked & (times != 0)).any():
        first = table.lines[int(lost.argmax())]
        cautions.append(f"{lost.sum()} rows of {path.name} lack a depth or a time, from line {first}; left out.")
    if "measured" in values and np.isnan(values["measured"][picked]).all():
        del values["measured"]
    if "offsets" in values:
        for row in np.flatnonzero(picked & np.isnan(values["offsets"]))[:1]:
            raise InputError(f"{path}, line {table.lines[row]}: the offset is missing.")
    rows = np.column_stack([depths, times, values.get("offsets", 0 * times)])[picked]
    kept = np.flatnonzero(picked)[np.unique(rows, axis=0, return_index=True)[1]]
    if len(np.unique(depths[kept])) < 2:
        raise InputError(f"{path} has times at fewer than two depths. Check shots need a row for each level.")
    return kept


def _check_speed(path: Path, shots: CheckShots) -> None:
    """Along straight rays from the datum, or between the levels: the source may lie elsewhere."""
    distances = np.hypot(shots.depths, 0 if shots.offsets is None else shots.offsets)
    speeds = np.median(distances / shots.times), np.ptp(distances) / max(np.ptp(shots.times), 1e-12)
    if not any(SLOWEST / 6 < speed < FASTEST for speed in speeds):  # Soft soil carries shear waves at 50 m/s.
        raise InputError(
            f"{shots.columns[0]} and {shots.columns[1]} of {path} give velocities near {speeds[0]:.3g} m/s, which no "
            "rock has. Correct the header's units, or leave them out and set data.time_unit and data.length_unit."
        )
