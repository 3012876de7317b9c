"""Simulating a full-waveform experiment's shots into a SEG-Y file, which ``data.file`` reads back."""

import math
from collections.abc import Callable
from pathlib import Path

import numpy as np

from nnmcmc.experiment.kinds.fwi.inversion import Inversion
from nnmcmc.experiment.kinds.fwi.resolve import Experiment
from nnmcmc.experiment.kinds.fwi.settings import Coarse, Map, Sampler, Settings, Stages
from nnmcmc.experiment.provenance import without_stale_values
from nnmcmc.io.geometry import Geometry
from nnmcmc.io.segy_writer import check_record, write_waveforms
from nnmcmc.plotting.words import counted
from nnmcmc.run.context import RunContext
from nnmcmc.seismic.acoustic_grid import AcousticGrid
from nnmcmc.util.errors import InputError

PEAK = 0.6  # The default wavelet's peak, over the highest of ``survey.frequencies``. Empirical.


def write_simulated(settings: Settings, resolve: Callable[[Settings], Inversion], file: Path) -> str:
    """Write the traces of the true model, with noise, and return what was written, in words."""
    settings.data.file = None
    settings = without_stale_values(settings)
    survey = settings.survey
    if not (survey.frequency or survey.frequencies):
        raise InputError("To simulate traces, set survey.frequency, the peak of their Ricker wavelet in Hz.")
    survey.frequency = survey.frequency or float(f"{PEAK * max(survey.frequencies or ()):.2g}")
    survey.frequencies = None
    survey.sample_interval = (
        survey.sample_interval or min(max(math.floor(1e5 / survey.frequency + 1e-6), 1), 32_000) / 1e6
    )
    if settings.solver.kind == "helmholtz":
        settings.solver.kind = "auto"
        settings.solver.border = None
    settings.map, settings.stages, settings.coarse, settings.sampler = Map(), Stages(), Coarse(), Sampler()
    settings.start.run = None
    if not (settings.start.file or settings.start.smoothing or (settings.prior.low and settings.prior.high)):
        settings.start.lateral = True  # Nothing is inverted, but the record's length and the time step need a model.
    experiment = resolve(settings)
    assert isinstance(experiment, Experiment)
    forward = (experiment.finer or experiment).forward
    assert isinstance(forward, AcousticGrid)
    shots, receivers, samples = forward.data_shape
    check_record(samples, survey.sample_interval)
    values = experiment.source.observe(forward, RunContext()).values.cpu().numpy()
    places = experiment.survey
    source_x, receiver_x = np.repeat(places.source_x, receivers), np.tile(places.receiver_x, shots)
    source_depth, receiver_depth = (
        np.full(len(source_x), depth) for depth in (places.source_depth, places.receiver_depth)
    )
    geometry = Geometry(source_x, source_depth, receiver_x, receiver_depth, np.abs(receiver_x - source_x))
    numbers = np.repeat(1 + np.arange(shots), receivers)
    write_waveforms(file, values.reshape(-1, samples), survey.sample_interval, numbers, geometry)
    gathers = f"{counted(shots, 'shot')} of {counted(receivers, 'trace')}"
    return f"{gathers}, with {samples:,} samples of a {survey.frequency:g} Hz wavelet"
