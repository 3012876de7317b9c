"""What a run on recorded shots learns before it samples: the mode, the physics, the errors and the prior's scales.

Frequencies are added one at a time, from the lowest, so that each is within half a cycle of the model that meets it.
The errors are fitted anew at each stage. They are largest where the model is worst, so the search leans on the rest.
"""

import time
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from nnmcmc.approx.evidence import SETTLED, Scales, infer_scales
from nnmcmc.approx.gaussian import Gaussian
from nnmcmc.approx.optimisers.lbfgs import maximise
from nnmcmc.experiment.kinds.fwi.recorded.physics import (
    Physics,
    Runaway,
    best_physics,
    errors_of,
    finite,
    solved,
    with_joint_loss,
)
from nnmcmc.experiment.kinds.fwi.recorded.resolve import Experiment
from nnmcmc.io.units import hertz
from nnmcmc.problem.target import Target
from nnmcmc.seismic.shots.errors import ErrorModel
from nnmcmc.seismic.shots.wavelets import FittedShots, ShotLikelihood
from nnmcmc.util.serialisation import storable

# All are empirical.
SEARCHES = 2  # Of a stage, each with errors of its own.
DRAWS = 16  # Of the linearised posterior, for the errors' correlation,
STEP = 0.05  # whose data are differenced over this fraction of their distance from the mode.


@storable("shot fit")
class ShotFit(NamedTuple):
    """All that the likelihood is made from, with the ``(dim,)`` velocities of the ``mode``.

    Attributes:
        weights: ``(shots, channels, frequencies)``, as for ``FittedShots``.
        inflation: each frequency's factor on the variance, which is in the weights already.
        ran_away: whether the prior's scales grew without end, and were left at their first guess.
    """

    mode: Tensor
    physics: Physics
    weights: Tensor
    inflation: Tensor
    scales: Scales | None = None
    ran_away: bool = False

    def likelihood(self, experiment: Experiment) -> ShotLikelihood:
        return ShotLikelihood(self.physics.fitted(experiment, self.physics.green(experiment, self.mode), self.weights))


def fit_shots(experiment: Experiment, target: Target, free: tuple[bool, ...], generator: Generator) -> ShotFit:
    """Fit the shots from the target's start. Those scales of its Matern prior that are ``free`` are inferred."""
    assert target.start is not None
    form = experiment.error_model(experiment.fitted.spread)
    with target.context.phase("frequency stages"):
        fit = _through_stages(experiment, form, target, target.start[0], generator)

    def revise(target: Target, laplace: Gaussian) -> tuple[Target, float]:
        nonlocal fit
        before = fit
        with target.context.phase("errors"):
            fit, moved = _revised(experiment, form, target, laplace, before, generator)
        ratios = _ratios(fit.weights, before.weights)
        change = max(float(ratios.log().square().mean().sqrt()) / 2, SETTLED * moved)
        return _with(target, fit.likelihood(experiment)), change

    start = target.prior.to_free(fit.mode[None])[0]
    staged = fit
    try:
        scales, _ = infer_scales(_with(target, fit.likelihood(experiment)), start, generator, free, revise)
    except Runaway:  # Each wider prior let the model fit more of what no velocity explains.
        if not any(free):
            raise
        fit = staged
        infer_scales(_with(target, fit.likelihood(experiment)), start, generator, (False,) * len(free), revise)
        return fit._replace(ran_away=True)
    return fit._replace(scales=scales if any(free) else None)


def _with(target: Target, likelihood: ShotLikelihood) -> Target:
    return replace(target, models=(target.fine.variant(likelihood),))


def _ratios(weights: Tensor, others: Tensor) -> Tensor:
    """Return the typical ratio of two sets of weights' squares, at each frequency."""
    live = weights[..., 0] > 0
    return (weights[live] / others[live]).square().median(0).values


def _through_stages(
    experiment: Experiment, form: ErrorModel, target: Target, model: Tensor, generator: Generator
) -> ShotFit:
    frequencies = experiment.frequencies
    context = target.context
    base = target.prior.gaussian(generator)[1]
    for count, frequency in enumerate(frequencies, 1):
        context.progress((count - 1) / len(frequencies), note=f"to {hertz(frequency)}")
        if count % 2:
            physics = best_physics(experiment, form, model, False, context)
        green = physics.green(experiment, model).band(0, frequency)[0]
        for _ in range(SEARCHES):
            weights = errors_of(experiment, form, solved(green, model, context), physics.correction).weights
            stage = _with(target, ShotLikelihood(physics.fitted(experiment, green, weights)))
            position = maximise(stage, target.prior.to_free(model[None])[0], base)[0]
            model = target.prior.to_parameters(position[None])[0]
    weights = errors_of(experiment, form, solved(green, model, context), physics.correction).weights
    return ShotFit(model, physics, weights, weights.new_ones(len(frequencies)))


def _revised(
    experiment: Experiment, form: ErrorModel, target: Target, laplace: Gaussian, before: ShotFit, generator: Generator
) -> tuple[ShotFit, float]:
    """Choose the physics and fit the errors at the mode of the posterior that ``before`` gave.

    Returns:
        The new fit, and how far that has moved the attenuation, in its own standard deviations.
    """
    context = target.context
    prior = target.prior
    position = laplace.centre
    mode = prior.to_parameters(position[None])[0]
    physics = best_physics(experiment, form, mode, True, context)
    moved = float(2 * (physics._replace(loss=0) != before.physics._replace(loss=0)))
    if not moved and experiment.settings.model.q is None:
        physics, position, moved = with_joint_loss(
            experiment, target, laplace, before.physics, before.weights, before.mode
        )
        mode = prior.to_parameters(position[None])[0]
    green = physics.green(experiment, mode)
    weights = errors_of(experiment, form, solved(green, mode, context), physics.correction).weights
    # What the new weights would let the model fit must not pass for a correlated error.
    reweighted = ShotLikelihood(physics.fitted(experiment, green, weights / before.inflation.sqrt()))
    position = maximise(_with(target, reweighted), position, laplace.factor)[0]
    mode = prior.to_parameters(position[None])[0]
    weights = errors_of(experiment, form, solved(green, mode, context), physics.correction).weights
    inflation = _inflation(
        form,
        physics.fitted(experiment, green, weights),
        target,
        replace(laplace, centre=position),
        _ratios(weights, before.weights),
        generator,
    )
    return ShotFit(mode, physics, weights / inflation.sqrt(), inflation), moved


def _inflation(
    form: ErrorModel, model: FittedShots, target: Target, laplace: Gaussian, inflated: Tensor, generator: Generator
) -> Tensor:
    """Find ``ErrorModel.inflation`` from the data of the mode, and of draws of the linearised posterior."""
    began = time.perf_counter()
    near = laplace.centre + STEP * (laplace.draw(DRAWS, generator) - laplace.centre)
    models = target.prior.to_parameters(torch.cat([laplace.centre[None], near]))
    predicted = torch.view_as_complex(finite(torch.cat([model(one[None]) for one in models])))
    target.context.count("fine", len(models), time.perf_counter() - began)
    return form.inflation(model.data - predicted[0], (predicted[1:] - predicted[0]) / STEP, inflated)
