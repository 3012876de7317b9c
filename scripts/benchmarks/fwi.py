"""The Helmholtz solver against SuperLU, the two experiments that use it, and the bias of their samplers."""

import itertools
import time

import numpy as np
import torch
from torch.distributions import Uniform

import nnmcmc
from benchmarks.harness import Benchmark, Summary, ess, in_turn, timer
from benchmarks.moments import minimum_ess
from benchmarks.superlu import SuperLU
from nnmcmc.experiment.kinds.fwi.problem import cells
from nnmcmc.experiment.loading import load
from nnmcmc.experiment.resolve import resolve
from nnmcmc.plotting import tables
from nnmcmc.run.context import RunContext

CHAINS = 32

SUPERLU = (
    "A misfit and gradient take {seconds:.2f} s, and {superlu_seconds:.2f} s with SuperLU at its best ({precision}, "
    "and the ordering `{ordering}`). Ours is {lead:.1f} times as fast."
)
CUTS = {"model": "", "misfit, against the start's": "{:+.3g}%", "error in the upper half, against the start's": "+.0%"}
LANGEVIN = (
    "The run takes {minutes:.1f} minutes and {gigabytes:.1f} GB. The standard deviations are {sd_by_depth:.0f} m/s, by "
    "quarters of depth, and the 90% intervals hold the truth in {held:.0%} of the cells. The minimum ESS is {ess:.0f}, "
    "and the largest R-hat {rhat:.1f}."
)
LAPLACE = (
    "The run takes {minutes:.1f} minutes and {gigabytes:.1f} GB. At rank {rank:,}, the eigenvalues run from "
    "{largest_eigenvalue:.3g} down to {least_eigenvalue:.1g}. The Laplace approximation's standard deviations are "
    "{sd_by_depth:.0f} m/s, by quarters of depth. Its 90% intervals hold the truth in {held_by_laplace:.0%} of the "
    "cells, and the chain's in {held_by_chain:.0%}."
)
SUBSETS = (
    "The chain accepts **{accepted} of {proposals:,}** proposals. Using {batch} sources of {sources} saves "
    "{saving_in_solves:.1f} times in solves, and **{saving_in_seconds:.1f} times in seconds**. A subset's log density "
    "is {ratio_of_logs:range .3f} of that of all shots, and differs from it by {log_ratio_rms:,.0f} (RMS)."
)
BIAS = {
    "method": "",
    "draws a chain": ",",
    "worst mean, in standard deviations": ".2f",
    "standard deviations, over the exact ones": "range .2f",
    "score": ".2g",
}
REFERENCE = "The run of `hmc` has an ESS of {ess:.3g}."


def helmholtz(benchmark: Benchmark) -> None:
    """Time a misfit and gradient of marmousi-langevin, in turn with SciPy's SuperLU.

    SuperLU gets the quickest of its precisions, orderings and block sizes.
    """
    experiment = resolve(load("marmousi-langevin"))
    likelihood = experiment.source.observe(experiment.forward, RunContext()).likelihood(experiment.forward)
    start = cells(experiment, experiment.grid.start)[None]
    choices = itertools.product(("complex64", "complex128"), ("dissection", "MMD_AT_PLUS_A", "COLAMD"), (11, 55))
    rivals = {choice: SuperLU(likelihood, *choice) for choice in choices}
    trials = in_turn({choice: timer(rival, start) for choice, rival in rivals.items()}, 2)
    finalists = {choice: timer(rivals[choice], start) for choice in sorted(trials, key=trials.__getitem__)[:4]}
    seconds = in_turn({"ours": timer(likelihood.misfit_and_gradient, start)} | finalists, 21)
    best = min(finalists, key=seconds.__getitem__)
    ours, theirs = likelihood.misfit_and_gradient(start), rivals[best](start)
    errors = abs(float(ours[0]) / theirs[0] - 1), float((ours[1] - theirs[1]).norm() / ours[1].norm())
    print(f"SuperLU at its best: {best}. Misfits differ by {errors[0]:.1g}, and gradients by {errors[1]:.1g}.")
    ratio = seconds[best] / seconds["ours"]
    benchmark.say(
        SUPERLU, seconds=seconds["ours"], superlu_seconds=seconds[best], precision=best[0], ordering=best[1], lead=ratio
    )
    measured = f"{ratio:.1f} ({seconds['ours']:.3f} s against {seconds[best]:.3f} s)"
    benchmark.target("misfit and gradient at least 3 x SuperLU's speed", measured, ratio >= 3 and max(errors) < 1e-2)


def langevin(benchmark: Benchmark) -> None:
    """Run marmousi-langevin, and score its MAP model and its draws against the true model."""
    run = benchmark.run("marmousi-langevin", "marmousi-langevin", 0)
    _tabulate_cuts(benchmark, run, "map", "mean")
    _judge(benchmark, run, "mean", "draws")
    spread = {"sd_by_depth": run["fwi"]["sd_by_depth"]["draws"], "held": run["fwi"]["coverage"]["draws"]}
    benchmark.say(LANGEVIN, **_costs(run), **spread, ess=ess(run), rhat=run["rhat_max"])


def compass(benchmark: Benchmark) -> None:
    """Run compass-laplace, score it against the true model, and time a subset of its sources against all."""
    run = benchmark.run("compass-laplace", "compass-laplace", 0)
    _tabulate_cuts(benchmark, run, "map")
    _judge(benchmark, run, "map", "laplace")
    scores, spectrum = run["fwi"], run["laplace"]
    benchmark.say(
        LAPLACE,
        **_costs(run),
        rank=spectrum["rank"],
        largest_eigenvalue=spectrum["largest"],
        least_eigenvalue=spectrum["least"],
        sd_by_depth=scores["sd_by_depth"]["laplace"],
        held_by_laplace=scores["coverage"]["laplace"],
        held_by_chain=scores["coverage"]["draws"],
    )
    experiment = resolve(load("compass-laplace"))
    likelihood = experiment.source.observe(experiment.forward, RunContext()).likelihood(experiment.forward)
    start = cells(experiment, experiment.grid.start)[None]
    every, batch = torch.arange(len(likelihood.data)), experiment.settings.sampler.batch
    with torch.no_grad():
        seconds = in_turn({count: timer(likelihood.by_rows, start, every[:count]) for count in (batch, len(every))}, 9)
    some, whole = seconds.values()
    benchmark.say(
        SUBSETS,
        accepted=scores["moves"],
        proposals=run["trials"],
        batch=batch,
        sources=len(every),
        saving_in_solves=len(every) / batch,
        saving_in_seconds=whole / some,
        **{key: scores["subsets"][key] for key in ("ratio_of_logs", "log_ratio_rms")},
    )


def bias(benchmark: Benchmark) -> None:
    """Compare three methods with a long run of ``hmc``, on six cells of a small grid.

    Scores are in errors taken across 32 chains.
    """
    posterior = _small_problem()

    def moments(method: object, draws: int, seed: int) -> torch.Tensor:
        began = time.perf_counter()
        result = nnmcmc.sample(posterior, method, chains=CHAINS, draws=draws, seed=seed, progress=False)
        print(f"{tables.verdict(result.summary)} {time.perf_counter() - began:.0f} s", flush=True)
        return result.draws.double()

    exact = moments(nnmcmc.HMC(), 1200, 0)
    benchmark.say(REFERENCE, ess=minimum_ess(exact.numpy()))
    mean, sd = exact.mean((0, 1)), exact.std((0, 1))

    def by_chain(draws: torch.Tensor) -> torch.Tensor:
        return torch.stack([((draws - mean) / sd).pow(power).mean(1) for power in (1, 2)])

    for method, draws in (
        (nnmcmc.AdamLangevin(), 4000),
        (nnmcmc.SubsampledMH(batch=2, warmup=100), 1500),
        (nnmcmc.SubsampledTwoStage(batch=2), 3000),
    ):
        sample = moments(method, draws, 1)
        ours, theirs = by_chain(sample), by_chain(exact)
        score = float(((ours.mean(1) - theirs.mean(1)).abs() / ((ours.var(1) + theirs.var(1)) / CHAINS).sqrt()).max())
        shares, errors = sample.std((0, 1)) / sd, (sample.mean((0, 1)) - mean).abs() / sd
        benchmark.row(BIAS, f"`{method.name}`", draws, errors.max(), shares, score)
        if method.exact:
            benchmark.target(f"{method.name} is within 4 Monte Carlo errors", f"{score:.1f}", score < 4)


def _small_problem() -> nnmcmc.Posterior:
    true = 2000 + 40.0 * np.indices((7, 9))[0]
    fixed = np.ones(true.shape, bool)
    fixed[2:5:2, 2:7:2] = False
    stations = {"source_x": np.linspace(0, 400, 8), "receiver_x": np.linspace(0, 400, 9)}
    survey = nnmcmc.HelmholtzGrid(
        true, 50, **stations, source_depth=0, receiver_depth=0, frequencies=[7], fixed=fixed, border=250
    )
    clean = survey(survey.to_parameters(true)[None])[0]
    sigma = 0.02 * float(clean.square().mean().sqrt())
    data = clean + sigma * torch.randn(clean.shape, generator=torch.Generator().manual_seed(0))
    prior = Uniform(torch.full((survey.dim,), 1600.0), 3000.0)
    return nnmcmc.Posterior(prior, nnmcmc.GaussianLikelihood(survey, data, sigma))


def _costs(run: Summary) -> dict[str, float]:
    return {"minutes": run["wall_seconds"] / 60, "gigabytes": run["peak_bytes"] / 1e9}


def _tabulate_cuts(benchmark: Benchmark, run: Summary, *models: str) -> None:
    misfit, cuts = run["fwi"]["misfit"], run["fwi"]["upper_error_cut"]
    for model in models:
        label = {"map": "the MAP model", "mean": "the draws' mean"}[model]
        benchmark.row(CUTS, label, 100 * (misfit[model] / misfit["start"] - 1), -cuts[model])


def _judge(benchmark: Benchmark, run: Summary, model: str, spread: str) -> None:
    scores, target = run["fwi"], benchmark.target
    fall, cut = 1 - scores["misfit"][model] / scores["misfit"]["start"], scores["upper_error_cut"][model]
    target(f"the {model} model cuts the misfit by 80%", f"{fall:.1%}", fall >= 0.8)
    target(f"the {model} model cuts the upper half's error by 25%", f"{cut:.0%}", cut >= 0.25)
    deviations = scores["sd_by_depth"][spread]
    target(
        "uncertainty grows with depth", ", ".join(f"{sd:.3g}" for sd in deviations), deviations == sorted(deviations)
    )
    benchmark.within(run, minutes=20, gigabytes=4)
