"""A full-waveform experiment's data, posterior, and what comes before its sampler."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Normal, Uniform

from nnmcmc.approx.optimisers.map_search import fit_map
from nnmcmc.experiment import base
from nnmcmc.experiment.kinds.fwi.acquisition import Survey
from nnmcmc.experiment.kinds.fwi.earth import Earth
from nnmcmc.experiment.kinds.fwi.record import Fits, groups_of
from nnmcmc.experiment.kinds.fwi.resolve import Experiment
from nnmcmc.experiment.kinds.fwi.stages import regridded
from nnmcmc.experiment.parts.data import rms, simulate, white_noise
from nnmcmc.experiment.parts.grids import cell_names
from nnmcmc.problem.likelihoods import GaussianLikelihood
from nnmcmc.problem.posterior import Posterior
from nnmcmc.run.context import RunContext
from nnmcmc.run.estimates import working_on
from nnmcmc.run.result import Result
from nnmcmc.run.sampling import Request, run
from nnmcmc.samplers.svgd import SVGD
from nnmcmc.util.errors import InputError

if TYPE_CHECKING:
    import xarray

PRIOR_DRAWS = 8  # Whose mean misfit the particles' is compared with.


@dataclass(frozen=True)
class Problem(base.Problem):
    experiment: Experiment
    fits: Fits

    def predict(self, result: Result, context: RunContext) -> Tensor:
        """Of the mean model, and of the first chain's last draw."""
        models = torch.stack([result.moments.mean.float(), result.draws[0, -1].to(self.experiment.device)])
        return torch.stack([simulate(self.experiment.survey, model, context) for model in models])

    def record(self, result: Result, fitted: Tensor | None) -> dict[str, "xarray.Dataset"]:
        return groups_of(self.experiment, self.fits, result, fitted)


def build_problem(experiment: Experiment, context: RunContext) -> Problem:
    """The chains start where the stages end; or at an earlier run's draws; or at the MAP model; or at the start."""
    earth, earlier, given = experiment.earth, experiment.earlier, experiment.settings.start
    likelihood, particles = likelihood_of(experiment, context), isinstance(experiment.sampler, SVGD)
    starts = None
    if earlier and earlier.grids is not None:
        starts = _tensor(experiment, regridded(earlier.grids, earlier.spacing, earth))
    elif given.file or given.smoothing or given.lateral or not particles:
        starts = cells(experiment, earth.start)[None]
    fits = _first_fits(experiment, likelihood, starts, context)
    if fits.best and not (earlier and particles):
        starts = fits.best.start[None]
    if experiment.stages:
        starts, fits = _through_stages(experiment, fits, starts, context)
    return Problem(posterior_of(experiment, earth, likelihood, starts), experiment, fits)


def cells(experiment: Experiment, grid: np.ndarray) -> Tensor:
    return _tensor(experiment, experiment.earth.free(grid))


def likelihood_of(
    experiment: Experiment, context: RunContext, survey: Survey | None = None, stream: int = 0
) -> GaussianLikelihood:
    """The truth is used here alone, to make the data. Each ``stream`` has its own noise."""
    table, survey = experiment.settings.data, survey or experiment.survey
    clean = simulate(survey, cells(experiment, experiment.earth.truth), context)
    if not clean.isfinite().all():
        raise InputError(
            "The true model has under two nodes in a wavelength. Lower solver.spacing, or the frequencies."
        )
    size = rms(clean) if table.noise_of == "rms" else float(clean.flatten(2).abs().amax(2).mean())
    if not size > 1e-25:
        raise InputError("No wave reaches the receivers. Check survey.frequency and survey.duration.")
    noise = table.noise * size * white_noise(clean.shape, table.seed + stream).to(clean.device)
    return GaussianLikelihood(survey, clean + noise, table.noise * size)


def posterior_of(
    experiment: Experiment, earth: Earth, likelihood: GaussianLikelihood, starts: Tensor | None
) -> Posterior:
    table = experiment.settings.prior
    start, low, high = (_tensor(experiment, earth.free(grid)) for grid in (earth.start, earth.low, earth.high))
    prior = Normal(start, float(table.sd or 0)) if table.kind == "gaussian" else Uniform(low, high, validate_args=False)
    names = cell_names(earth.nodes(0)[earth.water :], earth.nodes(1))
    return Posterior(prior, likelihood, names=names, start=starts)


def _first_fits(
    experiment: Experiment, likelihood: GaussianLikelihood, starts: Tensor | None, context: RunContext
) -> Fits:
    """Of the start, and of the MAP model if that is sought. Without ``starts``, of some draws from the prior too."""
    earth, table, start = experiment.earth, experiment.settings.map, cells(experiment, experiment.earth.start)
    posterior = posterior_of(experiment, earth, likelihood, start if starts is None else starts.mean(0))
    with working_on(posterior, "fwi", 0, context) as (target, generator):
        fits = Fits(likelihood, float(target.fine.misfit(start[None])))
        if starts is None:
            drawn = target.prior.to_parameters(target.prior.draw(PRIOR_DRAWS, generator))
            fits = fits._replace(prior_misfit=float(target.fine.misfit(drawn).mean()))
        if not table.iterations:
            return fits
        bounds = cells(experiment, earth.low), cells(experiment, earth.high)
        best = context.journal.once(
            lambda: fit_map(target, table.bands, table.iterations, bounds, generator), experiment.device
        )
        shots = torch.arange(len(likelihood.data), device=experiment.device)
        return fits._replace(best=best, by_shot=target.fine.by_rows(best.parameters[None], shots)[0].cpu().numpy())


def _through_stages(
    experiment: Experiment, fits: Fits, starts: Tensor | None, context: RunContext
) -> tuple[Tensor, Fits]:
    """The particles, on the last grid."""
    settings, spacing, reports = experiment.settings, experiment.earth.spacing, []
    grids = None if starts is None else experiment.survey.to_grid(starts).cpu().numpy()
    for number, stage in enumerate(experiment.stages, 1):
        with context.phase(f"stage {number}", whole=True):
            if stage.recorded:
                made = likelihood_of(experiment, context, stage.recorded, number)
            else:
                made = fits.likelihood.band(0, stage.frequency)
            data = made.data
            if stage.earth.spacing != experiment.earth.spacing:  # The grids' difference at the start is taken out.
                own = simulate(stage.survey, _tensor(experiment, stage.earth.free(stage.earth.start)), context)
                data = data + own - simulate(made.forward, cells(experiment, experiment.earth.start), context)
            likelihood = GaussianLikelihood(stage.survey, data, made.sigma)
            first = None if grids is None else _tensor(experiment, regridded(grids, spacing, stage.earth))
            posterior, seed = posterior_of(experiment, stage.earth, likelihood, first), (settings.seed or 0) + number
            request = Request(stage.sampler, settings.sampler.chains, seed)
            result = run(posterior, request, context, section=f"stage {number}")
        grids, spacing = stage.survey.to_grid(result.draws[:, 0]).cpu().numpy(), stage.earth.spacing
        reports.append({"frequency": stage.frequency, "spacing": spacing} | result.summary["particles"])
    assert grids is not None
    particles = regridded(grids, spacing, experiment.earth)
    return _tensor(experiment, particles), fits._replace(stages=tuple(reports), staged=particles.mean(0))


def _tensor(experiment: Experiment, values: np.ndarray) -> Tensor:
    return torch.tensor(values, dtype=torch.float32, device=experiment.device)
