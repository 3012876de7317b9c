"""Stages: inversions at lower frequencies or on coarser grids, whose particles start the next."""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from nnmcmc.experiment import base
from nnmcmc.experiment.kinds.fwi.forward import Forward, build_forward
from nnmcmc.experiment.kinds.fwi.parameterisation import Parameterisation, VelocityModel, build_mesh, parameterise
from nnmcmc.experiment.kinds.fwi.settings import Settings
from nnmcmc.experiment.kinds.fwi.survey import Survey
from nnmcmc.samplers.particles.svgd import SVGD
from nnmcmc.util.errors import InputError


@dataclass(frozen=True)
class Stage:
    """A stage. ``recorded`` simulates its data on the last grid, or is None if they are some of the last stage's."""

    frequency: float
    grid: Parameterisation
    forward: Forward
    recorded: Forward | None
    sampler: SVGD


def build_stages(common: base.Experiment, settings: Settings, grid: Parameterisation, survey: Survey) -> list[Stage]:
    """Make the stages before the last, whose ``grid`` and ``survey`` are given."""
    sampler = common.sampler
    given = settings.stages.model_dump(exclude_none=True)
    if not (frequencies := given.get("frequency")):
        if "frequency" not in given and given:
            raise InputError("Each stage needs a frequency. Give stages.frequency, or [] for no stages.")
        return []
    if not isinstance(sampler, SVGD):
        raise InputError(
            f"Stages move particles, and {sampler.name} has none. Use svgd or stochastic-svgd; or set "
            "stages.frequency = [], and use map.bands or start.run."
        )
    if settings.prior.kind == "matern" or settings.data.spacing or settings.coarse.spacing:
        raise InputError("Stages cannot be used with a matern prior, data.spacing or coarse.spacing. Use map.bands.")
    for key, values in given.items():
        if len(values) != len(frequencies):
            raise InputError(f"stages.{key} has {len(values)} values, and stages.frequency {len(frequencies)}.")
    last = max(survey.frequencies) if survey.frequencies else survey.frequency
    if sorted(rising := [*frequencies, last or 0.0]) != rising:
        raise InputError(f"stages.frequency must rise, to at most the survey's {last:g} Hz; not {frequencies}.")
    stages = []
    for index in range(len(frequencies)):
        own = replace(common, warnings=[])
        try:
            stages.append(_stage({key: values[index] for key, values in given.items()}, own, settings, grid, survey))
        except InputError as error:
            raise InputError(f"Stage {index + 1}: {error}") from None
        common.warnings.extend([f"Stage {index + 1}: {text}" for text in own.warnings if text not in common.warnings])
    return stages


def _stage(
    given: dict[str, Any], common: base.Experiment, settings: Settings, last: Parameterisation, survey: Survey
) -> Stage:
    frequency = given["frequency"]
    recorded = None
    if survey.frequencies:
        survey = replace(survey, frequencies=[each for each in survey.frequencies if each <= frequency * (1 + 1e-6)])
        if not survey.frequencies:
            raise InputError(f"survey.frequencies has none up to {frequency:g} Hz.")
    else:
        interval = given.get("sample_interval", survey.sample_interval)
        survey = replace(survey, frequency=frequency, sample_interval=interval)
        recorded = build_forward(settings.solver, last, survey, common.device, [])
    mesh = build_mesh(settings, last.size, given.get("spacing", last.spacing))
    start = VelocityModel(last.start, np.full(2, last.spacing)).resampled(mesh.shape, mesh.spacing)
    grid = parameterise(settings.prior, mesh, last.sea, start, [])
    arguments = {key.name: getattr(common.sampler, key.name) for key in fields(SVGD)}
    arguments |= {"step_size": None} if common.sampler.mixes else {}
    descent = SVGD(**arguments | {key: given[key] for key in ("iterations", "batch") if key in given})
    forward = build_forward(settings.solver, grid, survey, common.device, common.warnings)
    descent.check_sizes(settings.sampler.chains, forward.data_shape[0])
    return Stage(frequency, grid, forward, recorded, descent)
