"""A run's draws, with their summary."""

import math
from dataclasses import asdict, dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from nnmcmc._version import __version__
from nnmcmc.approx.laplace import LaplaceApproximation
from nnmcmc.approx.surrogate.saved import SavedFilter
from nnmcmc.problem.target import Target
from nnmcmc.run import diagnostics
from nnmcmc.run.context import RunContext
from nnmcmc.run.storage import Moments

if TYPE_CHECKING:
    import xarray

FORMAT_VERSION = 1


@dataclass(frozen=True)
class Result:
    """What ``sample`` returns.

    Attributes:
        draws: ``(chains, draws, dim)`` in the user's units, warm-up left out.
        summary: the dict that a run's summary.json holds.
        stats: ``(chains, draws)`` tensors. ``lp`` is the log posterior density and ``misfit`` the draw's
            fit, as ``summary["misfit_name"]`` names it. ``solved`` and ``accepted`` say what became of the
            step's proposal, whose fit was ``proposal_misfit``, and by the filter ``predicted_misfit``.
        moments: each parameter's ``mean``, ``variance`` and ``skewness``, over all draws before thinning.
        laplace: the approximation that proposed or preconditioned, if one did.
    """

    draws: Tensor = field(repr=False)
    summary: dict[str, Any]
    stats: dict[str, Tensor] = field(repr=False)
    moments: Moments = field(repr=False)
    _filter: SavedFilter | None = field(default=None, repr=False)
    laplace: LaplaceApproximation | None = field(default=None, repr=False)

    def to_arviz(self) -> Any:
        """The draws, as the variable ``parameters``, and their statistics, in ArviZ's container."""
        import xarray

        arviz, groups = diagnostics.arviz(), self._groups()
        if arviz.__version__.startswith("0."):
            return arviz.InferenceData(**groups)
        return xarray.DataTree.from_dict(groups)

    def _groups(self) -> dict[str, "xarray.Dataset"]:
        import xarray

        steps = {"chain": np.arange(self.draws.shape[0]), "draw": self.summary["thin"] * np.arange(self.draws.shape[1])}
        attributes = {
            "inference_library": "nnmcmc",
            "inference_library_version": __version__,
            "format_version": FORMAT_VERSION,
            "method": self.summary["method"],
            "exact": int(self.summary["exact"]),
        }
        names = [_netcdf_text(row["name"]) for row in self.summary["parameters"]]
        draws = {"parameters": ((*steps, "parameter"), self.draws.cpu().numpy())}
        stats = {name: (tuple(steps), values.cpu().numpy()) for name, values in self.stats.items()}
        groups = {
            "posterior": xarray.Dataset(draws, {**steps, "parameter": names}, attributes),
            "sample_stats": xarray.Dataset(stats, steps, attributes),
        }
        if self.laplace is not None:
            spectrum = {"eigenvalue": ("direction", self.laplace.eigenvalues.cpu().numpy())}
            groups["laplace"] = xarray.Dataset(spectrum, attrs=attributes)
        return groups


def _netcdf_text(name: str) -> str:
    """Write NUL and lone surrogates as Python's escapes. They are the only characters that netCDF cannot hold."""
    return name.replace("\0", r"\x00").encode("utf-8", "backslashreplace").decode("utf-8")


def judge(
    target: Target,
    names: list[str],
    draws: Tensor,
    stats: dict[str, Tensor],
    moments: Moments,
    mixed: diagnostics.Mixing | None,
    capped: bool,
) -> dict[str, Any]:
    """The part of a summary that follows from the draws: verdict, warnings and each parameter's row.

    ``mixed`` is None for particles that are no Markov chains.
    """
    values = draws.cpu().numpy()
    problems = [] if mixed is None or mixed.converged else [diagnostics.not_converged(mixed, names, capped)]
    mixed = mixed or diagnostics.Mixing(*np.full((2, len(names)), math.nan))
    problems += diagnostics.stuck_chains(stats["accepted"].cpu().numpy())
    problems += _unvisited_modes(target, draws)
    warnings = list(target.warnings)
    if poor_fit := target.likelihood.poor_fit(target.fine.minimum_misfit, target.dim):
        sentence = f"The data are fitted far worse than the noise allows: {poor_fit}. "
        if target.several_optima:
            problems.append(
                sentence + "The starts ended in different optima, so the search has probably failed to find the "
                "right one, and the intervals are wrong. Give a better start, and check the prior's bounds."
            )
        else:
            warnings.append(
                sentence + "Do not rely on the intervals. Check the data, their noise level, the prior and the model."
            )
    if bounds := target.prior.bounds():
        low, high = (bound.cpu().numpy() for bound in bounds)
        warnings += diagnostics.pressed_bounds(values, names, low, high)
    if target.context.nan_solves:
        warnings.append(
            f"The model returned NaN in {target.context.nan_solves:,} solves. Those moves were rejected, so the "
            "posterior leaves out wherever the model fails."
        )
    hpd = diagnostics.intervals(values)
    columns = {
        "mean": moments.mean.cpu().numpy(),
        "sd": moments.variance.sqrt().cpu().numpy(),
        "median": diagnostics.by_columns(lambda part: np.median(part, axis=(0, 1)), values),
        "hpd_low": hpd[:, 0],
        "hpd_high": hpd[:, 1],
        "ess": mixed.ess,
        "rhat": mixed.rhat,
    }
    return {
        "converged": not problems,
        "warnings": problems + warnings,
        "ess_min": _number(mixed.ess.min()),
        "rhat_max": _number(mixed.rhat.max()),
        "misfit_name": target.likelihood.score_name,
        "parameters": [
            {"name": name, **{key: _number(column[i]) for key, column in columns.items()}}
            for i, name in enumerate(names)
        ],
    }


def _unvisited_modes(target: Target, draws: Tensor) -> list[str]:
    """A sentence if the search found a mode with 2% of the mass or more, and no draw is nearest to it."""
    if len(target.optima) < 2:
        return []
    position = target.prior.to_free(draws.flatten(0, 1).to(target.prior.device))
    distances = [torch.linalg.solve(mode.factor, (position - mode.position).T).norm(dim=0) for mode in target.optima]
    visits = torch.stack(distances).argmin(0).bincount(minlength=len(distances))
    shares = position.new_tensor([mode.log_mass for mode in target.optima]).softmax(0)
    missed = float(shares[visits == 0].sum())
    if missed < 0.02:
        return []
    return [
        f"The posterior has several modes, and the chains never reached about {missed:.0%} of its mass. "
        "Do not rely on the intervals. Use nnmcmc, which crosses between modes, or narrow the prior to one."
    ]


def costs(context: RunContext) -> dict[str, Any]:
    """The part of a summary that says what was spent, in all and by phase."""
    phases = context.settle()
    return {
        "seconds": sum(cost.seconds for cost in phases.values()),
        "fine_solves": sum(cost.fine_solves for cost in phases.values()),
        "coarse_solves": sum(cost.coarse_solves for cost in phases.values()),
        "nan_solves": context.nan_solves,
        "phases": {name: asdict(cost) for name, cost in phases.items()},
    }


def _number(value: float) -> float | None:
    """JSON has no NaN."""
    return float(value) if math.isfinite(value) else None
