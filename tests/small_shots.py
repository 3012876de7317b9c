"""A small rolling spread over a lens, made by the time-domain solver on a finer grid, as a SEG-Y file."""

import warnings
from functools import cache

import numpy as np
import torch
from segy_bytes import segy

import nnmcmc

SPACING, SHAPE, INTERVAL = 50.0, (9, 29), 0.016
SOURCE_X = np.linspace(40, 1360, 7)
RECEIVER_X = np.arange(15.0, 1400, 60)
DEPTHS = 35.0, 20.0  # Of the sources and of the receivers.
CHANNELS = 18
FREQUENCIES = "survey.frequencies=[2.5, 4.5, 7]"


def velocity(finer=1, lens=0.1):
    z, x = np.meshgrid(*(SPACING / finer * np.arange(finer * (count - 1) + 1) for count in SHAPE), indexing="ij")
    return (1800 + 1.2 * z) * (1 + lens * np.exp(-(((z - 150) / 90) ** 2 + ((x - 700) / 180) ** 2) / 2))


@cache
def record(free_surface=False):
    """The ``(traces, samples)`` without noise, and each one's shot, source x and receiver x."""
    truth = velocity(2)
    places = {"source_x": SOURCE_X, "source_depth": DEPTHS[0], "receiver_x": RECEIVER_X, "receiver_depth": DEPTHS[1]}
    timing = {"frequency": 4.5, "duration": 1.8, "sample_interval": INTERVAL / 4, "max_velocity": truth.max()}
    with warnings.catch_warnings(), torch.device("cpu"):
        warnings.simplefilter("ignore")
        model = nnmcmc.AcousticGrid(truth, SPACING / 2, free_surface=free_surface, **places, **timing)
        gathers = model(model.to_parameters(truth)[None])[0].numpy()[..., ::4]
    shots = np.repeat(np.arange(len(SOURCE_X)), CHANNELS)
    receivers = shots + np.tile(np.arange(CHANNELS), len(SOURCE_X))
    # Each shot has its own strength and delay, and all have the opposite sign.
    traces = np.array(
        [-(1 + shot / 5) * np.roll(gathers[shot, at], shot % 3) for shot, at in zip(shots, receivers, strict=True)]
    )
    return traces / np.abs(traces).max(), shots + 1, SOURCE_X[shots], RECEIVER_X[receivers]


def write(folder, change=None, headers=None, free_surface=False, start=None):
    """Write line.sgy and start.npy, and return the settings that name them. ``change`` edits the clean traces."""
    traces, shots, source_x, receiver_x = record(free_surface)
    traces = traces.copy() if change is None else change(traces.copy())
    traces = traces + 0.02 * traces.std() * np.random.default_rng(0).normal(size=traces.shape) * traces.any(1)[:, None]
    usual = {9: shots, 73: (10 * source_x).astype(int), 81: (10 * receiver_x).astype(int), 71: -10}
    usual |= {49: int(DEPTHS[0]), 41: -int(DEPTHS[1])}
    file = segy(traces, usual | (headers or {}), interval=round(1e6 * INTERVAL), binary={3255: 1})
    (folder / "line.sgy").write_bytes(file)
    np.save(folder / "start.npy", velocity(lens=0) if start is None else start)
    return [f"data.file={folder / 'line.sgy'}", f"start.file={folder / 'start.npy'}", f"model.spacing={SPACING}"]
