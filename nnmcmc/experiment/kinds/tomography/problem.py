"""A tomography experiment's posterior, and what its run records beside the draws."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import MultivariateNormal

from nnmcmc.experiment import base
from nnmcmc.experiment.folder import PREDICTIONS
from nnmcmc.experiment.kinds.tomography.resolve import Experiment
from nnmcmc.experiment.parts.grids import cell_names, maps_of
from nnmcmc.experiment.parts.picks import drawn_times, pick_predictions
from nnmcmc.experiment.parts.tables import some_draws
from nnmcmc.plotting.contents import Groups, Summary
from nnmcmc.problem.likelihoods import GaussianLikelihood
from nnmcmc.problem.posterior import Posterior
from nnmcmc.problem.priors.grids import GaussianField, LaplacianPrior, LogMaternPrior, MaternPrior
from nnmcmc.run.context import RunContext
from nnmcmc.run.result import Result
from nnmcmc.seismic.rays import StraightRays

CLOSED_FORM = 2500  # The most cells for which a run works it out.
OUTLIER = 5
# The rest are empirical.
BENDING = 0.5  # Pick errors by which bent rays may arrive sooner, before a warning says so.
FASTEST = 0.1  # In that check, a slowness is at least this fraction of the median.
MOST_BENT = 5e6  # Cells times sources, beyond which it is not made.
MOST_PREDICTED = 5000  # Picks, beyond which their bands come from fewer draws.


@dataclass(frozen=True)
class Problem(base.Problem):
    experiment: Experiment
    _times: list[np.ndarray] = field(default_factory=list)

    def exact(self) -> MultivariateNormal:
        assert isinstance(self.experiment.rays, StraightRays)
        picks = self.experiment.picks
        device = self.experiment.device
        times, errors = (torch.tensor(values, device=device) for values in (picks.times, picks.errors))
        return self.experiment.rays.exact_posterior(self.posterior.prior, times, errors)

    def predict(self, result: Result, context: RunContext) -> Tensor:
        context.count("fine", 1, 0.0)
        self._drawn_times(result, context)
        return self.experiment.rays(result.moments.mean[None])[0]

    @property
    def _placed(self) -> np.ndarray:
        """Whether each row of the file has both ends on the grid, so that it can be predicted."""
        experiment = self.experiment
        ends = np.hstack([experiment.rows.sources - experiment.corner, experiment.rows.receivers - experiment.corner])
        return experiment.used | ((ends >= 0) & (ends <= np.tile(experiment.cell * experiment.rays.shape, 2))).all(1)

    def _drawn_times(self, result: Result, context: RunContext) -> np.ndarray:
        if not self._times:
            experiment = self.experiment
            rays = experiment.rays_of(experiment.rows.where(self._placed), experiment.is_bent)
            draws = some_draws(result.draws.double().cpu().numpy())[:: 1 + rays.data_shape[0] // MOST_PREDICTED]
            self._times.append(drawn_times(rays, draws, experiment.device, context))
        return self._times[0]

    def _predictions(self, result: Result) -> Any:
        experiment = self.experiment
        errors = experiment.rows.errors[self._placed]
        errors = np.where(errors > 0, errors, np.median(experiment.picks.errors))
        times = self._drawn_times(result, RunContext())
        return pick_predictions(experiment.rows, {"used": experiment.used}, self._placed, times, errors)

    def _check_straightness(self, mean: Tensor, fitted: Tensor, summary: Summary) -> None:
        """Measure how much sooner bent rays cross the mean model, and warn if that matters beside the pick errors."""
        experiment = self.experiment
        picks = experiment.picks
        if len(mean) * len(np.unique(picks.sources, axis=0)) > MOST_BENT:
            return
        bent = experiment.rays_of(picks, True)(mean.clamp(min=FASTEST * mean.median().abs())[None])[0]
        # The eikonal solver's own error only makes times later.
        summary["bending"] = _rms((fitted - bent).clamp(min=0).cpu().numpy() / picks.errors)
        if summary["bending"] > BENDING:
            summary["warnings"].append(
                f"Straight rays are not good enough: through the mean model, bent ones arrive sooner by "
                f"{summary['bending']:.2g} times the pick errors (RMS), so the intervals may miss. Set model.rays = "
                '"bent" or, for a line on the ground, use the experiment refraction.'
            )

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
            if not experiment.is_bent:
                self._check_straightness(result.moments.mean, fitted, summary)
        if (maps["mean"] <= 0).any():
            summary["warnings"].append("Some cells have a negative slowness, and no velocity. Check the picks.")
        if len(rows) <= CLOSED_FORM and not experiment.is_bent:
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
            PREDICTIONS: self._predictions(result),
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


def _prior(experiment: Experiment) -> GaussianField | LogMaternPrior:
    table = experiment.settings.prior
    shape = experiment.rays.shape
    assert table.velocity is not None
    mean = torch.tensor(1 / table.velocity, dtype=torch.float64, device=experiment.device)
    if table.smoothness is None or table.kind == "laplacian":
        return LaplacianPrior(shape, mean, table.spread / table.velocity)
    if experiment.is_bent:  # Strong contrasts need a prior that keeps every slowness above zero.
        return LogMaternPrior(
            shape, mean, table.spread, table.length, spacing=experiment.cell, smoothness=table.smoothness
        )
    sd = table.spread / table.velocity
    return MaternPrior(shape, mean, sd, table.length, spacing=experiment.cell, smoothness=table.smoothness)


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(values**2)))
