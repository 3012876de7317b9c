"""The traces that will be inverted: read, placed, weighted and put on a common clock."""

import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from nnmcmc.experiment.file_keys import reading
from nnmcmc.experiment.kinds.vsp.acquisition import positions
from nnmcmc.experiment.kinds.vsp.settings import Settings
from nnmcmc.io.geometry import Geometry
from nnmcmc.io.numbers import is_npy, open_npy, read_matrix
from nnmcmc.io.waveforms import WaveformReading, Waveforms, open_waveforms
from nnmcmc.seismic.hum import find_hum, without_hum
from nnmcmc.seismic.processing import Band, find_band, resample
from nnmcmc.util.errors import InputError
from nnmcmc.util.memory import require

FEWEST_SAMPLES = 16
SENSORS: dict[str, Any] = {"pressure": "pressure", "vertical": "vertical", "rotated vertical": "vertical"}
HIGHEST = 0.9  # The band's top, as a fraction of the Nyquist frequency.


@dataclass(frozen=True)
class Record:
    """The live traces of a file. ``values`` is ``(traces, ticks)``, whose first tick is ``origin``.

    ``first`` and ``last`` are the ticks between which each trace was recorded. ``numbers`` count from 1, in the file.
    """

    name: str
    description: str
    band: Band
    origin: int
    values: np.ndarray
    first: np.ndarray
    last: np.ndarray
    weights: np.ndarray
    numbers: np.ndarray
    shots: np.ndarray
    geometry: Geometry

    def __getitem__(self, traces: np.ndarray) -> "Record":
        each = ("values", "first", "last", "weights", "numbers", "shots", "geometry")
        return replace(self, **{name: getattr(self, name)[traces] for name in each})

    def without(self, traces: np.ndarray, why: str, fix: str, warnings: list[str]) -> "Record":
        if traces.all():
            raise InputError(f"All the traces of {self.name} {why}. {fix}")
        if traces.any():
            warnings.append(f"{traces.sum():,} traces of {self.name} {why}; left out. {fix}")
        return self[~traces]


def read_record(settings: Settings, warnings: list[str], without_mains: bool = False) -> Record:
    data = settings.data
    path = Path(str(settings.data.file))
    found = open_waveforms(path, reading(WaveformReading, data), warnings)
    geometry = found.geometry or _of_survey(settings, found)
    if faults := found.faults + [found.nowhere] * (geometry is None):
        raise InputError(" ".join(faults))
    assert geometry is not None
    assert found.interval is not None
    if data.sensor in (None, "auto") and found.component is not None:
        if found.component not in SENSORS:
            raise InputError(
                f"{path.name} holds the {found.component} component, which is neither pressure nor vertical motion."
                " If its headers are wrong, set data.sensor."
            )
        data.sensor = SENSORS[found.component]
    if found.lengths.max() < FEWEST_SAMPLES:
        raise InputError(f"The traces of {path} have {found.lengths.max()} samples, too few to hold a wave.")
    samples, alive = found.load()
    if not alive.any():
        raise InputError(f"All the chosen traces of {path} are dead: flagged so, constant, or not numbers.")
    if not alive.all():
        warnings.append(
            f"{(~alive).sum():,} traces of {path.name} are dead, from trace {found.traces[~alive][0] + 1}; masked."
        )
    weights = _weights(Path(data.weights), found) if data.weights else np.ones(len(alive))
    if not (kept := alive & (weights > 0)).any():
        raise InputError(f"{data.weights} gives no live trace a weight above zero.")
    samples = samples[kept]
    lengths = found.lengths[kept]
    delays = found.delays[kept]
    for length in np.unique(lengths):  # Recorders add a constant.
        alike = lengths == length
        samples[alike, :length] -= np.median(samples[alike, :length], axis=1, keepdims=True)
    samples /= np.abs(samples).max()
    if without_mains and (lines := find_hum(samples, found.interval)):
        samples = without_hum(samples, found.interval, lines)
        warnings.append(f"Hum at {', '.join(f'{line:.0f}' for line in lines)} Hz is taken out of {path.name}.")
    shown = _in_window(data.window, found.interval, delays, samples.shape[1])
    band = find_band(samples[:, shown], found.interval, _given_band(data.band, found.interval))
    data.band = [band.low, band.high]
    first = np.ceil(delays / band.interval - 1e-9).astype(int)
    last = np.floor((delays + (lengths - 1) * found.interval) / band.interval + 1e-9).astype(int)
    ticks = int(last.max() - first.min()) + 1
    require(8.0 * ticks * (6 * samples.shape[1] + 10 * len(samples)), f"Resampling {path}", "Choose some data.shots.")
    values = resample(samples, found.interval, delays, band, first.min() + np.arange(ticks))
    described = f"{found.description}; {found.lengths.max():,} samples of {1e3 * found.interval:g} ms"
    weights = weights[kept] / weights[kept].max()
    numbers = found.traces[kept] + 1
    shots = found.shots[kept]
    return Record(
        path.name, described, band, int(first.min()), values, first, last, weights, numbers, shots, geometry[kept]
    )


def _of_survey(settings: Settings, found: Waveforms) -> Geometry | None:
    """Take the positions from ``[survey]``, if the data are an array of ``(sources, receivers, samples)``."""
    if len(found.shape or ()) != 3 or not {"sources", "receivers"} <= settings.survey.model_fields_set:
        return None
    assert found.shape is not None
    sources, well_x, receivers = positions(settings)
    if found.shape[:2] != (len(sources), len(receivers)):
        raise InputError(
            f"{found.path} has {found.shape[0]} shots of {found.shape[1]} traces, but survey.sources and "
            f"survey.receivers make {len(sources)} of {len(receivers)}. Set them, or give data.positions."
        )
    return Geometry.of_well(sources, settings.survey.source_depth, well_x, receivers)[found.traces]


def _weights(path: Path, found: Waveforms) -> np.ndarray:
    """Read a weight for each trace of the file."""
    values = np.array(open_npy(path) if is_npy(path, "list of weights") else read_matrix(path, "list of weights", []))
    if values.size != found.count:
        raise InputError(f"{path} has {values.size:,} weights, but {found.path} has {found.count:,} traces.")
    if not ((values >= 0) & (values < 1e30)).all():
        raise InputError(f"The weights in {path} must all be numbers of at least zero.")
    return values.ravel()[found.traces].astype(float)


def _in_window(window: list[float] | None, interval: float, delays: np.ndarray, count: int) -> slice:
    """Return the samples that lie in the window, in any trace."""
    if window is None:
        return slice(None)
    first, last = math.floor((window[0] - delays.max()) / interval), math.ceil((window[1] - delays.min()) / interval)
    if min(last, count) - max(first, 0) < FEWEST_SAMPLES:
        raise InputError(
            f"data.window, {window}, holds too little of the record, which runs from {delays.min():g} to "
            f"{delays.max() + interval * (count - 1):g} s. It is in seconds."
        )
    return slice(max(first, 0), last + 1)


def _given_band(band: list[float] | None, interval: float) -> tuple[float, float] | None:
    if band is None:
        return None
    if not 0 <= band[0] < band[1] <= HIGHEST * 0.5 / interval:
        raise InputError(
            f"data.band must rise from at least 0 to at most {math.floor(HIGHEST * 50 / interval) / 100:g} Hz, for "
            f"samples {1e3 * interval:g} ms apart; not {band}."
        )
    return band[0], band[1]
