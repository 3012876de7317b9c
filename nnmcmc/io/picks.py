"""Travel-time picks in a vertical section: a table with a row for each ray."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from nnmcmc.errors import InputError
from nnmcmc.io.table import METRES, SECONDS, Heading, Table, read_table

_SOURCE, _RECEIVER = "(s|src|source|shot|tx|transmitter)", "(r|g|rec|rcv|rx|receiver|geophone)"
_DEPTH, _TIME = "(z|depth|elev|elevation)", "(t|tt|time|times|traveltime|onset|picktime|firstbreak|arrivaltime|tobs)"
_ERROR = "(std|sd|stdev|stddev|sigma|err|error|uncertainty)"
COLUMNS = {
    "source depth": f"{_SOURCE}{_DEPTH}|{_DEPTH}{_SOURCE}",
    "source x": f"{_SOURCE}x|x{_SOURCE}",
    "receiver depth": f"{_RECEIVER}{_DEPTH}|{_DEPTH}{_RECEIVER}",
    "receiver x": f"{_RECEIVER}x|x{_RECEIVER}",
    "time": _TIME,
    "error": f"{_TIME}?{_ERROR}|{_ERROR}{_TIME}",
}
OUT_OF_PLANE = f"({_SOURCE}|{_RECEIVER})(y|north|northing)|(y|north|northing)({_SOURCE}|{_RECEIVER})"
EXAMPLE = "sx_m,sz_m,rx_m,rz_m,t_ms,std_ms"


@dataclass(frozen=True)
class Picks:
    """``sources`` and ``receivers`` are ``(rays, 2)``, a depth and an x, in m. ``times`` and ``errors`` are in s.

    ``lines`` are their places in the file.
    """

    sources: np.ndarray
    receivers: np.ndarray
    times: np.ndarray
    errors: np.ndarray
    lines: np.ndarray | None = None

    @property
    def distances(self) -> np.ndarray:
        return np.linalg.norm(self.sources - self.receivers, axis=1)

    @property
    def wild(self) -> np.ndarray:
        """Whether each pick's apparent velocity is over three times, or under a third of, the median."""
        slowness = self.times / self.distances
        return ~((slowness < 3 * np.median(slowness)) & (3 * slowness > np.median(slowness)))

    def name(self, rays: np.ndarray) -> str:
        """For a message."""
        numbers = rays if self.lines is None else self.lines[rays]
        more = f" and {len(rays) - 5} more" if len(rays) > 5 else ""
        return f"{'ray' if self.lines is None else 'line'} {', '.join(map(str, numbers[:5]))}{more}"


def read_picks(
    path: Path, time_unit: str | None, length_unit: str | None, error: float | None, cautions: list[str]
) -> Picks:
    """The units are for columns that state none. ``error``, in s, replaces the file's."""
    table = read_table(path, "table of picks", lambda headings: sum(map(bool, _matches(headings).values())))
    found = _columns(table, needs_error=error is None)
    lengths = _in_si(table, list(found.values())[:4], METRES, length_unit, "data.length_unit")
    clocked = _in_si(table, [found["time"], *([] if error else [found["error"]])], SECONDS, time_unit, "data.time_unit")
    times, errors = clocked[0], np.full(len(table.rows), error) if error else clocked[1]
    _check_plane(table)
    picked = times > 0
    if not picked.any():
        raise InputError(f"{path} holds no time above zero.")
    if not picked.all():
        first = table.lines[int(picked.argmin())]
        cautions.append(f"{(~picked).sum()} rows of {path.name} have no time above zero, from line {first}; left out.")
    for wrong, what in (
        (np.isnan(lengths).any(0), "a position is missing"),
        ((lengths[:2] == lengths[2:]).all(0), "the source and the receiver are in one place"),
        (~(errors > 0), "the error is missing or not above zero. Mend it, or set data.error"),
    ):
        for row in np.flatnonzero(wrong & picked)[:1]:
            raise InputError(f"{path}, line {table.lines[row]}: {what}.")
    lengths = lengths[:, picked]
    upward = {"elev" in table.headings[found[f"{end} depth"]].name for end in ("source", "receiver")}
    if len(upward) > 1:
        raise InputError(
            f"{path} gives one end of the rays as an elevation, and the other as a depth. Use one for both."
        )
    if upward.pop() or (lengths[::2] <= 0).all():
        lengths[::2] = 0.0 - lengths[::2]
    elif (np.median(lengths[::2], axis=1) < 0).any():
        cautions.append(
            f"Many depths in {path.name} are negative, and are taken to lie above the datum. If z points up, name the "
            "columns source_elevation and receiver_elevation."
        )
    if table.hidden:
        cautions.append(
            f"{len(table.hidden)} rows of {path.name} begin as comments, from line {table.hidden[0]}; left out."
        )
    rows = np.column_stack([lengths.T, times[picked], errors[picked]])
    if repeats := len(rows) - len(np.unique(rows, axis=0)):
        cautions.append(f"{repeats} rows of {path.name} repeat another exactly. Each counts as a pick of its own.")
    return Picks(rows[:, :2], rows[:, 2:4], rows[:, 4], rows[:, 5], np.array(table.lines)[picked])


def _matches(headings: list[Heading]) -> dict[str, list[int]]:
    return {
        role: [
            index
            for index, heading in enumerate(headings)
            if re.fullmatch(pattern, heading.name) and "#" not in heading.text
        ]
        for role, pattern in COLUMNS.items()
    }


def _columns(table: Table, needs_error: bool) -> dict[str, int]:
    matches, path = _matches(table.headings), table.path
    if missing := [role for role, found in matches.items() if not found and role != "error"]:
        seen = ", ".join(heading.text[:20] for heading in table.headings[:12])
        raise InputError(
            f"{path} has no column for {', '.join(missing)}{seen and f' among {seen}'}. A table of picks needs a "
            f"header such as {EXAMPLE}."
        )
    if needs_error and not matches["error"]:
        raise InputError(f"{path} has no column of pick errors, such as std_ms. Add one, or set data.error in seconds.")
    for role, found in matches.items():
        if len(found) > 1 and (needs_error or role != "error"):
            names = " and ".join(table.headings[index].text for index in found)
            raise InputError(f"{path} has two columns for the {role}: {names}. Remove or rename one.")
    if not table.rows:
        raise InputError(f"{path} has a header, but no rows of picks.")
    return {role: found[0] for role, found in matches.items() if found}


def _in_si(table: Table, columns: list[int], scales: dict[str, float], given: str | None, key: str) -> np.ndarray:
    """A column without a unit takes the given one, or else the one that all the others state."""
    headings = [table.headings[index] for index in columns]
    stated = {heading.unit for heading in headings if heading.unit}
    for heading in headings:
        if heading.unit and heading.unit not in scales:
            raise InputError(f"{table.path}: the unit of {heading.text} is none of {', '.join(scales)}. Convert it.")
    if given and all(heading.unit for heading in headings) and stated != {given}:
        raise InputError(f"{key} is {given}, but {table.path} says {', '.join(sorted(stated))}. Mend one of them.")
    usual = given or (next(iter(stated)) if len(stated) == 1 else None)
    for heading in headings:
        if not (heading.unit or usual):
            raise InputError(f"{table.path}: {heading.text} has no unit. Set {key} to one of {', '.join(scales)}.")
    return np.array([table.column(at) * scales[str(table.headings[at].unit or usual)] for at in columns])


def _check_plane(table: Table) -> None:
    columns = [index for index, heading in enumerate(table.headings) if re.fullmatch(OUT_OF_PLANE, heading.name)]
    values = np.array([table.column(index) for index in columns])
    if len(np.unique(values[np.isfinite(values)])) > 1:
        raise InputError(
            f"{table.path}: {table.headings[columns[0]].text} is not the same everywhere, and the model is 2-D. Give x "
            "as the distance along the section, and remove the y columns."
        )
