"""Choosing the physics that the keys leave open: the surface, the attenuation, and the correction from 3-D to 2-D."""

import time
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import minimize_scalar
from torch import Tensor

from nnmcmc.approx.gaussian import Gaussian
from nnmcmc.experiment.kinds.fwi.recorded.resolve import Experiment
from nnmcmc.problem.likelihoods import GaussianLikelihood
from nnmcmc.problem.target import Target
from nnmcmc.seismic.shots.errors import ErrorModel, Errors
from nnmcmc.seismic.shots.green import GreensFunctions, Medium
from nnmcmc.seismic.shots.neighbours import Balance
from nnmcmc.seismic.shots.transform import CORRECTIONS
from nnmcmc.seismic.shots.wavelets import FittedShots
from nnmcmc.util.context import Context
from nnmcmc.util.errors import InputError
from nnmcmc.util.serialisation import storable

# All are empirical.
LOSSES = (0.0, 0.01, 0.03, 0.08, 0.2, 0.5, 1.0)  # The values of 1 / Q that are tried first,
REFINEMENTS = 6  # and how many more are tried near the best.
LOSS_STEP = 1e-3  # For its derivative.
SIGNIFICANT = 2.0  # Standard deviations.


class Runaway(InputError):
    """The fit has reached velocities that the grid cannot carry."""


@storable("shot physics")
class Physics(NamedTuple):
    """``loss`` is 1 / Q, and ``correction`` one of ``CORRECTIONS``."""

    free_surface: bool
    loss: float
    correction: str

    def green(self, experiment: Experiment, reference: Tensor, held_out: bool = False) -> GreensFunctions:
        """Make the model of the fitted shots, or of the others, about ``(dim,)`` velocities."""
        shots = (held_out and experiment.held_out) or experiment.fitted
        return experiment.green(shots.spread, self.medium(experiment), reference)

    def medium(self, experiment: Experiment) -> Medium:
        return Medium(self.free_surface, self.loss, experiment.settings.data.damping or 0.0, experiment.is_radar)

    def fitted(self, experiment: Experiment, green: GreensFunctions, weights: Tensor) -> FittedShots:
        """Make the model of the fitted shots' weighted data, at as many of the lower frequencies as ``green`` has."""
        lower = slice(len(green.frequencies))
        data = experiment.fitted.corrected(self.correction)[0][..., lower]
        balance = experiment.balance(experiment.fitted, self.correction)
        return FittedShots(green, data, weights, balance and balance.part(frequencies=lower))


def solved(green: GreensFunctions, model: Tensor, context: Context) -> Tensor:
    """Solve for the Green's functions of ``(dim,)`` velocities, and count that."""
    began = time.perf_counter()
    spectra = green.spectra(model[None])[0]
    context.count("fine", 1, time.perf_counter() - began)
    return finite(spectra)


def finite(spectra: Tensor) -> Tensor:
    if not spectra.isfinite().all():
        raise Runaway(
            "The fit has reached velocities too slow for the grid, so it has skipped cycles, or is fitting what no "
            "velocity explains. Give a better start, lower survey.frequencies, narrow prior.log_sd, or set "
            "data.amplitudes = false."
        )
    return spectra


def errors_of(experiment: Experiment, form: ErrorModel, green: Tensor, correction: str, phases: bool = True) -> Errors:
    """Fit the errors of the fitted shots, at as many of the lower frequencies as ``green`` has."""
    data, gain = experiment.fitted.corrected(correction)
    if not experiment.settings.data.amplitudes:
        green, phases = Balance.to(form.neighbours, data)(green), True
    return form.fit(green, data[..., : green.shape[2]], gain, phases)


def best_physics(experiment: Experiment, form: ErrorModel, model: Tensor, phases: bool, context: Context) -> Physics:
    """Return the physics under which ``(dim,)`` velocities make the data most likely.

    Without ``phases`` only amplitudes count. A wave that is out of phase would otherwise be fitted by attenuating it.
    """
    settings = experiment.settings
    surfaces = [settings.solver.free_surface]
    if surfaces == [None]:
        surfaces = [False] if experiment.grid.origin[0] else [False, True]
    open_corrections = CORRECTIONS if settings.data.amplitudes else ("none",)  # Balancing would undo any other.
    corrections = (settings.data.correction,) if settings.data.correction else open_corrections
    losses = [1 / settings.model.q] if settings.model.q else LOSSES

    @cache
    def green(surface: bool, loss: float) -> Tensor:
        return solved(Physics(surface, loss, "none").green(experiment, model), model, context)

    def score(physics: Physics) -> float:
        spectra = green(physics.free_surface, physics.loss)
        return errors_of(experiment, form, spectra, physics.correction, phases).score

    def best_loss(surface: bool, correction: str) -> tuple[float, Physics]:
        def of(loss: float) -> float:
            return score(Physics(surface, float(loss), correction))

        tried = [(of(losses[0]), losses[0])]
        for loss in losses[1:]:
            tried.append((of(loss), loss))
            if tried[-1] > tried[-2]:
                break
        if len(tried) > 1:
            at = int(np.argmin([value for value, _ in tried]))
            bounds = tried[max(at - 1, 0)][1], tried[min(at + 1, len(tried) - 1)][1]
            found = minimize_scalar(of, bounds=bounds, options={"maxiter": REFINEMENTS})
            tried.append((found.fun, float(found.x)))
        value, loss = min(tried)
        return value, Physics(surface, loss, correction)

    if len(surfaces) * len(corrections) * len(losses) == 1:
        return Physics(bool(surfaces[0]), losses[0], corrections[0])
    return min(best_loss(bool(surface), correction) for surface in surfaces for correction in corrections)[1]


def with_joint_loss(
    experiment: Experiment, target: Target, laplace: Gaussian, physics: Physics, weights: Tensor, reference: Tensor
) -> tuple[Physics, Tensor, float]:
    """Take a Gauss-Newton step in the attenuation and the velocities together, from the mode under ``physics``.

    Focusing can mimic attenuation, so to fit the two in turn would take many rounds. A loss that the data cannot tell
    from none is set to zero.

    Returns:
        The new physics, the new mode in free coordinates, and the step in standard deviations of the loss.
    """
    began = time.perf_counter()
    model, lossier = (
        physics.fitted(experiment, physics._replace(loss=physics.loss + more).green(experiment, reference), weights)
        for more in (0, LOSS_STEP)
    )
    prior = target.prior
    centre = laplace.centre[None]
    velocities = prior.to_parameters(centre)
    predicted = model(velocities)
    by_loss = (lossier(velocities) - predicted) / LOSS_STEP
    shifted = GaussianLikelihood(model, (predicted - by_loss)[0], 1.0)  # Its gradient is twice J^T by_loss.
    gradient = shifted.misfit_and_gradient(velocities)[1]
    mimic = laplace.factor.covariance_times(gradient * velocities / 2)  # The free coordinates are log velocities.
    by_mimic = (model(prior.to_parameters(centre + LOSS_STEP * mimic)) - predicted) / LOSS_STEP
    base = prior.gaussian(torch.Generator(prior.device))[1]
    precision = float((by_loss - by_mimic).double().square().sum() + base.whiten(mimic).square().sum())
    slope = float((by_loss * (torch.view_as_real(model.data) - predicted)).double().sum())
    target.context.count("fine", 5, time.perf_counter() - began)
    loss = min(physics.loss + slope / precision, LOSSES[-1])
    loss = loss if loss * precision**0.5 > SIGNIFICANT else 0.0
    step = loss - physics.loss
    return physics._replace(loss=loss), (centre - step * mimic)[0], abs(step) * precision**0.5
