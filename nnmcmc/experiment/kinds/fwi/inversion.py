"""What every full-waveform experiment has, whether its data are simulated or recorded."""

import math
from dataclasses import dataclass

import numpy as np

from nnmcmc.approx.optimisers.map_search import checked_bands
from nnmcmc.experiment import base
from nnmcmc.experiment.earlier_run import Earlier
from nnmcmc.experiment.kinds.fwi.parameterisation import Mesh, Parameterisation
from nnmcmc.experiment.kinds.fwi.settings import Settings
from nnmcmc.experiment.legacy import stored_kind
from nnmcmc.problem.priors.grids import ROCK
from nnmcmc.samplers.base import Sampler
from nnmcmc.samplers.minibatch import Minibatched
from nnmcmc.samplers.particles.svgd import SVGD
from nnmcmc.seismic.velocity_grid import VelocityGrid
from nnmcmc.util.errors import InputError

STORED = 60e6  # Bytes of draws that the default thinning keeps,
KEPT = 100  # though never under this many for each chain.
FRACTIONS = (0.25, 0.5, 0.75)  # Of the rock's thickness for the report's points, and of the width for its columns.


@dataclass(frozen=True)
class Inversion(base.Experiment):
    """A parameterisation, and a forward model of it.

    ``earlier_draws`` are those of ``start.run``, as ``(n, dim)`` parameters of this grid.
    """

    settings: Settings
    grid: Parameterisation
    forward: VelocityGrid
    earlier_draws: np.ndarray | None

    @property
    def highest_frequency(self) -> float:
        raise NotImplementedError

    @property
    def points(self) -> list[int]:
        """The report's cells, as indices of parameters."""
        grid = self.grid
        rows, columns = np.round((np.array(self.settings.report.points)[:, ::-1] - grid.origin) / grid.spacing).T
        cells = (rows - grid.water).clip(min=0) * grid.shape[1] + columns
        return list(dict.fromkeys(cells.astype(int).tolist()))


def complete_method(settings: Settings, sampler: Sampler, forward: VelocityGrid) -> None:
    """Check the sampler and the MAP search against the forward model, and fill in their defaults."""
    table = settings.sampler
    try:
        for band in checked_bands(settings.map.bands):
            forward.band(*band)
    except InputError as error:
        raise InputError(f"map.bands: {error}") from None
    if isinstance(sampler, Minibatched):
        sampler.check_rows(forward.data_shape[0])
    if isinstance(sampler, SVGD):
        sampler.check_sizes(table.chains, forward.data_shape[0])
        if not settings.map.model_fields_set:
            settings.map.iterations = 0
    if settings.prior.kind == "matern":
        settings.prior.smoothness = settings.prior.smoothness or ROCK
        if not settings.map.model_fields_set:  # The search for the prior's scales finds the mode.
            settings.map.iterations = 0
    if table.thin is None and (steps := table.draws or table.max_draws):
        table.thin = min(math.ceil(4 * steps * table.chains * forward.dim / STORED), math.ceil(steps / KEPT))


def draws_on_grid(earlier: Earlier, grid: Parameterisation) -> np.ndarray:
    """Move an earlier run's draws to this grid, which may have another spacing."""
    if (kind := stored_kind(earlier.groups)) != "fwi":
        raise InputError(
            f"start.run is a run of kind {kind}, whose parameters are not those of kind fwi. It can give the start "
            "for recorded shots: set data.file, and no other start."
        )
    maps = earlier.groups["maps"]
    spacing = float(maps.attrs["cell"][0])
    grids = np.tile(maps["mean"].to_numpy(), (len(earlier.draws), 1, 1))
    grids[:, maps.attrs["water_rows"] :] = earlier.draws.reshape(len(grids), -1, maps.sizes["x"])
    theirs = spacing * (np.array(grids.shape[1:]) - 1)
    ours = grid.spacing * (np.array(grid.shape) - 1)
    if abs(theirs - ours).max() >= max(spacing, grid.spacing):
        sizes = "{:g} m deep and {:g} m wide, where this is {:g} and {:g}".format(*theirs, *ours)
        raise InputError(f"start.run is of another model: {sizes}.")
    return grid.regridded(grids, spacing)


def complete_report(settings: Settings, mesh: Mesh) -> None:
    report = settings.report
    rock = mesh.nodes(0)[mesh.water :]
    x = mesh.nodes(1)
    report.points = report.points or [[float(x[len(x) // 2]), float(rock[int(s * len(rock))])] for s in FRACTIONS]
    report.columns = report.columns or [float(x[int(fraction * len(x))]) for fraction in FRACTIONS]
    mesh.require_inside("report.columns", report.columns, 1)
    for axis in (0, 1):
        mesh.require_inside("report.points", [point[1 - axis] for point in report.points], axis)
    for point in report.points:
        if point[1] < (settings.model.water or -math.inf):
            raise InputError(f"report.points has {point}, in the water, which is known. A point is [x, depth].")
