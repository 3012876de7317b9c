"""A well's path through the ground."""

from dataclasses import dataclass

import numpy as np

STEP = 1.0  # m. A path is held at this spacing, between which a chord is within a millimetre of any real hole.
MOST_POINTS = 20_000


@dataclass(frozen=True)
class WellPath:
    """Points along a hole, in m: the ``measured`` depth, and ``east``, ``north`` and ``down`` from the wellhead."""

    measured: np.ndarray
    east: np.ndarray
    north: np.ndarray
    down: np.ndarray

    @staticmethod
    def of_survey(measured: np.ndarray, inclination: np.ndarray, azimuth: np.ndarray) -> "WellPath":
        """Follow a deviation survey by minimum curvature: a circular arc joins each station to the next.

        Angles are in degrees. Above the first station, the hole starts out vertical.
        """
        if measured[0] > 0:
            measured, inclination, azimuth = (np.r_[0.0, values] for values in (measured, inclination, azimuth))
        dip, bearing = np.radians(inclination), np.radians(azimuth)
        tangents = np.column_stack([np.sin(dip) * np.sin(bearing), np.sin(dip) * np.cos(bearing), np.cos(dip)])
        along = np.union1d(measured, np.arange(0, measured[-1], max(STEP, measured[-1] / MOST_POINTS)))
        station = np.searchsorted(measured, along, side="right").clip(max=len(measured) - 1) - 1
        fraction = ((along - measured[station]) / np.diff(measured)[station])[:, None]
        first, second = tangents[station], tangents[station + 1]
        dogleg = _angle(first, second).clip(1e-9, np.pi - 1e-9)
        direction = (np.sin((1 - fraction) * dogleg) * first + np.sin(fraction * dogleg) * second) / np.sin(dogleg)
        half = _angle(direction[:-1], direction[1:]).clip(min=1e-9) / 2
        chords = np.diff(along)[:, None] * (direction[:-1] + direction[1:]) / 2 * np.tan(half) / half
        return WellPath(along, *np.vstack([np.zeros(3), chords.cumsum(0)]).T)

    @staticmethod
    def of_points(east: np.ndarray, north: np.ndarray, down: np.ndarray) -> "WellPath":
        """Join points by straight lines. The hole is vertical above the first."""
        points = np.column_stack([east - east[0], north - north[0], down])
        points = np.vstack([np.zeros((int(down[0] > 0), 3)), points])
        return WellPath(np.r_[0.0, np.linalg.norm(np.diff(points, axis=0), axis=1).cumsum()], *points.T)

    def vertical(self, measured: np.ndarray) -> np.ndarray:
        """Return the vertical depths below the wellhead. Beyond the path's ends, the hole is taken as vertical."""
        return measured - np.interp(measured, self.measured, self.measured - self.down)

    def along(self, down: np.ndarray) -> np.ndarray:
        """Return the measured depths at which the hole first reaches vertical depths below the wellhead."""
        deeper = np.r_[True, self.down[1:] > np.maximum.accumulate(self.down)[:-1]]
        return down + np.interp(down, self.down[deeper], (self.measured - self.down)[deeper])

    def distance(self, measured: np.ndarray, east: np.ndarray | float, north: np.ndarray | float) -> np.ndarray:
        """Return the horizontal distances from a place on the map to the hole, at measured depths."""
        x, y = (np.interp(measured, self.measured, values) for values in (self.east, self.north))
        return np.hypot(x - east, y - north)


def _angle(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return 2 * np.arcsin((np.linalg.norm(second - first, axis=1, keepdims=True) / 2).clip(max=1))
