"""Choosing the traces of a recorded VSP whose direct waves can be fitted, and saying if there are too few."""

from dataclasses import dataclass

import numpy as np

from nnmcmc.experiment import base
from nnmcmc.experiment.kinds.vsp.earth import given_tops, log_profile, read_log, window_top
from nnmcmc.experiment.kinds.vsp.recorded.record import Record, read_record
from nnmcmc.experiment.kinds.vsp.recorded.start import THIN_LAYERS, along_the_surface, choose_tops, pick
from nnmcmc.experiment.kinds.vsp.resolve import checked_settings
from nnmcmc.experiment.kinds.vsp.settings import Likelihood, Settings
from nnmcmc.experiment.parts.logs import LogProfile
from nnmcmc.experiment.parts.wells.problem import ProfileExperiment, asks_for_layers, inferred_tops
from nnmcmc.samplers import ClassicNNMCMC, Multilevel, TwoStage
from nnmcmc.seismic.layered_rays import LayeredRays
from nnmcmc.util.errors import InputError

# All are empirical.
WIDEST = 45.0  # Degrees from the vertical, anywhere along a ray. A flatter wave blends with its reflections.
NEAREST = 0.4  # Periods of travel from the source.
SHORTEST = 1.5  # Periods that the direct wave must take to cross the receivers.
FEWEST = 8  # Traces of a shot.
MOST_SHOTS = 12
MOST_TRACES = 1200


@dataclass(frozen=True)
class Experiment(ProfileExperiment):
    """The ``record`` has the chosen traces, by shot and then by depth, of ``traces`` live ones.

    Attributes:
        guess: the time of each one's envelope's peak.
        tops: any that are known, below the first, as depths of the run.
    """

    settings: Settings
    record: Record
    traces: int
    guess: np.ndarray
    tops: np.ndarray | None
    log: LogProfile | None


def complete(common: base.Experiment) -> Experiment | None:
    """Resolve the experiment, or return None if the whole traces are to be fitted."""
    given = common.settings
    assert isinstance(given, Settings)
    fit = given.data.fit
    keys = _asks_for_whole_traces(common, given)
    if fit == "direct" and keys:
        raise InputError(f'{keys[0]} is for a fit of the whole traces. Remove it, or set data.fit = "whole".')
    if fit == "whole" or keys:
        model = given.model
        if model.tops is None and model.layers is None and (tops := inferred_tops(common.earlier)):
            model.tops = [0.0, *(top - (model.top or 0.0) for top in tops[1:])]
        return None
    settings = checked_settings(common).model_copy(deep=True)  # If there are too few traces, nothing has changed.
    warnings: list[str] = []
    found = _chosen(common, settings, warnings)
    if found is None and fit == "direct":
        raise InputError(
            f"Too few traces have a direct wave that is steep and clear of its source: {FEWEST} of one shot are "
            f'needed, over {SHORTEST} wavelengths of a well. Check the geometry, or set data.fit = "whole".'
        )
    if found is not None:
        settings.data.fit = "direct"
        given.data, given.model = settings.data, settings.model
        given.likelihood.kind = "gaussian"
        common.warnings.extend(warnings)
    return found


def _asks_for_whole_traces(common: base.Experiment, settings: Settings) -> list[str]:
    """List the keys that are set, and that only a fit of the whole traces can use."""
    likelihood = settings.likelihood
    asked = {
        "likelihood.kind": "kind" in likelihood.model_fields_set and likelihood.kind != "gaussian",
        "likelihood.sigma": likelihood.sigma != Likelihood().sigma,
        "likelihood.noise": likelihood.noise not in (None, "unknown"),
        "wavelet.kind": settings.wavelet.kind not in (None, "unknown"),
        "wavelet.file": settings.wavelet.file is not None,
        "data.mute": settings.data.mute is not None,
        "sampler.method": isinstance(common.sampler, TwoStage | ClassicNNMCMC | Multilevel),
        "compare": settings.compare is not None,
    }
    changed = settings.solver.model_dump(exclude_defaults=True, exclude={"kind", "free_surface"})
    grids = [f"solver.{name}" for name in changed]
    grids += [f"coarse.{name}" for name in settings.coarse.model_dump(exclude_defaults=True)]
    return (
        asks_for_layers(settings, settings.data.fit is not None)
        + grids
        + [key for key, is_set in asked.items() if is_set]
    )


def _chosen(common: base.Experiment, settings: Settings, warnings: list[str]) -> Experiment | None:
    model = settings.model
    record = read_record(settings, warnings, without_mains=True)
    live = len(record.shots)
    geometry = record.geometry
    is_below = geometry.receiver_depth - geometry.source_depth > geometry.offset / np.tan(np.radians(WIDEST))
    if "thickness" not in model.model_fields_set:
        model.thickness = float(max(np.ceil(geometry.receiver_depth.max()), 1))
    is_below &= geometry.receiver_depth <= model.thickness
    if along_the_surface(geometry) or not is_below.any():
        return None
    if not len(rows := _thinned(record[is_below])):
        return None
    record = record[is_below][rows]
    geometry = record.geometry
    picks = pick(record, None, settings.data.window)
    thin = np.linspace(0, geometry.receiver_depth.max(), THIN_LAYERS, endpoint=False)
    velocities, delay = picks.fit(thin)
    rays = LayeredRays(thin, geometry.source_depth, geometry.receiver_depth, geometry.offset, head_waves=False)
    lengths, heights = rays.lengths(rays.heights.new_tensor(1 / velocities)[None])[0].numpy(), rays.heights.numpy()
    times = lengths @ (1 / velocities)
    guess = times + delay
    for shot in np.unique(record.shots):
        guess[record.shots == shot] += np.median((picks.times - guess)[record.shots == shot])
    period = 1 / record.band.peak
    clear = (heights >= np.cos(np.radians(WIDEST)) * lengths).all(1) & (times > NEAREST * period)
    clear &= (guess + period / 2 < record.last * record.band.interval) & (guess > record.first * record.band.interval)
    clear &= np.isin(record.shots, [shot for shot in record.shots if (clear & (record.shots == shot)).sum() >= FEWEST])
    if not clear.any() or np.ptp(times[clear]) < SHORTEST * period:
        return None
    record = record[clear]
    bottom = float(record.geometry.receiver_depth.max())
    sonic = read_log(model, warnings)
    top = window_top(model, sonic)
    if model.top is None and top and model.profile is None:
        warnings.append(f"Depth 0 in {record.name} is taken to be {top:g} m of the model. model.top settles it.")
    model.top = float(top)
    window = model.model_copy(update={"thickness": max(bottom, model.tops[-1] + 1 if model.tops else 0)})
    log = None if sonic is None else log_profile(window, sonic, top)
    tops = None
    if model.tops or model.layers:
        tops = given_tops(window, top) if model.tops else choose_tops(window, top, log, picks, warnings)
        model.min_thickness = window.min_thickness
        tops = top + tops[(tops > record.geometry.source_depth.min()) & (tops < bottom)]
    return Experiment(**vars(common), record=record, traces=live, guess=guess[clear], tops=tops, log=log)


def _thinned(record: Record) -> np.ndarray:
    """Choose an even selection of the traces of the shots that have the most, in order by shot and then by depth."""
    shots, counts = np.unique(record.shots, return_counts=True)
    best = np.argsort(-counts, kind="stable")[: min(MOST_SHOTS, (counts >= FEWEST).sum())]
    if not len(best):
        return best
    order = np.lexsort((record.geometry.receiver_depth, record.shots))
    fraction = min(MOST_TRACES / counts[best].sum(), 1)
    rows = [order[record.shots[order] == shot] for shot in shots[np.sort(best)]]
    picked = [one[np.linspace(0, len(one) - 1, int(fraction * len(one))).round().astype(int)] for one in rows]
    return np.concatenate(picked)
