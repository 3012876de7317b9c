"""A tomography experiment's posterior, and what its run records beside the draws."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import MultivariateNormal

from nnmcmc.experiment import base
from nnmcmc.experiment.kinds.tomography.resolve import Experiment
from nnmcmc.experiment.parts.grids import cell_names, maps_of
from nnmcmc.plotting.contents import Groups
from nnmcmc.problem.likelihoods import GaussianLikelihood
from nnmcmc.problem.posterior import Posterior
from nnmcmc.problem.priors.grids import GaussianField, LaplacianPrior, MaternPrior
from nnmcmc.run.context import RunContext
from nnmcmc.run.result import Result

CLOSED_FORM = 2500  # The most cells for which a run works it out.
OUTLIER = 5


@dataclass(frozen=True)
class Problem(base.Problem):
    experiment: Experiment

    def exact(self) -> MultivariateNormal:
        picks = self.experiment.picks
        device = self.experiment.device
        times, errors = (torch.tensor(values, device=device) for values in (picks.times, picks.errors))
        return self.experiment.rays.exact_posterior(self.posterior.prior, times, errors)

    def predict(self, result: Result, context: RunContext) -> Tensor:
        context.count("fine", 1, 0.0)
        return self.experiment.rays(result.moments.mean[None])[0]

    def groups(self, result: Result, fitted: Tensor | None) -> Groups:
        """Return the maps and the constants. Of the summary's parameters, only the report's points are kept."""
        import xarray

        experiment = self.experiment
        summary = result.summary
        picks = self.experiment.picks
        maps = maps_of(result)
        points = experiment.points
        rows = summary.pop("parameters")
        maps["prior_sd"] = self.posterior.prior.stddev.cpu().numpy()
        constants: dict[str, Any] = {
            "source": (("ray", "axis"), picks.sources),
            "receiver": (("ray", "axis"), picks.receivers),
            "observed": ("ray", picks.times),
            "error": ("ray", picks.errors),
            "cell": ("point", points),
        }
        if fitted is not None:
            constants["fitted"] = ("ray", fitted.cpu().numpy())
            ratios = np.abs(picks.times - fitted.cpu().numpy()) / picks.errors
            summary["rms_residual"] = _rms(ratios)
            if count := int((ratios > OUTLIER).sum()):
                worst = picks.name(np.argsort(-ratios)[:count])
                summary["warnings"].append(f"Some picks are missed by over {OUTLIER} errors; the worst first: {worst}.")
        if (maps["mean"] <= 0).any():
            summary["warnings"].append("Some cells have a negative slowness, and no velocity. Check the picks.")
        if len(rows) <= CLOSED_FORM:
            exact = self.exact()
            maps |= {"exact_mean": exact.mean.cpu().numpy(), "exact_sd": exact.stddev.cpu().numpy()}
            constants["exact_covariance"] = (
                ("point", "other"),
                exact.covariance_matrix[points][:, points].cpu().numpy(),
            )
            summary["closed_form"] = against_closed_form(maps["mean"], maps["sd"], exact)
        summary["points"] = [rows[cell] for cell in points]
        if experiment.truth is not None:
            maps["truth"] = experiment.truth.ravel()
            for cell in points:
                rows[cell]["truth"] = float(maps["truth"][cell])
        on_grid = {name: (("depth", "x"), values.reshape(experiment.rays.shape)) for name, values in maps.items()}
        coordinates = {"depth": experiment.centres(0), "x": experiment.centres(1)}
        attributes = {"likelihood": "gaussian"}
        return {
            "maps": xarray.Dataset(on_grid, coordinates, {"units": "s/m", "cell": experiment.cell}),
            "constant_data": xarray.Dataset(constants, {"axis": ["depth", "x"]}, attributes),
        }


def against_closed_form(mean: np.ndarray, sd: np.ndarray, exact: MultivariateNormal) -> dict[str, float]:
    """Score a result against the exact posterior. Errors are in units of the exact standard deviations."""
    exact_sd = exact.stddev.cpu().numpy()
    errors = (mean - exact.mean.cpu().numpy()) / exact_sd
    ratios = sd / exact_sd
    return {
        "mean_error_rms": _rms(errors),
        "sd_error_median": float(np.median(np.abs(ratios - 1))),
        "sd_ratio_min": float(ratios.min()),
        "sd_ratio_median": float(np.median(ratios)),
        "sd_ratio_max": float(ratios.max()),
    }


def build_problem(experiment: Experiment, context: RunContext) -> Problem:
    """Make the posterior, which starts at the prior's constant mean."""
    picks = experiment.picks
    prior = _prior(experiment)
    times, errors = (torch.tensor(values, device=experiment.device) for values in (picks.times, picks.errors))
    names = cell_names(_rounded(experiment, 0), _rounded(experiment, 1))
    likelihood = GaussianLikelihood(experiment.rays, times, errors)
    return Problem(Posterior(prior, likelihood, names=names, start=prior.mean), experiment)


def _rounded(experiment: Experiment, axis: int) -> np.ndarray:
    return experiment.centres(axis).round(1 - int(np.floor(np.log10(experiment.cell[axis]))))


def _prior(experiment: Experiment) -> GaussianField:
    table = experiment.settings.prior
    shape = experiment.rays.shape
    assert table.velocity is not None
    mean = torch.tensor(1 / table.velocity, dtype=torch.float64, device=experiment.device)
    if table.smoothness is None or table.kind == "laplacian":
        return LaplacianPrior(shape, mean, table.spread / table.velocity)
    sd = table.spread / table.velocity
    return MaternPrior(shape, mean, sd, table.length, spacing=experiment.cell, smoothness=table.smoothness)


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(values**2)))
