"""What ``nnmcmc check`` says of an experiment on recorded waveforms, and whether it fits in memory."""

from functools import partial

import numpy as np
import torch

from nnmcmc.experiment import forecast
from nnmcmc.experiment.kinds.vsp.describe import cells, describe_waves
from nnmcmc.experiment.kinds.vsp.recorded.comparison import Comparison
from nnmcmc.experiment.kinds.vsp.recorded.fitting import ITERATIONS
from nnmcmc.experiment.kinds.vsp.recorded.resolve import Experiment
from nnmcmc.plotting.words import counted
from nnmcmc.samplers.base import Cost
from nnmcmc.seismic.grid import HALF_WIDTH
from nnmcmc.seismic.processing import frequencies_in
from nnmcmc.seismic.roughness import MOST_CELLS
from nnmcmc.seismic.solvers.choice import kind_on
from nnmcmc.seismic.solvers.solver import FIELDS
from nnmcmc.util.context import BATCH
from nnmcmc.util.memory import BUDGET, require

FITTING = 20  # Fine solves for each layer, in the fits that come before sampling. Empirical.


def memory(experiment: Experiment) -> float:
    """Estimate the peak bytes: a batch's wavefields and recordings, the Jacobians, and the wavelet's maps."""
    settings = experiment.settings
    geometry = experiment.record.geometry
    windows = experiment.windows
    grid = experiment.fine
    band = experiment.record.band
    traces = len(geometry.offset)
    taps = (experiment.span[1] - experiment.span[0]) / band.interval
    samples = (windows.first + windows.length).max() - experiment.span[0] / band.interval + 20
    shots, offsets = len(np.unique(geometry.source_depth.round(2))), len(np.unique(geometry.offset.round(3)))
    channels = min(2 * HALF_WIDTH * traces, offsets * settings.model.thickness / grid.spacing)
    # deepwave records every step at every node that a channel is interpolated from.
    steps = 2 * HALF_WIDTH * grid.substeps if kind_on(settings.solver.kind, experiment.device) == "deepwave" else 0
    each = shots * (FIELDS * cells(experiment) + channels * samples * (steps + 2)) + traces * samples
    coefficients = 2 * len(frequencies_in(band, windows.size))
    jacobians = (8 * len(experiment.start) + _cells(experiment)) * traces * coefficients
    maps = 4 * (taps if experiment.wavelet is None else 1) * (windows.size + taps) * (windows.size + 16 * coefficients)
    batch = max(BATCH, settings.sampler.chains) * each + BUDGET / 4 * experiment.sampler.needs_gradient
    return forecast.LIBRARIES + 4 * (batch + jacobians + maps + 16 * traces * samples)


def check_memory(experiment: Experiment) -> None:
    require(
        memory(experiment),
        "The run",
        f"It has {len(experiment.record.values):,} traces of {experiment.windows.size:,} samples, on a grid of "
        f"{cells(experiment):.3g} cells, which model.thickness, model.width, solver.spacing and solver.border set. "
        "Lower sampler.chains or the top of data.band, shorten data.window, or choose some data.shots.",
        experiment.device,
        slack=1.5,  # The estimate is rough.
    )


def describe(experiment: Experiment) -> dict[str, str]:
    settings = experiment.settings
    record = experiment.record
    begins, ends = experiment.span
    geometry = record.geometry
    band = record.band
    window = experiment.window
    forwards = [Comparison(experiment, point=False, vertical=False).forward(level) for level in (0, 1)]
    start = torch.tensor(experiment.start, device=experiment.device)[None]
    fine = forecast.timed(partial(forwards[0], start))
    coarse = forecast.timed(partial(forwards[1], start)) if experiment.uses_coarse else 0.0
    dim = len(experiment.start)
    fitting = {"noise and roughness": (FITTING * dim + ITERATIONS * _cells(experiment)) * fine}
    time = forecast.run_time(experiment, dim, Cost(solves=fine, coarse_solves=coarse), fitting)
    plans = [forward.survey.plan for forward in forwards]
    return {
        "data": f"{len(record.values):,} traces in {counted(len(np.unique(record.shots)), 'shot')}; "
        f"{record.description}",
        "geometry": f"offsets of {geometry.offset.min():g} to {geometry.offset.max():g} m; receivers from "
        f"{geometry.receiver_depth.min():g} to {geometry.receiver_depth.max():g} m deep",
        "processing": f"{band.low:g} to {band.high:g} Hz, strongest at {band.peak:.3g}; from {window[0]:.3g} to "
        f"{window[1]:.3g} s",
        "wavelet": f"{settings.wavelet.kind}, from {begins:.3g} to {ends:.3g} s",
        "tops": ", ".join(f"{top:.6g}" for top in experiment.edges[:-1]),
    } | describe_waves(experiment, experiment.layers, plans, time, memory(experiment))


def _cells(experiment: Experiment) -> int:
    model = experiment.settings.model
    return round(min(model.thickness / experiment.cell, MOST_CELLS)) if model.roughness else 0
