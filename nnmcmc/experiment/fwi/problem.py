"""A full-waveform experiment's data, posterior and MAP model."""

import time
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution, Normal, Uniform

from nnmcmc.errors import InputError
from nnmcmc.estimates import working_on
from nnmcmc.experiment import base
from nnmcmc.experiment.fwi.record import Fits, groups_of
from nnmcmc.experiment.fwi.resolve import Experiment
from nnmcmc.experiment.vsp.problem import rms, white_noise
from nnmcmc.ledger import Ledger
from nnmcmc.likelihoods import GaussianLikelihood
from nnmcmc.mode.bands import fit_map
from nnmcmc.posterior import Posterior
from nnmcmc.result import Result

if TYPE_CHECKING:
    import xarray


@dataclass(frozen=True)
class Problem(base.Problem):
    experiment: Experiment
    fits: Fits

    def predict(self, result: Result, ledger: Ledger) -> Tensor:
        """Of the mean model, and of the first chain's last draw."""
        models = torch.stack([result.moments.mean.float(), result.draws[0, -1].to(self.experiment.device)])
        return torch.stack([_solve(self.experiment, model, ledger) for model in models])

    def record(self, result: Result, fitted: Tensor | None) -> dict[str, "xarray.Dataset"]:
        return groups_of(self.experiment, self.fits, result, fitted)


def build_problem(experiment: Experiment, ledger: Ledger) -> Problem:
    """The chains start at the MAP model, if that is sought."""
    earth, table = experiment.earth, experiment.settings.map
    prior, likelihood, start = prior_of(experiment), likelihood_of(experiment, ledger), cells(experiment, earth.start)
    names = [f"x={x:.10g} z={z:.10g}" for z in earth.nodes(0)[earth.water :] for x in earth.nodes(1)]
    shots = torch.arange(len(likelihood.data), device=experiment.device)
    with working_on(Posterior(prior, likelihood, names=names, start=start), "fwi", 0, ledger) as (target, generator):
        fits = Fits(likelihood, float(target.fine.misfit(start[None])))
        if table.iterations:
            bounds = cells(experiment, earth.low), cells(experiment, earth.high)
            best = fit_map(target, table.bands, table.iterations, bounds, generator)
            fits = fits._replace(best=best, by_shot=target.fine.by_rows(best.parameters[None], shots)[0].cpu().numpy())
            start = best.start
    return Problem(Posterior(prior, likelihood, names=names, start=start), experiment, fits)


def cells(experiment: Experiment, grid: np.ndarray) -> Tensor:
    return torch.tensor(experiment.earth.free(grid), dtype=torch.float32, device=experiment.device)


def prior_of(experiment: Experiment) -> Distribution:
    earth, table = experiment.earth, experiment.settings.prior
    if table.kind == "gaussian":
        return Normal(cells(experiment, earth.start), float(table.sd or 0))
    return Uniform(cells(experiment, earth.low), cells(experiment, earth.high), validate_args=False)


def likelihood_of(experiment: Experiment, ledger: Ledger) -> GaussianLikelihood:
    """The truth is used here once, to make the data."""
    table, clean = experiment.settings.data, _solve(experiment, cells(experiment, experiment.earth.truth), ledger)
    if not clean.isfinite().all():
        raise InputError(
            "The true model has under two nodes in a wavelength. Lower solver.spacing, or the frequencies."
        )
    size = rms(clean) if table.noise_of == "rms" else float(clean.flatten(2).abs().amax(2).mean())
    if not size > 1e-25:
        raise InputError("No wave reaches the receivers. Check survey.frequency and survey.duration.")
    noise = table.noise * size * white_noise(clean.shape, table.seed).to(clean.device)
    return GaussianLikelihood(experiment.survey, clean + noise, table.noise * size)


def _solve(experiment: Experiment, model: Tensor, ledger: Ledger) -> Tensor:
    began = time.perf_counter()
    with torch.no_grad():
        data = experiment.survey(model[None])[0]
    ledger.charge("fine", 1, time.perf_counter() - began)
    return data
