"""Travel-time picks in a vertical section: a table with a row for each ray."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from nnmcmc.errors import InputError, listed
from nnmcmc.io.headings import Heading, count_matched, matching
from nnmcmc.io.table import Table, read_table
from nnmcmc.io.units import METRES, SECONDS

SOURCE, RECEIVER = "(s|src|source|shot|tx|transmitter)", "(r|g|rec|rcv|rx|receiver|geophone)"
_DEPTH, _TIME = "(z|depth|elev|elevation)", "(t|tt|time|times|traveltime|onset|picktime|firstbreak|arrivaltime|tobs)"
ERROR = "(std|sd|stdev|stddev|sigma|err|error|uncertainty)"
COLUMNS = {
    "source depth": f"{SOURCE}{_DEPTH}|{_DEPTH}{SOURCE}",
    "source x": f"{SOURCE}x|x{SOURCE}",
    "receiver depth": f"{RECEIVER}{_DEPTH}|{_DEPTH}{RECEIVER}",
    "receiver x": f"{RECEIVER}x|x{RECEIVER}",
    "time": _TIME,
    "error": f"{_TIME}?{ERROR}|{ERROR}{_TIME}",
}
OUT_OF_PLANE = f"({SOURCE}|{RECEIVER})(y|north|northing)|(y|north|northing)({SOURCE}|{RECEIVER})"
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
        return f"{'ray' if self.lines is None else 'line'} {listed(numbers.tolist(), 5)}"


def read_picks(
    path: Path, time_unit: str | None, length_unit: str | None, error: float | None, cautions: list[str]
) -> Picks:
    """The units are for columns that state none. ``error``, in s, replaces the file's."""
    table = read_table(path, "table of picks", score)
    found = _columns(table, needs_error=error is None)
    lengths = table.in_si(list(found.values())[:4], METRES, length_unit, "data.length_unit")
    clocked = table.in_si([found["time"], *([] if error else [found["error"]])], SECONDS, time_unit, "data.time_unit")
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
    table.note_hidden(cautions)
    rows = np.column_stack([lengths.T, times[picked], errors[picked]])
    if repeats := len(rows) - len(np.unique(rows, axis=0)):
        cautions.append(f"{repeats} rows of {path.name} repeat another exactly. Each counts as a pick of its own.")
    return Picks(rows[:, :2], rows[:, 2:4], rows[:, 4], rows[:, 5], np.array(table.lines)[picked])


def score(headings: list[Heading]) -> int:
    return count_matched(headings, COLUMNS.values())


def write_picks(path: Path, picks: Picks) -> None:
    rows = np.column_stack([picks.sources[:, ::-1], picks.receivers[:, ::-1], 1e3 * picks.times, 1e3 * picks.errors])
    np.savetxt(path, rows, "%.12g", ",", header=EXAMPLE, comments="")


def _columns(table: Table, needs_error: bool) -> dict[str, int]:
    matches, path = {role: matching(table.headings, pattern) for role, pattern in COLUMNS.items()}, table.path
    if missing := [role for role, found in matches.items() if not found and role != "error"]:
        raise table.lacks(", ".join(missing), "A table of picks", EXAMPLE)
    if needs_error and not matches["error"]:
        raise InputError(f"{path} has no column of pick errors, such as std_ms. Add one, or set data.error in seconds.")
    if not table.rows:
        raise InputError(f"{path} has a header, but no rows of picks.")
    return {role: table.only(found, role) for role, found in matches.items() if needs_error or role != "error"}


def _check_plane(table: Table) -> None:
    columns = matching(table.headings, OUT_OF_PLANE)
    values = np.array([table.column(index) for index in columns])
    if len(np.unique(values[np.isfinite(values)])) > 1:
        raise InputError(
            f"{table.path}: {table.headings[columns[0]].text} is not the same everywhere, and the model is 2-D. Give x "
            "as the distance along the section, and remove the y columns."
        )
