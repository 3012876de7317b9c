"""What a full-waveform run learns before it samples: its prior's scales, and its solver's modelling error.

The error is that of the inversion's grid against the finer one of ``data.spacing``. As in the approximation error
method, both grids solve some plausible models. The mean of their difference is taken from
the data, and its variance is added to the noise's. The models are draws of the Laplace approximation.
"""

import time
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from nnmcmc.approx.evidence import Scales, infer_scales
from nnmcmc.approx.gaussian import Gaussian
from nnmcmc.experiment.kinds.fwi.prior import inferred
from nnmcmc.experiment.kinds.fwi.resolve import Experiment
from nnmcmc.experiment.parts.data import Observed, rms
from nnmcmc.problem.likelihoods import GaussianLikelihood
from nnmcmc.problem.target import Target
from nnmcmc.seismic.helmholtz_grid import HelmholtzGrid
from nnmcmc.util.errors import InputError
from nnmcmc.util.serialisation import storable

DRAWS = 16  # That both grids solve. Empirical.


@storable("modelling error")
class ModellingError(NamedTuple):
    """The finer grid's data less the inversion's: their mean, and their variance about it at each frequency."""

    mean: Tensor
    variance: Tensor

    def likelihood(self, experiment: Experiment, data: Observed) -> GaussianLikelihood:
        """Return the likelihood of data that allows for this error."""
        return GaussianLikelihood(experiment.forward, data.values - self.mean, (data.sigma**2 + self.variance).sqrt())


@storable("fwi calibration")
class Calibration(NamedTuple):
    """The ``(dim,)`` velocities at the posterior's mode, and whichever of the other two the experiment has."""

    mode: Tensor
    scales: Scales | None
    error: ModellingError | None


def needs_calibration(experiment: Experiment) -> bool:
    return experiment.finer is not None or experiment.settings.prior.kind == "matern"


def with_start_error(experiment: Experiment, target: Target, data: Observed) -> Target:
    """Take the modelling error of the start from the data, so that the first searches do not try to fit it."""
    if experiment.finer is None:
        return target
    assert target.start is not None
    with target.context.phase("modelling error"):
        mean = _difference(experiment, target, target.start[:1])
    likelihood = ModellingError(mean, mean.new_zeros(())).likelihood(experiment, data)
    return replace(target, models=(target.fine.variant(likelihood),))


def calibrate(
    experiment: Experiment, target: Target, data: Observed, start: Tensor, generator: Generator
) -> Calibration:
    """Find the mode from ``(dim,)`` velocities, and what else is to be learnt there."""
    errors: list[ModellingError] = []

    def allow_for_error(target: Target, laplace: Gaussian) -> tuple[Target, float]:
        before = errors[-1].mean if errors else 0.0
        errors.append(_modelling_error(experiment, target, laplace, generator))
        likelihood = errors[-1].likelihood(experiment, data)
        change = rms((errors[-1].mean - before) * likelihood.scale)
        return replace(target, models=(target.fine.variant(likelihood),)), change

    free, revise = inferred(experiment.settings.prior), allow_for_error if experiment.finer else None
    scales, mode = infer_scales(target, target.prior.to_free(start[None])[0], generator, free, revise)
    velocities = target.prior.to_parameters(mode[None])[0]
    return Calibration(velocities, scales if any(free) else None, errors[-1] if errors else None)


def _modelling_error(experiment: Experiment, target: Target, laplace: Gaussian, generator: Generator) -> ModellingError:
    differences = []
    with target.context.phase("modelling error"):
        for model in target.prior.to_parameters(laplace.draw(DRAWS, generator)).split(1):
            difference = _difference(experiment, target, model)
            differences += [difference] * bool(difference.isfinite().all())
    if len(differences) < DRAWS / 2:
        raise InputError(
            "The modelling error cannot be measured, since most plausible models are too slow for the solver's grid. "
            "If the start is poor, the fit may have skipped cycles: add lower frequencies. Otherwise narrow the prior, "
            "or lower solver.spacing."
        )
    stacked = torch.stack(differences)
    variance = stacked.var(0) * (1 + 1 / len(stacked))  # The mean has an error too.
    pooled = variance.mean((0, 1, 3))[:, None] if isinstance(experiment.forward, HelmholtzGrid) else variance.mean()
    return ModellingError(stacked.mean(0), pooled)


def _difference(experiment: Experiment, target: Target, model: Tensor) -> Tensor:
    """Return the finer grid's data less the inversion's, for one ``(1, dim)`` model."""
    assert experiment.finer is not None
    began = time.perf_counter()
    difference = experiment.finer(model) - experiment.forward(model)
    target.context.count("fine", 2, time.perf_counter() - began)
    return difference[0]
