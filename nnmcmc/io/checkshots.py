"""Check shots and VSP first breaks: a table of depths in a well, and the times that reach them."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from nnmcmc.errors import InputError
from nnmcmc.io.checkshot_columns import find_columns, is_two_way, note_datum
from nnmcmc.io.table import Table
from nnmcmc.io.units import FASTEST, METRES, SECONDS, SLOWEST

WILD = 0.12  # A pick's average slowness is this far off its neighbours'.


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


def read_check_shots(path: Path, reading: CheckShotReading, cautions: list[str]) -> CheckShots:
    table, columns = find_columns(path, reading.depth_column, reading.time_column, cautions)
    depth, time = table.headings[columns.depth], table.headings[columns.time]
    lengths = {"depths": [columns.depth], "measured": columns.measured, "offsets": columns.offsets}
    clocked = {"times": [columns.time], "errors": columns.errors}
    values: dict[str, np.ndarray] = {}
    for roles, scales, key in ((lengths, METRES, "length_unit"), (clocked, SECONDS, "time_unit")):
        found = {role: table.only(places, role) for role, places in roles.items() if places}
        values |= zip(
            found, table.in_si(list(found.values()), scales, getattr(reading, key), f"data.{key}"), strict=True
        )
    note_datum(path, depth, cautions)
    if is_two_way(table, columns.time, reading.two_way, cautions):
        values |= {role: values[role] / 2 for role in clocked if role in values}
    _turn_downward(values)
    table.note_hidden(cautions)
    kept = _usable_rows(table, values, cautions)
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
    _check_speed(path, shots)
    _note_wild_picks(path, shots, cautions)
    return shots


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
