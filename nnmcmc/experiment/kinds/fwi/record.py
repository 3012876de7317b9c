"""What a full-waveform run stores beside its draws, and how it scores against the truth."""

import math
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor
from torch.distributions import Distribution

from nnmcmc.approx.optimisers.map_search import MapEstimate
from nnmcmc.experiment.kinds.fwi.calibration import Calibration
from nnmcmc.experiment.kinds.fwi.inversion import Inversion
from nnmcmc.experiment.kinds.fwi.parameterisation import Parameterisation
from nnmcmc.experiment.kinds.fwi.prior import inferred
from nnmcmc.experiment.parts.data import Observed, Synthetic, rms
from nnmcmc.experiment.parts.grids import maps_of
from nnmcmc.plotting.contents import Groups
from nnmcmc.problem.likelihoods import GaussianLikelihood
from nnmcmc.problem.priors.grids import LogMaternPrior
from nnmcmc.run.result import Result
from nnmcmc.samplers.minibatch import Minibatched

SUBSETS = 100
BANDS = 4  # Of depth, in which the standard deviation is averaged.
FEW_MOVES = 30
POOR = 1.5  # An RMS residual, over the noise, at which a stage has failed.


class Fits(NamedTuple):
    """What is known before sampling. Misfits are sums of (residual / sigma)^2; ``by_shot`` are the MAP model's.

    ``staged`` is the particles' mean after the ``stages``.
    """

    data: Observed
    likelihood: GaussianLikelihood
    start_misfit: float
    best: MapEstimate | None = None
    by_shot: np.ndarray | None = None
    prior_misfit: float = np.nan
    stages: tuple[dict[str, Any], ...] = ()
    staged: np.ndarray | None = None
    calibration: Calibration | None = None

    def unfinished(self) -> str | None:
        """Return a warning if the MAP search ran out above the noise. Below it, more iterations would fit the noise."""
        if self.best is None or self.by_shot is None or self.best.converged:
            return None
        size = self.likelihood.size
        if (misfit := self.by_shot.sum() / size) < 1.02 + 3 * np.sqrt(2 / size):
            return None
        return (
            f"The MAP search stopped at an RMS residual of {np.sqrt(misfit):.3g} times the noise. Raise map.iterations."
        )


def groups_of(experiment: Inversion, fits: Fits, prior: Distribution, result: Result, fitted: Tensor | None) -> Groups:
    """Return the maps and the constants, without the survey. The summary keeps only the report's points."""
    import xarray

    grid = experiment.grid
    summary = result.summary
    maps = maps_of(result)
    if isinstance(fits.data, Synthetic):
        maps["truth"] = fits.data.truth
    maps["start"] = grid.free(grid.start)
    maps["prior_sd"] = prior.stddev.double().cpu().numpy()
    if fits.best:
        maps["map"] = fits.best.parameters.double().cpu().numpy()
    if fits.staged is not None:
        maps["staged"] = fits.staged
        summary["stages"] = list(fits.stages)
        for number, stage in enumerate(fits.stages, 1):
            if stage["failed"]:
                summary["warnings"].append(f"In stage {number}, solves of {len(stage['failed'])} particles failed.")
            if (left := stage["misfit"][-1]) > POOR:
                summary["warnings"].append(
                    f"Stage {number} left an RMS residual of {left:.2g} times the noise. Give it more iterations, a "
                    "lower frequency or a finer grid."
                )
    if unfinished := fits.unfinished():
        summary["warnings"].append(unfinished)
    if laplace := result.laplace:
        spread = {
            "laplace_median": laplace.median,
            "laplace_sd": laplace.stddev,
            "laplace_low": laplace.icdf(0.05),
            "laplace_high": laplace.icdf(0.95),
        }
        maps |= {name: values.cpu().numpy() for name, values in spread.items()}
    rows = summary.pop("parameters")
    summary["points"] = [
        rows[cell] | ({"truth": float(maps["truth"][cell])} if "truth" in maps else {}) for cell in experiment.points
    ]
    summary["fwi"] = scores = _fit_scores(fits, result, fitted) | _model_scores(grid, maps)
    scores |= _calibration_scores(experiment, fits, prior)
    if experiment.settings.sampler.batch and experiment.sampler.mixes and not experiment.sampler.exact:
        scores["misfit"].pop("draws", None)  # Those are the scores of subsets.
    constants = _constants(experiment, fits)
    if isinstance(experiment.sampler, Minibatched) and fits.by_shot is not None:
        batch = experiment.sampler.batch_of(len(fits.by_shot))
        constants["subset_log_density"], scores["subsets"] = _subsets(experiment, fits, prior, batch)
    scores["moves"] = moves = summary["trials"] - summary["rejections"]
    if moves < min(FEW_MOVES, summary["trials"] / 10):
        instead = " The Laplace approximation's, which are stored beside them, are the better guide." * bool(laplace)
        summary["warnings"].insert(
            0,
            f"Only {moves} of {summary['trials']:,} proposals were accepted, so the chain's maps mean little.{instead}",
        )
    on_grid = {name: (("depth", "x"), _with_water(grid, name, values)) for name, values in maps.items()}
    on_grid |= {f"prior_{side}": (("depth",), getattr(grid, side)[:, 0]) for side in ("low", "high")}  # type: ignore[misc]
    coordinates = {"depth": grid.nodes(0), "x": grid.nodes(1)}
    attributes = {"likelihood": "gaussian", "data_name": fits.data.name}
    layout = {"units": "m/s", "cell": np.full(2, grid.spacing), "water_rows": grid.water}
    return {
        "maps": xarray.Dataset(on_grid, coordinates, layout),
        "constant_data": xarray.Dataset(constants, attrs=attributes | {"sigma": fits.data.sigma}),
    }


def error_cut(grid: Parameterisation, model: np.ndarray, truth: np.ndarray) -> float:
    """Return the fraction of the start's RMS error that a model has lost, in the upper half."""
    depths = grid.free(grid.nodes(0)[:, None])
    above = depths <= max(depths[-1] / 2, depths[0])
    before, after = (np.linalg.norm((cells - truth)[above]) for cells in (grid.free(grid.start), model))
    return float(1 - after / before) if before else 0.0


def change(cut: float) -> str:
    return f"{abs(cut):.1%} {'lower' if cut >= 0 else 'HIGHER'}"


def against_start(model: str, misfit: float, start: float, cut: float | None) -> str:
    """Say how much better than the start a model is. Misfits are mean squares, over the noise's."""
    error = "" if cut is None else f", and its error in the upper half {change(cut)}"
    return (
        f"Against the start, the {model} model's misfit is {change(1 - misfit / start)}{error}. Its RMS residual is "
        f"{math.sqrt(misfit):.3f} times the noise."
    )


def _with_water(grid: Parameterisation, name: str, values: np.ndarray) -> np.ndarray:
    """Put a map of the parameters on the grid. The water has its velocity, no spread, and no ESS or R-hat."""
    known = grid.start[: grid.water]
    spreads = "sd", "laplace_sd", "prior_sd", "variance", "skewness"
    fill = np.nan if name in ("ess", "ess_tail", "rhat") else 0 if name in spreads else known
    return np.vstack([np.broadcast_to(fill, known.shape), values.reshape(-1, grid.shape[1])])


def _calibration_scores(experiment: Inversion, fits: Fits, prior: Distribution) -> dict[str, Any]:
    """Collect a Matern prior's scales, and the sizes of the modelling error as fractions of the noise."""
    scores: dict[str, Any] = {}
    if isinstance(prior, LogMaternPrior):
        free = inferred(experiment.settings.prior)
        scores["prior"] = {
            "log_sd": prior.log_sd[[0, -1]].tolist(),
            "length": list(prior.length),
            "smoothness": prior.smoothness,
            "inferred": ["log_sd"] * free[0] + ["length"] * free[2],
        }
    if error := fits.calibration and fits.calibration.error:
        scores["modelling_error"] = {
            "mean_rms": rms(error.mean) / fits.data.sigma,
            "sd": (error.variance.sqrt().flatten() / fits.data.sigma).tolist(),
        }
    return scores


def _fit_scores(fits: Fits, result: Result, fitted: Tensor | None) -> dict[str, Any]:
    """Collect the misfits, each divided by the number of data, so that noise alone gives 1."""
    likelihood = fits.likelihood
    misfits = {"start": fits.start_misfit, "draws": likelihood.size * float(result.stats["misfit"].square().mean())}
    misfits["prior_draws"] = fits.prior_misfit
    if fits.by_shot is not None:
        misfits["map"] = float(fits.by_shot.sum())
    if fitted is not None:
        misfits["mean"] = float(likelihood.misfit_of((fitted[:1] - likelihood.data) * likelihood.scale))
    return {"misfit": {name: value / likelihood.size for name, value in misfits.items() if np.isfinite(value)}}


def _model_scores(grid: Parameterisation, maps: dict[str, np.ndarray]) -> dict[str, Any]:
    kinds = {"draws": ("sd", "hpd_low", "hpd_high"), "laplace": ("laplace_sd", "laplace_low", "laplace_high")}
    scores: dict[str, Any] = {"coverage": {}, "sd_by_depth": {}}
    for name, (sd, low, high) in kinds.items():
        if sd in maps:
            scores["sd_by_depth"][name] = [float(part.mean()) for part in np.array_split(maps[sd], BANDS)]
        if sd in maps and "truth" in maps:
            scores["coverage"][name] = float(np.mean((maps[low] <= maps["truth"]) & (maps["truth"] <= maps[high])))
    ratios = np.array_split(maps["sd"] / maps["prior_sd"], BANDS)
    scores["sd_over_prior_by_depth"] = [float(part.mean()) for part in ratios]
    models = [name for name in ("map", "mean") if name in maps and "truth" in maps]
    return scores | {"upper_error_cut": {name: error_cut(grid, maps[name], maps["truth"]) for name in models}}


def _subsets(
    experiment: Inversion, fits: Fits, prior: Distribution, batch: int
) -> tuple[tuple[str, np.ndarray], dict[str, Any]]:
    """Evaluate the MAP model's log density on random subsets of the shots, against that on all."""
    assert fits.best is not None and fits.by_shot is not None  # noqa: PT018
    by_shot, best = fits.by_shot, fits.best.parameters.double()
    random = np.random.default_rng(experiment.settings.seed)
    log_prior = 0.0
    if experiment.settings.prior.kind != "uniform":
        start = best.new_tensor(experiment.grid.free(experiment.grid.start))
        log_prior = float((prior.log_prob(best) - prior.log_prob(start)).sum())
    parts = [random.choice(by_shot, batch, replace=False).mean() for _ in range(SUBSETS)]
    densities = log_prior - len(by_shot) * np.array(parts) / 2
    whole = float(log_prior - by_shot.sum() / 2)
    return ("subset", densities), {
        "shots": batch,
        "of": len(by_shot),
        "log_density": whole,
        "log_ratio_rms": float(np.sqrt(np.mean((densities - whole) ** 2))),
        "ratio_of_logs": [float(extreme(densities / whole)) for extreme in (np.min, np.max)],
    }


def _constants(experiment: Inversion, fits: Fits) -> dict[str, Any]:
    """Collect the report's places, and the history of the MAP search."""
    columns = experiment.settings.report.columns
    constants: dict[str, Any] = {"cell": ("point", experiment.points), "column_x": ("column", columns)}
    if fits.best and fits.best.misfits:
        stages = fits.best.misfits
        constants["map_misfit"] = "evaluation", np.concatenate(stages)
        constants["map_stage"] = "evaluation", np.repeat(np.arange(len(stages)), [len(stage) for stage in stages])
    return constants
