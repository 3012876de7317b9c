"""The earth model of an experiment: a window of a log, blocked into layers."""

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from nnmcmc.experiment.file_keys import reading
from nnmcmc.experiment.kinds.vsp.settings import Model
from nnmcmc.experiment.parts.grids import read_grid
from nnmcmc.experiment.parts.logs import LogProfile
from nnmcmc.io.sonic import LogReading, SonicLog, read_sonic
from nnmcmc.seismic.layers import Layers, best_splits, mean_slowness
from nnmcmc.util.errors import InputError

LAYERS = 9
SLACK = 0.1  # m. A window may overshoot the log by this much, so that its rounded limits can be typed back.
LATERAL = 0.01  # A grid whose rows vary by more than this fraction is not flat.


@dataclass(frozen=True)
class Earth:
    top: float
    layers: Layers
    log: LogProfile


def build_earth(model: Model, warnings: list[str]) -> Earth:
    """Make the true earth of a simulation."""
    if (log := read_log(model, warnings)) is None:
        raise InputError(
            "The experiment has no data and no earth model. Set data.file to recorded waveforms; or, to simulate "
            "them, set model.well to a LAS file, or give model.file or model.profile."
        )
    top = window_top(model, log)
    _check_window(top, model.thickness, log, "The log's valid sonic" if model.well else _name(model))
    profile = log_profile(model, log, top)
    _check_gaps(log, profile, warnings)
    tops = blocked_tops(model, profile.slowness) if model.tops is None else given_tops(model, top)
    velocities = 1 / mean_slowness(log.depth, log.slowness, top + np.append(tops, model.thickness))
    return Earth(top, Layers(tops, velocities, model.thickness), profile)


def read_log(model: Model, warnings: list[str]) -> SonicLog | None:
    """Read a log from ``model.well``, ``model.file`` or ``model.profile``."""
    if model.well and model.file:
        raise InputError("model.well and model.file both give the earth model. Remove one key.")
    if model.well or model.file:
        model.profile = None
    if model.well:
        return read_sonic(Path(model.well), reading(LogReading, model), warnings)
    if model.curve:
        warnings.append("model.curve is ignored, since there is no model.well.")
    if model.file:
        velocity, spacing, top = read_grid(model, warnings)
        if (spread := (velocity.std(1) / velocity.mean(1)).max()) > LATERAL:
            warnings.append(
                f"A VSP has flat layers, so each row of {_name(model)} is averaged. They vary by up to {spread:.0%}."
            )
        return _stepped(top + spacing[0] * np.arange(len(velocity) + 1), (1 / velocity).mean(1))
    if model.profile is None:
        return None
    depths = np.array(model.profile.depths)
    if len(depths) < 2 or len(depths) != len(model.profile.velocities) + 1 or (np.diff(depths) <= 0).any():
        raise InputError(
            "model.profile.depths must increase, and have one more entry than model.profile.velocities: "
            "each interval's top, then the bottom of the last."
        )
    return _stepped(depths, 1 / np.array(model.profile.velocities))


def _stepped(edges: np.ndarray, slowness: np.ndarray) -> SonicLog:
    return SonicLog(np.repeat(edges, 2)[1:-1], np.repeat(slowness, 2), "profile")


def _name(model: Model) -> str:
    return Path(model.well or model.file or "model.profile").name


def log_profile(model: Model, log: SonicLog, top: float) -> LogProfile:
    return LogProfile.of(_name(model), log, top, model.thickness, continuous=not model.well)


def window_top(model: Model, log: SonicLog | None) -> float:
    if model.top is not None:
        return model.top
    if model.tops and model.tops[0] != 0:
        return model.tops[0]
    return 0.0 if log is None else math.ceil(10 * log.depth[0]) / 10


def _check_window(top: float, thickness: float, log: SonicLog, what: str) -> None:
    first, last = log.depth[[0, -1]]
    if top >= first - SLACK and top + thickness <= last + SLACK:
        return
    fix = f"Set model.top between {first:.1f} and {last - thickness:.1f}, or lower model.thickness."
    if thickness > last - first - SLACK:
        fix = f"Set model.top to {first:.1f}, and keep model.thickness to at most {last - first:.1f}."
    raise InputError(
        f"{what} runs from {first:.1f} to {last:.1f} m, so the window from {top:g} to {top + thickness:g} m "
        f"reaches outside it. {fix} Without model.top, the first of model.tops begins the window."
    )


def _check_gaps(log: SonicLog, profile: LogProfile, warnings: list[str]) -> None:
    if profile.gaps.all():
        nearest = log.depth[np.searchsorted(log.depth, profile.depth[-1]).clip(max=len(log.depth) - 1)]
        raise InputError(
            f"The log has no sonic anywhere in the window; it resumes at {nearest:.1f} m. Set another model.top."
        )
    if profile.gaps.any():
        warnings.append(
            f"The log has no sonic over {np.mean(profile.gaps > 0):.0%} of the window; the longest gap is "
            f"{profile.gaps.max():.0f} m. Slowness is interpolated across the gaps."
        )


def blocked_tops(model: Model, slowness: np.ndarray) -> np.ndarray:
    """Choose the tops that block a log best. ``slowness`` is in even cells, from the window's top to its bottom."""
    edges = np.linspace(0, model.thickness, len(slowness) + 1)
    count = model.layers or LAYERS
    minimum = max(1, math.ceil(model.min_thickness / edges[1] - 1e-9))
    if count * minimum > len(slowness):
        raise InputError(
            f"{count} layers of at least {model.min_thickness:g} m do not fit in {model.thickness:g} m. "
            "Lower model.layers or model.min_thickness."
        )
    return edges[best_splits(slowness, count, minimum)]


def given_tops(model: Model, top: float) -> np.ndarray:
    """Check ``model.tops``, which are depths of the log or, if they start at 0, depths below the window's top."""
    assert model.tops is not None
    tops = (np.array(model.tops) - (top if model.tops[0] != 0 else 0)).round(9)
    if (np.diff(tops) <= 0).any():
        raise InputError(f"model.tops must increase, and {model.tops} does not. List them from shallow to deep.")
    if tops[0] < 0 or tops[-1] >= model.thickness:
        raise InputError(
            f"model.tops must lie in the window, from {top:g} to {top + model.thickness:g} m. Give depths of the "
            "log, or start the list at 0 to measure them from model.top."
        )
    tops = np.union1d([0.0], tops)
    if model.layers not in (None, len(tops)):
        raise InputError(f"model.tops makes {len(tops)} layers, but model.layers is {model.layers}. Remove one key.")
    return tops
