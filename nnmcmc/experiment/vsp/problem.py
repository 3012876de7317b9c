"""A VSP experiment's solvers, simulated data and posterior, and what its run records beside the draws."""

import time
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Uniform

from nnmcmc.experiment import base
from nnmcmc.experiment.vsp.resolve import Experiment
from nnmcmc.ledger import Ledger
from nnmcmc.likelihoods import GaussianLikelihood, RelativeResidual, ResidualLikelihood
from nnmcmc.posterior import Posterior
from nnmcmc.result import Result
from nnmcmc.seismic.solvers.choice import finite_differences, upscaling
from nnmcmc.seismic.vsp import VSP

if TYPE_CHECKING:
    import xarray


@dataclass(frozen=True)
class Problem(base.Problem):
    """``data`` is ``(sources, receivers, samples)``."""

    experiment: Experiment
    fine: VSP
    data: Tensor

    def predict(self, result: Result, ledger: Ledger) -> Tensor:
        median = [row["median"] for row in result.summary["parameters"]]
        return simulate(self.fine, torch.tensor(median, dtype=torch.float64, device=self.experiment.device), ledger)

    def record(self, result: Result, fitted: Tensor | None) -> dict[str, "xarray.Dataset"]:
        for row, truth in zip(result.summary["parameters"], self.experiment.earth.layers.velocities, strict=True):
            row["truth"] = float(truth)
        return result._groups() | {"constant_data": _constants(self.experiment, self.data, fitted)}


def forward_models(experiment: Experiment) -> tuple[VSP, VSP]:
    """The fine one, then the coarse one."""
    settings, device = experiment.settings, experiment.device
    upscaled = settings.coarse.kind == "upscaling"
    coarse = upscaling(settings.coarse.block, device) if upscaled else finite_differences("auto", device)
    vsp = partial(VSP, experiment.earth.layers, settings.model.width, experiment.survey, device=device)
    return vsp(experiment.fine, finite_differences(settings.solver.kind, device)), vsp(experiment.coarse, coarse)


def simulate(fine: VSP, velocities: Tensor, ledger: Ledger) -> Tensor:
    """The traces of one ``(layers,)`` model, counted as a fine solve."""
    began = time.perf_counter()
    with torch.no_grad():
        data = fine(velocities[None])[0]
    ledger.charge("fine", 1, time.perf_counter() - began)
    return data


def build_problem(experiment: Experiment, ledger: Ledger) -> Problem:
    """The truth is used here once, to make the data. The posterior holds no trace of it."""
    settings, on_device = experiment.settings, partial(torch.tensor, device=experiment.device)
    fine, coarse = forward_models(experiment)
    data = simulate(fine, on_device(experiment.earth.layers.velocities), ledger)
    rms, noise, sigma = _rms(data), settings.data.noise or 0.0, settings.likelihood.sigma
    if noise:  # From a seed of its own, so that every run of an experiment samples the same posterior.
        draws = torch.randn(data.shape, generator=torch.Generator().manual_seed(settings.data.seed))
        data = data + noise * rms * draws.to(data)
    explained = noise * rms / _rms(data)

    def likelihood(forward: VSP) -> ResidualLikelihood:
        if settings.likelihood.kind == "gaussian":
            return forward.fold(GaussianLikelihood(forward, data, sigma * rms), fine)
        return forward.fold(RelativeResidual(forward, data, sigma, noise=max(explained, 0.01)), fine)

    prior = Uniform(on_device(experiment.low), on_device(experiment.high), validate_args=False)
    posterior = Posterior(
        prior, likelihood(fine), likelihood(coarse), names=experiment.names, start=on_device(experiment.start)
    )
    return Problem(posterior, experiment, fine, data)


def _rms(data: Tensor) -> float:
    return float(data.double().square().mean().sqrt())


def _constants(experiment: Experiment, data: Tensor, fitted: Tensor | None) -> "xarray.Dataset":
    """What the report draws besides the chains, so that it needs neither the log nor a solver."""
    import xarray

    earth, survey, model = experiment.earth, experiment.survey, experiment.settings.model
    shown = len(survey.source_x) // 2
    variables: dict[str, Any] = {
        "layer_top": ("parameter", earth.top + earth.layers.tops),
        "truth": ("parameter", earth.layers.velocities),
        "start": ("parameter", experiment.start),
        "prior_low": ("parameter", experiment.low),
        "prior_high": ("parameter", experiment.high),
        "log_velocity": ("log_depth", earth.velocity),
        "source_x": ("source", np.array(survey.source_x)),
        "receiver_depth": ("receiver", earth.top + np.array(survey.receiver_depths)),
        "observed": (("receiver", "time"), data[shown].cpu().numpy()),
    }
    if fitted is not None:
        variables["fitted"] = (("receiver", "time"), fitted[shown].cpu().numpy())
    coordinates = {
        "parameter": experiment.names,
        "log_depth": earth.depth,
        "time": survey.sample_interval * np.arange(survey.samples),
    }
    attributes = {
        "log_name": Path(model.well).name if model.well else "model.profile",
        "likelihood": experiment.settings.likelihood.kind,
        "bottom": earth.top + model.thickness,
        "width": model.width,
        "border": experiment.fine.border,
        "free_surface": int(experiment.fine.free_surface),
        "solvers": experiment.solvers,
        "well_x": survey.well_x,
        "source_depth": earth.top + survey.source_depth,
        "shown_source_x": survey.source_x[shown],
    }
    return xarray.Dataset(variables, coordinates, attributes)
