"""An experiment's solvers, simulated data and posterior."""

import time
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor
from torch.distributions import Uniform

from nnmcmc.experiment.resolve import Experiment
from nnmcmc.ledger import Ledger
from nnmcmc.likelihoods import GaussianLikelihood, RelativeResidual, ResidualLikelihood
from nnmcmc.posterior import Posterior
from nnmcmc.seismic.solvers.choice import finite_differences, upscaling
from nnmcmc.seismic.vsp import VSP


@dataclass(frozen=True)
class Problem:
    """``data`` is ``(sources, receivers, samples)``."""

    fine: VSP
    data: Tensor
    posterior: Posterior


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
    return Problem(fine, data, posterior)


def _rms(data: Tensor) -> float:
    return float(data.double().square().mean().sqrt())
