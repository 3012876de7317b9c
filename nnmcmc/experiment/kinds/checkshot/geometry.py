"""Where a check-shot table's receivers lie: their depths on one datum, and their distances from the source."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from nnmcmc.experiment.kinds.checkshot.settings import Settings
from nnmcmc.experiment.parts.wells.depths import SEA, WELLHEAD, Frame
from nnmcmc.io.checkshots import SLACK, CheckShots
from nnmcmc.io.well_path import read_well_path
from nnmcmc.seismic.wells.path import WellPath
from nnmcmc.util.errors import InputError

BEYOND = 30.0  # m, or a stand of pipe. A survey's last station may be so far above the last pick.
AGREEMENT = 0.002  # Of a depth. Two surveys of one hole differ by less.


@dataclass(frozen=True)
class Geometry:
    """The ``depths`` and horizontal ``offsets`` of every row of the table, with NaN for what it lacks."""

    frame: Frame
    depths: np.ndarray
    offsets: np.ndarray


def locate(settings: Settings, shots: CheckShots, warnings: list[str]) -> Geometry:
    survey = settings.survey
    every = shots.every
    path = None
    if survey.path:
        stations = read_well_path(Path(survey.path), survey.path_unit, warnings)
        path = (WellPath.of_survey if stations.angles else WellPath.of_points)(*stations.values)
    kind = shots.depth_kind
    if kind == "plain" and path is not None and every.measured is None:
        warnings.append(f"{shots.columns[0]} is taken as measured depth, along the path. data.depth_kind settles it.")
        kind = "measured"
    elif kind == "plain" and survey.wellhead is not None:
        warnings.append(f"{shots.columns[0]} is taken as depth below the wellhead. data.depth_kind settles it.")
        kind = "vertical"
    measured = every.depths if kind == "measured" else every.measured
    if kind in ("measured", "vertical"):
        wellhead: float | None = survey.wellhead or 0.0
        depths = (path.vertical(every.depths) if path and kind == "measured" else every.depths) - (wellhead or 0.0)
        datum = WELLHEAD if survey.wellhead is None else SEA
    else:
        depths = every.depths
        wellhead = _wellhead(settings, shots, path)
        datum = SEA if kind == "subsea" else "the datum of the picks"
    if path is None:
        hole = None if measured is None else _of_pairs(measured[shots.places], depths[shots.places] + (wellhead or 0))
        return Geometry(Frame(datum, wellhead, hole), depths, _offsets(settings, shots, None, depths, warnings))
    assert wellhead is not None
    along = path.along(depths + wellhead)
    along = along if measured is None else np.where(np.isfinite(measured), measured, along)
    _check_path(settings, shots, path, along[shots.places], depths[shots.places] + wellhead)
    return Geometry(Frame(datum, wellhead, path), depths, _offsets(settings, shots, path, along, warnings))


def _wellhead(settings: Settings, shots: CheckShots, path: WellPath | None) -> float | None:
    """Return the wellhead's height above the table's datum: as given, or from the table's other depths."""
    if settings.survey.wellhead is not None:
        return settings.survey.wellhead
    below = shots.below_wellhead
    if below is None and path is not None and shots.measured is not None:
        below = path.vertical(shots.measured)
    if below is not None and np.isfinite(below).any():
        return round(float(np.median((below - shots.depths)[np.isfinite(below)][:5])), 2)
    if path is not None:
        raise InputError(
            f"The depths are of mixed kinds: the path's are from the wellhead, and {shots.columns[0]} is not. Set "
            "survey.wellhead to the wellhead's height above the datum of the picks."
        )
    return None


def _of_pairs(measured: np.ndarray, down: np.ndarray) -> WellPath:
    along, rows = np.unique(measured[known := np.isfinite(measured)], return_index=True)
    return WellPath(along, 0 * along, 0 * along, down[known][rows])


def _check_path(settings: Settings, shots: CheckShots, path: WellPath, along: np.ndarray, down: np.ndarray) -> None:
    """Refuse a path that ends above the picks, or puts them at other vertical depths than the table does."""
    name = Path(str(settings.survey.path)).name
    if along.max() > path.measured[-1] + BEYOND:
        raise InputError(
            f"The path in {name} does not cover the picks: it ends at {path.measured[-1]:,.0f} m along the hole, or "
            f"{path.down[-1]:,.0f} m down, and {shots.columns[0]} reaches {shots.depths[along.argmax()]:,.0f} m at "
            f"line {shots.lines[along.argmax()]}. Give the whole path, and check survey.path_unit and data.depth_kind."
        )
    misses = np.abs(path.vertical(along) - down) - AGREEMENT * np.abs(down)
    if misses[worst := misses.argmax()] > SLACK:
        raise InputError(
            f"The depths are of mixed kinds, or {name} is another well's. At line {shots.lines[worst]} of the picks, "
            f"{along[worst]:,.1f} m along the hole is {path.vertical(along)[worst]:,.1f} m below the wellhead by the "
            f"path, but {down[worst]:,.1f} m by {shots.columns[0]}. Check data.depth_kind and survey.wellhead."
        )


def _offsets(
    settings: Settings, shots: CheckShots, path: WellPath | None, along: np.ndarray, warnings: list[str]
) -> np.ndarray:
    """Return each row's horizontal distance from the source. ``along`` has its measured depth, if there is a path."""
    given = settings.survey.offset
    azimuth = settings.survey.azimuth
    listed = shots.every.offsets
    if given and listed is not None:
        warnings.append("survey.offset replaces the table's own offsets.")
    if given and shots.vertical:
        raise InputError(
            f"survey.offset is {given:g} m, but {shots.columns[1]} is already a vertical time. Remove the key, or name "
            "the observed time in data.time_column."
        )
    offsets = listed if given is None and listed is not None else np.full(len(along), given or 0.0)
    if path is None or not (shots.observed or np.nan_to_num(offsets).any()):
        return np.abs(offsets)
    if azimuth is None and offsets is listed:  # They are from the source to each receiver already.
        return np.abs(offsets)
    if azimuth is None and given:
        raise InputError(
            "With survey.path, the source needs a direction too. Set survey.azimuth, in degrees from north, from the "
            "wellhead to the source."
        )
    if given is None and listed is None:
        warnings.append(
            f"{shots.columns[1]} is taken as the time from a source at the wellhead. If it is already vertical, name "
            "it owt in data.columns; for another source, set survey.offset and survey.azimuth."
        )
    bearing = np.radians(azimuth or 0.0)
    return path.distance(along, offsets * np.sin(bearing), offsets * np.cos(bearing))
