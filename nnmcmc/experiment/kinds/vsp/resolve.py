"""Checking a VSP experiment as a whole and filling in what it leaves out. Nothing here solves a wave equation."""

from dataclasses import dataclass

import numpy as np

from nnmcmc.experiment import base
from nnmcmc.experiment.kinds.vsp.acquisition import build_grids, build_survey
from nnmcmc.experiment.kinds.vsp.earth import Earth, build_earth
from nnmcmc.experiment.kinds.vsp.settings import Settings
from nnmcmc.experiment.parts import layers
from nnmcmc.run.driver import Request
from nnmcmc.samplers import by_name
from nnmcmc.seismic.grid import Discretisation
from nnmcmc.seismic.solvers.choice import Factory, finite_differences, kind_on, upscaling
from nnmcmc.seismic.survey import Survey
from nnmcmc.util.errors import InputError


@dataclass(frozen=True)
class Waves(layers.Experiment):
    """What simulated and recorded waveforms share."""

    settings: Settings
    fine: Discretisation
    coarse: Discretisation

    @property
    def baseline(self) -> Request | None:
        if (table := self.settings.compare) is None:
            return None
        return Request(by_name(table.method)(), self.request.chains, self.request.seed, table.draws)

    @property
    def levels(self) -> tuple[tuple[Discretisation, Factory], tuple[Discretisation, Factory]]:
        """The fine grid and its solver, then the coarse ones."""
        table = self.settings.coarse
        device = self.device
        coarse = upscaling(table.block, device) if table.kind == "upscaling" else finite_differences("auto", device)
        return (self.fine, finite_differences(self.settings.solver.kind, device)), (self.coarse, coarse)

    @property
    def solvers(self) -> str:
        solver = self.settings.solver
        coarse = self.settings.coarse
        return (
            f"The fine solver was {kind_on(solver.kind, self.device)}, of order {solver.order} at {solver.spacing:g} m"
            f"{', under a free surface' * solver.free_surface}. The coarse level was {coarse.kind}, at "
            f"{self.coarse.spacing:g} m."
        )


@dataclass(frozen=True)
class Experiment(Waves):
    earth: Earth
    survey: Survey


def checked_settings(common: base.Experiment) -> Settings:
    settings = common.settings
    assert isinstance(settings, Settings)
    kind_on(settings.solver.kind, common.device)
    if settings.prior.interfaces and settings.data.file:
        raise InputError(
            "prior.interfaces is for simulated data so far. With data.file the tops are fixed: leave it out."
        )
    if settings.compare:
        by_name(settings.compare.method)
    return settings


def complete(common: base.Experiment) -> Experiment:
    settings = checked_settings(common)
    warnings = common.warnings
    if unused := settings.recorded_keys():
        warnings.append(f"Without data.file, the data are simulated and {', '.join(unused)} has no use; ignored.")
    earth = build_earth(settings.model, warnings)
    truth = earth.layers.velocities
    # The default bounds give away only the model's range.
    prior = layers.complete_prior(settings.prior, len(truth), 0.8 * truth.min(), 1.15 * truth.max())
    if excluded := np.flatnonzero((truth < prior["low"]) | (truth > prior["high"])).tolist():
        warnings.append(
            f"The prior excludes the true velocity of {', '.join(map(layers.layer_name, excluded))}, so no model can "
            f"fit the data. The layers run from {truth.min():.0f} to {truth.max():.0f} m/s; widen prior.low and "
            "prior.high."
        )
    survey = build_survey(settings, earth.layers, warnings)
    fine, coarse = build_grids(settings, earth.layers, survey, float(max(prior["high"].max(), truth.max())), warnings)

    if settings.prior.interfaces:
        prior = _with_interfaces(prior, earth, settings.prior.interfaces)
    model = settings.model
    edges = earth.top + earth.layers.edges
    model.top = float(earth.top)
    model.layers = len(truth)
    model.tops = edges[:-1].tolist()
    settings.survey.well_x = survey.well_x
    settings.survey.sample_interval = survey.sample_interval
    settings.survey.duration = round(survey.duration, 12)
    if settings.data.noise is None:
        settings.data.noise = settings.likelihood.sigma if settings.likelihood.kind == "gaussian" else 0.0
    return Experiment(
        **vars(common), **prior, edges=edges, log=earth.log, fine=fine, coarse=coarse, earth=earth, survey=survey
    )


def _with_interfaces(prior: dict[str, np.ndarray], earth: Earth, reach: float) -> dict[str, np.ndarray]:
    """Add the interfaces to the prior. Their bounds stop at the model's top and bottom."""
    blocked = earth.top + earth.layers.tops[1:]
    if not len(blocked):
        raise InputError("prior.interfaces needs two layers or more. Raise model.layers, or leave it out.")
    low, high = (blocked - reach).clip(min=earth.top), (blocked + reach).clip(max=earth.top + earth.layers.thickness)
    return {key: np.r_[prior[key], depths] for key, depths in {"low": low, "high": high, "start": blocked}.items()}
