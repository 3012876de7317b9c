"""Simulating a VSP's waveforms into a file."""

import math
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import torch

from nnmcmc.experiment.kinds.vsp.acquisition import build_grids
from nnmcmc.experiment.kinds.vsp.describe import check_memory
from nnmcmc.experiment.kinds.vsp.recorded.wavelet import wavelet_of
from nnmcmc.experiment.kinds.vsp.resolve import Experiment
from nnmcmc.experiment.kinds.vsp.settings import Data, Settings, Simulate, Wavelet
from nnmcmc.experiment.parts.data import rms, white_noise
from nnmcmc.experiment.provenance import without_stale_values
from nnmcmc.io.geometry import Geometry
from nnmcmc.io.segy_writer import check_record, write_waveforms
from nnmcmc.plotting.words import counted
from nnmcmc.seismic.layers import Layers
from nnmcmc.seismic.noise import band_limited
from nnmcmc.seismic.sources import berlage
from nnmcmc.seismic.vsp import VSP
from nnmcmc.util.errors import InputError
from nnmcmc.util.memory import require


def write_simulated(settings: Settings, resolve: Callable[[Settings], Experiment], file: Path) -> str:
    """Write the waveforms as SEG-Y or .npy, and return what was written, in words. ``data.file`` is not read."""
    settings.data.file = None
    settings = without_stale_values(settings)
    table = settings.simulate or Simulate()
    survey = settings.survey
    segy = file.suffix.lower() != ".npy"
    warnings: list[str] = []
    wavelet = _wavelet(settings, table, warnings)
    settings.data = Data(noise=settings.data.noise, seed=settings.data.seed)
    settings.wavelet = Wavelet()
    settings.likelihood.noise = None
    given_step = settings.solver.time_step
    settings.model.roughness = None
    survey.sample_interval = survey.sample_interval or max(math.floor(1e5 / survey.frequency + 1e-6), 1) / 1e6
    experiment = resolve(settings)
    experiment.warnings[:0] = warnings
    check_memory(experiment)
    record = experiment.survey
    layers = experiment.earth.layers
    grid, solver = experiment.levels[0]
    if segy:
        check_record(record.samples, record.sample_interval)
    if not table.blocked:
        log = experiment.earth.log
        experiment.settings.solver.time_step = given_step
        layers = Layers(log.edges[:-1] - log.edges[0], 1 / log.slowness, layers.thickness)
        require(16 * len(log.edges) ** 2 / grid.spacing, "The unblocked log", "Lower model.thickness.")
        grid, _ = build_grids(experiment.settings, layers, record, float(layers.velocities.max()), [])
    forward = VSP(layers, settings.model.width, record, grid, solver, experiment.device, wavelet=wavelet)
    with torch.no_grad():
        data = forward(torch.tensor(layers.velocities, device=experiment.device)[None])[0].cpu()
    values = (data + _noise(experiment, table, data.shape) * rms(data)).numpy()
    if segy:
        geometry = Geometry.of_well(record.source_x, record.source_depth, record.well_x, record.receiver_depths)
        shots = 1 + np.repeat(np.arange(len(values)), values.shape[1])
        write_waveforms(file, values.reshape(len(shots), -1), record.sample_interval, shots, geometry)
    else:
        with file.open("wb") as opened:
            np.save(opened, np.ascontiguousarray(values))
    shots, receivers, samples = values.shape
    gathers = f"{counted(shots, 'shot')} of {counted(receivers, 'trace')}"
    return f"{gathers}, each {samples} samples of {1e3 * record.sample_interval:g} ms"


def _wavelet(settings: Settings, table: Simulate, warnings: list[str]) -> Callable[[np.ndarray], np.ndarray] | None:
    if table.wavelet != "file":
        return partial(berlage, frequency=settings.survey.frequency) if table.wavelet == "berlage" else None
    wavelet = wavelet_of(settings, warnings)
    if wavelet.span[0] < 0:
        raise InputError(
            f"The wavelet begins at {wavelet.start:g} s, before the simulation does. Set wavelet.start to 0."
        )
    return wavelet.at


def _noise(experiment: Experiment, table: Simulate, shape: torch.Size) -> torch.Tensor:
    """Draw the noise, as a fraction of the data's RMS."""
    data = experiment.settings.data
    interval = experiment.survey.sample_interval
    if table.noise_band is None:
        return (data.noise or 0.0) * white_noise(shape, data.seed)
    low, high = table.noise_band
    step = 1 / (3 * shape[-1] * interval)
    if not 0 <= low <= high - step or low + step > 0.5 / interval:
        raise InputError(
            f"simulate.noise_band must rise by {step:.2g} Hz or more, from between 0 and {0.5 / interval - step:.4g}."
        )
    if not data.noise:
        raise InputError("simulate.noise_band needs noise to shape. Set data.noise, as a fraction of the data's RMS.")
    white = white_noise((*shape[:-1], 3 * shape[-1]), data.seed).numpy()
    return data.noise * torch.tensor(band_limited(white, interval, low, high), dtype=torch.float32, device="cpu")
