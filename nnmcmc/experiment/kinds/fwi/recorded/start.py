"""The starting model of recorded shots: a grid, a table of depths, or an earlier run. It gives the section too."""

import math
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from nnmcmc.experiment.earlier_run import Earlier
from nnmcmc.experiment.file_keys import reading
from nnmcmc.experiment.kinds.fwi.parameterisation import Parameterisation, VelocityModel, build_mesh, parameterise
from nnmcmc.experiment.kinds.fwi.settings import Settings
from nnmcmc.experiment.kinds.fwi.synthetic import smoothed
from nnmcmc.experiment.legacy import stored_kind
from nnmcmc.io.numbers import is_npy
from nnmcmc.io.velocity_model import ModelReading, read_velocity_model
from nnmcmc.io.velocity_profile import read_profile
from nnmcmc.util.errors import InputError
from nnmcmc.util.memory import require

WATER = (1420.0, 1560.0)  # m/s, from fresh and cold to salt and warm.
# The rest are empirical.
EVEN = 1e-3  # The fraction by which the velocity of water may vary in a start.
POINTS = 4.5  # Nodes in the shortest wavelength, where the start leaves the spacing open.
MARGIN = 3  # Cells beyond the stations, where it leaves the section's size open.
SHORTFALL = 0.1  # The fraction of the survey's size by which a start may be extended to cover it.


@dataclass(frozen=True)
class Start:
    """``(nz, nx)`` velocities in m/s, at these ``depths`` and ``xs``. A profile has one column, and no xs.

    ``spacing`` is that of a grid, which the inversion's takes by default.
    """

    name: str
    velocity: np.ndarray
    depths: np.ndarray
    xs: np.ndarray | None = None
    spacing: float | None = None

    @property
    def span(self) -> tuple[float, float] | None:
        return None if self.xs is None else (float(self.xs[0]), float(self.xs[-1]))

    def at(self, depths: np.ndarray, xs: np.ndarray) -> np.ndarray:
        """Interpolate the velocities onto a grid. The edges' values go on outwards."""
        columns = np.array([np.interp(depths, self.depths, column) for column in self.velocity.T])
        return np.array([np.interp(xs, [0.0] if self.xs is None else self.xs, row) for row in columns.T])


def read_start(settings: Settings, earlier: Earlier | None, warnings: list[str]) -> Start:
    """Read ``start.file`` or, without one, take the mean model of ``start.run``."""
    x, depth = settings.start.origin or (0.0, 0.0)
    if settings.start.file:
        start = _of_file(Path(settings.start.file), reading(ModelReading, settings.model), warnings)
    elif earlier:
        start = _of_run(earlier, warnings)
    else:
        raise InputError(
            "Recorded shots need a starting model. Set start.file to a grid of velocities or to a table of depth and "
            "velocity, or start.run to a tomography or refraction run."
        )
    return replace(start, depths=start.depths + depth, xs=None if start.xs is None else start.xs + x)


def _of_file(path: Path, options: ModelReading, warnings: list[str]) -> Start:
    profile = None if is_npy(path, "starting model") or options.shape else read_profile(path, options.unit, warnings)
    if profile:
        start, unit = Start(path.name, profile.velocities[:, None], profile.depths), profile.unit
    else:
        grid = read_velocity_model(path, options, warnings)
        if grid.spacing is None:
            raise InputError(f"{path} does not give the size of its cells. Set model.spacing, in metres.")
        depths, xs = (step * np.arange(count) for step, count in zip(grid.spacing, grid.velocity.shape, strict=True))
        across = xs if len(xs) > 1 else None
        start, unit = Start(path.name, grid.velocity, grid.top + depths, across, max(grid.spacing)), grid.unit
    if unit != "m/s" and not options.unit:
        low, high = start.velocity.min(), start.velocity.max()
        warnings.append(f"{path.name} is taken to be in {unit}: {low:,.0f} to {high:,.0f} m/s. model.unit settles it.")
    return start


def _of_run(earlier: Earlier, warnings: list[str]) -> Start:
    """Take a run's mean. A refraction line's depths become those below its highest ground."""
    kind = stored_kind(earlier.groups)
    maps = earlier.groups["maps"]
    mean, depths, xs = (maps[name].to_numpy() for name in ("mean", "depth", "x"))
    name = f"the mean of a {kind} run"
    if not (mean > 0).all():
        raise InputError("The mean model of start.run has cells that are not above zero. Run it with a narrower prior.")
    if kind == "fwi":
        return Start(name, mean, depths, xs, float(maps.attrs["cell"][0]))
    if kind == "tomography":
        return Start(name, 1 / mean, depths, xs)
    setup = earlier.groups["constant_data"]
    ground = np.interp(xs, setup["edge_x"], setup["ground"])
    below = ground.max() - ground
    if below.max() > depths[0]:
        warnings.append(
            f"The ground of start.run has {below.max():.2g} m of relief. The solver's surface is flat, so the top "
            "cells are continued up to the highest ground, which is depth 0."
        )
    levels = np.linspace(0, depths[-1], 8 * len(depths))
    columns = [np.interp(levels - top, depths, column) for top, column in zip(below, mean.T, strict=True)]
    return Start(name, np.array(columns).T, levels, xs)


def parameterisation_of(
    settings: Settings, start: Start, stations: np.ndarray, highest: float, warnings: list[str]
) -> Parameterisation:
    """Lay a mesh over the start and the ``(n, 2)`` stations. Derived values are written into the settings.

    ``highest`` is the frequency that the mesh should carry, if the start has no spacing of its own.
    """
    needed = float(f"{start.velocity.min() / highest / POINTS:.2g}")
    step = start.spacing or float(np.max(settings.model.spacing or settings.solver.spacing or needed))
    spacing = settings.solver.spacing = settings.solver.spacing or step
    depths, xs = (_nodes(settings, start, stations[:, axis], axis, step, warnings) for axis in (0, 1))
    require(2e3 * len(depths) * len(xs), f"A grid of {len(depths) * len(xs):.3g} cells", "Raise model.spacing.")
    model = VelocityModel(start.at(depths, xs), np.full(2, step))
    if settings.model.water is None and (floor := _sea_floor(model.velocity, depths)):
        settings.model.water = floor
        warnings.append(
            f"The start is {model.velocity[0, 0]:g} m/s down to {floor:g} m, so the cells above that are taken as "
            "known water. model.water = 0 makes them unknown."
        )
    mesh = build_mesh(settings, model.size, spacing, (float(depths[0]), float(xs[0])))
    sea = model.above((settings.model.water or 0.0) - depths[0])
    velocity = smoothed(settings.start, model.resampled(mesh.shape, spacing), spacing)
    return parameterise(settings.prior, mesh, sea, velocity, warnings)


def _nodes(
    settings: Settings, start: Start, places: np.ndarray, axis: int, step: float, warnings: list[str]
) -> np.ndarray:
    """Return the depths (axis 0) or the xs (axis 1) of nodes that cover the start, and the stations at ``places``."""
    own = start.xs if axis else start.depths
    low, high = places.min(), places.max()
    is_grid = own is not None and start.spacing is not None
    if own is not None and (is_grid or start.xs is not None):
        _check_cover(start, own, places, axis, max(step, np.diff(own).max(initial=0)), warnings if is_grid else [])
    anchor = own[0] if own is not None and is_grid else 0.0
    first, last = low - MARGIN * step, high + MARGIN * step
    if own is not None:
        first, last = (min(own[0], low), max(own[-1], high)) if is_grid else (min(own[0], first), max(own[-1], last))
    if axis and settings.model.span:
        first, last = settings.model.span
    elif not axis:
        first, last = max(first, min(anchor, 0)), settings.model.bottom or last
    if not first - 1e-6 * step <= low <= high <= last + 1e-6 * step:
        key = "model.span" if axis else "model.bottom"
        raise InputError(f"{key} leaves out sources or receivers, which lie from {low:g} to {high:g} m.")
    before, after = math.floor((first - anchor) / step + 1e-6), math.ceil((last - anchor) / step - 1e-6)
    require(2e4 * (after - before), f"A grid {after - before:.3g} cells long", "Raise model.spacing.")
    return anchor + step * np.arange(before, after + 1)


def _check_cover(
    start: Start, own: np.ndarray, places: np.ndarray, axis: int, step: float, warnings: list[str]
) -> None:
    """Refuse a start that falls far short of the stations, and warn of one that falls a little short."""
    if (short := max(own[0] - places.min(), places.max() - own[-1])) <= 1e-6 * step:
        return
    name = ("depth", "x")[axis]
    facts = (
        f"The start does not cover the survey: {start.name} runs from {name} = {own[0]:.10g} to {own[-1]:.10g} m, and "
        f"the sources and receivers from {places.min():.10g} to {places.max():.10g} m."
    )
    if short > max(SHORTFALL * np.ptp(places), 2 * step):
        raise InputError(
            f"{facts} Check model.spacing, data.length_unit, data.headers, and that a row of the start is a depth "
            "(model.fast_axis). start.origin = [x, depth] places its first node."
        )
    warnings.append(f"{facts} Its edge is continued outwards.")


def _sea_floor(velocity: np.ndarray, depths: np.ndarray) -> float | None:
    """Return the depth of the last row of water, if a start has some on top. The floor may cut that row's cells."""
    if not WATER[0] <= velocity[0, 0] <= WATER[1]:
        return None
    rows = int(np.argmin((np.abs(velocity / velocity[0, 0] - 1) < EVEN).all(1)))
    return float(depths[rows - 1]) if 1 < rows < len(depths) - 2 else None
