"""A full-waveform experiment on simulated data, checked as a whole."""

from dataclasses import dataclass, replace

from nnmcmc.experiment import base
from nnmcmc.experiment.kinds.fwi.forward import Forward, build_forward
from nnmcmc.experiment.kinds.fwi.inversion import Inversion, complete_method, complete_report, draws_on_grid
from nnmcmc.experiment.kinds.fwi.levels import COARSER, Level, build_level
from nnmcmc.experiment.kinds.fwi.settings import RECORDED_KEYS, Settings
from nnmcmc.experiment.kinds.fwi.stages import Stage, build_stages
from nnmcmc.experiment.kinds.fwi.survey import Survey, build_survey
from nnmcmc.experiment.kinds.fwi.synthetic import Simulation, from_true_model
from nnmcmc.samplers.delayed.nnmcmc import NNMCMC
from nnmcmc.seismic.survey import BANDWIDTH
from nnmcmc.util.errors import InputError

SIZES = (
    "The keys are model.spacing, solver.spacing and solver.border for the grid; and survey.sources, survey.receivers, "
    "survey.frequencies, survey.frequency, survey.duration and survey.sample_interval for the record."
)


@dataclass(frozen=True)
class Experiment(Inversion):
    """An inversion with its survey, and the source of its simulated data.

    ``finer`` is the model that makes the data, if that is not ``forward``, and ``coarse`` the cheap one.
    """

    survey: Survey
    forward: Forward
    source: Simulation
    stages: list[Stage]
    finer: Level | None
    coarse: Level | None

    @property
    def highest_frequency(self) -> float:
        return max(self.survey.frequencies) if self.survey.frequencies else BANDWIDTH * (self.survey.frequency or 0)


def complete(common: base.Experiment) -> Experiment:
    settings = common.settings
    sampler = common.sampler
    assert isinstance(settings, Settings)
    if ignored := [key for key in RECORDED_KEYS if settings._value(key) is not None]:
        common.warnings.append(f"Without data.file, there is no use for {', '.join(ignored)}; ignored.")
    grid, source = from_true_model(settings, common.device, common.warnings)
    survey = build_survey(settings, grid, common.warnings)
    try:
        forward = build_forward(settings.solver, grid, survey, common.device, common.warnings)
    except InputError as error:
        if "survey." not in str(error):  # The solvers know no keys.
            error.add_note(SIZES)
        raise
    complete_method(settings, sampler, forward)
    finer, coarse = (build_level(settings, key, grid, survey, forward) for key in ("data", "coarse"))
    if not coarse and settings.prior.kind == "matern" and isinstance(sampler, NNMCMC):
        settings.coarse.spacing = COARSER * grid.spacing
        try:
            coarse = build_level(settings, "coarse", grid, survey, forward)
        except InputError:  # It was not asked for, and the sampler says that it has none.
            settings.coarse.spacing = None
    draws = draws_on_grid(common.earlier, grid) if common.earlier else None
    stages = build_stages(common, settings, grid, survey)
    complete_report(settings, grid)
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
