"""A sonic log over a range of depths, as it is blocked and drawn."""

from dataclasses import dataclass

import numpy as np

from nnmcmc.io.sonic import SonicLog
from nnmcmc.seismic.layers import mean_slowness

NOTABLE_GAP = 10.0  # m
COVERED = 0.8  # The fraction of a layer that a log must cover to give its velocity.


@dataclass(frozen=True)
class LogProfile:
    """A log in even cells of about 1 m between ``edges``. ``slowness`` is interpolated over the ``gaps``, in m."""

    name: str
    edges: np.ndarray
    slowness: np.ndarray
    gaps: np.ndarray

    @staticmethod
    def of(name: str, log: SonicLog, top: float, thickness: float, continuous: bool = False) -> "LogProfile":
        edges = top + np.linspace(0, thickness, max(round(thickness), 1) + 1)
        centres = (edges[1:] + edges[:-1]) / 2
        steps = np.diff(log.depth)
        span = np.r_[np.inf, steps, np.inf][np.searchsorted(log.depth, centres)]
        notable = np.isinf(span) if continuous else span > max(NOTABLE_GAP, 3 * np.median(steps))
        return LogProfile(name, edges, mean_slowness(log.depth, log.slowness, edges), np.where(notable, span, 0))

    @property
    def depth(self) -> np.ndarray:
        return (self.edges[1:] + self.edges[:-1]) / 2

    @property
    def velocity(self) -> np.ndarray:
        """The velocity of each cell; NaN in the gaps, and beyond the log's ends."""
        return np.where(self.gaps > 0, np.nan, 1 / self.slowness)

    def blocked(self, edges: np.ndarray) -> np.ndarray:
        """Return each layer's thickness over its time; NaN where the log covers too little of it."""

        def mean(values: np.ndarray) -> np.ndarray:
            total = np.r_[0.0, np.cumsum(values * np.diff(self.edges))]
            return np.diff(np.interp(edges, self.edges, total)) / np.diff(edges)

        covered = mean(self.gaps == 0)
        return np.where(covered >= COVERED, covered / mean(self.slowness * (self.gaps == 0)).clip(min=1e-30), np.nan)
