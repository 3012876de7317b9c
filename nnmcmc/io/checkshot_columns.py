"""What the header of a table of check shots says: which column is which, and from where and how each measures."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from nnmcmc.errors import InputError, suggest
from nnmcmc.io.headings import Heading, count_matched, matching
from nnmcmc.io.picks import ERROR
from nnmcmc.io.table import Table, read_table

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
EXAMPLE = "tvd_m,owt_ms or depth_ft,twt_s"


class Columns(NamedTuple):
    """Places in the table. The lists hold the candidates for a column that may be absent."""

    depth: int
    time: int
    measured: list[int]
    offsets: list[int]
    errors: list[int]
    vertical: bool
    subsea: bool


def score(headings: list[Heading]) -> int:
    return count_matched(headings, map("|".join, (DEPTHS, TIMES)))


def find_columns(
    path: Path, depth_name: str | None, time_name: str | None, cautions: list[str]
) -> tuple[Table, Columns]:
    """The names, if given, choose the depth and the time."""
    chosen = [name for name in (depth_name, time_name) if name]
    table = read_table(
        path, "table of check shots", lambda found: score(found) + 2 * sum(bool(_named(found, name)) for name in chosen)
    )
    table.require_one_well()
    depth, time = _column(table, DEPTHS, depth_name, "depth"), _column(table, TIMES, time_name, "time")
    names = table.headings[depth].name, table.headings[time].name
    along = [at for at in matching(table.headings, _MEASURED) or matching(table.headings, "depth|dept") if at != depth]
    # Beside an observed time, a one-way or two-way time is the corrected one.
    derived = bool(re.search(f"{_ONE_WAY}|{_TWO_WAY}", names[1]))
    vertical = bool(re.fullmatch(f"(?!uncorr)({_VERTICAL_TIME})", names[1]))
    vertical |= derived and bool(matching(table.headings, _FIRST_BREAK))
    offsets = [] if vertical else _offset_column(table, time, derived, cautions)
    errors, subsea = matching(table.headings, _ERRORS), bool(re.fullmatch(_SUBSEA, names[0]))
    return table, Columns(depth, time, along[:1], offsets, errors, vertical, subsea)


def note_datum(path: Path, depth: Heading, cautions: list[str]) -> None:
    if re.fullmatch(_MEASURED, depth.name):
        cautions.append(
            f"{path.name} has only measured depths. They are taken as vertical, and from the source's datum."
        )
    elif re.search("(kb|rt|df)$", depth.name):
        cautions.append(f"The depths of {path.name} are from the rig floor. Set survey.source_depth to the source's.")


def is_two_way(table: Table, column: int, given: bool | None, cautions: list[str]) -> bool:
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
