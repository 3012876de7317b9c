"""What the product reads from a file, whatever its kind. It loads neither torch nor a solver."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
from pydantic import Field

from nnmcmc.experiment import settings
from nnmcmc.experiment.file_keys import CheckShotKeys, GridKeys, LogKeys, WaveformKeys, WaveletKeys, reading
from nnmcmc.experiment.loading import checked
from nnmcmc.io import checkshots, geometry, picks, positions, sonic, velocity_model, waveforms, wavelet, well_path
from nnmcmc.io.recognition import TABLES, recognise
from nnmcmc.io.table import TableReading
from nnmcmc.io.text import size_of
from nnmcmc.util.errors import InputError, suggest

Facts = dict[str, Any]
LISTED = 50  # The most shots whose numbers are given.


class _Data(WaveformKeys, CheckShotKeys):
    pass


class _Model(LogKeys, GridKeys):
    pass


class Keys(settings.Settings):
    FILES = ("data.positions",)
    _OF_A_KIND: ClassVar = False

    data: _Data = Field(default_factory=_Data)
    model: _Model = Field(default_factory=_Model)
    wavelet: WaveletKeys = Field(default_factory=WaveletKeys)


def inspect(path: Path, kind: str | None, assignments: Sequence[str]) -> Facts:
    """Read a file of any kind, and return facts about it in m, s and m/s."""
    keys = checked({}, assignments, Keys)
    warnings = list[str]()
    if kind is not None and kind not in READERS:
        raise InputError(f"--as: there is no kind of file {kind!r}. {suggest(kind, READERS)}")
    size_of(path, "file")
    taken = kind or _implied(keys) or recognise(path, reading(TableReading, keys.data))
    try:
        return {"kind": taken} | READERS[taken](path, keys, warnings) | {"warnings": warnings}
    except InputError as error:
        if kind is None and taken in TABLES:
            error.add_note(
                f"The file was taken to be of the kind {taken}; --as names another. The data of a model of your own "
                "are read by `nnmcmc check`."
            )
        raise


def _implied(keys: Keys) -> str | None:
    if keys.model.curve or keys.model.well_name:
        return "log"
    if keys.data.depth_column or keys.data.time_column or keys.data.well or keys.data.two_way is not None:
        return "checkshot"
    if keys.data.sample_interval or keys.data.positions or keys.data.shots:
        return "seismic"
    return "model" if keys.model.shape or keys.model.dataset or keys.model.spacing else None


def _range(values: np.ndarray) -> list[float]:
    return [float(f"{value:.12g}") for value in (values.min(), values.max())]


def _log(path: Path, keys: Keys, warnings: list[str]) -> Facts:
    log = sonic.read_sonic(path, reading(sonic.LogReading, keys.model), warnings)
    top, bottom = _range(log.depth)
    return {
        "curve": log.curve,
        "samples": len(log.depth),
        "top": top,
        "bottom": bottom,
        "vertical_depth": log.vertical,
        "longest_gap": float(np.diff(log.depth).max()),
        "median_velocity": float(np.median(1 / log.slowness)),
        "velocity": _range(1 / log.slowness),
    }


def _check_shots(path: Path, keys: Keys, warnings: list[str]) -> Facts:
    shots = checkshots.read_check_shots(path, reading(checkshots.CheckShotReading, keys.data), warnings)
    top, bottom = _range(shots.depths)
    facts = {"depth_column": shots.columns[0], "time_column": shots.columns[1], "picks": len(shots.times)}
    facts |= {"levels": len(shots.levels), "top": top, "bottom": bottom, "max_one_way_time": _range(shots.times)[1]}
    extra = {"measured_depth": shots.measured, "offset": shots.offsets, "error": shots.errors}
    known = {name: values[np.isfinite(values)] for name, values in extra.items() if values is not None}
    return facts | {name: _range(values) for name, values in known.items() if len(values)}


def _picks(path: Path, keys: Keys, warnings: list[str]) -> Facts:
    found = picks.read_picks(path, reading(picks.PickReading, keys.data), warnings, needs_errors=False)
    ends = {"source": found.sources, "receiver": found.receivers}
    return {
        "picks": len(found.times),
        **{
            f"{end}_{name}": _range(places[:, axis])
            for end, places in ends.items()
            for axis, name in ((1, "x"), (0, "depth"))
        },
        "time": _range(found.times),
        "error": None if np.isnan(found.errors).any() else _range(found.errors),
        "median_velocity": float(np.median(found.distances / found.times)),
    }


def _places(found: geometry.Geometry) -> Facts:
    return {name: _range(values) for name, values in vars(found).items() if name != "easting"}


def _positions(path: Path, keys: Keys, warnings: list[str]) -> Facts:
    traces, found = positions.read_positions(path, keys.data.length_unit, keys.data.datum, warnings)
    return {"traces": len(traces)} | _places(found)


def _path(path: Path, keys: Keys, warnings: list[str]) -> Facts:
    values, angles = well_path.read_well_path(path, keys.data.length_unit, warnings)
    names = well_path.ANGLES if angles else well_path.POINTS
    return {"stations": values.shape[1]} | {
        name.replace(" ", "_"): _range(column) for name, column in zip(names, values, strict=True)
    }


def _seismic(path: Path, keys: Keys, warnings: list[str]) -> Facts:
    found = waveforms.open_waveforms(path, reading(waveforms.WaveformReading, keys.data), warnings)
    low = np.inf
    high = -np.inf
    dead = 0
    for _, values, live in found.scan():
        finite = np.isfinite(values)
        low, high = values.min(where=finite, initial=low), values.max(where=finite, initial=high)
        dead += int((~live).sum())
    warnings += found.faults
    if found.geometry is None:
        warnings.append(found.nowhere)
    shots = np.unique(found.shots)
    facts: Facts = {"format": found.description, "traces": len(found.traces), "samples": int(found.lengths.max())}
    facts |= {"dt": found.interval, "delay": _range(found.delays)}
    facts |= {"min": float(low), "max": float(high)} if low <= high else {"min": None, "max": None}
    facts |= {"component": found.component} if found.component else {}
    facts |= {"dead_traces": dead, "shots": len(shots)}
    facts |= {"shot_numbers": shots.tolist()} if len(shots) <= LISTED else {"shot_range": shots[[0, -1]].tolist()}
    return facts | ({} if found.geometry is None else _places(found.geometry))


def _model(path: Path, keys: Keys, warnings: list[str]) -> Facts:
    model = velocity_model.read_velocity_model(path, reading(velocity_model.ModelReading, keys.model), warnings)
    low, high = _range(model.velocity)
    facts = {"format": model.description, "shape": list(model.velocity.shape), "unit": model.unit}
    return facts | {"spacing": model.spacing and list(model.spacing), "top": model.top, "min": low, "max": high}


def _section(path: Path, keys: Keys, warnings: list[str]) -> Facts:
    """Describe a run's section of means or standard deviations. Its samples are in depth, not in time."""
    values, description, grid = velocity_model.read_section(path, velocity_model.ModelReading(), warnings)
    facts = {"format": description, "traces": values.shape[1], "samples": len(values), "dt": None}
    facts |= {"spacing": list(grid[:2]), "top": grid[2]} if grid else {}
    return facts | dict(zip(("min", "max"), _range(np.nan_to_num(values)), strict=True))


def _wavelet(path: Path, keys: Keys, warnings: list[str]) -> Facts:
    found = wavelet.read_wavelet(path, keys.wavelet.sample_interval, keys.wavelet.start, warnings)
    count = 16 * len(found.values)
    peak = np.fft.rfftfreq(count, found.interval)[np.abs(np.fft.rfft(found.values, count)).argmax()]
    facts = {"samples": len(found.values), "dt": found.interval, "start": found.start, "peak_frequency": float(peak)}
    return facts | dict(zip(("min", "max"), _range(found.values), strict=True))


READERS: dict[str, Callable[[Path, Keys, list[str]], Facts]] = {
    "seismic": _seismic,
    "log": _log,
    "checkshot": _check_shots,
    "picks": _picks,
    "positions": _positions,
    "path": _path,
    "model": _model,
    "section": _section,
    "wavelet": _wavelet,
}
