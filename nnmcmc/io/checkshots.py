"""Check shots and VSP first breaks: a table of depths in a well, and the times that reach them."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from nnmcmc.io import sonic
from nnmcmc.io.checkshot_columns import find_columns, note_datum, score, way_of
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
WILD = 0.12  # A pick's average slowness is this far off its neighbours'.


@dataclass(frozen=True)
class CheckShotReading(PickReading):
    """The further keys of ``[data]`` that settle what a table of check shots leaves open."""

    two_way: bool | None = None
    depth_column: str | None = None
    time_column: str | None = None
    well: str | Sequence[str] | None = None


@dataclass(frozen=True)
class CheckShots:
    """Picks from shallow to deep, in m and s. ``times`` and ``errors`` are one-way; ``lines`` are in the file.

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


def read_check_shots(path: Path, reading: CheckShotReading, warnings: list[str]) -> CheckShots:
    """Read check shots from a table, or from the curves of a time-depth LAS file."""
    table = _table(path, reading, warnings)
    columns = find_columns(table, reading.depth_column, reading.time_column)
    walks_away = any(len({row[at] for row in table.rows}) > 1 for at in columns.offsets)  # Its times then do differ.
    table = one_well(table.valid_rows(), columns.depth, None if walks_away else columns.time, reading.well, "data.well")
    depth, time = table.headings[columns.depth], table.headings[columns.time]
    lengths = {"depths": [columns.depth], "measured": columns.measured, "offsets": columns.offsets}
    found = {role: table.only(places, role) for role, places in lengths.items() if places}
    values = dict(
        zip(found, table.in_si(list(found.values()), METRES, reading.length_unit, "data.length_unit"), strict=True)
    )
    error = table.only(columns.errors, "errors") if columns.errors and reading.error is None else None
    times, errors = times_and_errors(table, columns.time, error, reading.time_unit)
    note_datum(table, columns.depth)
    way = _way(table, columns.time, reading.two_way, values["depths"], times)
    values["times"] = times / way
    if error is not None and errors is not None:
        heading = table.headings[error]
        values["errors"] = errors / (way if heading.unit == PERCENT else way_of(heading) or way)
    _turn_downward(values)
    table.note_left_out()
    kept = _usable_rows(table, values, warnings)
    values = {role: column[kept] for role, column in values.items()}
    shots = CheckShots(
        values["depths"],
        values["times"],
        np.array(table.lines)[kept],
        (depth.text, time.text),
        columns.vertical,
        columns.subsea,
        *(values.get(role) for role in ("measured", "offsets", "errors")),
    )
    if table.is_guessed and np.ptp(shots.depths) < SHORTEST:
        raise table.misread(f"the levels of {path} span only {np.ptp(shots.depths):.3g} m")
    _check_speed(path, shots)
    _note_wild_picks(path, shots, warnings)
    return shots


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


def _turn_downward(values: dict[str, np.ndarray]) -> None:
    """Change the sign of times that are all negative, and of depths that fall as time rises."""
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


def _usable_rows(table: Table, values: dict[str, np.ndarray], warnings: list[str]) -> np.ndarray:
    """Choose the rows, in order of depth. An exact repeat is one pick, and a time of zero only marks the datum."""
    path = table.path
    depths = values["depths"]
    times = values["times"]
    picked = (times > 0) & np.isfinite(depths)
    if (lost := ~picked & (times != 0)).any():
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
    return kept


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
