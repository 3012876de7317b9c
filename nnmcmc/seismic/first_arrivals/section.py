"""The cells under a refraction line: even columns, and rows that follow the ground and thicken with depth."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq

from nnmcmc.seismic.bent_rays import BentRays

# All are empirical.
COLUMNS = (36, 96)  # The geophones' spacing is halved or doubled until there are about so many columns.
ROWS = 14
DEPTH = 0.4  # Of the longest offset. First arrivals seldom come from deeper.
TOP_ROW = 0.4  # Its height, over its width.


@dataclass(frozen=True)
class Section:
    """Columns of one ``width`` from x = ``left``, and rows of these ``heights``, in m.

    Attributes:
        ground: its elevation at the columns' edges.
    """

    left: float
    width: float
    ground: np.ndarray
    heights: np.ndarray

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.heights), len(self.ground) - 1

    @property
    def edges(self) -> np.ndarray:
        """The x of the columns' edges."""
        return self.left + self.width * np.arange(len(self.ground))

    @property
    def levels(self) -> np.ndarray:
        """The depths of the rows' edges, below the ground."""
        return np.r_[0.0, self.heights.cumsum()]

    @property
    def x(self) -> np.ndarray:
        """The x of the columns' middles."""
        return self.edges[1:] - self.width / 2

    @property
    def depths(self) -> np.ndarray:
        """The depths of the rows' middles, below the ground."""
        return self.levels[1:] - self.heights / 2

    def rays(self, sources: np.ndarray, receivers: np.ndarray, sweeps: int | None = None) -> BentRays:
        """Return the solver for ``(rays, 2)`` ends, each a depth below the ground and an x."""
        surface = self.ground.max() - self.ground
        ends: dict[str, np.ndarray] = {}
        for end, (below, x) in (("source", sources.T), ("receiver", receivers.T)):
            ends |= {f"{end}_x": x - self.left, f"{end}_depth": np.interp(x, self.edges, surface) + below}
        return BentRays(self.shape, self.width, **ends, surface=surface, heights=self.heights, sweeps=sweeps)


def usual_width(x: np.ndarray, geophones: np.ndarray) -> float:
    """Return the geophones' spacing, halved or doubled to suit a line with sensors at ``x``."""
    span = np.ptp(x)
    gaps = np.diff(np.unique(geophones))
    width = float(np.median(gaps)) if len(gaps) else span
    while span / width < COLUMNS[0]:
        width /= 2
    while span / width > COLUMNS[1]:
        width *= 2
    return float(f"{width:.3g}")


def usual_depth(sources: np.ndarray, receivers: np.ndarray) -> float:
    """Return a depth below the ground that no first arrival between these ends is likely to reach."""
    deepest = max(sources[:, 0].max(), receivers[:, 0].max())
    return float(f"{deepest + DEPTH * np.abs(sources - receivers)[:, 1].max():.2g}")


def section_under(x: np.ndarray, anchor: float, ground: np.ndarray, width: float, depth: float, rows: int) -> Section:
    """Lay out a section that reaches a little beyond the sensors at ``x``, with a column's edge at ``anchor``.

    ``ground`` has ``(points, 2)`` x and elevations, from left to right. It is level beyond them.
    """
    first = math.floor((x.min() - anchor) / width - 0.5)
    last = math.ceil((x.max() - anchor) / width + 0.5)
    edges = anchor + width * np.arange(first, last + 1)
    heights = np.full(rows, depth / rows)
    if rows > 1 and (top := TOP_ROW * width) < depth / rows:
        growth = brentq(lambda ratio: top * (ratio ** np.arange(rows)).sum() - depth, 1, depth / top)
        heights = top * growth ** np.arange(rows)
    return Section(float(edges[0]), width, np.interp(edges, *ground.T), heights)
