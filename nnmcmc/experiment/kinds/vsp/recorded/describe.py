"""What ``nnmcmc check`` says of an experiment on recorded waveforms, and whether it fits in memory."""

import time

import numpy as np
import torch

from nnmcmc.experiment.base import LIBRARIES
from nnmcmc.experiment.kinds.vsp.describe import describe_waves
from nnmcmc.experiment.kinds.vsp.estimate import cells, solves
from nnmcmc.experiment.kinds.vsp.recorded.comparison import Comparison
from nnmcmc.experiment.kinds.vsp.recorded.resolve import Experiment
from nnmcmc.samplers.delayed.learner import default_points
from nnmcmc.seismic.grid import HALF_WIDTH
from nnmcmc.seismic.processing import frequencies_in
from nnmcmc.seismic.roughness import MOST_CELLS
from nnmcmc.seismic.solvers.choice import kind_on
from nnmcmc.seismic.solvers.solver import FIELDS
from nnmcmc.util.context import BATCH
from nnmcmc.util.memory import BUDGET, require


def memory(experiment: Experiment) -> float:
    """Peak bytes: a batch's wavefields and recordings, the mode search's Jacobians, and the wavelet's maps."""
    settings, geometry, windows, grid = (
        experiment.settings,
        experiment.record.geometry,
        experiment.windows,
        experiment.fine,
    )
    band, traces = experiment.record.band, len(geometry.offset)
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
    return LIBRARIES + 4 * (batch + jacobians + maps + 16 * traces * samples)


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
    settings, record, (begins, ends) = experiment.settings, experiment.record, experiment.span
    geometry, band, window = record.geometry, record.band, experiment.window
    comparison, plans, times = Comparison(experiment, point=False, vertical=False), [], []
    for forward in map(comparison.forward, (0, 1)):
        start = torch.tensor(experiment.start, device=experiment.device)[None]
        for _ in range(2):  # The first loads and compiles.
            began = time.perf_counter()
            forward(start).cpu()
            if (seconds := time.perf_counter() - began) > 20:
                break
        plans.append(forward.survey.plan)
        times.append(seconds)
    return {
        "data": f"{len(record.values):,} traces in {len(np.unique(record.shots)):,} shots; {record.description}",
        "geometry": f"offsets of {geometry.offset.min():g} to {geometry.offset.max():g} m; receivers from "
        f"{geometry.receiver_depth.min():g} to {geometry.receiver_depth.max():g} m deep",
        "processing": f"{band.low:g} to {band.high:g} Hz, strongest at {band.peak:.3g}; from {window[0]:.3g} to "
        f"{window[1]:.3g} s",
        "wavelet": f"{settings.wavelet.kind}, from {begins:.3g} to {ends:.3g} s",
        "tops": ", ".join(f"{top:.6g}" for top in experiment.edges[:-1]),
    } | describe_waves(experiment, experiment.layers, plans, times, _solves(experiment), memory(experiment))


def _cells(experiment: Experiment) -> int:
    model = experiment.settings.model
    return round(min(model.thickness / experiment.cell, MOST_CELLS)) if model.roughness else 0


def _solves(experiment: Experiment) -> tuple[int, int]:
    """Without a coarse level, the fine one makes a smaller training set, and the whole search."""
    (fine, coarse), dim = solves(experiment), len(experiment.start)
    fine += 20 * dim + 8 * _cells(experiment)
    return (fine, coarse) if experiment.uses_coarse else (fine + 30 * dim + default_points(dim, coarse=False), 0)
