"""A check-shot experiment's picks, layers and log, and the defaults that follow from them."""

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from nnmcmc.experiment import base
from nnmcmc.experiment.file_keys import reading
from nnmcmc.experiment.kinds.checkshot.geometry import locate
from nnmcmc.experiment.kinds.checkshot.picks import Picks
from nnmcmc.experiment.kinds.checkshot.settings import Model, Settings
from nnmcmc.experiment.parts import layers
from nnmcmc.experiment.parts.logs import LogProfile
from nnmcmc.experiment.parts.wells.depths import SEA, WELLHEAD
from nnmcmc.experiment.parts.wells.problem import ProfileExperiment, asks_for_layers, inferred_tops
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
class InferredExperiment(ProfileExperiment):
    """Check shots of rock that varies at every depth. ``tops`` are any that are known, below the source."""

    settings: Settings
    picks: Picks
    tops: np.ndarray | None
    log: LogProfile | None


@dataclass(frozen=True)
class UniformExperiment(layers.Experiment):
    """Check shots of uniform layers."""

    settings: Settings
    picks: Picks

    def rays(self) -> LayeredRays:
        picks = self.picks
        sources = np.full(len(picks.depths), self.edges[0])
        return LayeredRays(self.edges[:-1], sources, picks.depths, picks.offsets, device=self.device)


def complete(common: base.Experiment) -> InferredExperiment | UniformExperiment:
    settings = common.settings
    warnings = common.warnings
    assert isinstance(settings, Settings)
    model = settings.model
    picks = _picks(settings, warnings)
    keys = asks_for_layers(settings, model.layering is not None)
    if model.layering == "inferred" and keys:
        raise InputError(f'{keys[0]} is for uniform layers. Remove it, or set model.layering = "uniform".')
    is_uniform = model.layering == "uniform" or bool(keys)
    log = _log(model, picks, not is_uniform, warnings) if model.well else None  # Release 0.1.0 took any log.
    if is_uniform:
        if model.tops is None and model.layers is None:
            model.tops = inferred_tops(common.earlier)
        return _uniform(common, settings, picks, log)
    model.layering = "inferred"
    is_tied = not (picks.shots.observed or picks.offsets.any())
    settings.data.time_zero = settings.data.time_zero or ("recorded" if is_tied else "auto")
    is_open = model.tops is None and model.layers is None
    tops = None if is_open else picks.arrivals.snapped(_tops(model, picks, warnings))
    _check_count(picks, 1 if tops is None else len(tops) + 1)
    return InferredExperiment(**vars(common), picks=picks, tops=tops, log=log)


def _picks(settings: Settings, warnings: list[str]) -> Picks:
    data = settings.data
    survey = settings.survey
    source = survey.source_depth
    if not data.file:
        raise InputError(f"Check shots need a table of picks. Set data.file to one with a header such as {EXAMPLE}.")
    given = bool(survey.path), survey.wellhead is not None
    shots = read_check_shots(Path(data.file), reading(CheckShotReading, data), warnings, *given)
    geometry = locate(settings, shots, warnings)
    depths = geometry.depths[shots.places]
    if depths.min() <= source:
        raise InputError(
            f"{data.file}, line {shots.lines[depths.argmin()]}: the receiver, at {depths.min():g} m, is not below the "
            f"source, at {source:g} m. Set survey.source_depth on the table's datum: negative above it."
        )
    if geometry.frame.datum == SEA and "source_depth" not in survey.model_fields_set:
        _note_land(-geometry.frame.of_measured(np.zeros(1))[0], warnings)
    return Picks.of(data.file, shots, geometry, source, _errors(settings, shots))


def _check_count(picks: Picks, count: int) -> None:
    if picks.errors is None and len(picks.depths) < count + SPARE:
        raise InputError(
            f"{len(picks.depths)} picks are too few to infer their error beside {count} layers. Set data.error, in "
            "seconds, or use fewer layers."
        )


def _uniform(common: base.Experiment, settings: Settings, picks: Picks, log: LogProfile | None) -> UniformExperiment:
    if settings.data.time_zero == "unknown":
        raise InputError("Uniform layers take time zero as recorded. Remove data.time_zero, and any keys of [prior].")
    source = settings.survey.source_depth
    times = picks.shots.times
    offsets = picks.offsets
    tops = _tops(settings.model, picks, common.warnings)
    _check_count(picks, len(tops))
    numbers = len(offsets) * len(tops) * (len(tops) * bool(offsets.any()) + 200)
    require(16 * numbers, f"{len(offsets):,} picks in {len(tops)} layers", "Use fewer layers.")
    rays = LayeredRays(tops, np.full(len(offsets), source), picks.depths, offsets)
    error = 1e-3 * times.max() if picks.errors is None else float(np.median(picks.errors))
    guess, _ = fit_times(rays, times, error, float(np.median(np.hypot(offsets, picks.depths - source) / times)))
    prior = layers.complete_prior(settings.prior, len(tops), guess.min() / 2, 2 * guess.max(), guess)
    if settings.model.tops is None:
        settings.model.layers = len(tops)
    return UniformExperiment(**vars(common), **prior, edges=np.append(tops, picks.depths.max()), log=log, picks=picks)


def _note_land(height: float, warnings: list[str]) -> None:
    if height > RIG_FLOOR:
        warnings.append(
            f"The well's head is about {height:.0f} m above sea level, where the times are taken to start. If they "
            "start at the ground, set survey.source_depth to minus its elevation."
        )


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


def _tops(model: Model, picks: Picks, warnings: list[str]) -> np.ndarray:
    """Choose the tops, from the source's depth down. Any that ``model.tops`` leaves open lie above its first."""
    source = picks.arrivals.source_depth[0]
    given = np.empty(0) if model.tops is None else _given_tops(model, picks, warnings)
    vertical = picks.shots.times * (picks.depths - source) / np.hypot(picks.offsets, picks.depths - source)
    inferred = picks.errors is None
    levels, which = np.unique(picks.depths, return_inverse=True)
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


def _given_tops(model: Model, picks: Picks, warnings: list[str]) -> np.ndarray:
    """Return the tops of ``model.tops`` that are below the source, as vertical depths."""
    tops = np.array(model.tops)
    frame = picks.geometry.frame
    bottom = picks.depths.max()
    if (np.diff(tops) <= 0).any():
        raise InputError(f"model.tops must increase, and {model.tops} does not. List them from shallow to deep.")
    if model.tops_measured:
        if frame.hole is None:
            raise InputError(
                "model.tops_measured needs survey.path, or a table with measured depths, md_m, beside vertical ones."
            )
        tops = frame.of_measured(tops)
    if deep := (tops >= bottom).sum():
        warnings.append(
            f"{deep} of model.tops are not above the deepest pick, at {bottom:g} m of {picks.depth_name}; left out."
        )
    return tops[(tops > picks.arrivals.source_depth[0]) & (tops < bottom)]


def _log(model: Model, picks: Picks, strict: bool, warnings: list[str]) -> LogProfile:
    """Read the sonic log, and put it at the run's depths. One that cannot be placed is refused if ``strict``."""
    path = Path(str(model.well))
    frame = picks.geometry.frame
    log = read_sonic(path, reading(LogReading, model), warnings)
    if frame.hole is not None and (log.measured is not None or not log.vertical):
        depth = frame.of_measured(log.depth if log.measured is None else log.measured)
    else:
        depth = log.depth if log.subsea else log.depth - (frame.wellhead or 0.0)
        if frame.datum == WELLHEAD if log.subsea else frame.datum == SEA and frame.wellhead is None:
            sentence = (
                f"The depths are of mixed kinds: those of {path.name} are below {SEA if log.subsea else WELLHEAD}, "
                f"and {picks.depth_name} is below {frame.datum}. Set survey.wellhead, its height above the sea."
            )
            if strict:
                raise InputError(sentence)
            warnings.append(f"{sentence} Until then, the log is misplaced and its drift is wrong.")
    source = picks.arrivals.source_depth[0]
    log = SonicLog(np.maximum.accumulate(depth), log.slowness, log.curve)
    profile = LogProfile.of(path.name, log, source, picks.depths.max() - source)
    if profile.gaps.all():
        warnings.append(f"{path.name} has no sonic at the depths of the picks.")
    return profile
