"""How a full-waveform experiment's parameters are a grid of velocities: its nodes, its water, its start and bounds."""

import math
from dataclasses import dataclass, field

import numpy as np

from nnmcmc.approx.optimisers.map_search import INSIDE
from nnmcmc.experiment.kinds.fwi.settings import Prior, Settings
from nnmcmc.experiment.parts.grids import on_nodes
from nnmcmc.seismic.velocity_grid import MIN_NODES
from nnmcmc.util.errors import InputError
from nnmcmc.util.memory import require

SLOWER = 0.6  # The default lower bound, as a multiple of the start's minimum velocity. Empirical.
FASTER = 1.5  # The default upper bound, as a multiple of its maximum. Empirical.


@dataclass(frozen=True)
class VelocityModel:
    """``(nz, nx)`` velocities in m/s, on nodes that are ``steps`` metres apart in depth and in x."""

    velocity: np.ndarray
    steps: np.ndarray

    @property
    def size(self) -> np.ndarray:
        """The depth and the width, in metres."""
        return self.steps * (np.array(self.velocity.shape) - 1)

    def resampled(self, shape: tuple[int, ...], spacing: float) -> np.ndarray:
        """Return the velocities on other nodes from the same corner. Slowness is what is averaged."""
        return 1 / on_nodes(1 / self.velocity, self.steps, shape, spacing)

    def window(self, span: list[float] | None, bottom: float | None) -> "VelocityModel":
        """Return the nodes within a span of x and down to a depth. The first column's x becomes zero."""
        depths, xs = (step * np.arange(count) for step, count in zip(self.steps, self.velocity.shape, strict=True))
        first, last = span or (0, xs[-1])
        slack = 1e-6 * self.steps.min()
        if span and not -slack <= first < last <= xs[-1] + slack:
            raise InputError(f"model.span must rise, and lie within the model's 0 to {xs[-1]:g} m; not {span}.")
        if bottom and bottom > depths[-1] + slack:
            raise InputError(f"model.bottom = {bottom:g} m is below the model, which ends at {depths[-1]:g} m.")
        if not (columns := (xs >= first - slack) & (xs <= last + slack)).any():
            raise InputError(f"model.span = {span} holds none of the model's nodes.")
        return VelocityModel(self.velocity[depths <= (bottom or np.inf) + slack][:, columns], self.steps)

    def above(self, depth: float) -> "VelocityModel":
        """Return the rows above a depth, and at least one."""
        return VelocityModel(self.velocity[: max(math.ceil(depth * (1 - 1e-9) / self.steps[0]), 1)], self.steps)


@dataclass(frozen=True)
class Mesh:
    """The solver's nodes. The first ``water`` rows are known, and each other node is a parameter.

    ``size`` is the depth and the width that were asked for, in metres. The nodes may reach a little further.
    ``origin`` is the depth and the x of the first.
    """

    size: np.ndarray
    spacing: float
    shape: tuple[int, int]
    water: int
    origin: tuple[float, float] = field(default=(0.0, 0.0), kw_only=True)

    @property
    def known(self) -> np.ndarray:
        """Whether each of the ``(nz, nx)`` nodes is in the water."""
        return np.broadcast_to(np.arange(self.shape[0])[:, None] < self.water, self.shape).copy()

    def nodes(self, axis: int) -> np.ndarray:
        """Return the depths (axis 0) or the x (axis 1) of the nodes."""
        return self.origin[axis] + self.spacing * np.arange(self.shape[axis])

    def free(self, grid: np.ndarray) -> np.ndarray:
        """Return a grid's unknown cells, row by row."""
        return np.broadcast_to(grid, self.shape)[self.water :].ravel()

    def require_inside(self, key: str, places: list[float] | np.ndarray, axis: int, advice: str = "") -> None:
        """Refuse depths (axis 0) or x (axis 1) outside the nodes."""
        first, last = self.nodes(axis)[[0, -1]]
        for place in places:
            if not first <= place <= last + 1e-9 * (last - first):
                name = ("depth", "x")[axis]
                raise InputError(
                    f"{key} has {name} = {place:g} m, outside the model, which runs from {first:g} to {last:g} m."
                    + advice
                )


@dataclass(frozen=True)
class Parameterisation(Mesh):
    """A mesh with what is known before the data. ``start`` is ``(nz, nx)``, and the bounds are ``(nz, 1)``, in m/s.

    ``sea`` is the known water, as it was given. The start's first rows hold it on the mesh.
    """

    sea: VelocityModel
    start: np.ndarray
    low: np.ndarray
    high: np.ndarray

    @property
    def max_velocity(self) -> float:
        return max(float(self.high.max()), float(self.start.max()))

    def outside(self, grid: np.ndarray) -> str | None:
        """Say how many of a grid's unknown cells are outside the bounds, if any are."""
        outside = self.free((grid < self.low * (1 - 1e-6)) | (grid > self.high * (1 + 1e-6)))
        if not outside.any():
            return None
        return f"outside prior.low and prior.high in {outside.sum():,} of {outside.size:,} cells"

    def on_spacing(self, mesh: Mesh) -> "Parameterisation":
        """Return the same section, start and bounds on another mesh."""
        start = VelocityModel(self.start, np.full(2, self.spacing)).resampled(mesh.shape, mesh.spacing)
        start = with_water(start, mesh, self.sea)
        low, high = (np.interp(mesh.nodes(0), self.nodes(0), side[:, 0])[:, None] for side in (self.low, self.high))
        return Parameterisation(**vars(mesh), sea=self.sea, start=start, low=low, high=high)

    def regridded(self, grids: np.ndarray, spacing: float) -> np.ndarray:
        """Turn ``(n, nz, nx)`` velocities on nodes of any spacing into ``(n, dim)`` parameters within the bounds."""
        if grids.shape[1:] != self.shape or spacing != self.spacing:
            onto = np.full(2, spacing), self.shape, self.spacing
            spread = on_nodes(grids.std(0), *onto)
            grids = 1 / on_nodes(1 / grids, *onto)
            varied = (spread > 1e-3) & (grids.std(0) > 1e-3)
            if spacing > self.spacing and varied.any():
                # Interpolation narrows the spread between the old nodes, and not on them, which would print their grid.
                kept = np.where(varied, grids.std(0), 1) / np.where(varied, spread, 1)
                mean = grids.mean(0)
                grids = mean + (grids - mean) * np.where(varied, kept[varied].mean() / kept, 1)
        margin = INSIDE * (self.high - self.low)
        return grids.clip(self.low + margin, self.high - margin)[:, self.water :].reshape(len(grids), -1)


def build_mesh(settings: Settings, size: np.ndarray, spacing: float, origin: tuple[float, float] = (0.0, 0.0)) -> Mesh:
    """Lay nodes over a section of this depth and width."""
    nz, nx = (math.ceil(length / spacing - 1e-6) + 1 for length in size)
    if min(nz, nx) < MIN_NODES:
        raise InputError(
            f"The model is {size[0]:g} m deep and {size[1]:g} m wide, which gives {nz} x {nx} nodes at solver.spacing "
            f"= {spacing:g} m. At least {MIN_NODES} a side are needed."
        )
    require(2e3 * nz * nx, f"A grid of {nz * nx:.3g} cells", "Raise solver.spacing.")
    floor = (settings.model.water or 0.0) * (1 - 1e-9)
    if (water := int((origin[0] + spacing * np.arange(nz) < floor).sum()) * bool(floor)) >= nz - 1:
        raise InputError(f"model.water = {floor:g} m leaves no rock. It is the sea floor's depth, in metres.")
    return Mesh(size, spacing, (nz, nx), water, origin=origin)


def with_water(grid: np.ndarray, mesh: Mesh, sea: VelocityModel) -> np.ndarray:
    """Return a copy of a grid with the known rows put in, so that no rock is averaged into them."""
    grid = np.array(np.broadcast_to(grid, mesh.shape))
    if mesh.water:
        grid[: mesh.water] = sea.resampled((mesh.water, mesh.shape[1]), mesh.spacing)
    return grid


def parameterise(
    prior: Prior, mesh: Mesh, sea: VelocityModel, start: np.ndarray | None, warnings: list[str]
) -> Parameterisation:
    """Add the bounds and the start, which is by default midway. Derived bounds are written into ``prior``."""
    low, high = _bounds(prior, mesh.nodes(0), start)
    start = with_water((low + high) / 2 if start is None else start, mesh, sea)
    grid = Parameterisation(**vars(mesh), sea=sea, start=start, low=low, high=high)
    if prior.kind == "uniform":  # The other priors' bounds are only the MAP search's.
        if outside := grid.outside(start):
            warnings.append(f"The start is {outside}, and is moved within them.")
        margin = 1e-3 * (high - low)
        start[mesh.water :] = start.clip(low + margin, high - margin)[mesh.water :]
    return grid


def _bounds(prior: Prior, depths: np.ndarray, start: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    centred = prior.kind != "uniform"
    if start is None and (centred or not (prior.low and prior.high)):
        need = f"A {prior.kind} prior is centred on the start" if centred else "There is no start"
        other = "" if centred else ", or give prior.low and prior.high"
        raise InputError(f"{need}. Set start.file or start.smoothing{other}.")
    if prior.kind == "gaussian" and not prior.sd:
        raise InputError("A gaussian prior needs prior.sd, in m/s.")
    for key, kind in (("sd", "gaussian"), ("log_sd", "matern"), ("length", "matern"), ("smoothness", "matern")):
        if getattr(prior, key) and prior.kind != kind:
            raise InputError(f'prior.{key} is for prior.kind = "{kind}". Set that, or leave it out.')
    if start is not None:
        prior.low = prior.low or float(f"{SLOWER * start.min():.2g}")
        prior.high = prior.high or float(f"{FASTER * start.max():.2g}")
    sides = []
    for key in ("low", "high"):
        bound = getattr(prior, key)
        pairs = np.array(bound if isinstance(bound, list) else [[0.0, bound]])
        if (np.diff(pairs[:, 0]) <= 0).any() or (pairs[:, 1] < 100).any():
            raise InputError(f"prior.{key} must be in m/s, at least 100, with depths that rise; not {bound}.")
        sides.append(np.interp(depths, *pairs.T)[:, None])
    for row in np.flatnonzero(sides[1] - sides[0] < 1)[:1]:
        raise InputError(
            f"prior.high must be at least 1 m/s above prior.low. At a depth of {depths[row]:g} m it is not."
        )
    return sides[0], sides[1]
