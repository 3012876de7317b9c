"""A check-shot experiment's posterior, and what its run records beside the draws."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from nnmcmc.experiment import base
from nnmcmc.experiment.base import medians
from nnmcmc.experiment.kinds.checkshot.resolve import Experiment
from nnmcmc.plotting.contents import Groups
from nnmcmc.problem.likelihoods import GaussianLikelihood, UnknownNoise
from nnmcmc.run.context import RunContext
from nnmcmc.run.result import Result
from nnmcmc.seismic.layered_rays import LayeredRays
from nnmcmc.seismic.pick_errors import PickErrors, independent, with_roughness

FINEST = 1e-5  # An inferred error is at least this fraction of the last time.
OUTLIER = 5


@dataclass(frozen=True)
class Problem(base.Problem):
    experiment: Experiment
    rays: LayeredRays
    errors: PickErrors

    def predict(self, result: Result, context: RunContext) -> Tensor:
        context.count("fine", 1, 0.0)
        return self.rays(medians(result, self.experiment.device)[None])[0]

    def groups(self, result: Result, fitted: Tensor | None) -> Groups:
        experiment = self.experiment
        shots = self.experiment.shots
        columns = {"depth": shots.depths, "offset": experiment.offsets, "observed": shots.times}
        if fitted is not None:
            columns["fitted"] = fitted.cpu().numpy()
            columns["error"], columns["roughness"] = self._score(shots.times - columns["fitted"], result.summary)
        attributes = {
            "likelihood": "gaussian",
            "data_name": Path(str(experiment.settings.data.file)).name,
            "depth_name": shots.columns[0],
        }
        return experiment.constant_data(
            result, {name: ("pick", values) for name, values in columns.items()}, {}, attributes
        )

    def _score(self, residual: np.ndarray, summary: dict[str, Any]) -> tuple[np.ndarray, np.ndarray]:
        """Score the picks. Return each one's error, and the part of its residual that is put down to roughness."""
        experiment = self.experiment
        errors = self.errors
        spare = max(len(residual) - len(experiment.start), 1)
        level = float(np.sqrt(np.square(errors.whiten(residual)).sum() / spare))
        inferred = experiment.errors is None
        rough = errors.smooth_part(residual)
        each = errors.scales * (max(level, FINEST * experiment.shots.times.max()) if inferred else 1)
        summary["picks"] = {
            "count": len(residual),
            "error": float(np.median(each)),
            "error_inferred": inferred,
            "rms_residual": float(np.sqrt(np.mean(residual**2))),
            "roughness": float(np.sqrt(np.mean(rough**2))),
        }
        ratios = np.abs(residual - rough) / each
        if count := int((ratios > OUTLIER).sum()):
            lines = ", ".join(map(str, experiment.shots.lines[np.argsort(-ratios)[: min(count, 5)]]))
            summary["warnings"].append(
                f"{count} picks are missed by over {OUTLIER} errors; the worst first: line {lines}."
            )
        return each, rough


def build_problem(experiment: Experiment, context: RunContext) -> Problem:
    shots = experiment.shots
    rays = experiment.rays()
    known = experiment.errors is not None
    errors = independent(np.ones(len(shots.times)) if experiment.errors is None else experiment.errors)
    if experiment.settings.model.roughness:
        lengths = rays.lengths(1 / torch.tensor(experiment.start, device=experiment.device)[None])[0].cpu().numpy()
        errors = with_roughness(errors.scales, known, shots.depths, experiment.edges, lengths, shots.times)
    scales, directions, shrink, data = (
        torch.tensor(values, device=experiment.device)
        for values in (errors.scales, errors.directions, errors.shrink, errors.whiten(shots.times))
    )

    def forward(velocities: Tensor) -> Tensor:
        times = rays(velocities) / scales
        return times + (times @ directions * shrink) @ directions.T

    floor = len(data) * (FINEST * shots.times.max()) ** 2
    likelihood = GaussianLikelihood(forward, data, 1.0) if known else UnknownNoise(forward, data, len(data), floor)
    return Problem(experiment.posterior(likelihood), experiment, rays, errors)
