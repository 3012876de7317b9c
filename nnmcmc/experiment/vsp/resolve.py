"""Checking a VSP experiment as a whole and filling in what it leaves out. Nothing here solves a wave equation."""

import math
from dataclasses import dataclass

import numpy as np

from nnmcmc.errors import InputError
from nnmcmc.experiment import base
from nnmcmc.experiment.vsp.acquisition import build_grids, build_survey
from nnmcmc.experiment.vsp.earth import Earth, build_earth
from nnmcmc.experiment.vsp.settings import Prior, Settings
from nnmcmc.samplers import by_name
from nnmcmc.seismic.grid import Discretisation
from nnmcmc.seismic.solvers.choice import kind_on
from nnmcmc.seismic.survey import Survey

ROUND = 250.0  # m/s. Default bounds are rounded outward to this.


@dataclass(frozen=True)
class Experiment(base.Experiment):
    """``low``, ``high`` and ``start`` have one for each layer."""

    settings: Settings
    earth: Earth
    survey: Survey
    fine: Discretisation
    coarse: Discretisation
    low: np.ndarray
    high: np.ndarray
    start: np.ndarray

    @property
    def names(self) -> list[str]:
        return [_name(layer) for layer in range(len(self.start))]

    @property
    def solvers(self) -> str:
        solver, coarse = self.settings.solver, self.settings.coarse
        return (
            f"The fine solver was {kind_on(solver.kind, self.device)}, of order {solver.order} at {solver.spacing:g} m"
            f"{', under a free surface' * solver.free_surface}. The coarse level was {coarse.kind}, at "
            f"{self.coarse.spacing:g} m."
        )


def complete(common: base.Experiment) -> Experiment:
    settings, cautions = common.settings, common.cautions
    assert isinstance(settings, Settings)
    kind_on(settings.solver.kind, common.device)
    if settings.compare:
        by_name(settings.compare.method)
    earth = build_earth(settings.model, cautions)
    truth = earth.layers.velocities
    low, high, start = _prior(settings.prior, truth)
    if excluded := [_name(layer) for layer in np.flatnonzero((truth < low) | (truth > high)).tolist()]:
        cautions.append(
            f"The prior excludes the true velocity of {', '.join(excluded)}, so no model can fit the data. "
            f"The layers run from {truth.min():.0f} to {truth.max():.0f} m/s; widen prior.low and prior.high."
        )
    survey = build_survey(settings, earth.layers, cautions)
    fine, coarse = build_grids(settings, earth.layers, survey, float(max(high.max(), truth.max())), cautions)

    model = settings.model
    model.top, model.layers = float(earth.top), len(truth)
    model.tops = (earth.top + earth.layers.tops).tolist()
    model.profile = None if model.well else model.profile
    settings.survey.well_x, settings.survey.sample_interval = survey.well_x, survey.sample_interval
    settings.survey.duration = round(survey.duration, 12)
    settings.solver.time_step = survey.sample_interval / fine.substeps
    settings.coarse.spacing = coarse.spacing
    if settings.data.noise is None:
        settings.data.noise = settings.likelihood.sigma if settings.likelihood.kind == "gaussian" else 0.0
    settings.prior = Prior(low=_brief(low), high=_brief(high), start=_brief(start))
    return Experiment(
        **vars(common), earth=earth, survey=survey, fine=fine, coarse=coarse, low=low, high=high, start=start
    )


def _prior(prior: Prior, truth: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The default bounds are the same for all layers, so they give away only the model's range."""

    def by_layer(key: str, default: float | np.ndarray) -> np.ndarray:
        value = getattr(prior, key)
        if isinstance(value, list) and len(value) != len(truth):
            raise InputError(
                f"prior.{key} has {len(value)} values for {len(truth)} layers. Give one number, or one for each."
            )
        return np.full(len(truth), default if value is None else value, dtype=float)

    slowest = 0.8 * truth.min()
    low = by_layer("low", ROUND * math.floor(slowest / ROUND) or slowest)
    high = by_layer("high", ROUND * math.ceil(1.15 * truth.max() / ROUND))
    for layer in np.flatnonzero(low >= high).tolist():
        raise InputError(
            f"The prior's bounds are in the wrong order: prior.low ({low[layer]:g}) must be below prior.high "
            f"({high[layer]:g}){_which(layer, prior.low, prior.high)}. Swap them, or set both."
        )
    if high.max() < 100:
        raise InputError(f"prior.high is {high.max():g} m/s. Velocities are in m/s, not km/s: multiply by 1000.")
    start = by_layer("start", (low + high) / 2)
    for layer in np.flatnonzero((start <= low) | (start >= high)).tolist():
        raise InputError(
            f"prior.start ({start[layer]:g}) is outside the prior{_which(layer, prior.low, prior.high, prior.start)}"
            f". Set it strictly between {low[layer]:g} and {high[layer]:g} m/s, or widen prior.low and prior.high."
        )
    return low, high, start


def _name(layer: int) -> str:
    return f"v{layer + 1}"


def _which(layer: int, *values: object) -> str:
    return f" in layer {layer + 1}" if any(isinstance(value, list) for value in values) else ""


def _brief(values: np.ndarray) -> float | list[float]:
    return float(values[0]) if (values == values[0]).all() else values.tolist()
