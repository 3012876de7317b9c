"""What an experiment will cost, roughly, before it is run."""

import math
import time
from dataclasses import replace

import torch

from nnmcmc.experiment.base import LIBRARIES, steps_of
from nnmcmc.experiment.kinds.vsp.problem import forward_models
from nnmcmc.experiment.kinds.vsp.resolve import Experiment, Waves
from nnmcmc.run.diagnostics import MINIMUM_ESS
from nnmcmc.samplers import NNMCMC, AdaptiveMetropolis, ClassicNNMCMC, TwoStage
from nnmcmc.samplers.delayed.learner import default_points
from nnmcmc.samplers.mcmc.random_walk import ACCEPTANCE
from nnmcmc.samplers.particles.svgd import SVGD
from nnmcmc.samplers.preconditioned import WARMUP, Preconditioned
from nnmcmc.seismic.grid import HALF_WIDTH
from nnmcmc.seismic.solvers.choice import kind_on
from nnmcmc.seismic.solvers.solver import FIELDS, STEP_BYTES
from nnmcmc.util.context import BATCH
from nnmcmc.util.memory import BUDGET

OVERHEAD = 30.0  # Seconds for loading them, training and the report.
TRIAL_WORK = 4e7  # Cell updates for each model in a timing trial.


def cells(experiment: Waves) -> float:
    """In the fine grid, with its border."""
    model, grid = experiment.settings.model, experiment.fine
    return (model.thickness + 2 * grid.border) * (model.width + 2 * grid.border) / grid.spacing**2


def memory(experiment: Experiment) -> float:
    """Peak bytes: a batch's wavefields and recordings, the mode search's Jacobians, and the data."""
    survey, model, grid = experiment.survey, experiment.settings.model, experiment.fine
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
    return LIBRARIES + timetable + 4 * (batch + jacobians + 8 * sources * receivers * survey.samples)


def solves(experiment: Waves) -> tuple[int, int]:
    """Fine and coarse solves, by rules of thumb for a posterior that is close to Gaussian."""
    sampler, table, dim = experiment.sampler, experiment.settings.sampler, len(experiment.start)
    search = (3 * dim, 30 * dim)
    draws = table.draws or sampler.default_draws(table.chains)
    cap = table.max_draws * table.chains if table.max_draws else sampler.cap
    per_sample = 1.5 if isinstance(sampler, NNMCMC) else 5 * dim
    if isinstance(sampler, Preconditioned):
        per_sample = (2 if sampler.name in ("hmc", "pcn") else 6) if sampler.exact else 40
    elif not isinstance(sampler, NNMCMC | AdaptiveMetropolis):
        per_sample = 150 * dim
    kept = draws * table.chains if draws else min(cap, MINIMUM_ESS * per_sample)
    steps: tuple[float, float]
    if isinstance(sampler, NNMCMC):
        steps = (kept + 10 * table.chains, sampler.training_points or default_points(dim, coarse=True))
    elif isinstance(sampler, Preconditioned):
        solves = {"pcn": 1, "hmc": 6, "manifold-mala": 2 + 2 * dim, "stochastic-newton": 2 + 2 * dim}.get(
            sampler.name, 2
        )
        steps = (solves * (kept + table.chains * (WARMUP if table.warmup is None else table.warmup)), 0)
    elif isinstance(sampler, SVGD):
        search, steps = (0, 0), (2 * table.chains * steps_of(experiment, 40 * MINIMUM_ESS // table.chains), 0)
    elif isinstance(sampler, ClassicNNMCMC):
        steps = (ACCEPTANCE * (kept + sampler.trials / 2 - sampler.training_trials), sampler.training_trials)
    else:
        trials = kept + table.chains * AdaptiveMetropolis(warmup=table.warmup).warmup_steps(dim)
        steps = (ACCEPTANCE * trials, trials) if isinstance(sampler, TwoStage) else (trials, 0)
    if baseline := experiment.settings.compare:
        steps = (
            steps[0] + table.chains * (baseline.draws + AdaptiveMetropolis().warmup_steps(dim)) + search[0],
            steps[1],
        )
    return round(search[0] + steps[0]), round(search[1] + steps[1])


def seconds_per_solve(experiment: Experiment) -> tuple[float, float]:
    """Fine and coarse, timed on the start model. On a large grid, the start of the record stands for it all."""
    survey = experiment.survey
    samples = min(survey.samples, 1 + math.ceil(TRIAL_WORK / cells(experiment) / experiment.fine.substeps))
    models = torch.tensor(experiment.start, device=experiment.device).expand(4, -1)
    times = []
    for forward in forward_models(replace(experiment, survey=replace(survey, samples=samples))):
        forward.compact(models[:1])  # Loads and compiles.
        began = time.perf_counter()
        forward.compact(models).cpu()
        times.append((time.perf_counter() - began) / len(models) * (survey.samples - 1) / (samples - 1))
    return times[0], times[1]
