"""A full-waveform experiment, checked as a whole."""

import math
from dataclasses import dataclass, replace

import numpy as np

from nnmcmc.approx.optimisers.map_search import checked_bands
from nnmcmc.experiment import base
from nnmcmc.experiment.earlier_run import Earlier
from nnmcmc.experiment.kinds.fwi.forward import Forward, build_forward
from nnmcmc.experiment.kinds.fwi.levels import COARSER, Level, build_level
from nnmcmc.experiment.kinds.fwi.parameterisation import Mesh, Parameterisation
from nnmcmc.experiment.kinds.fwi.settings import Settings
from nnmcmc.experiment.kinds.fwi.stages import Stage, build_stages
from nnmcmc.experiment.kinds.fwi.survey import Survey, build_survey
from nnmcmc.experiment.kinds.fwi.synthetic import Simulation, from_true_model
from nnmcmc.problem.priors.grids import ROCK
from nnmcmc.samplers.delayed.nnmcmc import NNMCMC
from nnmcmc.samplers.minibatch import Minibatched
from nnmcmc.samplers.particles.svgd import SVGD
from nnmcmc.util.errors import InputError

STORED = 60e6  # Bytes of draws that the default thinning keeps,
KEPT = 100  # though never under this many for each chain.
FRACTIONS = (0.25, 0.5, 0.75)  # Of the rock's thickness for the report's points, and of the width for its columns.
SIZES = (
    "The keys are model.spacing, solver.spacing and solver.border for the grid; and survey.sources, survey.receivers, "
    "survey.frequencies, survey.frequency, survey.duration and survey.sample_interval for the record."
)


@dataclass(frozen=True)
class Experiment(base.Experiment):
    """A parameterisation, a survey, a forward model for the two, and the source of the observed data.

    ``finer`` is the model that makes the data, if that is not ``forward``, and ``coarse`` the cheap one.
    ``earlier_draws`` are those of ``start.run``, as ``(n, dim)`` parameters of this grid.
    """

    settings: Settings
    grid: Parameterisation
    survey: Survey
    forward: Forward
    source: Simulation
    stages: list[Stage]
    earlier_draws: np.ndarray | None
    finer: Level | None
    coarse: Level | None

    @property
    def points(self) -> list[int]:
        """The report's cells, as indices of parameters."""
        columns, rows = np.round(np.array(self.settings.report.points) / self.grid.spacing).astype(int).T
        cells = (rows - self.grid.water).clip(min=0) * self.grid.shape[1] + columns
        return list(dict.fromkeys(cells.tolist()))


def complete(common: base.Experiment) -> Experiment:
    settings = common.settings
    sampler = common.sampler
    assert isinstance(settings, Settings)
    grid, source = from_true_model(settings, common.device, common.warnings)
    survey = build_survey(settings, grid, common.warnings)
    try:
        forward = build_forward(settings.solver, grid, survey, common.device, common.warnings)
    except InputError as error:
        if "survey." not in str(error):  # The solvers know no keys.
            error.add_note(SIZES)
        raise
    try:
        for band in checked_bands(settings.map.bands):
            forward.band(*band)
    except InputError as error:
        raise InputError(f"map.bands: {error}") from None
    if isinstance(sampler, Minibatched):
        sampler.check_rows(forward.data_shape[0])
    if isinstance(sampler, SVGD):
        sampler.check_sizes(settings.sampler.chains, forward.data_shape[0])
        if not settings.map.model_fields_set:
            settings.map.iterations = 0
    if settings.prior.kind == "matern":
        settings.prior.smoothness = settings.prior.smoothness or ROCK
        if not settings.map.model_fields_set:  # The search for the prior's scales finds the mode.
            settings.map.iterations = 0
    finer, coarse = (build_level(settings, key, grid, survey, forward) for key in ("data", "coarse"))
    if not coarse and settings.prior.kind == "matern" and isinstance(sampler, NNMCMC):
        settings.coarse.spacing = COARSER * grid.spacing
        try:
            coarse = build_level(settings, "coarse", grid, survey, forward)
        except InputError:  # It was not asked for, and the sampler says that it has none.
            settings.coarse.spacing = None
    draws = _on_grid(common.earlier, grid) if common.earlier else None
    stages = build_stages(common, settings, grid, survey)
    _complete_report(settings, grid)
    table = settings.sampler
    if table.thin is None and (steps := table.draws or table.max_draws):
        table.thin = min(math.ceil(4 * steps * table.chains * forward.dim / STORED), math.ceil(steps / KEPT))
    shared = vars(replace(common, earlier=None))  # Its draws are those of another grid.
    return Experiment(
        **shared,
        grid=grid,
        survey=survey,
        forward=forward,
        source=source,
        stages=stages,
        earlier_draws=draws,
        finer=finer,
        coarse=coarse,
    )


def _on_grid(earlier: Earlier, grid: Parameterisation) -> np.ndarray:
    """Move an earlier run's draws to this grid, which may have another spacing."""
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


def _complete_report(settings: Settings, mesh: Mesh) -> None:
    report = settings.report
    rock = mesh.nodes(0)[mesh.water :]
    x = mesh.nodes(1)
    report.points = report.points or [[float(x[len(x) // 2]), float(rock[int(s * len(rock))])] for s in FRACTIONS]
    report.columns = report.columns or [float(x[int(fraction * len(x))]) for fraction in FRACTIONS]
    mesh.require_inside("report.columns", report.columns, 1)
    for axis in (0, 1):
        mesh.require_inside("report.points", [point[1 - axis] for point in report.points], axis)
    for point in report.points:
        if point[1] < (settings.model.water or 0):
            raise InputError(f"report.points has {point}, in the water, which is known. A point is [x, depth].")
