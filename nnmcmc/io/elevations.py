"""Turning the elevations, depths and datums of trace headers into depths below one level."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from nnmcmc.io.trace_header import Header
from nnmcmc.io.trace_meaning import span_of

SLOPE = 0.5  # The steepest ground on which a receiver may lie above its source.
LEVEL = 1.0  # m. Elevations that differ by no more than this may be one, rounded.


@dataclass(frozen=True)
class Levels:
    """What the user says of the heights. Elevations are in m.

    Attributes:
        datum: the elevation of depth 0.
        wellhead: the elevation from which the receivers' depths are measured.
        by_depth: whether a key names the receivers' depths, which then overrule their own elevations.
    """

    datum: float | None = None
    wellhead: float | None = None
    by_depth: bool = False


def find_depths(
    path: Path,
    heights: Header,
    receiver_x: np.ndarray,
    offset: np.ndarray,
    levels: Levels,
    faults: list[str],
    warnings: list[str],
) -> tuple[np.ndarray, np.ndarray]:
    """Find the depths of the sources and of the receivers, from ``heights`` in m.

    Depth 0 is ``levels.datum``: by default the highest surface, or sea level if that is higher.
    """
    surface, buried, depth = heights["source_elevation"], heights["source_depth"], heights["receiver_depth"]
    elevation, ground = _of_receivers(path, heights, receiver_x, levels, warnings)
    datum = levels.datum
    blank = not surface.any()
    if (surface == -buried).all():  # Some programs write the source's own elevation beside its depth.
        surface = 0 * surface
    floor = 0.0  # A source below sea level is taken to be in the water.
    if not surface.any() and datum is not None:
        surface = np.full_like(surface, datum)
        floor = datum
    elif blank and (implied := _implied_surface(path, heights, ground, warnings)) is not None:
        surface = implied
    highest = max(float(surface.max()), floor)
    if elevation is None:
        if ground is None:
            ground = np.full_like(surface, highest)
            warnings += _of_unknown_ground(path, heights, np.maximum(surface, floor))
        elevation = ground - depth
        highest = max(highest, float(ground.max()))
    elif levels.wellhead is not None:
        warnings.append(f"{path.name} gives the receivers' own elevations, so data.wellhead is not used.")
    if datum is None:
        datum = highest
        if surface.any() and (elevation - np.maximum(surface, floor) <= SLOPE * offset).all():
            datum = max(datum, float(elevation.max()))
        warnings += _of_unused_datum(path, heights, datum)
    sources, receivers = datum - surface + buried, datum - elevation
    faults += _above_the_surface(path, sources, receivers)
    return sources, receivers


def _of_receivers(
    path: Path, heights: Header, x: np.ndarray, levels: Levels, warnings: list[str]
) -> tuple[np.ndarray | None, np.ndarray | None]:
    """Find the receivers' own elevations and that of the ground above them. Either may be unknown.

    The standard's elevation is the receiver's own. Beside a depth, many programs write the ground's there instead.
    """
    stated, depth = heights["receiver_elevation"], heights["receiver_depth"]
    given = None if levels.wellhead is None else np.full_like(depth, levels.wellhead)
    if not stated.any() or (depth.any() and given is not None):
        return None, given
    if depth.any() and _is_ground(x, stated, depth):
        return None, stated
    if levels.by_depth:
        return None, given
    if depth.any() and np.ptp(stated + depth) <= LEVEL:
        return stated, stated + depth
    if depth.any() and not np.ptp(x):
        warnings.append(
            f"The receivers' elevations and depths in {path.name} disagree, and the elevations are used. To use the "
            "depths, set data.headers.receiver_elevation = 0."
        )
    return stated, None


def _is_ground(x: np.ndarray, elevation: np.ndarray, depth: np.ndarray) -> bool:
    """Whether an elevation stays the same down each well while the depth changes."""
    places = len(np.unique(x))
    elevations, depths = (len(np.unique(x + 1j * values)) for values in (elevation, depth))
    return bool(places == elevations < depths or (not np.ptp(elevation) and np.ptp(depth)))


def _implied_surface(path: Path, heights: Header, ground: np.ndarray | None, warnings: list[str]) -> np.ndarray | None:
    """Find a surface for sources whose own is left blank: the ground at the receivers, or else the datum.

    Where those lie below sea level, the blank is taken to mean the sea's surface.
    """
    if ground is not None:
        return np.full_like(ground, ground.max()) if ground.max() > 0 else None
    surface = heights["source_datum"]
    if not surface.any():
        surface = np.full_like(surface, heights["receiver_datum"].max())
    if surface.max() <= 0:
        return None
    warnings.append(
        f"{path.name} gives no elevation for the surface at its sources, so its datum, at {span_of(surface)} m, is "
        "taken for that. If the surface lies elsewhere, set data.datum to its elevation."
    )
    return surface


def _of_unknown_ground(path: Path, heights: Header, surface: np.ndarray) -> list[str]:
    """Warn where it matters that the receivers hang from a level that the file does not give."""
    if heights["receiver_water_depth"].any() and not heights["receiver_depth"].any():
        return [
            f"{path.name} gives the water's depth at its receivers (bytes 65-68), but not their own, so they are put "
            "at the surface. If they lie on the sea floor, set data.headers.receiver_depth = 65."
        ]
    if np.ptp(surface):
        return [
            f"The ground at the sources of {path.name} lies at {span_of(surface)} m, and that at the receivers is not "
            "given, so the highest is taken. Set data.wellhead to its elevation."
        ]
    return []


def _of_unused_datum(path: Path, heights: Header, top: float) -> list[str]:
    """Warn if the file's datum is not the level from which depths are given."""
    stated = np.r_[heights["source_datum"], heights["receiver_datum"]]
    stated = stated[stated != 0]
    if not len(stated) or abs(stated.max() - top) < 1e-6:
        return []
    advice = f" To measure them from the datum, set data.datum = {stated.max():.10g}." if stated.max() > top else ""
    return [
        f"{path.name} has a datum at {span_of(stated)} m, but depths are measured from its highest surface, at "
        f"{top:g} m.{advice}"
    ]


def _above_the_surface(path: Path, sources: np.ndarray, receivers: np.ndarray) -> list[str]:
    if receivers.min() < 0:
        return [
            f"Receivers of {path.name} lie up to {-receivers.min():,.1f} m above the surface. If their elevations are "
            "really depths, set data.headers.receiver_depth = 41, and data.headers.source_depth = 45 if the "
            "sources' are too. Otherwise set data.datum to the surface's elevation."
        ]
    if sources.min() < 0:
        return [
            f"Sources of {path.name} lie up to {-sources.min():,.1f} m above the surface. Check data.datum and "
            "data.headers.source_depth."
        ]
    return []
