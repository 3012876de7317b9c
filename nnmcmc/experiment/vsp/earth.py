"""The true model of an experiment: a window of a log, blocked into layers."""

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from nnmcmc.errors import InputError
from nnmcmc.experiment.vsp.settings import Model, Profile
from nnmcmc.io.las import SonicLog, read_sonic
from nnmcmc.seismic.layers import Layers, best_splits, mean_slowness

LAYERS = 9
NOTABLE_GAP = 10.0  # m
SLACK = 0.1  # m. A window may overshoot the log by this much, so that its rounded limits can be typed back.


@dataclass(frozen=True)
class Earth:
    """``depth`` and ``velocity`` are the window's log, averaged to about 1 m; NaN in its gaps."""

    top: float
    layers: Layers
    depth: np.ndarray
    velocity: np.ndarray


def build_earth(model: Model, cautions: list[str]) -> Earth:
    if model.well is not None:
        log, what = read_sonic(Path(model.well), model.curve), "The log's valid sonic"
    elif model.profile is not None:
        log, what = _as_log(model.profile), "model.profile"
        if model.curve:
            cautions.append("model.curve is ignored, since there is no model.well.")
    else:
        raise InputError("The experiment has no earth model. Set model.well to a LAS file, or give model.profile.")
    top = _top(model, log)
    _check_window(top, model.thickness, log, what)
    edges = np.linspace(0, model.thickness, max(round(model.thickness), 1) + 1)
    slowness = mean_slowness(log.depth, log.slowness, top + edges)
    depth = top + (edges[1:] + edges[:-1]) / 2
    missing = _gaps(log, depth, cautions) if model.well else np.zeros(len(depth), bool)
    tops = _blocked_tops(model, edges, slowness) if model.tops is None else _given_tops(model, top)
    velocities = 1 / mean_slowness(log.depth, log.slowness, top + np.append(tops, model.thickness))
    return Earth(top, Layers(tops, velocities, model.thickness), depth, np.where(missing, np.nan, 1 / slowness))


def _as_log(profile: Profile) -> SonicLog:
    depths = np.array(profile.depths)
    if len(depths) < 2 or len(depths) != len(profile.velocities) + 1 or (np.diff(depths) <= 0).any():
        raise InputError(
            "model.profile.depths must increase, and have one more entry than model.profile.velocities: "
            "each interval's top, then the bottom of the last."
        )
    return SonicLog(np.repeat(depths, 2)[1:-1], np.repeat(1 / np.array(profile.velocities), 2), "profile")


def _top(model: Model, log: SonicLog) -> float:
    if model.top is not None:
        return model.top
    return model.tops[0] if model.tops and model.tops[0] != 0 else math.ceil(10 * log.depth[0]) / 10


def _check_window(top: float, thickness: float, log: SonicLog, what: str) -> None:
    first, last = log.depth[[0, -1]]
    if top >= first - SLACK and top + thickness <= last + SLACK:
        return
    fix = f"Set model.top between {first:.1f} and {last - thickness:.1f}, or lower model.thickness."
    if thickness > last - first - SLACK:
        fix = f"Set model.top to {first:.1f}, and keep model.thickness to at most {last - first:.1f}."
    raise InputError(
        f"{what} runs from {first:.1f} to {last:.1f} m, so the window from {top:g} to {top + thickness:g} m "
        f"reaches outside it. {fix}"
    )


def _gaps(log: SonicLog, depth: np.ndarray, cautions: list[str]) -> np.ndarray:
    """Which depths lie in a notable gap of the log."""
    steps = np.diff(log.depth)
    span = steps[np.clip(np.searchsorted(log.depth, depth) - 1, 0, len(steps) - 1)]
    missing = span > max(NOTABLE_GAP, 3 * np.median(steps))
    if missing.all():
        nearest = log.depth[np.searchsorted(log.depth, depth[-1]).clip(max=len(steps))]
        raise InputError(
            f"The log has no sonic anywhere in the window; it resumes at {nearest:.1f} m. Set another model.top."
        )
    if missing.any():
        cautions.append(
            f"The log has no sonic over {missing.mean():.0%} of the window; the longest gap is {span.max():.0f} m. "
            "Slowness is interpolated across the gaps."
        )
    return missing


def _blocked_tops(model: Model, edges: np.ndarray, slowness: np.ndarray) -> np.ndarray:
    count, least = model.layers or LAYERS, max(1, math.ceil(model.min_thickness / edges[1] - 1e-9))
    if count * least > len(slowness):
        raise InputError(
            f"{count} layers of at least {model.min_thickness:g} m do not fit in {model.thickness:g} m. "
            "Lower model.layers or model.min_thickness."
        )
    return edges[best_splits(slowness, count, least)]


def _given_tops(model: Model, top: float) -> np.ndarray:
    """Tops are depths of the log or, in a list that starts at 0, depths below the window's top."""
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
