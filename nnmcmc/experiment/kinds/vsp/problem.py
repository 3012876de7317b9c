"""A VSP experiment's solvers, simulated data and posterior, and what its run records beside the draws."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from nnmcmc.experiment import base
from nnmcmc.experiment.base import medians
from nnmcmc.experiment.kinds.vsp.resolve import Experiment
from nnmcmc.experiment.parts.data import rms, simulate, white_noise
from nnmcmc.plotting.contents import Groups
from nnmcmc.problem.likelihoods import GaussianLikelihood, RelativeResidual, ResidualLikelihood
from nnmcmc.run.context import RunContext
from nnmcmc.run.result import Result
from nnmcmc.seismic.vsp import VSP


@dataclass(frozen=True)
class Problem(base.Problem):
    """A VSP with simulated data, which are ``(sources, receivers, samples)``."""

    experiment: Experiment
    fine: VSP
    data: Tensor

    def predict(self, result: Result, context: RunContext) -> Tensor:
        return simulate(self.fine, medians(result, self.experiment.device), context)

    def groups(self, result: Result, fitted: Tensor | None) -> Groups:
        experiment = self.experiment
        earth = experiment.earth
        survey = experiment.survey
        shown = len(self.data) // 2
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
    """Make the fine forward model and the coarse one."""
    layers = experiment.earth.layers
    width = experiment.settings.model.width
    top = experiment.earth.top if experiment.settings.prior.interfaces else None
    return [VSP(layers, width, experiment.survey, *level, experiment.device, top=top) for level in experiment.levels]


def truth_of(experiment: Experiment) -> np.ndarray:
    return np.r_[experiment.earth.layers.velocities, experiment.edges[1:-1]][: len(experiment.start)]


def build_problem(experiment: Experiment, context: RunContext) -> Problem:
    """Simulate the data, and make the posterior, which holds no trace of the truth."""
    settings = experiment.settings
    fine, coarse = forward_models(experiment)
    data = simulate(fine, torch.tensor(truth_of(experiment), device=experiment.device), context)
    clean = rms(data)
    noise = settings.data.noise or 0.0
    sigma = settings.likelihood.sigma
    if noise:
        data = data + noise * clean * white_noise(data.shape, settings.data.seed).to(data)
    explained = noise * clean / rms(data)

    def likelihood(forward: VSP) -> ResidualLikelihood:
        if settings.likelihood.kind == "gaussian":
            return forward.fold(GaussianLikelihood(forward, data, sigma * clean), fine)
        return forward.fold(RelativeResidual(forward, data, sigma, noise=max(explained, 0.01)), fine)

    return Problem(experiment.posterior(likelihood(fine), likelihood(coarse)), experiment, fine, data)
