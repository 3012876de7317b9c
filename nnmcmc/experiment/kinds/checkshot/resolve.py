"""A check-shot experiment's picks, layers and log, and the defaults that follow from them."""

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from nnmcmc.experiment import base
from nnmcmc.experiment.file_keys import reading
from nnmcmc.experiment.kinds.checkshot.settings import Model, Settings
from nnmcmc.experiment.parts import layers
from nnmcmc.experiment.parts.logs import LogProfile
from nnmcmc.io.checkshot_columns import EXAMPLE
from nnmcmc.io.checkshots import CheckShotReading, CheckShots, read_check_shots
from nnmcmc.io.sonic import LogReading, SonicLog, read_sonic
from nnmcmc.seismic.arrivals import fit_times
from nnmcmc.seismic.layered_rays import LayeredRays
from nnmcmc.seismic.layers import best_chords
from nnmcmc.util.errors import InputError
from nnmcmc.util.memory import require

SPARE = 3  # Picks beyond the layers' count, without which their error cannot be inferred.
RIG_FLOOR = 60.0  # m. Offshore, it is no higher above the sea.
MOST_LAYERS = 500
MOST_DEFAULT = 30


@dataclass(frozen=True)
class Experiment(layers.Experiment):
    """A check-shot experiment. ``errors`` is None where they are to be inferred."""

    settings: Settings
    shots: CheckShots
    offsets: np.ndarray
    errors: np.ndarray | None

    def rays(self) -> LayeredRays:
        sources = np.full(len(self.offsets), self.edges[0])
        return LayeredRays(self.edges[:-1], sources, self.shots.depths, self.offsets, device=self.device)


def complete(common: base.Experiment) -> Experiment:
    settings = common.settings
    warnings = common.warnings
    assert isinstance(settings, Settings)
    data = settings.data
    model = settings.model
    source = settings.survey.source_depth
    if not data.file:
        raise InputError(f"Check shots need a table of picks. Set data.file to one with a header such as {EXAMPLE}.")
    shots = read_check_shots(Path(data.file), reading(CheckShotReading, data), warnings)
    if shots.depths[0] <= source:
        raise InputError(
            f"{data.file}, line {shots.lines[0]}: the receiver, at {shots.depths[0]:g} m, is not below the source, at "
            f"{source:g} m. Set survey.source_depth on the table's datum: negative above it."
        )
    if shots.subsea and shots.measured is not None and "source_depth" not in settings.survey.model_fields_set:
        _note_land(shots.measured[0] - shots.depths[0], warnings)
    offsets = _offsets(settings, shots, warnings)
    errors = _errors(settings, shots)
    distances = np.hypot(offsets, shots.depths - source)
    tops = _tops(model, shots, source, shots.times * (shots.depths - source) / distances, errors is None, warnings)
    if errors is None and len(offsets) < len(tops) + SPARE:
        raise InputError(
            f"{len(offsets)} picks are too few to infer their error beside {len(tops)} layers. Set data.error, in "
            "seconds, or use fewer layers."
        )
    numbers = len(offsets) * len(tops) * (len(tops) * bool(offsets.any()) + 200)
    require(16 * numbers, f"{len(offsets):,} picks in {len(tops)} layers", "Use fewer layers.")
    rays = LayeredRays(tops, np.full(len(offsets), source), shots.depths, offsets)
    error = 1e-3 * shots.times.max() if errors is None else float(np.median(errors))
    guess, _ = fit_times(rays, shots.times, error, float(np.median(distances / shots.times)))
    prior = layers.complete_prior(settings.prior, len(tops), guess.min() / 2, 2 * guess.max(), guess)
    edges = np.append(tops, shots.depths[-1])
    if model.tops is None:
        model.layers = len(tops)
    log = _log(model, shots, edges, warnings) if model.well else None
    return Experiment(**vars(common), **prior, edges=edges, log=log, shots=shots, offsets=offsets, errors=errors)


def _note_land(height: float, warnings: list[str]) -> None:
    if height > RIG_FLOOR:
        warnings.append(
            f"The well's head is about {height:.0f} m above sea level, where the times are taken to start. If they "
            "start at the ground, set survey.source_depth to minus its elevation."
        )


def _offsets(settings: Settings, shots: CheckShots, warnings: list[str]) -> np.ndarray:
    given = settings.survey.offset
    if given is None and shots.offsets is not None:
        return np.abs(shots.offsets)
    if given and shots.offsets is not None:
        warnings.append("survey.offset replaces the table's own offsets.")
    if given and shots.vertical:
        raise InputError(
            f"survey.offset is {given:g} m, but {shots.columns[1]} is already a vertical time. Remove the key, or name "
            "the observed time in data.time_column."
        )
    return np.full(len(shots.times), given or 0.0)


def _errors(settings: Settings, shots: CheckShots) -> np.ndarray | None:
    if given := settings.data.error:
        if given > shots.times.max() / 4:
            raise InputError(f"data.error is {given:g} s, and the last time {shots.times.max():.3g} s. Give seconds.")
        return np.full(len(shots.times), given)
    if shots.errors is not None:
        if np.median(shots.errors) > shots.times.max() / 4:
            raise InputError(
                f"The errors in {settings.data.file} are as large as its times. Give their unit, or set data.error."
            )
        for line in shots.lines[~(shots.errors > 0)][:1]:
            raise InputError(
                f"{settings.data.file}, line {line}: the error is not a time above zero. Mend it, or set data.error."
            )
    return shots.errors


def _tops(
    model: Model, shots: CheckShots, source: float, vertical: np.ndarray, inferred: bool, warnings: list[str]
) -> np.ndarray:
    """Choose the tops, from the source's depth down. Any that ``model.tops`` leaves open lie above its first."""
    given = np.empty(0) if model.tops is None else _given_tops(model, shots, source, warnings)
    levels, which = np.unique(shots.depths, return_inverse=True)
    depths, times = np.r_[source, levels], np.r_[0.0, np.bincount(which, vertical) / np.bincount(which)]
    default = min(round(math.sqrt(len(levels))), MOST_DEFAULT, max(len(vertical) - SPARE * inferred, 1))
    count = model.layers or (default if model.tops is None else len(given) + 1)
    if count > MOST_LAYERS:
        raise InputError(f"{count:,} layers are over the limit of {MOST_LAYERS}. Lower model.layers.")
    if count <= len(given):
        raise InputError(f"model.tops makes {len(given) + 1} layers, but model.layers is {count}. Remove one key.")
    if len(given):
        above = depths < given[0]
        depths, times = np.append(depths[above], given[0]), np.append(times[above], np.interp(given[0], depths, times))
    if (chosen := count - len(given)) >= len(depths):
        raise InputError(
            f"The picks have levels for at most {len(given) + len(depths) - 1} layers. Lower model.layers."
        )
    tops = np.r_[best_chords(depths, times, chosen), given]
    if empty := np.flatnonzero(np.diff(np.searchsorted(levels, tops, side="right")) == 0).tolist():
        warnings.append(
            f"No pick lies in {', '.join(map(layers.layer_name, empty))}, so the data fix only the time through such "
            "a layer and the next together. Remove the top between them."
        )
    return tops


def _given_tops(model: Model, shots: CheckShots, source: float, warnings: list[str]) -> np.ndarray:
    """Return the tops of ``model.tops`` that are below the source, as vertical depths."""
    tops = np.array(model.tops)
    if (np.diff(tops) <= 0).any():
        raise InputError(f"model.tops must increase, and {model.tops} does not. List them from shallow to deep.")
    if model.tops_measured:
        if shots.measured is None:
            raise InputError("model.tops_measured needs a table with both measured and vertical depths, such as md_m.")
        tops = _vertical(shots, tops)
    if deep := (tops >= shots.depths[-1]).sum():
        warnings.append(
            f"{deep} of model.tops are not above the deepest pick, at {shots.depths[-1]:g} m of {shots.columns[0]}; "
            "left out."
        )
    return tops[(tops > source) & (tops < shots.depths[-1])]


def _vertical(shots: CheckShots, measured: np.ndarray) -> np.ndarray:
    """Turn measured depths into vertical ones by the table's pairs. Beyond them, the hole is taken as vertical."""
    assert shots.measured is not None
    along, rows = np.unique(shots.measured[known := np.isfinite(shots.measured)], return_index=True)
    return measured - np.interp(measured, along, along - shots.depths[known][rows])


def _log(model: Model, shots: CheckShots, edges: np.ndarray, warnings: list[str]) -> LogProfile:
    path = Path(str(model.well))
    log = read_sonic(path, reading(LogReading, model), warnings)
    if shots.measured is not None and (log.measured is not None or not log.vertical):
        depth = _vertical(shots, log.depth if log.measured is None else log.measured)
        log = SonicLog(np.maximum.accumulate(depth), log.slowness, log.curve)
    profile = LogProfile.of(path.name, log, edges[0], edges[-1] - edges[0])
    if profile.gaps.all():
        warnings.append(f"{path.name} has no sonic at the depths of the picks.")
    return profile
