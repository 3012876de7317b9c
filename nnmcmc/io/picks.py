"""Travel-time picks in a vertical section: a table with a row for each ray."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from nnmcmc.io.cells import lines_of
from nnmcmc.io.eas import is_eas, read_eas
from nnmcmc.io.headings import Heading, count_matched, matching
from nnmcmc.io.pick_errors import error_pattern, times_and_errors
from nnmcmc.io.sgt import NAMED, Sgt, is_sgt, read_sgt
from nnmcmc.io.table import LARGEST, Table, TableReading, read_table
from nnmcmc.io.text import opening, read_text, size_of
from nnmcmc.io.units import FASTEST, METRES
from nnmcmc.io.waves import chosen_wave, of_same_wave, of_waves, without_waves
from nnmcmc.util.errors import InputError, listed

WHAT = "table of picks"
SOURCE, RECEIVER = "(s|src|source|shot|tx|transmitter)", "(r|g|rec|rcv|rx|receiver|geophone)"
_DEPTH = "(z|depth|elev|elevation)"
_TIME = "(t|tt|time|times|traveltime|onset|picktime|firstbreak|arrivaltime|tobs)"
COLUMNS = {
    "source depth": f"{SOURCE}{_DEPTH}|{_DEPTH}{SOURCE}",
    "source x": f"{SOURCE}x|x{SOURCE}",
    "receiver depth": f"{RECEIVER}{_DEPTH}|{_DEPTH}{RECEIVER}",
    "receiver x": f"{RECEIVER}x|x{RECEIVER}",
    "time": _TIME,
    "error": error_pattern(f"pick(ing)?|{_TIME}"),
}
_Y = {"source depth": f"{SOURCE}y|y{SOURCE}", "receiver depth": f"{RECEIVER}y|y{RECEIVER}"}
OUT_OF_PLANE = f"({SOURCE}|{RECEIVER})(y|north|northing)|(y|north|northing)({SOURCE}|{RECEIVER})"
SLOWEST_WAVE, SLOWEST_RADAR, LIGHT = 30.0, 3e7, 3.1e8  # m/s: shear waves in mud, and radar in water and in air.
EXAMPLE = "sx_m,sz_m,rx_m,rz_m,t_ms,std_ms"
LINE_EXAMPLE = "shot_x_m,shot_elevation_m,geophone_x_m,geophone_elevation_m,t_ms"


@dataclass(frozen=True)
class PickReading(TableReading):
    """The keys of ``[data]`` that settle what a table leaves open. ``error``, in s, replaces the file's."""

    time_unit: str | None = None
    length_unit: str | None = None
    error: float | None = None


@dataclass(frozen=True)
class Picks:
    """Travel times and their errors in s. ``sources`` and ``receivers`` are ``(rays, 2)``: depth and x, in m.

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

    def where(self, kept: np.ndarray) -> "Picks":
        """Return some of the picks."""
        lines = None if self.lines is None else self.lines[kept]
        return Picks(self.sources[kept], self.receivers[kept], self.times[kept], self.errors[kept], lines)

    def name(self, rays: np.ndarray) -> str:
        """Name some rays, for a message."""
        numbers = rays if self.lines is None else self.lines[rays]
        return f"{'ray' if self.lines is None else 'line'} {listed(numbers.tolist(), 5)}"


@dataclass(frozen=True)
class PickFile:
    """Every row of a file, in its order, with NaN for what is missing.

    Attributes:
        used: whether each row is a pick to fit.
        has_elevations: whether the file's vertical axis points up. The depths are then minus the elevations.
        sensor_lines: the ``(rows, 2)`` lines that give each source's and receiver's position.
        topography: any further ``(points, 2)`` x and elevations of the ground.
    """

    rows: Picks
    used: np.ndarray
    has_elevations: bool
    sensor_lines: np.ndarray
    topography: np.ndarray

    @property
    def picks(self) -> Picks:
        return self.rows.where(self.used)


def read_picks(path: Path, reading: PickReading, warnings: list[str], needs_errors: bool = True) -> Picks:
    """Read picks from a table, or a .sgt or EAS file. Without ``needs_errors``, errors that it lacks are NaN."""
    return read_pick_file(path, reading, warnings, needs_errors).picks


def read_pick_file(
    path: Path, reading: PickReading, warnings: list[str], needs_errors: bool = True, on_ground: bool = False
) -> PickFile:
    """Read every row of a file of picks.

    Args:
        on_ground: whether it is a refraction line. Its vertical columns may then be left out, z points up, and it needs
            no errors.
    """
    table, sensor_lines, topography = _table(path, reading, warnings)
    found, upward = _columns(table, on_ground)
    valid = np.array(table.validity()) & (sensor_lines > 0).all(1)
    table = table.with_numbers_only(~valid, range(len(table.headings))) if not valid.all() else table
    lengths = np.full((4, len(valid)), np.nan if upward else 0.0)
    given = [role in found for role in list(COLUMNS)[:4]]
    lengths[given] = table.in_si(list(found.values())[:-1], METRES, reading.length_unit, "data.length_unit")
    columns = [] if reading.error else matching(of_same_wave(table.headings, found["time"]), COLUMNS["error"])
    times, errors = times_and_errors(
        table, found["time"], table.only(columns, "error") if columns else None, reading.time_unit
    )
    unknown = not reading.error and (errors is None or not (errors[valid] > 0).any())
    if unknown and not on_ground:
        lack = f"{path} gives no pick errors, in a column such as std_ms. Add one, or set data.error in seconds."
        if needs_errors:
            raise InputError(lack)
        warnings.append(
            f"{path} gives no pick errors. A refraction run infers them, but a tomography needs data.error."
        )
    if errors is None or unknown:
        errors = np.full(len(times), reading.error or np.nan)
    _check_plane(table.where(valid), found)
    lines = np.array(table.lines)
    picked = valid & (times > 0)
    if not picked.any():
        raise InputError(f"{path} holds no time above zero.")
    if len(none := lines[valid & ~picked].tolist()):
        others = f" The others are line {listed(none[1:], NAMED)}." * (len(none) > 1)
        warnings.append(
            f"{len(none)} rows of {path.name} have no time above zero, from line {none[0]}; left out.{others}"
        )
    together = (lengths[:2] == lengths[2:])[np.logical_and(given[:2], given[2:])].all(0)
    if on_ground and (picked & ~together).any() and len(same := lines[picked & together].tolist()):
        warnings.append(f"Picks at no offset say nothing of the ground, and are left out: line {listed(same, NAMED)}.")
        picked &= ~together
    for wrong, what in (
        (np.isnan(lengths[given]).any(0), "a position is missing"),
        (together, "the source and the receiver are in one place"),
        (~(errors > 0) & (not unknown), "the error is missing or not above zero. Mend it, or set data.error"),
    ):
        for row in np.flatnonzero(wrong & picked)[:1]:
            raise InputError(f"{path}, line {lines[row]}: {what}.")
    _check_scale(table, lengths[:, picked], times[picked], errors[picked])
    depths = lengths[::2, picked]
    if upward or (depths <= 0).all():
        lengths[::2] = 0.0 - lengths[::2]
    elif (np.median(depths, axis=1) < 0).any():
        warnings.append(
            f"Many depths in {path.name} are negative, and are taken to lie above the datum. If z points up, name the "
            "columns source_elevation and receiver_elevation."
        )
    table.note_left_out()
    rows = np.column_stack([lengths.T, times, errors])
    if repeats := picked.sum() - len(np.unique(np.nan_to_num(rows[picked]), axis=0)):
        warnings.append(f"{repeats} rows of {path.name} repeat another exactly. Each counts as a pick of its own.")
    points = topography.in_si([0, 1], METRES, None, "").T if topography else np.empty((0, 2))
    every = Picks(rows[:, :2], rows[:, 2:4], rows[:, 4], rows[:, 5], lines)
    return PickFile(every, picked, upward, sensor_lines, points[np.isfinite(points).all(1)])


def score(headings: list[Heading]) -> int:
    """Score headings as those of a table of picks. A whole header gets 5 or more."""
    patterns = [pattern for role, pattern in (COLUMNS | _vertical_axis(headings)).items() if role != "time"]
    return count_matched(headings, patterns) + bool(matching(without_waves(headings), _TIME))


def write_picks(path: Path, picks: Picks) -> None:
    rows = np.column_stack([picks.sources[:, ::-1], picks.receivers[:, ::-1], 1e3 * picks.times, 1e3 * picks.errors])
    np.savetxt(path, rows, "%.12g", ",", header=EXAMPLE, comments="")


def _table(path: Path, reading: PickReading, warnings: list[str]) -> Sgt:
    """Read a file of any format as if it were a .sgt file, with each pick's sensors on its own line."""
    size_of(path, WHAT)
    first = lines_of(opening(path) or "")
    if is_sgt(first) or path.suffix.lower() == ".sgt":
        lines = lines_of(read_text(path, WHAT, LARGEST))
        if is_sgt(lines):
            return read_sgt(path, lines, reading.length_unit or "m", reading.time_unit or "s", warnings)
    if is_eas(first):
        table = read_eas(
            path, lines_of(read_text(path, WHAT, LARGEST)), reading, reading.time_unit, reading.length_unit, warnings
        )
    else:
        table = read_table(path, WHAT, score, warnings, reading)
    return Sgt(table, np.repeat(table.lines, 2).reshape(-1, 2), None)


def _vertical_axis(headings: list[Heading]) -> dict[str, str]:
    """Return the patterns for y, in a table without depths. A section's coordinates are often called x and y."""
    return {} if any(matching(headings, COLUMNS[role]) for role in _Y) else _Y


def _columns(table: Table, on_ground: bool) -> tuple[dict[str, int], bool]:
    """Return the places of the positions and the time, and whether the vertical axis points up."""
    path = table.path
    by_y = _vertical_axis(table.headings)
    patterns = {role: pattern for role, pattern in (COLUMNS | by_y).items() if role != "error"}
    matches = {role: matching(table.headings, pattern) for role, pattern in patterns.items()}
    matches["time"] = matching(of_waves(table.headings, {chosen_wave(table, _TIME, "data.columns")}), _TIME)
    if on_ground:
        matches = {role: found for role, found in matches.items() if found or role not in _Y}
    if missing := [role for role, found in matches.items() if not found]:
        raise table.lacks(", ".join(missing), "A table of picks", LINE_EXAMPLE if on_ground else EXAMPLE)
    if not table.rows:
        raise InputError(f"{path} has a header, but no rows of picks.")
    found = {role: table.only(columns, role) for role, columns in matches.items()}
    vertical = [table.headings[found[role]].name for role in _Y if role in found]
    if by_y and vertical:
        table.warning(
            f"{path.name} has no depths, so y is taken as the elevation. If it points down, call it z in the header "
            "or in data.columns."
        )
    upward = {bool(by_y) or "elev" in name or (on_ground and "depth" not in name) for name in vertical} or {False}
    if len(upward) > 1:
        raise InputError(
            f"{path} gives one end of the rays as an elevation, and the other as a depth. Use one for both."
        )
    return found, upward.pop()


def _check_scale(table: Table, lengths: np.ndarray, times: np.ndarray, errors: np.ndarray) -> None:
    """Refuse a column that a misread unit or thousands separator made a thousand times too large or too small."""
    speed = np.median(np.hypot(*np.nan_to_num(lengths[:2] - lengths[2:])) / times)
    if table.is_guessed and not (SLOWEST_WAVE < speed < FASTEST or SLOWEST_RADAR < speed < LIGHT):
        raise table.misread(f"{table.path} gives velocities near {speed:.3g} m/s")
    if np.median(errors) > times.max():
        raise InputError(
            f"The pick errors of {table.path}, near {np.median(errors):.3g} s, exceed its longest time, "
            f"{times.max():.3g} s. Check their units. data.error is in seconds."
        )


def _check_plane(table: Table, used: dict[str, int]) -> None:
    columns = [at for at in matching(table.headings, OUT_OF_PLANE) if at not in used.values()]
    values = np.array([table.column(index) for index in columns])
    if len(np.unique(values[np.isfinite(values)])) > 1:
        raise InputError(
            f"{table.path}: {table.headings[columns[0]].text} is not the same everywhere, and the model is 2-D. Give x "
            "as the distance along the section, and remove the y columns."
        )
