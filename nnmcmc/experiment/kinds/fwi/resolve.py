"""A full-waveform experiment, checked as a whole."""

import math
from dataclasses import dataclass

import numpy as np

from nnmcmc.approx.optimisers.map_search import checked_bands
from nnmcmc.experiment import base
from nnmcmc.experiment.earlier_run import Earlier
from nnmcmc.experiment.kinds.fwi.acquisition import Survey, build_survey, require_inside
from nnmcmc.experiment.kinds.fwi.earth import Earth, build_earth
from nnmcmc.experiment.kinds.fwi.settings import Settings
from nnmcmc.experiment.kinds.fwi.stages import Stage, build_stages
from nnmcmc.samplers.minibatch import Minibatched
from nnmcmc.samplers.svgd import SVGD
from nnmcmc.util.errors import InputError

STORED = 60e6  # Bytes of draws that the default thinning keeps,
KEPT = 100  # though never under this many for each chain.
SHARES = (0.25, 0.5, 0.75)  # Of the rock's thickness for the report's points, and of the width for its columns.
SIZES = (
    "The keys are model.spacing, solver.spacing and solver.border for the grid; and survey.sources, survey.receivers, "
    "survey.frequencies, survey.frequency, survey.duration and survey.sample_interval for the record."
)


@dataclass(frozen=True)
class Experiment(base.Experiment):
    settings: Settings
    earth: Earth
    survey: Survey
    stages: list[Stage]

    @property
    def points(self) -> list[int]:
        """The report's cells, as indices of parameters."""
        columns, rows = np.round(np.array(self.settings.report.points) / self.earth.spacing).astype(int).T
        cells = (rows - self.earth.water).clip(min=0) * self.earth.truth.shape[1] + columns
        return list(dict.fromkeys(cells.tolist()))


def complete(common: base.Experiment) -> Experiment:
    settings, sampler = common.settings, common.sampler
    assert isinstance(settings, Settings)
    earth = build_earth(settings, common.warnings)
    try:
        survey = build_survey(settings, earth, common.device, common.warnings)
    except InputError as error:
        if "survey." not in str(error):  # The solvers know no keys.
            error.add_note(SIZES)
        raise
    try:
        for band in checked_bands(settings.map.bands):
            survey.band(*band)
    except InputError as error:
        raise InputError(f"map.bands: {error}") from None
    if isinstance(sampler, Minibatched):
        sampler.check_rows(survey.data_shape[0])
    if isinstance(sampler, SVGD):
        sampler.check_sizes(settings.sampler.chains, survey.data_shape[0])
        if not settings.map.model_fields_set:
            settings.map.iterations = 0
    if common.earlier:
        _check_extent(common.earlier, earth)
    stages = build_stages(settings, earth, sampler, common.device, common.warnings)
    _complete_report(settings, earth)
    table = settings.sampler
    if table.thin is None and (steps := table.draws or table.max_draws):
        table.thin = min(math.ceil(4 * steps * table.chains * survey.dim / STORED), math.ceil(steps / KEPT))
    return Experiment(**vars(common), earth=earth, survey=survey, stages=stages)


def _check_extent(earlier: Earlier, earth: Earth) -> None:
    assert earlier.grids is not None
    theirs = earlier.spacing * (np.array(earlier.grids.shape[1:]) - 1)
    ours = earth.spacing * (np.array(earth.truth.shape) - 1)
    if abs(theirs - ours).max() >= max(earlier.spacing, earth.spacing):
        sizes = "{:g} m deep and {:g} m wide, where this is {:g} and {:g}".format(*theirs, *ours)
        raise InputError(f"start.run is of another model: {sizes}.")


def _complete_report(settings: Settings, earth: Earth) -> None:
    report, rock, x = settings.report, earth.nodes(0)[earth.water :], earth.nodes(1)
    report.points = report.points or [[float(x[len(x) // 2]), float(rock[int(s * len(rock))])] for s in SHARES]
    report.columns = report.columns or [float(x[int(share * len(x))]) for share in SHARES]
    require_inside("report.columns", report.columns, earth, 1)
    for axis in (0, 1):
        require_inside("report.points", [point[1 - axis] for point in report.points], earth, axis)
    for point in report.points:
        if point[1] < (settings.model.water or 0):
            raise InputError(f"report.points has {point}, in the water, which is known. A point is [x, depth].")
