"""Shot records that deepwave makes on a grid four times finer than their inversion's, written by segyio.

Nothing of nnmcmc takes part. Each survey has its own wavelet, and each shot its own strength and timing.
"""

import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import segyio
import torch
from scipy.ndimage import gaussian_filter, uniform_filter, zoom
from scipy.signal import hilbert

FINER = 4
BORDER = 60  # Cells of the finer grid.


@dataclass(frozen=True)
class Survey:
    """A true model on the finer grid, a start on the inversion's, and stations in nodes of the finer one.

    ``sources`` is ``(shots, 2)`` rows and columns, and ``receivers`` is ``(shots, channels, 2)``.
    """

    truth: np.ndarray
    start: np.ndarray
    spacing: float
    sources: np.ndarray
    receivers: np.ndarray
    peak: float
    duration: float
    interval: float
    free_surface: bool = False
    noise: float = 0.05

    @property
    def cell_means(self) -> np.ndarray:
        """The truth on the inversion's nodes: one over the mean slowness of each one's cell."""
        slowness = uniform_filter(1 / self.truth, FINER, mode="nearest")
        slowness = (slowness + np.pad(slowness, ((0, 1), (0, 1)), "edge")[1:, 1:]) / 2
        return 1 / slowness[::FINER, ::FINER]

    def write(self, folder: Path, seed: int = 0) -> list[str]:
        """Write the record and the start, and return the settings that name them."""
        folder.mkdir(parents=True, exist_ok=True)
        np.save(folder / "start.npy", self.start.astype(np.float32))
        if not (file := folder / "line.sgy").exists():
            random = np.random.default_rng(seed)
            traces = self._solve(random)
            traces += self.noise * traces.std() * random.standard_normal(traces.shape, np.float32)
            self._write_segy(file, traces)
        return [f"data.file={file}", f"start.file={folder / 'start.npy'}", f"model.spacing={self.spacing}"]

    def _solve(self, random: np.random.Generator) -> np.ndarray:
        torch.set_flush_denormal(True)
        import deepwave

        times = self.interval * np.arange(round(self.duration / self.interval))
        angle = random.uniform(0, 2 * np.pi)
        above = np.array([int(self.free_surface), 0])  # deepwave's free surface lies one row above its grid.
        gathers = []
        for source, receivers in zip(self.sources, self.receivers, strict=True):
            phase = (np.pi * (self.peak * times - random.uniform(1.6, 1.8))) ** 2
            wavelet = (hilbert((1 - 2 * phase) * np.exp(-phase)) * np.exp(1j * angle)).real * random.uniform(0.7, 1.3)
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                solved = deepwave.scalar(
                    torch.tensor(self.truth[above[0] :], dtype=torch.float32),
                    self.spacing / FINER,
                    self.interval,
                    source_amplitudes=torch.tensor(wavelet, dtype=torch.float32)[None, None],
                    source_locations=torch.tensor(source - above)[None, None],
                    receiver_locations=torch.tensor(receivers - above)[None],
                    pml_width=[0 if self.free_surface else BORDER, BORDER, BORDER, BORDER],
                    pml_freq=self.peak,
                    accuracy=4,
                )
            gathers.append(solved.receiver_amplitudes[0].numpy())
        return np.array(gathers)

    def _write_segy(self, file: Path, traces: np.ndarray) -> None:
        shots, channels, samples = traces.shape
        spec = segyio.spec()
        spec.format, spec.tracecount, spec.samples = 5, shots * channels, np.arange(samples)
        step, interval = 100 * self.spacing / FINER, round(1e6 * self.interval)
        with segyio.create(str(file), spec) as out:
            out.bin.update({3217: interval, 3255: 1})
            for index, (shot, channel) in enumerate(np.ndindex(shots, channels)):
                (down, across), (row, column) = step * self.sources[shot], step * self.receivers[shot, channel]
                places = {49: down, 73: across, 41: -row, 81: column, 69: -100, 71: -100}
                header = places | {9: shot + 1, 29: 1, 115: samples, 117: interval}
                out.header[index] = {byte: round(value) for byte, value in header.items()}
                out.trace[index] = traces[shot, channel]


def _places(rows: int | np.ndarray, columns: int | np.ndarray) -> np.ndarray:
    return np.stack(np.broadcast_arrays(rows, columns), axis=-1)


def _nodes(shape: tuple[int, int], spacing: float) -> list[np.ndarray]:
    return np.meshgrid(*(spacing / FINER * np.arange(FINER * (count - 1) + 1) for count in shape), indexing="ij")


def _field(shape: tuple[int, ...], widths: tuple[float, float], seed: int) -> np.ndarray:
    values = gaussian_filter(np.random.default_rng(seed).standard_normal(shape), widths)
    return (values - values.mean()) / values.std()


def lenses(shots: int = 20) -> Survey:
    """Three lenses in a gradient, under a split spread that rolls. The start is the gradient."""
    z, x = _nodes((25, 81), 50)
    trend = 1800 + 0.9 * z
    bodies = (400, 1300, 130, 300, 0.12), (550, 2100, 150, 250, -0.1), (300, 2800, 100, 300, 0.08)
    change = sum(size * np.exp(-(((z - a) / c) ** 2 + ((x - b) / d) ** 2) / 2) for a, b, c, d, size in bodies)
    columns = np.linspace(11, 309, shots).round().astype(int)
    first = (columns - 98).clip(3, 122)
    receivers = _places(2, first[:, None] + 5 * np.arange(40))
    return Survey(trend * (1 + change), trend[::FINER, ::FINER], 50, _places(3, columns), receivers, 4.0, 3.0, 0.004)


def streamer(data: Path) -> Survey:
    """A part of Marmousi under a towed streamer, with a free surface. The start is the truth smoothed over 250 m."""
    model = np.loadtxt(data / "models" / "marm_50.dat", delimiter=",")[:32, 90:181]
    model *= 1e3 if model.max() < 100 else 1
    truth = 1 / zoom(1 / model, [(FINER * (count - 1) + 1) / count for count in model.shape], order=1)
    start = gaussian_filter(model, 5, mode="nearest")
    start[:8] = model[:8]
    columns = np.arange(170, 359, 9)
    receivers = _places(2, columns[:, None] - 8 - 4 * np.arange(40))
    return Survey(truth, start, 50, _places(1, columns), receivers, 4.0, 4.0, 0.004, free_surface=True)


def land(seed: int = 1) -> Survey:
    """Rough ground with a free surface, under a spread that rolls. The start is the trend."""
    z, _ = _nodes((24, 91), 20)
    trend = 1200 + 2.2 * z
    change = 0.05 * _field(z.shape, (10, 25), seed) + 0.015 * _field(z.shape, (1.5, 6), seed + 1)
    columns = np.arange(8, 355, 15)
    receivers = _places(1, (columns - 108).clip(2, 143)[:, None] + 5 * np.arange(44))
    start = trend[::FINER, ::FINER]
    return Survey(trend * np.exp(change), start, 20, _places(2, columns), receivers, 9.0, 1.6, 0.002, free_surface=True)


def holes(seed: int = 3) -> Survey:
    """Layered ground between two boreholes. The start is uniform."""
    z, _ = _nodes((51, 31), 2)
    change = 0.06 * _field(z.shape, (8, 30), seed) + 0.015 * _field(z.shape, (1.5, 8), seed + 1)
    sources = _places(np.arange(11, 192, 10), 9)
    receivers = np.tile(_places(np.arange(6, 196, 5), 111), (len(sources), 1, 1))
    return Survey(2500 * np.exp(change), np.full((51, 31), 2500.0), 2, sources, receivers, 150.0, 0.08, 0.0001)
