"""Check shots and VSP first breaks: a table of depths in a well, and the times that reach them."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from nnmcmc.io import sonic
from nnmcmc.io.checkshot_columns import Columns, find_columns, note_datum, refuse_mixed_labels, score, way_of
from nnmcmc.io.headings import Heading, named
from nnmcmc.io.las import is_las, parse_las
from nnmcmc.io.pick_errors import times_and_errors
from nnmcmc.io.picks import PickReading
from nnmcmc.io.table import LARGEST, Table, read_table, renamed
from nnmcmc.io.text import opening, read_text, size_of
from nnmcmc.io.titles import says_two_way
from nnmcmc.io.units import FASTEST, METRES, PERCENT, SLOWEST
from nnmcmc.io.wells import names_in_key, one_well
from nnmcmc.util.errors import InputError

WHAT = "table of check shots"
SHORTEST = 10.0  # m. A survey that spans less may be one of kilometres, with its thousands read as decimals.
SLACK = 2.0  # m, that rounding may put between two depths.
WILD = 0.12  # A pick's average slowness is this far off its neighbours'.


@dataclass(frozen=True)
class CheckShotReading(PickReading):
    """The further keys of ``[data]`` that settle what a table of check shots leaves open."""

    two_way: bool | None = None
    depth_column: str | None = None
    depth_kind: str | None = None
    time_column: str | None = None
    well: str | Sequence[str] | None = None


@dataclass(frozen=True)
class Rows:
    """Rows of a table, in m and s, with NaN for what is missing. ``times`` and ``errors`` are one-way.

    Attributes:
        lines: in the file.
        measured, below_wellhead: further depths, along the hole and straight down, if the table has them too.
    """

    depths: np.ndarray
    times: np.ndarray
    lines: np.ndarray
    measured: np.ndarray | None = None
    below_wellhead: np.ndarray | None = None
    offsets: np.ndarray | None = None
    errors: np.ndarray | None = None


@dataclass(frozen=True, kw_only=True)
class CheckShots(Rows):
    """The picks that can be fitted, from shallow to deep.

    Attributes:
        every: all the rows of the well, in the file's order.
        places: where the picks are among those.
        used: whether each of those is a pick, or an exact repeat of one.
        vertical, observed, depth_kind: what the header says, as in ``Columns``.
    """

    every: Rows
    places: np.ndarray
    used: np.ndarray
    columns: tuple[str, str]
    vertical: bool
    observed: bool
    depth_kind: str

    @property
    def levels(self) -> np.ndarray:
        return np.unique(self.depths)


def read_check_shots(
    path: Path, reading: CheckShotReading, warnings: list[str], has_path: bool = False, has_wellhead: bool = False
) -> CheckShots:
    """Read check shots from a table, or from the curves of a time-depth LAS file.

    The flags say whether the experiment gives the well's path and the wellhead's height, which spares warnings.
    """
    table = _table(path, reading, warnings)
    columns = find_columns(table, reading.depth_column, reading.time_column)
    table, valid = _rows_of_well(table, columns, reading)
    refuse_mixed_labels(table)
    depth, time = table.headings[columns.depth], table.headings[columns.time]
    lengths = {"depths": [columns.depth], "measured": columns.measured, "offsets": columns.offsets}
    found = {role: table.only(places, role) for role, places in lengths.items() if places}
    values = dict(
        zip(found, table.in_si(list(found.values()), METRES, reading.length_unit, "data.length_unit"), strict=True)
    )
    for at in columns.below_wellhead:
        with suppress(InputError):  # It serves only to place a path or a log.
            pair = replace(table, warnings=[]).in_si([columns.depth, at], METRES, reading.length_unit, "")
            values["below_wellhead"] = np.abs(pair[1])
    error = table.only(columns.errors, "errors") if columns.errors and reading.error is None else None
    times, errors = times_and_errors(table, columns.time, error, reading.time_unit)
    kind = reading.depth_kind or columns.depth_kind
    note_datum(table, columns.depth, kind, has_path, has_wellhead)
    way = _way(table, columns.time, reading.two_way, values["depths"], np.where(valid, times, np.nan))
    values["times"] = times / way
    if error is not None and errors is not None:
        heading = table.headings[error]
        values["errors"] = errors / (way if heading.unit == PERCENT else way_of(heading) or way)
    _turn_downward(values, valid)
    table.note_left_out()
    used, kept = _usable_rows(table, values, valid, warnings)
    values["lines"] = np.array(table.lines)
    shots = CheckShots(
        **{role: column[kept] for role, column in values.items()},
        every=Rows(**values),
        places=kept,
        used=used,
        columns=(depth.text, time.text),
        vertical=columns.vertical,
        observed=columns.observed,
        depth_kind=kind,
    )
    if table.is_guessed and np.ptp(shots.depths) < SHORTEST:
        raise table.misread(f"the levels of {path} span only {np.ptp(shots.depths):.3g} m")
    _check_speed(path, shots)
    _check_descent(path, shots)
    _note_wild_picks(path, shots, warnings)
    return shots


def _rows_of_well(table: Table, columns: Columns, reading: CheckShotReading) -> tuple[Table, np.ndarray]:
    """Return the rows of the one well, and whether each is valid. Only the valid ones can show a second well."""
    walks_away = any(len({row[at] for row in table.rows}) > 1 for at in columns.offsets)  # Its times then do differ.
    well = one_well(table.valid_rows(), columns.depth, None if walks_away else columns.time, reading.well, "data.well")
    if all(valid := table.validity()):
        return well, np.ones(len(well.rows), bool)
    numbers = [columns.depth, columns.time, *columns.measured, *columns.offsets, *columns.errors]
    table = table.with_numbers_only(np.logical_not(valid), numbers)
    if reading.well is not None:
        table = one_well(table, columns.depth, None, reading.well, "data.well")
    return table, np.array(replace(table, warnings=[]).validity())


def _table(path: Path, reading: CheckShotReading, warnings: list[str]) -> Table:
    chosen = [name for name in (reading.depth_column, reading.time_column) if name]

    def points(headings: list[Heading]) -> int:
        return score(headings) + 2 * sum(bool(named(headings, name)) for name in chosen)

    size_of(path, WHAT)
    if is_las(opening(path) or ""):
        text = read_text(path, WHAT, LARGEST)
        las = parse_las(path, text, lambda curves: points([curve.heading for curve in curves]), warnings)
        return renamed(las.table(reading, warnings))
    return read_table(path, WHAT, points, warnings, reading, [*chosen, *names_in_key(reading.well)])


def _way(table: Table, column: int, two_way: bool | None, depths: np.ndarray, times: np.ndarray) -> int:
    """Return 1 for one-way times and 2 for two-way: by the heading, the key, a sonic beside them, or the title."""
    heading = table.headings[column]
    given = None if two_way is None else 1 + two_way
    if (stated := way_of(heading)) and given not in (None, stated):
        raise InputError(
            f"data.two_way is {str(two_way).lower()}, but {table.path} says {heading.text}. Mend one of them."
        )
    if way := stated or given:
        return way
    way = 1
    why = ""
    if (ratio := sonic.time_ratio(table, depths, times)) and 2**-0.5 < ratio < 2**1.5:
        way = 1 + (ratio > 2**0.5)
        why = f", since it grows {ratio:.2f} times as fast as the sonic's time"
    elif (titled := says_two_way(table.body.titles)) is not None:
        way = 1 + titled
        why = ", as the text beside the table says"
    table.warning(
        f"{table.path.name} does not say in its header whether {heading.text} is one-way or two-way. It is taken as "
        f"{'one' if way == 1 else 'two'}-way{why}; data.two_way settles it."
    )
    return way


def _turn_downward(values: dict[str, np.ndarray], valid: np.ndarray) -> None:
    """Change the sign of times that are all negative, and of depths that fall as time rises."""
    if not (values["times"][valid] > 0).any():
        values["times"] = -values["times"]
    for role in values.keys() & {"depths", "measured"}:
        known = valid & np.isfinite(values[role] + values["times"])
        depths, times = values[role][known], values["times"][known]
        if len(depths) and (np.median(depths) < 0 or depths.min() < 0 < depths.max()):
            late = times > np.median(times)
            if not late.any() or np.median(depths[late]) < np.median(depths[~late]):
                values[role] = 0.0 - values[role]


def _usable_rows(
    table: Table, values: dict[str, np.ndarray], valid: np.ndarray, warnings: list[str]
) -> tuple[np.ndarray, np.ndarray]:
    """Return whether each row is a pick, and the picks in order of depth.

    An exact repeat is one pick, and a time of zero only marks the datum.
    """
    path = table.path
    depths = values["depths"]
    times = values["times"]
    picked = valid & (times > 0) & np.isfinite(depths)
    if (lost := valid & ~picked & (times != 0)).any():
        first = table.lines[int(lost.argmax())]
        warnings.append(f"{lost.sum()} rows of {path.name} lack a depth or a time, from line {first}; left out.")
    if "measured" in values and np.isnan(values["measured"][picked]).all():
        del values["measured"]
    if "offsets" in values:
        for row in np.flatnonzero(picked & np.isnan(values["offsets"]))[:1]:
            raise InputError(f"{path}, line {table.lines[row]}: the offset is missing.")
    rows = np.column_stack([depths, times, values.get("offsets", 0 * times)])[picked]
    kept = np.flatnonzero(picked)[np.unique(rows, axis=0, return_index=True)[1]]
    if len(np.unique(depths[kept])) < 2:
        raise InputError(f"{path} has times at fewer than two depths. Check shots need a row for each level.")
    return picked, kept


def _check_descent(path: Path, shots: CheckShots) -> None:
    """Refuse vertical depths that grow faster than the measured ones, as where a column changes its datum."""
    if shots.measured is None or shots.depth_kind == "measured":
        return
    order = np.argsort(shots.measured)[: np.isfinite(shots.measured).sum()]
    along, down = np.diff(shots.measured[order]), np.diff(shots.depths[order])
    for step in np.flatnonzero((along > 0) & (down > 1.01 * along + SLACK))[:1]:
        raise InputError(
            f"{path}, line {shots.lines[order[step + 1]]}: {shots.columns[0]} grows by {down[step]:.1f} m along "
            f"{along[step]:.1f} m of hole, so the depths are of mixed kinds or units. Give each column one kind."
        )


def _note_wild_picks(path: Path, shots: CheckShots, warnings: list[str]) -> None:
    """Warn of wild picks. The first, which may lie in slow soil, and those from several offsets get more room."""
    if len(shots.times) < 5 or shots.depths[0] <= 0:
        return
    offsets = np.zeros(1) if shots.offsets is None else shots.offsets
    slowness = np.log(shots.times / np.hypot(shots.depths, offsets))
    usual = np.median(np.lib.stride_tricks.sliding_window_view(np.pad(slowness, 1, "reflect"), 3), axis=1)
    room = WILD * np.r_[5, np.ones(len(slowness) - 1)] * (2 if np.ptp(offsets) else 1)
    if (wild := (np.abs(slowness - usual) > room) & (shots.times * np.abs(slowness - usual) > 0.005)).any():
        worst = shots.lines[np.argsort(-np.abs(slowness - usual) * wild)[: min(wild.sum(), 5)]]
        warnings.append(
            f"Some picks of {path.name} are far from their neighbours: line {', '.join(map(str, worst))}. One wrong "
            "pick can spoil several layers, so check them."
        )


def _check_speed(path: Path, shots: CheckShots) -> None:
    """Refuse an impossible speed, both from the datum and between the levels, since the source may lie elsewhere."""
    distances = np.hypot(shots.depths, 0 if shots.offsets is None else shots.offsets)
    speeds = np.median(distances / shots.times), np.ptp(distances) / max(np.ptp(shots.times), 1e-12)
    if not any(SLOWEST / 6 < speed < FASTEST for speed in speeds):  # Soft soil carries shear waves at 50 m/s.
        raise InputError(
            f"{shots.columns[0]} and {shots.columns[1]} of {path} give velocities near {speeds[0]:.3g} m/s, which no "
            "rock has. Correct the header's units, or leave them out and set data.time_unit and data.length_unit. "
            "If it has thousands separators, set data.decimal."
        )
