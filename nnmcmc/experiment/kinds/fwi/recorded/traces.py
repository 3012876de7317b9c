"""Reading a line's traces, a block at a time: first for their band, and then for their spectra."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from nnmcmc.experiment.file_keys import reading
from nnmcmc.experiment.kinds.fwi.settings import Data
from nnmcmc.io.geometry import Geometry
from nnmcmc.io.waveforms import WaveformReading, Waveforms, open_waveforms
from nnmcmc.seismic.shots.transform import Band, Window, band_of, centred, power_of, spectra_of
from nnmcmc.util.errors import InputError

FEWEST_SAMPLES = 16
NEAREST = 0.05  # The fraction of the traces whose peaks give the wavelet's delay. Empirical.


@dataclass(frozen=True)
class Traces:
    """A file's traces, whose samples stay on disk. Arrays have an entry for each, but for ``power``.

    Attributes:
        live: whether it holds a signal, and is within ``data.offsets``.
        peaks: the time of its largest sample.
        power: the live traces' spectrum, in bins that are one over the ``duration`` apart.
    """

    file: Waveforms
    geometry: Geometry
    interval: float
    live: np.ndarray
    peaks: np.ndarray
    power: np.ndarray

    @property
    def duration(self) -> float:
        return self.interval * int(self.file.lengths.max())

    @property
    def ends(self) -> np.ndarray:
        """The time of each trace's last sample."""
        return self.file.delays + self.interval * (self.file.lengths - 1)

    @property
    def band(self) -> Band:
        return band_of(self.power, self.duration)

    def spectra(self, window: Window, frequencies: list[float], velocity: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the ``(traces, frequencies)`` spectra, and those of the traces times the root of their travel time.

        ``velocity`` is that near the sources, which gives the wavelet's delay.
        """
        distances = self.geometry.distance
        near = self.live & (distances <= np.quantile(distances[self.live], NEAREST))
        delay = np.median(self.peaks[near] - distances[near] / velocity)
        plain, gained = np.zeros((2, len(distances), len(frequencies)), complex)
        for block, samples, _ in _blocks(self.file):
            first = self.file.delays[block]
            times = first[:, None] + self.interval * np.arange(samples.shape[1])
            samples *= window.of(times, distances[block], self.ends[block])
            plain[block] = spectra_of(samples, first, self.interval, frequencies)
            gained[block] = spectra_of(
                samples * np.sqrt((times - delay).clip(min=0)), first, self.interval, frequencies
            )
        return plain, gained


def read_traces(table: Data, warnings: list[str]) -> Traces:
    """Check the file's headers and the keys that choose its traces, and find their spectrum."""
    _check_keys(table)
    file = open_waveforms(Path(str(table.file)), reading(WaveformReading, table), warnings)
    if file.geometry is None or file.faults:
        raise InputError(" ".join([file.nowhere] * (file.geometry is None) + file.faults))
    assert file.interval is not None
    name = file.path.name
    distances = file.geometry.distance
    least, greatest = table.offsets or (0, np.inf)
    if not (live := (least <= distances) & (distances <= greatest)).any():
        raise InputError(
            f"data.offsets = {table.offsets} holds no trace. Those of {name} are {distances.min():g} to "
            f"{distances.max():g} m from their sources."
        )
    if (length := int(file.lengths.max())) < FEWEST_SAMPLES:
        raise InputError(f"The traces of {name} have {length} samples, too few for a spectrum.")
    chosen = int(live.sum())
    peaks, power = np.zeros(len(live)), np.zeros(length // 2 + 1)
    for block, samples, alive in _blocks(file):
        live[block] &= alive
        peaks[block] = file.delays[block] + file.interval * np.abs(samples).argmax(1)
        if live[block].any():
            power += power_of(samples[live[block]], length)
    if not live.any():
        raise InputError(f"All the chosen traces of {name} are dead: constant, not finite, or marked so.")
    if dead := chosen - int(live.sum()):
        warnings.append(f"{dead:,} of the {chosen:,} traces of {name} are dead; left out.")
    return Traces(file, file.geometry, file.interval, live, peaks, power)


def _blocks(file: Waveforms) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
    for block, values, alive in file.scan():
        yield block, centred(np.where(alive[:, None], values, 0)), alive


def _check_keys(table: Data) -> None:
    if table.offsets and not 0 <= table.offsets[0] < table.offsets[1]:
        raise InputError(f"data.offsets must be two distances that rise from at least 0, not {table.offsets}.")
    for key in ("mute", "end_mute"):
        if (pairs := getattr(table, key)) and (np.diff([pair[0] for pair in pairs]) <= 0).any():
            raise InputError(f"data.{key} must have distances that rise, in [distance, time] pairs; not {pairs}.")
