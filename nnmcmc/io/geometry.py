"""Where each trace was shot and recorded, and how trace headers state it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from nnmcmc.io.elevations import Levels, find_depths
from nnmcmc.io.trace_header import COORDINATES, HEIGHTS, LEVELS, Header, HeaderReader, apply_scalar
from nnmcmc.io.units import FASTEST, LIGHT, RADAR

FAR = 100e3  # m. No source is this far from its receiver.


@dataclass(frozen=True)
class Geometry:
    """One entry a trace, in m. x is along the line, and ``offset`` is the horizontal distance on the map.

    ``easting`` is the source's x on the map, where the line was projected.
    """

    source_x: np.ndarray
    source_depth: np.ndarray
    receiver_x: np.ndarray
    receiver_depth: np.ndarray
    offset: np.ndarray
    easting: np.ndarray | None = None

    @staticmethod
    def on_map(sources: np.ndarray, receivers: np.ndarray, source_depth: np.ndarray, depth: np.ndarray) -> "Geometry":
        """Project ``(traces, 2)`` map coordinates. If y varies, x runs along the best line, from its western end."""
        offset = np.hypot(*(sources - receivers).T)
        points = np.vstack([sources, receivers])
        along, easting = points[:, 0], None
        if np.ptp(points[:, 1]) > 0:
            easting = sources[:, 0]
            points = points - points.mean(0)
            direction = np.linalg.eigh(points.T @ points)[1][:, -1]
            along = points @ (direction * np.sign(direction[0] if abs(direction[0]) > 1e-6 else direction[1]))
            along = (along - along.min()).round(6)
        return Geometry(along[: len(offset)], source_depth, along[len(offset) :], depth, offset, easting)

    @staticmethod
    def of_well(sources: Sequence[float], source_depth: float, well_x: float, depths: Sequence[float]) -> "Geometry":
        """Make a well's geometry: each source's x in turn, recorded at all the depths."""
        x, depth = np.repeat(sources, len(depths)).astype(float), np.tile(depths, len(sources)).astype(float)
        return Geometry(x, np.full(len(x), source_depth), np.full(len(x), well_x), depth, np.abs(x - well_x))

    def __getitem__(self, traces: np.ndarray) -> "Geometry":
        return replace(self, **{name: values[traces] for name, values in vars(self).items() if values is not None})

    @property
    def distance(self) -> np.ndarray:
        return np.hypot(self.offset, self.receiver_depth - self.source_depth)

    def fault(self, path: Path, end: np.ndarray) -> str | None:
        """Say why the geometry cannot be right. ``end`` is the time of each trace's last sample, or NaN."""
        fastest = np.where(end < RADAR, LIGHT, FASTEST)
        if np.mean(self.distance > np.fmin(fastest * end.clip(min=0), FAR)) > 0.5:
            return (
                f"The geometry of {path.name} cannot be right: most receivers are too far from their source, about "
                f"{np.median(self.distance):,.0f} m, for any wave to reach them within the record. Check "
                "data.length_unit, data.datum, data.sample_interval, data.delay and data.headers, or give "
                "data.positions."
            )
        if len(end) > 1 and not np.ptp([self.offset, self.receiver_depth, self.source_depth], axis=1).any():
            return f"The traces of {path.name} all have the same position. Set data.headers, or give data.positions."
        return None


def from_headers(
    reader: HeaderReader, header: Header, metres: float, levels: Levels, faults: list[str], warnings: list[str]
) -> Geometry | None:
    """Find the geometry that trace headers state, if they state one. ``metres`` is the length of their unit."""
    path = reader.file.path
    reader.check_numbers(header, (*COORDINATES, *HEIGHTS, *LEVELS, "offset"), "give data.positions")
    reader.check_scalar(header, COORDINATES + HEIGHTS, faults)
    places = metres * np.array([header[name] for name in COORDINATES], dtype=float)
    heights = {name: metres * header[name].astype(float) for name in HEIGHTS + LEVELS}
    if not places.any() and not heights["receiver_elevation"].any() and not heights["receiver_depth"].any():
        return None
    if places.any() and np.isin(header["coordinate_units"], (2, 3, 4)).any():
        faults.append(
            f"The coordinates of {path.name} are angles, says byte 89. Give data.positions in metres; or, if they are "
            "lengths, set data.headers.coordinate_units = 0."
        )
    elif (
        places[1].any()
        and np.abs(places).max() <= 180
        and 0 < np.ptp(places.reshape(2, 2, -1), axis=(0, 2)).max() < 0.1
    ):
        faults.append(f"The coordinates of {path.name} look like degrees. Give data.positions in metres.")
    if not places.any():  # A well's offsets alone.
        places[0] = metres * header["offset"]
    elif not places[2:].any() and np.hypot(*places[:2]).min() > FAR:
        faults.append(
            f"{path.name} gives no receiver coordinates. Set data.headers.receiver_x, or give data.positions."
        )
        places[2:] = places[:2]
    flat = Geometry.on_map(places[:2].T, places[2:].T, heights["source_depth"], heights["receiver_depth"])
    sources, receivers = find_depths(path, heights, flat.receiver_x, flat.offset, levels, faults, warnings)
    geometry = replace(flat, source_depth=sources, receiver_depth=receivers)
    _check_offsets(path, geometry, header, metres, faults)
    return geometry


def _check_offsets(path: Path, geometry: Geometry, header: Header, metres: float, faults: list[str]) -> None:
    """Check the offset field. It may be horizontal or slant, and some programs scale it like the coordinates."""
    plain = metres * np.abs(header["offset"].astype(float))
    with np.errstate(all="ignore"):
        stated = plain, apply_scalar(plain, header["coordinate_scalar"])
    found = geometry.offset, geometry.distance, np.abs(geometry.source_x - geometry.receiver_x)
    if plain.any() and all(np.mean(np.abs(a - b) > 1.5 + 0.05 * b) > 0.5 for a in stated for b in found):
        faults.append(
            f"{path.name} contradicts itself: its offsets are about {np.median(plain):,.0f} m, and its coordinates "
            f"give {np.median(geometry.offset):,.0f} m. To trust the coordinates, set data.headers.offset = 0; "
            "otherwise give data.positions."
        )
