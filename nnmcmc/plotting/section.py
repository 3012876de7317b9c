"""A posterior of velocities on a grid, in the one form that its figures, exports and comparisons take."""

from dataclasses import dataclass, field

import numpy as np

from nnmcmc.plotting.words import speed_unit

MOST_DRAWS = 2000  # That correlations are taken from.


@dataclass(frozen=True)
class Section:
    """A section of cells. Its maps are ``(nz, nx)`` and in m/s, and ``low`` to ``high`` is a 90% interval.

    Attributes:
        x, depth: of the cells' centres, and ``x_edges`` and ``depth_edges`` of their sides.
        sd_over_prior: the standard deviation over the prior's. It is NaN where the velocity was given.
        draws: ``(chains, draws, cells)``, of the last rows of cells; a velocity, or anything that varies with it.
        points: the report's chosen cells among those, by name.
        stations: ``(n, 2)`` x and depths, by what they are.
        ground: its elevation at the ``x_edges``, if depths are below the ground and not below a level datum.
        constrained: the ``sd_over_prior`` up to which the data count as constraining a cell. Empirical.
    """

    x: np.ndarray
    depth: np.ndarray
    x_edges: np.ndarray
    depth_edges: np.ndarray
    median: np.ndarray
    sd: np.ndarray
    low: np.ndarray
    high: np.ndarray
    prior_median: np.ndarray
    sd_over_prior: np.ndarray
    draws: np.ndarray
    points: dict[str, int]
    stations: dict[str, np.ndarray] = field(default_factory=dict)
    truth: np.ndarray | None = None
    ground: np.ndarray | None = None
    constrained: float = 0.7

    @property
    def unit(self) -> tuple[str, float]:
        """The unit to show its velocities in, and how many of that make 1 m/s."""
        return speed_unit(float(np.nanmedian(self.median)))

    @property
    def given_cells(self) -> int:
        """How many of the first cells were not sought, such as those of the sea."""
        return self.median.size - self.draws.shape[-1]

    @property
    def is_sought(self) -> np.ndarray:
        return np.arange(self.median.size).reshape(self.median.shape) >= self.given_cells

    @property
    def is_constrained(self) -> np.ndarray:
        return self.sd_over_prior <= self.constrained

    def heights(self, x: np.ndarray, depth: np.ndarray) -> np.ndarray:
        """Return the elevations of points. Without a ground, depth 0 is at elevation 0."""
        return (0 * x if self.ground is None else np.interp(x, self.x_edges, self.ground)) - depth

    def place_of(self, cell: int) -> tuple[float, float]:
        """Return the x and the depth of one of the cells that were sought."""
        row, column = divmod(self.given_cells + cell, len(self.x))
        return self.x[column], self.depth[row]

    def correlations(self) -> dict[str, np.ndarray]:
        """Return the correlation of every cell with each of the chosen ones."""
        draws = self.draws[:, :: 1 + self.draws[..., 0].size // MOST_DRAWS].reshape(-1, self.draws.shape[-1])
        with np.errstate(all="ignore"):  # A chain that never moved has none.
            scores = (draws - draws.mean(0, dtype=float)) / draws.std(0, dtype=float)
        found = scores[:, list(self.points.values())].T @ scores / len(scores)
        maps = np.pad(found, ((0, 0), (self.given_cells, 0)), constant_values=np.nan)
        return dict(zip(self.points, maps.reshape(-1, *self.median.shape), strict=True))
