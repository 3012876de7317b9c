"""The compressional sonic of a well log, from a LAS file or a table."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from nnmcmc.io.headings import Heading, matching, named
from nnmcmc.io.las import Item, is_las, parse_las
from nnmcmc.io.table import Table, read_table
from nnmcmc.io.text import opening, read_text, size_of
from nnmcmc.io.titles import stated_units
from nnmcmc.io.units import FASTEST, METRES, SECONDS, SLOWEST, unit_of
from nnmcmc.io.wells import names_in_key, one_well
from nnmcmc.util.errors import InputError

SONIC = (
    *("DT", "DTC", "DTCO", "DTP", "DT4P", "DTCOMP", "DTLN", "DTLF", "DT24", "DTL", "DT35", "AC", "ACTC", "SONIC"),
    *("SON", "SLOWNESS", "VP", "VELP", "PVEL", "PVELOCITY", "PWAVEVELOCITY", "VEL", "VELOCITY"),
)
VERTICAL = ("TVD", "TVDKB", "TVDRKB", "TVDRT")
_DEPTH = "depth|dept|md|depthmd|mdkb|measureddepth|z|tvd|tvdkb|tvdrkb|tvdrt|tvdss"
NULLS = (999.0, 999.25, 999.99, 9999.0, 9999.25, 9999.99, 99999.0)  # With either sign, whatever the header declares.
SPIKE, SPIKE_WINDOW = 1.4, 1.5  # A spike is this many times off the median of this many metres.


@dataclass(frozen=True)
class LogReading:
    """The keys of ``[model]`` that settle what a log leaves open."""

    curve: str | None = None
    unit: str | None = None
    depth_unit: str | None = None
    despike: bool = True
    well_name: str | Sequence[str] | None = None


@dataclass(frozen=True)
class SonicLog:
    """A log's valid samples, from shallow to deep: ``depth`` in m and ``slowness`` in s/m.

    Where the file has both, ``depth`` is vertical and ``measured`` is along the hole.
    """

    depth: np.ndarray
    slowness: np.ndarray
    curve: str
    measured: np.ndarray | None = None
    vertical: bool = False  # Whether the file calls its depth vertical,
    subsea: bool = False  # and whether it measures that from sea level.


class _Curve(NamedTuple):
    name: str
    unit: str
    values: np.ndarray


def score(headings: list[Heading]) -> int:
    return bool(matching(headings, _DEPTH)) + any(heading.name.upper() in SONIC for heading in headings)


def read_sonic(path: Path, reading: LogReading, warnings: list[str]) -> SonicLog:
    """Read the named curve or, by default, the first of ``SONIC`` that holds values."""
    size_of(path, "well log")
    index, *curves = (_of_las if is_las(opening(path) or "") else _of_table)(path, reading, warnings)
    if not (sonics := [curve for curve in curves if curve.name not in VERTICAL]):
        raise InputError(f"The log {path} needs a curve of depth first, and then the sonic. Check its curves' names.")
    if not (usable := [curve for curve in sonics if _given(curve.values).sum() > 1]):
        raise InputError(f"The sonic curve {sonics[0].name} of {path} holds no values. Use another log.")
    sonic = usable[0]
    depth = _depth(path, index, reading)
    if len(usable) > 1 and reading.curve is None:
        others = ", ".join(curve.name for curve in usable[1:])
        warnings.append(f"The sonic of {path.name} is taken from {sonic.name}, not {others}. model.curve chooses.")
    given = np.isfinite(depth) & _given(sonic.values)
    if unplaced := int((~given & _given(sonic.values)).sum()):
        warnings.append(f"{unplaced} samples of {path.name} have a sonic but no depth; left out.")
    slowness = _slowness(path, sonic, np.where(given, sonic.values, np.nan), reading.unit)
    valid = (slowness > 1 / FASTEST) & (slowness < 1 / SLOWEST)
    if given.any() and valid.sum() <= given.sum() / 2:
        raise InputError(
            f"Read in {reading.unit or sonic.unit}, the curve {sonic.name} of {path} gives velocities near "
            f"{1 / np.nanmedian(slowness):.4g} m/s, which no rock has. Set model.unit to its real unit."
        )
    measured = None
    for curve in (curve for curve in curves if curve.name in VERTICAL):
        vertical = _depth(path, curve._replace(unit=curve.unit or index.unit), reading)
        if np.isfinite(vertical[valid]).sum() > 0.9 * valid.sum():
            depth, measured, valid = vertical, depth, valid & np.isfinite(vertical)
            break
    depth, repeats = np.unique(depth[valid], return_inverse=True)
    if len(depth) < 2:
        raise InputError(f"The sonic curve {sonic.name} of {path} has values at fewer than two depths.")

    def by_depth(values: np.ndarray) -> np.ndarray:
        return np.bincount(repeats, values[valid]) / np.bincount(repeats)

    slowness = _despiked(path, depth, by_depth(slowness), warnings) if reading.despike else by_depth(slowness)
    along = None if measured is None else by_depth(measured)
    is_vertical = along is not None or index.name.startswith("TVD")
    return SonicLog(depth, slowness, sonic.name, along, is_vertical, along is None and index.name == "TVDSS")


def time_ratio(table: Table, depths: np.ndarray, times: np.ndarray) -> float | None:
    """Return how many times as fast ``times`` grow with depth as those of the table's own sonic, if it has one."""
    names = [heading.name.upper() for heading in table.headings]
    for at in (names.index(name) for name in SONIC if name in names and "V" not in name):
        try:
            values = table.column(at)
            slowness = _slowness(table.path, _Curve(names[at], table.headings[at].unit or "", values), values, None)
        except InputError:
            continue
        with np.errstate(all="ignore"):
            ratios = np.abs(np.diff(times) / np.diff(depths)) / slowness[1:]
        if (known := np.isfinite(ratios) & _given(values[1:])).any():
            return float(np.median(ratios[known]))
    return None


def _wanted(path: Path, names: list[str], curve: str | None) -> list[int]:
    """List the sonic's candidates, the best first, and any vertical depth. A repeated name is told apart as DT:2."""
    numbered = [f"{name}:{names[: at + 1].count(name)}" for at, name in enumerate(names)]
    wanted = SONIC if curve is None else (curve.upper(),)
    found = [at for name in wanted for at in range(len(names)) if name in (names[at], numbered[at])]
    if not found:
        raise InputError(
            f"The log {path} has {'no sonic curve' if curve is None else f'no curve {curve}'}. Its curves are "
            f"{', '.join(names)[:600]}. If one of them is the compressional sonic, name it in model.curve; otherwise "
            "use another log."
        )
    return found + [at for at, name in enumerate(names) if name in VERTICAL]


def _of_las(path: Path, reading: LogReading, warnings: list[str]) -> list[_Curve]:
    def has_sonic(curves: list[Item]) -> bool:
        sonics = SONIC if reading.curve is None else (reading.curve.upper().partition(":")[0],)
        return any(curve.name in sonics for curve in curves)

    las = parse_las(path, read_text(path, "well log"), has_sonic, warnings)
    names = [curve.name for curve in las.curves]
    depths = [at for at, name in enumerate(names) if name in ("DEPT", "DEPTH", "MD")]
    counted = depths and unit_of(las.curves[0].unit) not in METRES  # The first curve is a row's number, or a time.
    wanted = [depths[0] if counted else 0, *_wanted(las.path, names, reading.curve)]
    columns = las.columns(wanted, warnings)
    index, *curves = (_Curve(*las.curves[at][:2], values) for at, values in zip(wanted, columns, strict=True))
    stated = las.header["STRT"].unit if "STRT" in las.header else ""
    units = {unit_of(index.unit), unit_of(stated)}
    alike = np.isclose(las.stated("STRT"), index.values[0])
    if len(units & set(METRES)) == 2 and alike and not reading.depth_unit:
        raise InputError(
            f"{las.path} gives its depths in {index.unit} under ~Curve, and in {stated} under ~Well. Set "
            "model.depth_unit to the right one."
        )
    first, last, stop = *index.values[[0, -1]], las.stated("STOP")
    if alike and abs(stop - first) > 1.01 * abs(last - first) + 1:
        warnings.append(f"{las.path.name} ends at {last:g}, but its header says {stop:g}. It may be cut short.")
    return [index._replace(unit=index.unit or stated), *(curve for curve in curves if curve.name != index.name)]


def _of_table(path: Path, reading: LogReading, warnings: list[str]) -> list[_Curve]:
    def chosen(headings: list[Heading]) -> list[int]:
        return named(headings, reading.curve) if reading.curve else []

    words = [reading.curve, *names_in_key(reading.well_name)]
    table = read_table(path, "well log", lambda found: score(found) + bool(chosen(found)), warnings, words=words)
    depths = [at for pattern in _DEPTH.split("|") for at in matching(table.headings, pattern)]
    if not depths or not table.rows:
        raise table.lacks("the depth" if table.rows else "data", "A log that is not LAS", "depth_m,dt_us_ft")
    names = [heading.name.upper() for heading in table.headings]
    curve = next((names[at] for at in chosen(table.headings)), reading.curve and re.sub(r"[^\w:]|_", "", reading.curve))
    table = one_well(table, depths[0], None, reading.well_name, "model.well_name")
    table.note_left_out()
    wanted = [depths[0], *(at for at in _wanted(path, names, curve) if at != depths[0])]
    units = {at: table.headings[at].unit or "" for at in wanted}
    if not units[depths[0]] and len(titled := stated_units(table.body.titles, table.headings[depths[0]], METRES)) == 1:
        units[depths[0]] = titled.pop()
    return [_Curve(names[at], units[at], table.column(at)) for at in wanted]


def _given(values: np.ndarray) -> np.ndarray:
    return (values > 0) & ~np.isin(values, NULLS)


def _depth(path: Path, index: _Curve, reading: LogReading) -> np.ndarray:
    unit = reading.depth_unit or unit_of(index.unit) or index.unit.lower().lstrip("0.")
    scale = (METRES | {"1in": 0.00254}).get(unit)
    if scale is None:
        raise InputError(
            f"The curve {index.name} of {path} must be depth, but "
            f"{f'its unit is {index.unit!r}' if index.unit else 'it has no unit'}. If it is, set model.depth_unit to "
            "m or ft."
        )
    depth = index.values
    downward = np.median(depth[np.isfinite(depth)]) > 0 if np.isfinite(depth).any() else True
    if downward:  # In a log whose depths are negative, -999 is a depth.
        return scale * np.where(np.isin(-depth, NULLS), np.nan, depth)
    return -scale * depth


def _slowness(path: Path, sonic: _Curve, values: np.ndarray, given: str | None) -> np.ndarray:
    unit = unit_of(given or sonic.unit) or ""
    over, _, under = ("m/s" if unit == "ms" and "V" in sonic.name else unit).partition("/")
    with np.errstate(over="ignore", divide="ignore"):
        if over in SECONDS and under in METRES:
            return values * SECONDS[over] / METRES[under]
        if over in METRES and under in SECONDS:
            return SECONDS[under] / (values * METRES[over])
    has = (
        f"the unit {given or sonic.unit!r}, which is not a slowness or a velocity" if given or sonic.unit else "no unit"
    )
    raise InputError(f"The curve {sonic.name} of {path} has {has}. Set model.unit to us/ft, us/m, m/s, km/s or ft/s.")


def _despiked(path: Path, depth: np.ndarray, slowness: np.ndarray, warnings: list[str]) -> np.ndarray:
    """Remove a log's spikes. One that is sampled too widely to tell a spike from a bed is left alone."""
    from scipy.ndimage import median_filter

    step = np.median(np.diff(depth))
    if len(depth) < 20 or step > SPIKE_WINDOW:
        return slowness
    usual = median_filter(slowness, 2 * int(np.clip(round(SPIKE_WINDOW / step / 2), 2, 50)) + 1, mode="mirror")
    spikes = np.abs(np.log(slowness / usual)) > np.log(SPIKE)
    if spikes.any():
        warnings.append(
            f"{spikes.sum()} samples of {path.name} are spikes, from {depth[spikes][0]:.1f} m; their neighbours' "
            "median replaces them. model.despike = false keeps them."
        )
    return np.where(spikes, usual, slowness)
