"""The posterior of check shots when the unknowns are the velocities of uniform layers."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from nnmcmc.experiment import base
from nnmcmc.experiment.base import medians
from nnmcmc.experiment.kinds.checkshot.resolve import UniformExperiment
from nnmcmc.experiment.parts.tables import some_draws
from nnmcmc.experiment.parts.wells import tables
from nnmcmc.plotting.contents import Groups
from nnmcmc.problem.likelihoods import GaussianLikelihood, UnknownNoise
from nnmcmc.run.context import RunContext
from nnmcmc.run.result import Result
from nnmcmc.seismic.layered_rays import LayeredRays
from nnmcmc.seismic.pick_errors import PickErrors, independent, with_roughness
from nnmcmc.seismic.wells.checks import check_fit
from nnmcmc.seismic.wells.profile import FINEST, Profile
from nnmcmc.seismic.wells.terms import Term, Terms

OUTLIER = 5


@dataclass(frozen=True)
class Problem(base.Problem):
    experiment: UniformExperiment
    rays: LayeredRays
    errors: PickErrors

    def predict(self, result: Result, context: RunContext) -> Tensor:
        context.count("fine", 1, 0.0)
        return self.rays(medians(result, self.experiment.device)[None])[0]

    def groups(self, result: Result, fitted: Tensor | None) -> Groups:
        experiment = self.experiment
        picks = experiment.picks
        summary = result.summary
        velocities = some_draws(result.draws.double().cpu().numpy())
        profile = self._linearised(np.median(velocities, axis=0))
        count = len(picks.shots.times)
        times = (np.exp(-profile.reference) / velocities) @ profile.sensitivity.T
        residual = picks.shots.times - profile.sensitivity.sum(1)[:count]
        rough = self.errors.smooth_part(residual)
        spread = np.sqrt(np.square(profile.terms.each[-1].factor[:count]).sum(1).mean())
        noise = np.broadcast_to(np.hypot(profile.scales, spread), times.shape)
        fit = check_fit(profile, 1 / velocities)
        constants, groups = picks.record(summary, times, noise, profile.outliers, fit)
        each = profile.scales[:count]
        summary["picks"] |= {"error": float(np.median(each)), "roughness": float(np.sqrt(np.mean(rough**2)))}
        if picks.errors is None and summary["picks"]["roughness"] > summary["picks"]["error"]:
            summary["warnings"].append(
                "Most of the picks' scatter is put down to roughness within the layers, and little to their error. "
                "The picks can hardly tell the two apart, so the intervals may be far too narrow. Set data.error, or "
                "leave the layering to be inferred."
            )
        constants["variables"] |= {"error": ("pick", each), "roughness": ("pick", rough)}
        if (missed := np.abs(residual - rough) > OUTLIER * each).any():
            lines = picks.worst_lines(missed, (residual - rough) / each)
            summary["warnings"].append(
                f"{missed.sum()} picks are missed by over {OUTLIER} errors; the worst first: line {lines}."
            )
        cells = tables.layers_in_cells(experiment.edges, velocities, picks.arrivals.depth.max())
        table = tables.time_depth_group(*cells, experiment.edges, picks.geometry.frame, experiment.log, summary)
        return groups | {"time_depth": table} | experiment.constant_data(result, **constants)

    def _linearised(self, velocities: np.ndarray) -> Profile:
        """Return this model about some velocities, with the errors that their residual implies."""
        experiment = self.experiment
        picks = experiment.picks
        arrivals = picks.arrivals
        errors = self.errors
        reference = -np.log(velocities)
        layers = Terms((Term("layers", np.eye(len(velocities)), "rock"),))
        no_outliers = np.zeros_like(arrivals.used)
        profile = Profile(
            arrivals, experiment.edges, layers, reference.mean(), reference, np.empty(0), arrivals.scales, no_outliers
        )
        level = 1.0
        if picks.errors is None:
            residual = (arrivals.time - profile.sensitivity.sum(1))[arrivals.used]
            level = np.sqrt(np.square(errors.whiten(residual)).sum() / max(len(residual) - len(velocities), 1))
            level = max(level, FINEST * picks.shots.times.max())
        bridges = level * errors.scales[:, None] * errors.directions * np.sqrt(errors.excess)
        rough = Term("roughness", np.pad(bridges, ((0, (~arrivals.used).sum()), (0, 0))), "times")
        return replace(profile, terms=layers + Terms((rough,)), scales=level * arrivals.scales)


def build_problem(experiment: UniformExperiment, context: RunContext) -> Problem:
    picks = experiment.picks
    times = picks.shots.times
    rays = experiment.rays()
    known = picks.errors is not None
    errors = independent(np.ones(len(times)) if picks.errors is None else picks.errors)
    if experiment.settings.model.roughness:
        lengths = rays.lengths(1 / torch.tensor(experiment.start, device=experiment.device)[None])[0].cpu().numpy()
        errors = with_roughness(errors.scales, known, picks.depths, experiment.edges, lengths, times)
    scales, directions, shrink, data = (
        torch.tensor(values, device=experiment.device)
        for values in (errors.scales, errors.directions, errors.shrink, errors.whiten(times))
    )

    def forward(velocities: Tensor) -> Tensor:
        scaled = rays(velocities) / scales
        return scaled + (scaled @ directions * shrink) @ directions.T

    floor = len(data) * (FINEST * times.max()) ** 2
    likelihood = GaussianLikelihood(forward, data, 1.0) if known else UnknownNoise(forward, data, len(data), floor)
    return Problem(experiment.posterior(likelihood), experiment, rays, errors)
