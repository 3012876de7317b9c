"""Check shots and VSP first breaks: a table of depths in a well, and the times that reach them."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from nnmcmc.errors import InputError, suggest
from nnmcmc.io.headings import Heading, matching
from nnmcmc.io.picks import ERROR
from nnmcmc.io.table import Table, read_table
from nnmcmc.io.units import FASTEST, METRES, SECONDS, SLOWEST

_TVD = "(tvd|(true)?vert(ical)?depth|depthtvd)"
_FROM = "(below|from)?"
_SEA = "(ss|msl|subsea|sl|(mean)?sealevel)"
_MEASURED = f"((depth)?md|measureddepth|ahd|alongholedepth){_FROM}(kb|rkb|rt|df)?"
_PLAIN_DEPTH = f"(receiver|rec|geophone|tool)?(depth|dept|z|elevation|elev){_FROM}(kb|rkb|rt|df|gl|msl|srd|datum)?"
_SUBSEA = f"{_TVD}{_FROM}{_SEA}|sstvd|subseadepth|depthss"
_TIME = "(time|traveltime|transittime|t|tt)"
_VERTICAL_TIME = ".*(vert|corr).*(time|owt|twt).*|(time|owt|twt|t|tt|traveltime)(vert.*|corr.*|v)"
_ONE_WAY, _TWO_WAY = "owt|1wt|(one|1)way", "twt|2wt|(two|2)way"
_FIRST_BREAK = f"(firstbreak|fb|firstarrival|arrival|onset|observed|raw){_TIME}?(pick)?|fbp"
_PLAIN_TIME = f"{_TIME}|times|pick|picktime|pickedtime"
_NOT_A_TIME = f"(?!.*({ERROR}|interval|delta|diff|drift|sonic|correction|vel))"
# In each list, the first that the table has is used.
DEPTHS = (
    f"{_TVD}{_FROM}(srd|sd|datum)",
    _SUBSEA,
    f"{_TVD}{_FROM}(kb|rkb|rt|df|gl)?",
    f"(?!source|src|shot).*{_TVD}.*",
    _PLAIN_DEPTH,
    _MEASURED,
)
TIMES = (
    f"{_NOT_A_TIME}(?!.*({_TWO_WAY}|uncorr))({_VERTICAL_TIME})",
    f"{_NOT_A_TIME}.*({_ONE_WAY}).*",
    f"{_NOT_A_TIME}.*({_TWO_WAY}).*",
    _FIRST_BREAK,
    _PLAIN_TIME,
)
_ERRORS = f"(pick|owt|twt|{_TIME})?{ERROR}|{ERROR}(owt|twt|{_TIME})"
_OFFSET = "(source|src|shot|horizontal|sourcereceiver)?offset|(source|shot|horizontal)distance"
WILD = 0.12  # A pick's average slowness is this far off its neighbours'.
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
    its header says that the times are corrected for the source's offset, and ``subsea`` whether it measures
    the depths from sea level.
    """

    depths: np.ndarray
    times: np.ndarray
    lines: np.ndarray
    columns: tuple[str, str]
    vertical: bool
    subsea: bool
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
    table.require_one_well()
    depth = _column(table, DEPTHS, reading.depth_column, "depth")
    time = _column(table, TIMES, reading.time_column, "time")
    names = table.headings[depth].name, table.headings[time].name
    along = [at for at in matching(table.headings, _MEASURED) or matching(table.headings, "depth|dept") if at != depth]
    # Beside an observed time, a one-way or two-way time is the corrected one.
    derived = bool(re.search(f"{_ONE_WAY}|{_TWO_WAY}", names[1]))
    vertical = bool(re.fullmatch(f"(?!uncorr)({_VERTICAL_TIME})", names[1]))
    vertical |= derived and bool(matching(table.headings, _FIRST_BREAK))
    offset = [] if vertical else _offset_column(table, time, derived, cautions)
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
        bool(re.fullmatch(_SUBSEA, names[0])),
        *(values.get(role) for role in ("measured", "offsets", "errors")),
    )
    _check_speed(path, shots)
    _note_wild_picks(path, shots, cautions)
    return shots


def _named(headings: list[Heading], name: str) -> list[int]:
    return [at for at, heading in enumerate(headings) if name.lower() in (heading.text.lower(), heading.name)]


def _column(table: Table, patterns: tuple[str, ...], name: str | None, role: str) -> int:
    found = _named(table.headings, name) if name else []
    if name and not found and table.headings:
        others = [heading.text for heading in table.headings]
        raise InputError(f"data.{role}_column: {table.path} has no column {name}. {suggest(name, others)}")
    for pattern in patterns:
        found = found or matching(table.headings, pattern)
    if not found:
        raise table.lacks(
            f"the {role}", "A table of check shots", EXAMPLE + f", or data.{role}_column" * bool(table.headings)
        )
    return table.only(found, role, f"Rename them, or name one in data.{role}_column")


def _offset_column(table: Table, time: int, derived: bool, cautions: list[str]) -> list[int]:
    found, name = matching(table.headings, _OFFSET), table.path.name
    if found and derived and np.nan_to_num(table.column(found[0])).any():
        cautions.append(
            f"{table.headings[time].text} of {name} is taken as the time along a ray from the offset source. If it is "
            "already vertical, set survey.offset = 0."
        )
    for other in [] if found else matching(table.headings, ".*(offset|distance).*")[:1]:
        cautions.append(
            f"{table.headings[other].text} of {name} is not used. If it is the source's offset, name it offset, or set "
            "survey.offset."
        )
    return found


def _is_two_way(table: Table, column: int, given: bool | None, cautions: list[str]) -> bool:
    heading = table.headings[column]
    stated = True if re.search(_TWO_WAY, heading.name) else None
    if re.fullmatch(_FIRST_BREAK, heading.name) or re.search(_ONE_WAY, heading.name):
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


def _note_wild_picks(path: Path, shots: CheckShots, cautions: list[str]) -> None:
    """The first pick, which may lie in slow soil, and picks from several offsets get more room."""
    if len(shots.times) < 5 or shots.depths[0] <= 0:
        return
    offsets = np.zeros(1) if shots.offsets is None else shots.offsets
    slowness = np.log(shots.times / np.hypot(shots.depths, offsets))
    usual = np.median(np.lib.stride_tricks.sliding_window_view(np.pad(slowness, 1, "reflect"), 3), axis=1)
    room = WILD * np.r_[5, np.ones(len(slowness) - 1)] * (2 if np.ptp(offsets) else 1)
    if (wild := (np.abs(slowness - usual) > room) & (shots.times * np.abs(slowness - usual) > 0.005)).any():
        worst = shots.lines[np.argsort(-np.abs(slowness - usual) * wild)[: min(wild.sum(), 5)]]
        cautions.append(
            f"Some picks of {path.name} are far from their neighbours: line {', '.join(map(str, worst))}. One wrong "
            "pick can spoil several layers, so check them."
        )


def _check_speed(path: Path, shots: CheckShots) -> None:
    """Along straight rays from the datum, or between the levels: the source may lie elsewhere."""
    distances = np.hypot(shots.depths, 0 if shots.offsets is None else shots.offsets)
    speeds = np.median(distances / shots.times), np.ptp(distances) / max(np.ptp(shots.times), 1e-12)
    if not any(SLOWEST / 6 < speed < FASTEST for speed in speeds):  # Soft soil carries shear waves at 50 m/s.
        raise InputError(
            f"{shots.columns[0]} and {shots.columns[1]} of {path} give velocities near {speeds[0]:.3g} m/s, which no "
            "rock has. Correct the header's units, or leave them out and set data.time_unit and data.length_unit."
        )
