"""VSPs from deepwave's viscoacoustic solver: an unblocked log, with density, attenuation, a free surface and noise."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from scipy.ndimage import gaussian_filter1d
from scipy.signal import butter, sosfiltfilt

from nnmcmc.io.geometry import Geometry
from nnmcmc.io.segy_writer import write_waveforms
from nnmcmc.io.sonic import LogReading, read_sonic
from nnmcmc.seismic.layers import mean_slowness

INTERVAL = 0.001
POINTS = 25  # In a wavelength of the peak frequency, in the slowest rock but 1%.


class Survey(NamedTuple):
    """A window of a log, whose ``top`` becomes the surface, and how it is shot. ``q`` is at its top and bottom."""

    log: str
    top: float
    thickness: float
    frequency: float
    q: tuple[float, float]
    offsets: tuple[float, ...]
    geophones: bool
    causal: bool
    noise: float = 0.1
    spacing: float = 10.0


def true_velocities(data: Path, survey: Survey, edges: np.ndarray) -> np.ndarray:
    """Each layer's thickness over the log's time through it."""
    log = read_sonic(data / "wells" / survey.log, LogReading(), [])
    return 1 / mean_slowness(log.depth, log.slowness, survey.top + edges)


def write_vsp(data: Path, survey: Survey, file: Path, seed: int) -> None:
    """The noise is coloured, is alike at neighbouring levels, and has ``noise`` times the RMS of the traces."""
    import deepwave

    random = np.random.default_rng(seed)
    slowest = np.quantile(true_velocities(data, survey, np.arange(0, survey.thickness, 2.0)), 0.01)
    step = min(np.floor(slowest / survey.frequency / POINTS), 4.0)
    nodes = np.arange(0, survey.thickness + 100, step)
    velocity = true_velocities(data, survey, np.append(nodes, nodes[-1] + step) - step / 2)
    density = 310 * velocity**0.25 * np.exp(0.1 * gaussian_filter1d(random.normal(size=len(nodes)), 8 / step))
    columns = int(max(survey.offsets) / step) + 40
    model = [np.tile(one[:, None], columns) for one in (velocity, density, np.linspace(*survey.q, len(nodes)))]
    times = INTERVAL * np.arange(int((step * (1 / velocity).sum() + 6 / survey.frequency) / INTERVAL))
    phase = np.pi * survey.frequency * times
    ricker = (1 - 2 * (phase - 1.5 * np.pi) ** 2) * np.exp(-((phase - 1.5 * np.pi) ** 2))
    wavelet = phase**3 * np.exp(-1.6 * phase) * np.sin(2 * phase) if survey.causal else ricker
    rows = np.unique((np.arange(2 * survey.spacing, survey.thickness, survey.spacing) / step).round().astype(int))
    shots = [[[2, 20 + round(offset / step)]] for offset in survey.offsets]
    channel = "y" if survey.geophones else "p"
    out = deepwave.viscoacoustic(
        *(torch.tensor(one, dtype=torch.float32) for one in model),
        step,
        INTERVAL,
        sources={"pressure_rate": (torch.tensor(wavelet).float().repeat(len(shots), 1, 1), torch.tensor(shots))},
        receivers={channel: torch.tensor([[[row, 20] for row in rows]] * len(shots))},
        pml_width=[0, 30, 30, 30],
        boundary=["free", "pml", "pml", "pml"],
        pml_freq=survey.frequency,
        q_freq=survey.frequency,
    )
    traces = getattr(out, f"receiver_amplitudes_{channel}").flatten(0, 1).numpy().astype(float)
    traces *= np.exp(0.2 * random.normal(size=len(rows)))[np.tile(np.arange(len(rows)), len(shots)), None]  # Coupling.
    band = butter(2, [survey.frequency / 4, 2 * survey.frequency], "band", fs=1 / INTERVAL, output="sos")
    noise = gaussian_filter1d(sosfiltfilt(band, random.normal(size=traces.shape), padtype="even"), 1.0, axis=0)
    traces += survey.noise * traces.std() * noise / noise.std()
    depths = step * (rows + 0.5 * survey.geophones)  # Particle velocity lies half a cell below pressure.
    geometry = Geometry.of_well([step * (shot[0][1] - 20) for shot in shots], 2 * step, 0.0, depths)
    write_waveforms(file, traces / np.abs(traces).max(), INTERVAL, 1 + np.arange(len(traces)) // len(rows), geometry)
