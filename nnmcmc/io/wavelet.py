"""A source's wavelet: a table of times and amplitudes, a bare list of samples, or one trace."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from nnmcmc.io.headings import Heading, matching
from nnmcmc.io.numbers import is_npy, open_npy, read_matrix
from nnmcmc.io.table import read_table
from nnmcmc.io.text import is_text
from nnmcmc.io.units import SECONDS
from nnmcmc.io.waveforms import WaveformReading, open_waveforms
from nnmcmc.io.workbook import is_workbook
from nnmcmc.util.errors import InputError

_TIME = "t|time"
_AMPLITUDE = "a|amp|amplitude|wavelet|value|signature|pressure"
MOST_SAMPLES = 100_000


@dataclass(frozen=True)
class Wavelet:
    """A sampled wavelet. ``start`` is the first sample's time, in s."""

    values: np.ndarray
    interval: float
    start: float

    @property
    def times(self) -> np.ndarray:
        return self.start + self.interval * np.arange(len(self.values))

    @property
    def centre(self) -> float:
        """The time of its peak."""
        return float(self.times[np.abs(self.values).argmax()])

    @property
    def span(self) -> tuple[float, float]:
        """The times when it first and last reaches 1% of its peak."""
        loud = self.times[np.abs(self.values) >= 0.01 * np.abs(self.values).max()]
        return float(loud[0]), float(loud[-1])

    def at(self, times: np.ndarray) -> np.ndarray:
        """Interpolate the wavelet, scaled to a peak of 1."""
        from scipy.interpolate import CubicSpline

        spline = CubicSpline(self.times, self.values / np.abs(self.values).max(), extrapolate=False)
        return np.nan_to_num(spline(times))


def score(headings: list[Heading]) -> int:
    return 2 * bool(matching(headings, _TIME) and matching(headings, _AMPLITUDE))


def read_wavelet(path: Path, interval: float | None, start: float | None, warnings: list[str]) -> Wavelet:
    """Read a wavelet. ``interval`` and ``start`` overrule the file."""
    values, stated, first = _contents(path, interval, warnings)
    if sum(length > 1 for length in values.shape) != 1 or values.size > MOST_SAMPLES:
        raise InputError(
            f"The wavelet {path} has shape {values.shape}. Give one trace of up to {MOST_SAMPLES:,} samples, or a "
            "table with the header time_ms,amplitude."
        )
    values = np.array(values, dtype=float).ravel()
    if not np.isfinite(values).all() or not np.ptp(values):
        raise InputError(f"The wavelet {path} is flat, or has missing values.")
    if not (step := interval or stated):
        raise InputError(f"The wavelet {path} gives no sample interval. Set wavelet.sample_interval, in seconds.")
    return Wavelet(values, step, first if start is None else start)


def _contents(path: Path, interval: float | None, warnings: list[str]) -> tuple[np.ndarray, float | None, float]:
    if is_npy(path, "wavelet"):
        return open_npy(path), None, 0.0
    if not is_text(path) and not is_workbook(path):
        traces = open_waveforms(path, WaveformReading(sample_interval=interval), [])
        if traces.delays[0]:
            warnings.append(
                f"By its header, {path.name} starts at {traces.delays[0]:g} s. wavelet.start overrules that."
            )
        if len(traces.traces) > 1:
            raise InputError(f"The wavelet {path} has {len(traces.traces):,} traces. Export one.")
        return next(traces.scan())[1], traces.interval, float(traces.delays[0])
    table = read_table(path, "wavelet", score, warnings)
    if len(table.rows) < 2:
        return read_matrix(path, "wavelet", warnings), None, 0.0
    time, amplitude = (table.only(matching(table.headings, name), "wavelet") for name in (_TIME, _AMPLITUDE))
    table.note_left_out()
    if interval and not table.headings[time].unit:  # It settles the unit.
        times = table.column(time)
        times *= interval * (len(times) - 1) / (np.ptp(times) or 1)
    else:
        times = table.in_si([time], SECONDS, None, "wavelet.sample_interval, or the header's unit")[0]
    for row in np.flatnonzero(np.isnan(times))[:1]:
        raise InputError(f"{path}, line {table.lines[row]}: the time is missing.")
    order = np.argsort(times)
    step = np.ptp(times) / (len(times) - 1)
    if not (np.abs(np.diff(times[order]) - step) < 0.1 * step).all():
        raise InputError(f"The times of the wavelet {path} are not evenly spaced. Resample it.")
    return table.column(amplitude)[order], float(step), float(times.min())
