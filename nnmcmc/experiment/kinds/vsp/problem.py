"""A VSP experiment's solvers, simulated data and posterior, and what its run records beside the draws."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from nnmcmc.experiment import base
from nnmcmc.experiment.base import medians
from nnmcmc.experiment.kinds.vsp.resolve import Experiment
from nnmcmc.experiment.parts.data import rms, simulate, white_noise
from nnmcmc.problem.likelihoods import GaussianLikelihood, RelativeResidual, ResidualLikelihood
from nnmcmc.run.context import RunContext
from nnmcmc.run.result import Result
from nnmcmc.seismic.vsp import VSP

if TYPE_CHECKING:
    import xarray


@dataclass(frozen=True)
class Problem(base.Problem):
    """``data`` is ``(sources, receivers, samples)``."""

    experiment: Experiment
    fine: VSP
    data: Tensor

    def predict(self, result: Result, context: RunContext) -> Tensor:
        return simulate(self.fine, medians(result, self.experiment.device), context)

    def groups(self, result: Result, fitted: Tensor | None) -> dict[str, "xarray.Dataset"]:
        experiment = self.experiment
        earth, survey, shown = experiment.earth, experiment.survey, len(self.data) // 2
        for row, truth in zip(result.summary["parameters"], truth_of(experiment), strict=True):
            row["truth"] = float(truth)
        variables: dict[str, Any] = {
            "truth": ("parameter", truth_of(experiment)),
            "source_x": ("source", np.array(survey.source_x)),
            "receiver_depth": ("receiver", earth.top + np.array(survey.receiver_depths)),
            "observed": (("receiver", "time"), self.data[shown].cpu().numpy()),
        }
        if fitted is not None:
            variables["fitted"] = (("receiver", "time"), fitted[shown].cpu().numpy())
        attributes = {
            "likelihood": experiment.settings.likelihood.kind,
            "width": experiment.settings.model.width,
            "border": experiment.fine.border,
            "free_surface": int(experiment.fine.free_surface),
            "solvers": experiment.solvers,
            "well_x": survey.well_x,
            "source_depth": earth.top + survey.source_depth,
            "shown_source_x": survey.source_x[shown],
        }
        return experiment.constant_data(
            result, variables, {"time": survey.sample_interval * np.arange(survey.samples)}, attributes
        )


def forward_models(experiment: Experiment) -> list[VSP]:
    """The fine one, then the coarse one."""
    layers, width = experiment.earth.layers, experiment.settings.model.width
    top = experiment.earth.top if experiment.settings.prior.interfaces else None
    return [VSP(layers, width, experiment.survey, *level, experiment.device, top=top) for level in experiment.levels]


def truth_of(experiment: Experiment) -> np.ndarray:
    return np.r_[experiment.earth.layers.velocities, experiment.edges[1:-1]][: len(experiment.start)]


def build_problem(experiment: Experiment, context: RunContext) -> Problem:
    """The truth is used here once, to make the data. The posterior holds no trace of it."""
    settings, (fine, coarse) = experiment.settings, forward_models(experiment)
    data = simulate(fine, torch.tensor(truth_of(experiment), device=experiment.device), context)
    clean, noise, sigma = rms(data), settings.data.noise or 0.0, settings.likelihood.sigma
    if noise:
        data = data + noise * clean * white_noise(data.shape, settings.data.seed).to(data)
    explained = noise * clean / rms(data)

    def likelihood(forward: VSP) -> ResidualLikelihood:
        if settings.likelihood.kind == "gaussian":
            return forward.fold(GaussianLikelihood(forward, data, sigma * clean), fine)
        return forward.fold(RelativeResidual(forward, data, sigma, noise=max(explained, 0.01)), fine)

    return Problem(experiment.posterior(likelihood(fine), likelihood(coarse)), experiment, fine, data)
