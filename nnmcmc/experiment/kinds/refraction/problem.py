"""A refraction experiment's posterior, and what its run records beside the draws."""

import time
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from nnmcmc.experiment import base
from nnmcmc.experiment.folder import HORIZONS, PREDICTIONS
from nnmcmc.experiment.kinds.refraction.resolve import Experiment
from nnmcmc.experiment.parts.grids import cell_names, maps_of
from nnmcmc.experiment.parts.picks import drawn_times, pick_predictions
from nnmcmc.experiment.parts.tables import note_fit, some_draws, table_group
from nnmcmc.io.sgt import NAMED
from nnmcmc.plotting.contents import Groups, Summary
from nnmcmc.problem.likelihoods import GaussianLikelihood
from nnmcmc.problem.posterior import Posterior
from nnmcmc.problem.priors.grids import LogMaternPrior
from nnmcmc.run.context import RunContext
from nnmcmc.run.result import Result
from nnmcmc.seismic.first_arrivals.errors import PickErrors, WhitenedTimes
from nnmcmc.seismic.first_arrivals.fitting import fit_picks, fit_trend
from nnmcmc.seismic.first_arrivals.horizons import depths_to
from nnmcmc.util.errors import listed

# All are empirical.
ERROR_SPREAD = 1.0  # The prior's standard deviation of the log factor on the errors of the first fit.
MOST_OUTLIERS = 0.15  # The fraction of the picks, beyond which the model does not explain them.
LARGEST_ERROR = 0.15  # The same for the pick error, as a fraction of the median time.
MISSTATED = 2.0  # The factor between the file's errors and the inferred ones, from which a warning says so.


@dataclass(frozen=True)
class Problem(base.Problem):
    """``trend`` is the prior's median velocity in each row, and ``errors`` are those of the rows that are predicted."""

    experiment: Experiment
    trend: np.ndarray
    errors: PickErrors
    _times: list[np.ndarray] = field(default_factory=list)

    def predict(self, result: Result, context: RunContext) -> None:
        """Solve for the draws' times now, so that they are counted."""
        self._drawn_times(result, context)

    def _drawn_times(self, result: Result, context: RunContext) -> np.ndarray:
        if not self._times:
            rays = self.experiment.rays
            self._times.append(drawn_times(rays, 1 / _draws(result)[:, : rays.dim], self.experiment.device, context))
        return self._times[0]

    def groups(self, result: Result, fitted: Tensor | None) -> Groups:
        """Return the maps and the tables. Of the summary's parameters, only the report's points are kept."""
        import xarray

        experiment = self.experiment
        section = experiment.section
        summary = result.summary
        cells = experiment.rays.dim
        draws = _draws(result)
        log_velocity = np.log(draws[:, :cells])
        maps = {name: values[:cells] for name, values in maps_of(result).items()}
        maps["sd_over_prior"] = log_velocity.std(0) / experiment.settings.prior.log_sd
        rows = summary.pop("parameters")
        summary["points"] = [rows[cell] for cell in experiment.points]
        factors = draws[:, cells] if draws.shape[1] > cells else np.ones(len(draws))
        predictions = self._predictions(summary, self._drawn_times(result, RunContext()), factors)
        ground = np.interp(section.x, section.edges, section.ground)
        constants = {
            "cell": ("point", experiment.points),
            "edge_x": ("edge", section.edges),
            "ground": ("edge", section.ground),
            "level_depth": ("level", section.levels),
            "trend": ("depth", self.trend),
        }
        on_grid = {name: (("depth", "x"), values.reshape(section.shape)) for name, values in maps.items()}
        return {
            "maps": xarray.Dataset(on_grid, {"depth": section.depths, "x": section.x}, {"units": "m/s"}),
            "constant_data": xarray.Dataset(constants, attrs={"likelihood": "gaussian"}),
            PREDICTIONS: predictions,
            HORIZONS: self._horizons(log_velocity.reshape(-1, *section.shape), ground),
        }

    def _predictions(self, summary: Summary, times: np.ndarray, factors: np.ndarray) -> Any:
        """Predict every row, and say in the summary how well the picks are fitted."""
        line = self.experiment.line
        rows = line.rays
        errors = self.errors
        delays = errors.draw_delays(rows.times - times, factors, np.random.default_rng(summary["seed"]))
        times = times + delays[:, errors.shots]
        misses = rows.times - np.median(times, axis=0)
        outliers = line.used[line.placed] & ~errors.fitted
        assert rows.lines is not None
        worst = rows.lines[outliers][np.argsort(-np.abs(misses[outliers]))].tolist()
        own = np.median(factors) * errors.own[errors.fitted]
        summary["picks"] = {
            "count": int(line.used.sum()),
            "error": float(np.median(own)),
            "error_range": [float(own.min()), float(own.max())],
            "error_inferred": not self.experiment.settings.data.error,
            "rms_residual": float(np.sqrt(np.mean(misses[errors.fitted] ** 2))),
            "outliers": sorted(worst),
            "reciprocal": line.reciprocity(),
        }
        if errors.delay:
            x = rows.sources[np.unique(errors.shots, return_index=True)[1], 1]
            found = np.vstack([x, np.quantile(delays, [0.5, 0.05, 0.95], axis=0)]).T.tolist()
            summary["picks"]["delays"] = [dict(zip(("x", "median", "low", "high"), one, strict=True)) for one in found]
        if worst:
            summary["warnings"].append(
                f"Outliers do not count. The picks have {len(worst)}; the worst first: line {listed(worst, NAMED)}."
            )
        self._check_fit(summary)
        is_outlier = np.zeros_like(line.used)
        is_outlier[line.placed] = outliers
        columns = {"used": line.used, "outlier": is_outlier}
        return pick_predictions(line.rows, columns, line.placed, times, factors[:, None] * errors.own)

    def _check_fit(self, summary: Summary) -> None:
        picks = self.experiment.line.picks
        facts = summary["picks"]
        faults = []
        if (fraction := len(facts["outliers"]) / facts["count"]) > MOST_OUTLIERS:
            faults.append(f"{fraction:.0%} of them are outliers")
        if (fraction := facts["rms_residual"] / np.median(picks.times)) > LARGEST_ERROR:
            faults.append(f"it misses them by {fraction:.0%} of their median time")
        advice = "Do not rely on the intervals. Look at the figure of the times, and check the picks and the geometry."
        explained = not faults and summary.get("fit", {}).get("explained", True)
        summary["fit"] = {"explained": explained}
        note_fit(summary, {"faults": faults}, "picks", advice)
        stated = np.median(picks.errors)
        if facts["error_inferred"] and abs(np.log(stated / facts["error"])) > np.log(MISSTATED):
            summary["warnings"].append(
                f"The file's errors are near {1e3 * stated:.2g} ms, but the picks scatter by "
                f"{1e3 * facts['error']:.2g} ms, and that is used. To fix the error, set data.error."
            )

    def _horizons(self, log_velocity: np.ndarray, ground: np.ndarray) -> Any:
        """Tabulate the depth at which each of the report's velocities is first reached, along the line."""
        section = self.experiment.section
        usual = float(f"{(self.trend[0] + self.trend[-1]) / 2:.2g}")
        tables = []
        for velocity in np.atleast_1d(self.experiment.settings.report.velocity or usual):
            depths = depths_to(log_velocity, section.depths, np.log(velocity))
            bands = np.quantile(depths, [0.5, 0.05, 0.95], axis=0, method="nearest")
            reached = np.isfinite(depths).mean(0)
            tables.append(np.vstack([np.full(len(ground), velocity), section.x, ground, bands, reached]))
        names = "velocity_m_s", "x_m", "ground_m", "depth_m", "depth_low_m", "depth_high_m", "probability"
        return table_group(dict(zip(names, np.hstack(tables), strict=True)), {})


def build_problem(experiment: Experiment, context: RunContext) -> Problem:
    """Make the posterior of the cells' velocities. It starts at the first fit."""
    device = experiment.device
    line = experiment.line
    rows = line.rays
    used = line.used[line.placed]
    stated = np.where(rows.errors > 0, rows.errors, np.nan_to_num(np.median(rows.errors[used]), nan=1.0))
    shots = np.unique(rows.sources, axis=0, return_inverse=True)[1]
    given = PickErrors(stated, shots, float(experiment.settings.data.delays), used)
    times = torch.tensor(rows.times, device=device)
    with context.phase("first fit"):  # It is kept in the checkpoint, since other threads would round it otherwise.
        found = context.journal.once(lambda: _first_fit(experiment, given, context), device)
    trend, log_velocity, own, delay, fitted = (values.cpu().numpy() for values in found)
    errors = replace(given, own=own, delay=float(delay[0]), fitted=fitted > 0)
    model = WhitenedTimes(experiment.rays, errors, device)
    data = model.whiten(times[None])[0]
    factor = torch.distributions.LogNormal(data.new_zeros(()), data.new_tensor(ERROR_SPREAD))
    sigma = 1.0 if experiment.settings.data.error else factor
    levels = [GaussianLikelihood(level, data, sigma) for level in (model, model.coarser())]
    section = experiment.section
    names = cell_names(np.array([float(f"{depth:.3g}") for depth in section.depths]), section.x.round(6))
    start = torch.tensor(log_velocity, device=device).exp()
    return Problem(Posterior(prior_of(experiment, trend), *levels, names=names, start=start), experiment, trend, errors)


def prior_of(experiment: Experiment, trend: np.ndarray) -> LogMaternPrior:
    """Return the prior. It is even from row to row, so its vertical length is the given one only on average."""
    table = experiment.settings.prior
    section = experiment.section
    median = torch.tensor(trend, device=experiment.device)[:, None]
    spacing = section.heights.mean(), section.width
    return LogMaternPrior(
        section.shape, median, table.log_sd, table.length, spacing=spacing, smoothness=table.smoothness
    )


def _first_fit(experiment: Experiment, given: PickErrors, context: RunContext) -> tuple[Tensor, ...]:
    began = time.perf_counter()
    rows = experiment.line.rays
    times = np.where(given.fitted, rows.times, np.nan)
    trend, solves = fit_trend(experiment.rays, experiment.section.depths, times, rows.distances)
    known = bool(experiment.settings.data.error)
    fit = fit_picks(experiment.rays, prior_of(experiment, trend).base_dist, times, given, known)
    context.count("fine", solves + fit.solves, time.perf_counter() - began)
    found = trend, fit.log_velocity, fit.errors.own, [fit.errors.delay], fit.errors.fitted
    return tuple(torch.tensor(values, dtype=torch.float64, device=experiment.device) for values in found)


def _draws(result: Result) -> np.ndarray:
    return some_draws(result.draws.double().cpu().numpy())
