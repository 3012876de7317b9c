"""What the header of a table of check shots says: which column is which, and from where and how each measures."""

import re
from typing import NamedTuple

import numpy as np

from nnmcmc.io.headings import Heading, count_matched, heading_of, matching, named
from nnmcmc.io.pick_errors import ERROR, error_pattern
from nnmcmc.io.table import Table
from nnmcmc.io.titles import ONE_WAY, TWO_WAY
from nnmcmc.io.waves import chosen_wave, of_same_wave, of_waves, wave_of, without_waves
from nnmcmc.util.errors import InputError, suggest

_TVD = "(tvd|(true)?vert(ical)?depth|depthtvd)"
_FROM = "(below|from)?"
_SEA = "(ss|msl|subsea|sl|(mean)?sealevel)"
_MEASURED = f"((depth)?md|measureddepth|ahd|alongholedepth){_FROM}(kb|rkb|rt|df)?"
_PLAIN_DEPTH = f"(receiver|rec|geophone|tool)?(depth|dept|z|elevation|elev){_FROM}(kb|rkb|rt|df|gl|msl|srd|datum)?"
_SUBSEA = f"{_TVD}{_FROM}{_SEA}|sstvd|subseadepth|depthss"
_BELOW_DATUM = f"{_TVD}{_FROM}(srd|sd|datum)"
_BELOW_WELLHEAD = f"{_TVD}{_FROM}(kb|rkb|rt|df|gl)?"
_OTHER_VERTICAL = f"(?!source|src|shot).*{_TVD}.*"
_TIME = "(time|traveltime|transittime|t|tt)"
_VERTICAL_TIME = ".*(vert|corr).*(time|owt|twt).*|(time|owt|twt|t|tt|traveltime)(vert.*|corr.*|v)"
_FIRST_BREAK = f"(firstbreak|fb|firstarrival|arrival|onset|observed|raw){_TIME}?(pick)?|fbp"
_PLAIN_TIME = f"{_TIME}|times|pick|picktime|pickedtime"
_NOT_A_TIME = f"(?!.*({ERROR}|interval|delta|diff|drift|sonic|correction|(?<!tra)vel|(owt|twt)(lo|hi)))"
# In each list, the first that the table has is used.
DEPTHS = (_BELOW_DATUM, _SUBSEA, _BELOW_WELLHEAD, _OTHER_VERTICAL, _PLAIN_DEPTH, _MEASURED)
KINDS = {
    "subsea": f"{_SUBSEA}|(?!source|src|shot).*(depth|dept|z|elevation|elev){_FROM}msl",
    "vertical": f"{_TVD}{_FROM}(kb|rkb|rt|df)?",
    "datum": f"{_OTHER_VERTICAL}|.*(elevation|elev).*|.*(depth|dept|z){_FROM}(gl|srd|datum)",
    "measured": _MEASURED,
}
TIMES = (
    f"{_NOT_A_TIME}(?!.*({TWO_WAY}|uncorr))({_VERTICAL_TIME})",
    f"{_NOT_A_TIME}.*({ONE_WAY}).*",
    f"{_NOT_A_TIME}.*({TWO_WAY}).*",
    _FIRST_BREAK,
    _PLAIN_TIME,
)
_ERRORS = error_pattern(f"(pick(ing)?|timing|fb|firstbreak|{ONE_WAY}|{TWO_WAY}|{_TIME}){{0,3}}")
_OFFSET = "(source|src|shot|horizontal|sourcereceiver)?offset|(source|shot|horizontal)distance"
EXAMPLE = "tvd_m,owt_ms or depth_ft,twt_s"


class Columns(NamedTuple):
    """The places of a table's columns. The lists hold the candidates for a column that may be absent.

    ``vertical`` is whether the times are said to be corrected to the vertical, and ``observed`` whether nothing says
    that they are tied to a datum. ``depth_kind`` is one of ``KINDS``, or "plain".
    """

    depth: int
    time: int
    measured: list[int]
    offsets: list[int]
    errors: list[int]
    below_wellhead: list[int]
    vertical: bool
    observed: bool
    depth_kind: str


def score(headings: list[Heading]) -> int:
    return count_matched(without_waves(headings), map("|".join, (DEPTHS, TIMES)))


def find_columns(table: Table, depth_name: str | None, time_name: str | None) -> Columns:
    """Find a check-shot table's columns. The names, if given, choose the depth and the time."""
    depth = _column(table, table.headings, DEPTHS, depth_name, "depth")
    wave = None if time_name else chosen_wave(table, "|".join(TIMES), "data.time_column")
    time = _column(table, of_waves(table.headings, {wave}), TIMES, time_name, "time")
    headings = of_same_wave(table.headings, time)
    names = table.headings[depth].name, headings[time].name
    along = [at for at in matching(table.headings, _MEASURED) or matching(table.headings, "depth|dept") if at != depth]
    # Beside an observed time, a one-way or two-way time is the corrected one.
    derived = bool(re.search(f"{ONE_WAY}|{TWO_WAY}", names[1]))
    vertical = bool(re.fullmatch(f"(?!uncorr)({_VERTICAL_TIME})", names[1]))
    vertical |= derived and bool(matching(headings, _FIRST_BREAK))
    offsets = [] if vertical else _offset_column(table, time, derived)
    errors = matching(headings, _ERRORS)
    errors = [at for at in errors if way_of(headings[at]) == way_of(headings[time])] or errors
    kind = next((kind for kind, pattern in KINDS.items() if re.fullmatch(pattern, names[0])), "plain")
    rig = [at for at in matching(table.headings, KINDS["vertical"]) if at != depth]
    return Columns(depth, time, along[:1], offsets, errors, rig[:1], vertical, not (vertical or derived), kind)


def refuse_mixed_labels(table: Table) -> None:
    """Refuse a table with a column that calls some of its depths measured and others vertical or subsea."""
    for at, heading in enumerate(table.headings):
        first: dict[str, int] = {}
        for label, row in {cells[at]: row for row, cells in reversed(list(enumerate(table.rows)))}.items():
            name = heading_of(label).name if label[:1].isalpha() else ""
            kinds = [kind for kind, pattern in KINDS.items() if name == kind or re.fullmatch(pattern, name)]
            first |= {kind: row for kind in kinds[:1] if kind != "datum"}
        if len(first) > 1:
            places = " and ".join(f"{table.rows[row][at]} at line {table.lines[row]}" for row in sorted(first.values()))
            raise InputError(
                f"{table.path} has depths of mixed kinds: its column {heading.text} says {places}. Convert them to one "
                "kind, or give each kind a column of its own."
            )


def note_datum(table: Table, column: int, kind: str, has_path: bool, has_wellhead: bool) -> None:
    file = table.path.name
    if kind == "measured" and not has_path:
        datum = "" if has_wellhead else ", and from the source's datum"
        table.warning(f"{file} has only measured depths. They are taken as vertical{datum}. See survey.path.")
    elif not has_wellhead and (kind == "measured" or re.search("(kb|rt|df)$", table.headings[column].name)):
        table.warning(
            f"The depths of {file} are from the rig floor. Set survey.source_depth to the source's or, if the times "
            "start at sea level, survey.wellhead to the floor's height above that."
        )


def way_of(heading: Heading) -> int | None:
    """Return 1 or 2, if the heading says that its time is one-way or two-way."""
    name = wave_of(heading)[1].name
    if re.fullmatch(_FIRST_BREAK, name) or re.search(ONE_WAY, name):
        return 1
    return 2 if re.search(TWO_WAY, name) else None


def _column(table: Table, headings: list[Heading], patterns: tuple[str, ...], name: str | None, role: str) -> int:
    found = named(table.headings, name) if name else []
    if name and not found and table.headings:
        others = [heading.text for heading in table.headings[:50]]
        raise InputError(f"data.{role}_column: {table.path} has no column {name}. {suggest(name, others)}")
    for pattern in patterns:
        found = found or matching(headings, pattern)
    if not found:
        keys = "; or name two columns in data.depth_column and data.time_column" * table.is_headed
        raise table.lacks(f"the {role}", "A table of check shots", EXAMPLE + keys)
    return table.only(found, role, f"data.{role}_column")


def _offset_column(table: Table, time: int, derived: bool) -> list[int]:
    found = matching(table.headings, _OFFSET)
    name = table.path.name
    if found and derived and np.nan_to_num(table.column(found[0])).any():
        table.warning(
            f"{table.headings[time].text} of {name} is taken as the time along a ray from the offset source. If it is "
            "already vertical, set survey.offset = 0."
        )
    for other in [] if found else matching(table.headings, ".*(offset|distance).*")[:1]:
        table.warning(
            f"{table.headings[other].text} of {name} is not used. If it is the source's offset, name it offset, or set "
            "survey.offset."
        )
    return found
