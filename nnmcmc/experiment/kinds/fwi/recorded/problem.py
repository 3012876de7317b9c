"""The posterior of recorded shots, and what its run stores."""

from dataclasses import dataclass, replace

import torch
from torch import Generator, Tensor

from nnmcmc.approx.optimisers.map_search import INSIDE, MapEstimate
from nnmcmc.experiment import base
from nnmcmc.experiment.kinds.fwi.levels import level_of, mesh_of
from nnmcmc.experiment.kinds.fwi.prior import build_prior, inferred
from nnmcmc.experiment.kinds.fwi.problem import best_fit, cells
from nnmcmc.experiment.kinds.fwi.record import Fits, groups_of
from nnmcmc.experiment.kinds.fwi.recorded.fitting import ShotFit, fit_shots
from nnmcmc.experiment.kinds.fwi.recorded.resolve import Experiment, green_on
from nnmcmc.experiment.kinds.fwi.recorded.review import Review, review
from nnmcmc.experiment.kinds.fwi.settings import Prior
from nnmcmc.experiment.parts.data import Observed, Synthetic, simulate
from nnmcmc.experiment.parts.grids import cell_names
from nnmcmc.plotting.contents import Groups
from nnmcmc.problem.likelihoods import GaussianLikelihood
from nnmcmc.problem.posterior import Posterior
from nnmcmc.problem.target import Target
from nnmcmc.run.context import RunContext
from nnmcmc.run.estimates import working_on
from nnmcmc.run.result import Result
from nnmcmc.seismic.shots.wavelets import FittedShots, ShotLikelihood


@dataclass(frozen=True)
class Problem(base.Problem):
    experiment: Experiment
    fits: Fits
    review: Review

    def predict(self, result: Result, context: RunContext) -> Tensor:
        """Return the weighted data of the mean model."""
        return simulate(self.fits.likelihood.forward, result.moments.mean.float(), context)[None]

    def groups(self, result: Result, fitted: Tensor | None) -> Groups:
        groups = groups_of(self.experiment, self.fits, self.posterior.prior, result, fitted)
        self.review.record(result.summary, groups, result.moments.mean.float())
        return groups


def build_problem(experiment: Experiment, context: RunContext) -> Problem:
    """Make the posterior. Its chains start at earlier draws, or else at the mode that the stages lead to."""
    grid = experiment.grid
    device = experiment.device
    table = experiment.settings.prior
    start = cells(experiment, grid.start)
    draws = None if experiment.earlier_draws is None else start.new_tensor(experiment.earlier_draws)
    smooth = table if table.kind == "matern" else Prior(kind="matern")  # The stages need a prior that is correlated.
    plain = experiment.fitted.plain
    unweighted = ShotLikelihood(FittedShots(experiment.forward, plain, torch.ones_like(plain.real)))
    first = Posterior(
        build_prior(smooth, grid, device, None), unweighted, start=start if draws is None else draws.mean(0)
    )
    with working_on(first, "fwi", 0, context) as (target, generator):
        fit, best = context.journal.once(lambda: _fitted(experiment, target, inferred(smooth), generator), device)
        likelihood = fit.likelihood(experiment)
        model = target.fine.variant(likelihood)
        by_shot = model.by_rows(best.parameters[None], torch.arange(len(plain), device=device))[0].cpu().numpy()
        data = Observed(likelihood.data, 1.0, experiment.traces.file.path.name)
        if experiment.truth is not None:
            data = Synthetic(**vars(data), truth=experiment.truth)
        fits = Fits(data, likelihood, float(model.misfit(start[None])), best, by_shot)
        reviewed = review(experiment, fit, context)
    for warning in reviewed.warnings:
        context.announce(f"Warning: {warning}")
    names = cell_names(grid.nodes(0)[grid.water :], grid.nodes(1))
    prior = build_prior(table, grid, device, fit.scales)
    coarse = _coarse(experiment, fit, likelihood)
    posterior = Posterior(prior, likelihood, coarse, names=names, start=best.start if draws is None else draws)
    return Problem(posterior, experiment, fits, reviewed)


def _fitted(
    experiment: Experiment, target: Target, free: tuple[bool, ...], generator: Generator
) -> tuple[ShotFit, MapEstimate]:
    """Fit the shots, and find the MAP model under the experiment's own prior if that is sought."""
    grid = experiment.grid
    table = experiment.settings.prior
    fit = fit_shots(experiment, target, free, generator)
    mode = fit.mode
    if table.kind == "uniform":
        low, high = (cells(experiment, side).to(mode.dtype) for side in (grid.low, grid.high))
        mode = mode.clamp(low + INSIDE * (high - low), high - INSIDE * (high - low))
    if not experiment.settings.map.iterations:
        return fit, MapEstimate(mode, mode, [], True)
    own = Posterior(build_prior(table, grid, experiment.device, fit.scales), fit.likelihood(experiment), start=mode)
    return fit, best_fit(experiment, Target.of(own, target.context), generator)


def _coarse(experiment: Experiment, fit: ShotFit, likelihood: ShotLikelihood) -> GaussianLikelihood | None:
    """Make the likelihood on the grid of ``coarse.spacing``, if that is set."""
    if (mesh := mesh_of(experiment.settings, experiment.grid, "coarse")) is None:
        return None
    grid = experiment.grid.on_spacing(mesh)
    velocity = torch.tensor(grid.start, device=experiment.device)
    green = green_on(grid, velocity, experiment.settings, experiment.fitted.spread, fit.physics.medium(experiment))
    level = level_of(experiment.forward, green, experiment.grid, mesh)
    fitted = fit.physics.fitted(experiment, green, fit.weights)
    return GaussianLikelihood(replace(level, solve=fitted), likelihood.data, 1.0)
