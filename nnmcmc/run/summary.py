"""Summarising a run: its verdict, its warnings, and each parameter's row."""

import math
from typing import Any

import numpy as np
import torch

from nnmcmc.approx.mode import ModeSearch
from nnmcmc.approx.mode.precision import rounded_data, unresolved
from nnmcmc.approx.surrogate.saved import SavedFilter
from nnmcmc.problem.evaluator import FINE
from nnmcmc.run import diagnostics, verdict
from nnmcmc.run.driver import Driver
from nnmcmc.run.propriety import improper_draws
from nnmcmc.run.result import FORMAT_VERSION, Result
from nnmcmc.util.context import Context

FEW_DRAWS = 4 * diagnostics.MINIMUM_ESS  # Below this many, thinning may be what keeps a run from converging. Empirical.


def summarise(driver: Driver, stopped: str | None = None) -> Result:
    """Return the result of the draws so far. ``stopped`` says why the run ended early, if it did."""
    sampler, request, store = driver.sampler, driver.request, driver.store
    chains, target, names = driver.chains, driver.target, driver.columns.names
    with driver.context.phase("diagnostics"), torch.no_grad():
        every_column, stats, moments = store.draws(), store.stats(), store.moments()
        draws = every_column[..., : target.prior.dim]  # Without an inferred noise level, which the prior does not know.
        parts = draws.split(max(1, diagnostics.CHUNK // draws[:, 0].numel()), dim=1)
        priors = [target.prior.log_prob(part.flatten(0, 1).to(target.prior.device)) for part in parts]
        log_prior = torch.cat([values.view(request.chains, -1) for values in priors], dim=1)
        improper = driver.improper or ([] if stopped else improper_draws(target, names, draws, stats["misfit"]))
        stats["lp"] = log_prior + target.likelihood.from_misfit(stats["misfit"])
        for name in ("misfit", "proposal_misfit", "predicted_misfit"):
            stats[name] = target.likelihood.score(stats[name].where(stats[name].isfinite(), math.nan))
        values = every_column.cpu().numpy()
        mixed = diagnostics.Mixing.unknown(len(names))
        if sampler.mixes:
            mixed = driver.mixed or diagnostics.mixing(driver.columns.to_judge(values))
        evidence = verdict.Evidence.of(sampler, chains, store)
        review = evidence.review

        # Faults deny convergence. The other warnings do not.
        faults = improper + unresolved(target, names, draws, store.counts["accepted"], may_solve=not stopped)
        faults += [*target.prior.faults_in(draws, log_prior), *evidence.lasting_faults]
        if sampler.mixes:
            cut_short = bool(evidence.lasting_faults or improper) or verdict.never_crosses(chains.start, draws)
            faults += verdict.mixing_faults(mixed, names, driver.store.steps if driver.capped else None, cut_short)
        faults += evidence.passing_faults
        faults += diagnostics.stuck_chains(stats["accepted"].cpu().numpy())
        faults += verdict.unvisited_modes(chains.start, draws, sampler.mixes)
        rows = _parameter_rows(names, values, moments.mean.cpu().numpy(), moments.variance.sqrt().cpu().numpy(), mixed)
        for index in np.flatnonzero(driver.columns.fixed):
            rows[index] |= dict.fromkeys(("ess", "ess_tail", "rhat"))
        warnings = list(driver.warnings)
        warnings += (misfits := verdict.poor_fit(chains.start))
        doubt = review.doubt_in_tails
        (faults if doubt else warnings).extend(verdict.heavy_tails(values, names, mixed, doubt))
        warnings += _other_warnings(driver, values, mixed)

    counts, trials = store.counts, driver.steps * request.chains
    summary: dict[str, Any] = {
        "format_version": FORMAT_VERSION,
        "method": sampler.name,
        "exact": sampler.exact,
        "seed": request.seed,
        "chains": request.chains,
        "draws": draws.shape[1],
        "thin": store.thin,
        "tuned": sampler.tuned(chains),
        "acceptance": counts["accepted"] / counts["solved"] if counts["solved"] else 0.0,
        "converged": not (faults or stopped) if sampler.exact else None,
        "warnings": list(dict.fromkeys(filter(None, [stopped, *review.warnings, *faults, *warnings]))),
        "ess_min": _number(mixed.ess.min()),
        "ess_tail_min": _number(mixed.ess_tail.min()),
        "rhat_max": _number(mixed.rhat.max()),
        "pareto_k": None,
        "misfit_name": target.likelihood.score_name,
        "parameters": rows,
        **(review.facts or {}),
        "trials": trials,
        "rejections": trials - int((driver.moves[0] + driver.moves[1]).sum()),
        "accepted_fine_solves": int(driver.moves[1].sum()),
        **driver.context.costs(),
    }
    if misfits:
        summary["fit"] = {"explained": False}
    if weights := evidence.weights:
        summary |= {"pareto_k": _number(weights.shape), "unseen_mass": weights.unseen_mass}
    if (start := chains.start).searches:
        summary["mode_search"] = {"searches": start.searches, "modes": len(start.modes), "agreed": start.agreed}
    if evidence.bfmi is not None:
        summary["e_bfmi"] = evidence.bfmi
    if laplace := chains.start.laplace:
        spectrum = laplace.eigenvalues
        summary["laplace"] = {"rank": len(spectrum), "largest": float(spectrum[0]), "least": float(spectrum[-1])}
    if (journal := driver.context.journal).path:
        summary["checkpoints"] = {"count": journal.saves, "seconds": journal.seconds}
    return Result(every_column, summary, stats, moments, saved_filter(driver), laplace, driver.columns.layout)


def saved_filter(driver: Driver) -> SavedFilter | None:
    """Return the run's trained surrogate as it is saved, if it has one that can be."""
    start = driver.chains.start
    found = ModeSearch(start.target, start.modes, start.several_optima, start.searches, start.agreed)
    return SavedFilter.of(driver.chains.surrogate, driver.sampler.in_use(driver.chains).name, found)


def derived_rows(summary: dict[str, Any], names: list[str], values: np.ndarray) -> list[dict[str, Any]]:
    """Return rows for ``(chains, draws, dim)`` values that follow from a run's draws, and count their ESS too."""
    mixed = diagnostics.Mixing.unknown(len(names)) if summary["ess_min"] is None else diagnostics.mixing(values)
    for key, ours in (("ess_min", mixed.ess), ("ess_tail_min", mixed.ess_tail)):
        summary[key] = summary[key] and _number(np.nanmin([summary[key], *ours]))
    return _parameter_rows(names, values, values.mean((0, 1)), values.std((0, 1)), mixed)


def _parameter_rows(
    names: list[str], values: np.ndarray, mean: np.ndarray, sd: np.ndarray, mixed: diagnostics.Mixing
) -> list[dict[str, Any]]:
    intervals = diagnostics.intervals(values)
    columns = {
        "mean": mean,
        "sd": sd,
        "median": diagnostics.by_columns(lambda part: np.median(part, axis=(0, 1)), values),
        "hpd_low": intervals[:, 0],
        "hpd_high": intervals[:, 1],
        "ess": mixed.ess,
        "ess_tail": mixed.ess_tail,
        "rhat": mixed.rhat,
    }
    return [
        {"name": name} | {key: _number(column[i]) for key, column in columns.items()} for i, name in enumerate(names)
    ]


def _other_warnings(driver: Driver, values: np.ndarray, mixed: diagnostics.Mixing) -> list[str]:
    sampler, target, thin = driver.sampler, driver.target, driver.store.thin
    warnings = []
    if bounds := target.prior.bounds():
        low, high = (side.cpu().numpy() for side in bounds)
        warnings += diagnostics.pressed_bounds(values[..., : len(low)], driver.columns.names, low, high)
    warnings += _failed_solves(driver.context)
    warnings += rounded_data(target)
    if thin > 1 and not mixed.converged and (kept := values[..., 0].size) < FEW_DRAWS:
        warnings.append(f"thin = {thin} leaves {kept:,} draws to judge by. Lower it.")
    if not sampler.exact:
        warnings.append(f"{sampler.name} is approximate: {sampler.bias}, so its draws are biased.")
        if target.prior.has_gaps and sampler.needs_gradient:
            warnings[-1] += " No gradient sees across a gap in the prior, so the pieces' weights may be far off."
    return warnings


def _failed_solves(context: Context) -> list[str]:
    """Return a warning if the fine model returned NaN, and one for each model that raised."""
    rejected = "Those moves were rejected, so the posterior leaves out wherever the model fails."
    warnings = []
    if (silent := context.nan_solves - context.failures.get(FINE, (0,))[0]) > 0:
        warnings.append(f"The model returned NaN in {silent:,} solves. {rejected}")
    for level, (count, cause) in context.failures.items():
        outcome = rejected if level == FINE else "Its likelihood was taken to be zero there."
        warnings.append(f"The {level} model raised an error at {count:,} points. {outcome} The first was {cause}")
    return warnings


def _number(value: float) -> float | None:
    """Return None for a value that JSON cannot hold."""
    return float(value) if math.isfinite(value) else None
