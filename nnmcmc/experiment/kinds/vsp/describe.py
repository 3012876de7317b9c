"""What ``nnmcmc check`` says of a VSP experiment, and whether it fits in memory."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import torch

from nnmcmc.experiment import forecast
from nnmcmc.experiment.kinds.vsp.acquisition import points_per_wavelength
from nnmcmc.experiment.kinds.vsp.problem import forward_models
from nnmcmc.experiment.kinds.vsp.resolve import Experiment, Waves
from nnmcmc.plotting.words import counted
from nnmcmc.samplers.base import Cost
from nnmcmc.seismic.grid import HALF_WIDTH, MIN_POINTS
from nnmcmc.seismic.layers import Layers
from nnmcmc.seismic.solvers.choice import kind_on
from nnmcmc.seismic.solvers.plan import Plan
from nnmcmc.seismic.solvers.solver import FIELDS, STEP_BYTES
from nnmcmc.seismic.solvers.stencils import courant_limit
from nnmcmc.util.context import BATCH
from nnmcmc.util.memory import BUDGET, require

TRIAL_WORK = 4e7  # Cell updates for each model in a timing trial.


def cells(experiment: Waves) -> float:
    """Count the cells of the fine grid, with its border."""
    model = experiment.settings.model
    grid = experiment.fine
    return (model.thickness + 2 * grid.border) * (model.width + 2 * grid.border) / grid.spacing**2


def memory(experiment: Experiment) -> float:
    """Estimate the peak bytes: a batch's wavefields and recordings, the mode search's Jacobians, and the data."""
    survey = experiment.survey
    model = experiment.settings.model
    grid = experiment.fine
    sources, receivers = len(survey.source_x), len(survey.receiver_depths)
    rows = min(2 * HALF_WIDTH * receivers, model.thickness / grid.spacing)
    columns = sum(1 if (x - survey.well_x) % grid.spacing == 0 else 2 * HALF_WIDTH for x in survey.source_x)
    # deepwave records every step, and the native solver only the samples.
    steps = grid.substeps if kind_on(experiment.settings.solver.kind, experiment.device) == "deepwave" else 0
    recorded = rows * min(columns, model.width / grid.spacing) * survey.samples * (steps + 2)
    batch = max(BATCH, experiment.settings.sampler.chains) * (FIELDS * cells(experiment) + recorded)
    if experiment.sampler.needs_gradient:  # deepwave keeps every step.
        batch += experiment.settings.sampler.chains * cells(experiment) * survey.samples * steps + BUDGET / 4
    jacobians = 10 * len(experiment.start) * sources * min(rows, receivers) * survey.samples
    timetable = STEP_BYTES * survey.samples * grid.substeps
    return forecast.LIBRARIES + timetable + 4 * (batch + jacobians + 8 * sources * receivers * survey.samples)


def check_memory(experiment: Experiment) -> None:
    require(
        memory(experiment),
        "The run",
        f"Its grid has {cells(experiment):.3g} cells (set by model.width, model.thickness, solver.spacing and "
        f"solver.border), and its record {experiment.survey.samples * experiment.fine.substeps:.3g} time steps (set "
        "by survey.duration, survey.frequency, survey.sample_interval, prior.high and solver.time_step). Change one, "
        "or lower sampler.chains, survey.sources or survey.receivers.",
        experiment.device,
        slack=1.5,  # The estimate is rough.
    )


def describe(experiment: Experiment) -> dict[str, str]:
    survey = experiment.survey
    plans = [forward.plan for forward in forward_models(experiment)]
    text = (
        f"{len(survey.source_x)} sources, {len(survey.receiver_depths)} receivers, {survey.frequency:g} Hz, "
        f"{survey.samples} samples of {1e3 * survey.sample_interval:.3g} ms"
    )
    time = forecast.run_time(experiment, len(experiment.start), _seconds_each(experiment))
    return {"survey": text} | describe_waves(experiment, experiment.earth.layers, plans, time, memory(experiment))


def _seconds_each(experiment: Experiment) -> Cost:
    """Time a fine and a coarse solve of the start model. On a large grid, the start of the record stands for it all."""
    survey = experiment.survey
    samples = min(survey.samples, 1 + math.ceil(TRIAL_WORK / cells(experiment) / experiment.fine.substeps))
    models = torch.tensor(experiment.start, device=experiment.device).expand(4, -1)
    fine, coarse = (
        forecast.timed(partial(forward.compact, models)) / len(models) * (survey.samples - 1) / (samples - 1)
        for forward in forward_models(replace(experiment, survey=replace(survey, samples=samples)))
    )
    return Cost(solves=fine, coarse_solves=coarse)


def describe_waves(experiment: Waves, layers: Layers, plans: Sequence[Plan], time: str, peak: float) -> dict[str, str]:
    """Describe the model and the solvers, from the fine and the coarse plan and the ``peak`` bytes."""
    settings = experiment.settings
    fine_plan, coarse_plan = plans
    velocities = layers.velocities
    points = points_per_wavelength(layers, fine_plan.frequency, fine_plan.spacing)
    coarse = f"{kind_on('auto', experiment.device)}, order {coarse_plan.order}"
    if settings.coarse.kind == "upscaling":
        coarse = f"upscaling, blocks of {settings.coarse.block}"
    return {
        "model": f"{counted(len(velocities), 'layer')} from {experiment.edges[0]:g} to {experiment.edges[-1]:g} m, "
        f"{velocities.min():.0f} to {velocities.max():.0f} m/s",
        **experiment.described(),
        "fine grid": f"{_grid(fine_plan)}; {kind_on(settings.solver.kind, experiment.device)}, order {fine_plan.order}",
        "coarse grid": f"{_grid(coarse_plan)}; {coarse}",
        "stability": f"fine {_stability(fine_plan)}; coarse {_stability(coarse_plan)}",
        "sampling": f"{points:.1f} points per wavelength in the slowest layer ({MIN_POINTS[fine_plan.order]:g} needed)",
        "likelihood": settings.likelihood.kind,
        "method": experiment.method,
        "estimated time": time,
        "estimated memory": f"{peak / 1e9:.1f} GB",
    }


def _grid(plan: Plan) -> str:
    surface = ", under a free surface" if plan.free_surface else ""
    return f"{plan.shape[0]} x {plan.shape[1]} nodes at {plan.spacing:g} m, and a border of {plan.border}{surface}"


def _stability(plan: Plan) -> str:
    courant = math.sqrt(2) * plan.max_velocity * plan.time_step / plan.spacing
    return f"step {1e3 * plan.time_step:.3g} ms, {courant / courant_limit(plan.order):.0%} of the limit"
