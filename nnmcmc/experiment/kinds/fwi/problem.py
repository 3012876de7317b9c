"""A full-waveform experiment's data, posterior, and what comes before its sampler."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Generator, Tensor

from nnmcmc.approx.evidence import Scales
from nnmcmc.approx.optimisers.map_search import MapEstimate, fit_map
from nnmcmc.experiment import base
from nnmcmc.experiment.kinds.fwi.calibration import Calibration, calibrate, needs_calibration, with_start_error
from nnmcmc.experiment.kinds.fwi.inversion import Inversion
from nnmcmc.experiment.kinds.fwi.parameterisation import Parameterisation
from nnmcmc.experiment.kinds.fwi.prior import build_prior
from nnmcmc.experiment.kinds.fwi.record import Fits, groups_of
from nnmcmc.experiment.kinds.fwi.resolve import Experiment
from nnmcmc.experiment.parts.data import Observed, simulate
from nnmcmc.experiment.parts.grids import cell_names
from nnmcmc.plotting.contents import Groups
from nnmcmc.problem.likelihoods import GaussianLikelihood
from nnmcmc.problem.posterior import Posterior
from nnmcmc.problem.target import Target
from nnmcmc.run.context import RunContext
from nnmcmc.run.driver import Request
from nnmcmc.run.estimates import working_on
from nnmcmc.run.result import Result
from nnmcmc.run.sampling import run
from nnmcmc.samplers.particles.svgd import SVGD
from nnmcmc.seismic.helmholtz_grid import HelmholtzGrid

PRIOR_DRAWS = 8  # Whose mean misfit the particles' is compared with.


@dataclass(frozen=True)
class Problem(base.Problem):
    experiment: Experiment
    fits: Fits

    def predict(self, result: Result, context: RunContext) -> Tensor:
        """Return the data of the mean model, and of the first chain's last draw."""
        models = torch.stack([result.moments.mean.float(), result.draws[0, -1].to(self.experiment.device)])
        return torch.stack([simulate(self.experiment.forward, model, context) for model in models])

    def groups(self, result: Result, fitted: Tensor | None) -> Groups:
        """Add the survey and the middle shot's data. Spectra have a last axis of real and imaginary parts."""
        groups = groups_of(self.experiment, self.fits, self.posterior.prior, result, fitted)
        survey, forward = self.experiment.survey, self.experiment.forward
        data = self.fits.likelihood.data
        shown = len(data) // 2
        if isinstance(forward, HelmholtzGrid):
            axes, along = ["receiver", "frequency", "part"], forward.frequencies
        else:
            axes, along = ["receiver", "time"], forward.times
        gathers = {"observed": data} | ({} if fitted is None else {"fitted": fitted[0], "drawn": fitted[1]})
        setup = groups["constant_data"]
        setup.update({"source_x": ("source", survey.source_x), "receiver_x": ("receiver", survey.receiver_x)})
        setup.update({name: (axes, values[shown].cpu().numpy()) for name, values in gathers.items()})
        setup.update({"shot": shown, axes[1]: (axes[1], along.cpu().numpy())})
        setup.attrs |= {"source_depth": survey.source_depth, "receiver_depth": survey.receiver_depth}
        return groups


def build_problem(experiment: Experiment, context: RunContext) -> Problem:
    """Make the posterior. Its chains start where the stages end, or at earlier draws, the MAP model or the start."""
    given = experiment.settings.start
    particles = isinstance(experiment.sampler, SVGD)
    continued = experiment.earlier_draws is not None
    starts = None
    if experiment.earlier_draws is not None:
        starts = _tensor(experiment, experiment.earlier_draws)
    elif given.file or given.smoothing or given.lateral or not particles:
        starts = cells(experiment, experiment.grid.start)[None]
    data = experiment.source.observe((experiment.finer or experiment).forward, context)
    fits = _first_fits(experiment, data, starts, context)
    if fits.best and not (particles and (continued or not experiment.settings.map.iterations)):
        starts = fits.best.start[None]
    if experiment.stages:
        starts, fits = _through_stages(experiment, fits, starts, context)
    scales = fits.calibration and fits.calibration.scales
    return Problem(posterior_of(experiment, experiment.grid, fits.likelihood, starts, scales), experiment, fits)


def cells(experiment: Inversion, velocities: np.ndarray) -> Tensor:
    """Turn a grid into parameters."""
    return _tensor(experiment, experiment.grid.free(velocities))


def posterior_of(
    experiment: Experiment,
    grid: Parameterisation,
    likelihood: GaussianLikelihood,
    starts: Tensor | None,
    scales: Scales | None = None,
) -> Posterior:
    prior = build_prior(experiment.settings.prior, grid, experiment.device, scales)
    names = cell_names(grid.nodes(0)[grid.water :], grid.nodes(1))
    coarse = experiment.coarse and GaussianLikelihood(experiment.coarse, likelihood.data, likelihood.sigma)
    return Posterior(prior, likelihood, coarse, names=names, start=starts)


def _first_fits(experiment: Experiment, data: Observed, starts: Tensor | None, context: RunContext) -> Fits:
    """Find the misfit of the start, of the MAP model if that is sought, and without ``starts`` of prior draws."""
    grid = experiment.grid
    table = experiment.settings.map
    start = cells(experiment, grid.start)
    likelihood = data.likelihood(experiment.forward)
    posterior = posterior_of(experiment, grid, likelihood, start if starts is None else starts.mean(0))
    with working_on(posterior, "fwi", 0, context) as (target, generator):
        fits = Fits(data, likelihood, float(target.fine.misfit(start[None])))
        if starts is None:
            drawn = target.prior.to_parameters(target.prior.draw(PRIOR_DRAWS, generator))
            fits = fits._replace(prior_misfit=float(target.fine.misfit(drawn).mean()))
        model = target.fine
        if needs_calibration(experiment):
            best, calibration = context.journal.once(
                lambda: _calibrated(experiment, target, data, generator), experiment.device
            )
            if calibration.error:
                fits = fits._replace(likelihood=calibration.error.likelihood(experiment, data))
                model = model.variant(fits.likelihood)
            fits = fits._replace(calibration=calibration, start_misfit=float(model.misfit(start[None])))
        elif table.iterations:
            best = context.journal.once(lambda: best_fit(experiment, target, generator), experiment.device)
        else:
            return fits
        shots = torch.arange(len(likelihood.data), device=experiment.device)
        return fits._replace(best=best, by_shot=model.by_rows(best.parameters[None], shots)[0].cpu().numpy())


def best_fit(experiment: Inversion, target: Target, generator: Generator) -> MapEstimate:
    table = experiment.settings.map
    bounds = cells(experiment, experiment.grid.low), cells(experiment, experiment.grid.high)
    return fit_map(target, table.bands, table.iterations, bounds, generator)


def _calibrated(
    experiment: Experiment, target: Target, data: Observed, generator: Generator
) -> tuple[MapEstimate, Calibration]:
    """Calibrate from the end of the MAP search, if there is one. The mode that this finds is then the MAP model."""
    target = with_start_error(experiment, target, data)
    assert target.start is not None
    best = MapEstimate(target.start[0], target.start[0], [], True)
    if experiment.settings.map.iterations:
        best = best_fit(experiment, target, generator)
    calibration = calibrate(experiment, target, data, best.start, generator)
    return replace(best, parameters=calibration.mode, start=calibration.mode, converged=True), calibration


def _through_stages(
    experiment: Experiment, fits: Fits, starts: Tensor | None, context: RunContext
) -> tuple[Tensor, Fits]:
    """Run the stages, and return their particles on the last grid."""
    settings = experiment.settings
    spacing = experiment.grid.spacing
    reports = []
    grids = None if starts is None else experiment.forward.to_grid(starts).cpu().numpy()
    for number, stage in enumerate(experiment.stages, 1):
        with context.phase(f"stage {number}", whole=True):
            if stage.recorded:
                made = experiment.source.observe(stage.recorded, context, number).likelihood(stage.recorded)
            else:
                made = fits.likelihood.band(0, stage.frequency)
            data = made.data
            if stage.grid.spacing != experiment.grid.spacing:  # The grids' difference at the start is taken out.
                own = simulate(stage.forward, _tensor(experiment, stage.grid.free(stage.grid.start)), context)
                data = data + own - simulate(made.forward, cells(experiment, experiment.grid.start), context)
            likelihood = GaussianLikelihood(stage.forward, data, made.sigma)
            first = None if grids is None else _tensor(experiment, stage.grid.regridded(grids, spacing))
            posterior = posterior_of(experiment, stage.grid, likelihood, first)
            seed = (settings.seed or 0) + number
            request = Request(stage.sampler, settings.sampler.chains, seed)
            result = run(posterior, request, context, section=f"stage {number}")
        grids = stage.forward.to_grid(result.draws[:, 0]).cpu().numpy()
        spacing = stage.grid.spacing
        reports.append({"frequency": stage.frequency, "spacing": spacing} | result.summary["particles"])
    assert grids is not None
    particles = experiment.grid.regridded(grids, spacing)
    return _tensor(experiment, particles), fits._replace(stages=tuple(reports), staged=particles.mean(0))


def _tensor(experiment: Inversion, values: np.ndarray) -> Tensor:
    return torch.tensor(values, dtype=torch.float32, device=experiment.device)
