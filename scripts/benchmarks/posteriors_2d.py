"""The exact posteriors of waveform grids: their time, their convergence, and how often their intervals hold."""

import json

import numpy as np
import torch
import xarray

from benchmarks.harness import Benchmark, Summary, convergence, ess
from nnmcmc.approx.evidence import Scales
from nnmcmc.experiment.kinds.fwi.prior import build_prior
from nnmcmc.experiment.loading import load, locate
from nnmcmc.experiment.resolve import resolve

PATCH = "marmousi-patch"
TRUTHS = 12
TRUE_SCALES = Scales(top=0.5, bottom=1.1, down=0.6, across=0.5)  # On the first guess; about what Marmousi's data give.
KILL_AFTER = 900  # Seconds.

EXACT = {
    "experiment": "",
    "cells below the water": ",",
    "converged": "",
    "minutes": "range .2g",
    "gradients": "range .3g",
    "minimum ESS": "range .0f",
    "90% intervals hold": "range .0%",
    "standard deviation over the prior's, top to bottom": ".2f",
}
MARMOUSI = (
    "On `marmousi`, the median cell has an ESS of {median_ess:,.0f}, {with_400:.1%} of the cells have 400, and the run "
    "peaks at {gigabytes:.1f} GB."
)
COVERAGE = {"the prior's scales are": "", "truths": "", "90% intervals hold": ".1%", "standard error": ".1%"}


def patch(benchmark: Benchmark) -> None:
    """Sample the exact posterior of marmousi-patch until it converges, for three seeds."""
    runs = [benchmark.run(f"{PATCH}-{seed}", PATCH, seed) for seed in range(3)]
    _tabulate(benchmark, PATCH, runs, len(_cell_ess(benchmark, f"{PATCH}-0")))
    for run in runs:
        minutes, gradients = run["wall_seconds"] / 60, run["fine_solves"] / 2
        met = run["converged"] and minutes < 15 and gradients < 30_000
        measured = f"converged: {run['converged']}; {minutes:.1f} minutes, {gradients:,.0f} gradients"
        benchmark.target("it converges in 15 minutes and 30,000 gradients", measured, met)
        _judge_intervals(benchmark, run)


def patch_coverage(benchmark: Benchmark) -> None:
    """Count how often the intervals of marmousi-patch hold 12 truths that are drawn from a known prior.

    The data come from the finer grid. A run is told the prior's scales, or infers them.
    """
    experiment = resolve(load(PATCH))
    grid, folder = experiment.grid, benchmark.folder
    prior = build_prior(experiment.settings.prior, grid, experiment.device, TRUE_SCALES)
    np.save(folder / "start.npy", grid.start)
    known = f"prior.log_sd={prior.log_sd[[0, -1]].tolist()}", f"prior.length={list(prior.length)}"
    text = locate(PATCH).read_text()
    own = text[text.index("[survey]") :]
    header = 'kind = "fwi"\nstart = {{ file = "start.npy" }}\nmodel = {{ file = "{}", spacing = 50, water = 400 }}\n'
    held: dict[str, list[float]] = {"known": [], "inferred": []}
    for seed in range(TRUTHS):
        torch.manual_seed(seed)
        truth = prior.sample()
        np.save(folder / f"truth-{seed}.npy", experiment.forward.to_grid(truth).numpy())
        (file := folder / f"truth-{seed}.toml").write_text(header.format(f"truth-{seed}.npy") + own)
        kind = "inferred" if seed % 2 else "known"
        settings = f"data.seed={seed}", "sampler.draws=150", "sampler.thin=1", *(() if seed % 2 else known)
        run = benchmark.run(name := f"truth-{seed}", str(file), seed, *settings)
        low, high = np.quantile(benchmark.draws(name), [0.05, 0.95], axis=(0, 1), method="weibull")
        held[kind].append(float(np.mean((low <= truth.numpy()) & (truth.numpy() <= high))))
        print(f"    {kind} scales: {held[kind][-1]:.1%} held; {run['fwi']['prior']}", flush=True)
    for kind, fractions in held.items():
        mean, error = np.mean(fractions), np.std(fractions, ddof=1) / len(fractions) ** 0.5
        benchmark.row(COVERAGE, kind, len(fractions), mean, error)
        wanted = f"with {kind} scales, 90% intervals hold 90%, within three errors"
        benchmark.target(wanted, f"{mean:.1%}, with an error of {error:.1%}", abs(mean - 0.9) < 3 * error)


def marmousi_exact(benchmark: Benchmark) -> None:
    """Sample the exact posterior of Marmousi until it converges.

    The run is killed after 15 minutes, and resumed. Its time and memory are those of both processes.
    """
    folder = benchmark.folder / "marmousi-exact"
    arguments = "run", "marmousi", "--seed=0", f"--out={folder}", "--resume"
    lives = benchmark.command("killed", *arguments, kill_after=KILL_AFTER), benchmark.command("resumed", *arguments)
    seconds, peak = sum(life[0] for life in lives), max(life[1] for life in lives)
    run = json.loads((folder / "summary.json").read_text()) | {"wall_seconds": seconds, "peak_bytes": peak}
    sizes = _cell_ess(benchmark, "marmousi-exact")
    _tabulate(benchmark, "marmousi", [run], len(sizes))
    headline = {  # For the README.
        "cells": len(sizes),
        "outcome": "converges in" if run["converged"] else "has not converged after",
        "minutes": run["wall_seconds"] / 60,
        "held": run["fwi"]["coverage"]["draws"],
    }
    benchmark.say(
        MARMOUSI, median_ess=np.median(sizes), with_400=np.mean(sizes >= 400), gigabytes=peak / 1e9, **headline
    )
    _judge_convergence(benchmark, run)
    benchmark.within(run, minutes=150, gigabytes=4)
    _judge_intervals(benchmark, run)


def compass_exact(benchmark: Benchmark) -> None:
    """Sample the exact posterior of the Compass model until it converges."""
    run = benchmark.run("compass-exact", "compass", 0)
    _tabulate(benchmark, "compass", [run], len(_cell_ess(benchmark, "compass-exact")))
    _judge_convergence(benchmark, run)


def _cell_ess(benchmark: Benchmark, name: str) -> np.ndarray:
    """Return the lesser of bulk and tail ESS, of each cell below the water."""
    maps = xarray.load_dataset(benchmark.folder / name / "posterior.nc", group="maps")
    return np.minimum(maps["ess"], maps["ess_tail"]).to_numpy()[maps.attrs["water_rows"] :].ravel()


def _tabulate(benchmark: Benchmark, experiment: str, runs: list[Summary], cells: int) -> None:
    """Give an experiment's row, with the range over its runs."""
    by_run = [
        (run["wall_seconds"] / 60, run["fine_solves"] / 2, ess(run), run["fwi"]["coverage"]["draws"]) for run in runs
    ]
    widths = np.mean([run["fwi"]["sd_over_prior_by_depth"] for run in runs], axis=0)
    benchmark.row(EXACT, f"`{experiment}`", cells, convergence(runs), *np.transpose(by_run), widths)


def _judge_convergence(benchmark: Benchmark, run: Summary) -> None:
    benchmark.target(
        "it converges", f"minimum ESS {ess(run):.0f}, largest R-hat {run['rhat_max']:.3f}", run["converged"]
    )


def _judge_intervals(benchmark: Benchmark, run: Summary) -> None:
    scores = run["fwi"]
    held, ratios = scores["coverage"]["draws"], scores["sd_over_prior_by_depth"]
    measured = f"{held:.1%}; by depth, {', '.join(f'{ratio:.2f}' for ratio in ratios)} of the prior's width"
    benchmark.target("90% intervals hold 80 to 97% of the cells", measured, 0.8 <= held <= 0.97)
