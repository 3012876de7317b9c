"""The Helmholtz solver against SuperLU, the two experiments that use it, and the bias of their samplers."""

import itertools
import time

import numpy as np
import torch
from torch.distributions import Uniform

import nnmcmc
from benchmarks.harness import Benchmark, Summary, in_turn, timer
from benchmarks.superlu import SuperLU
from nnmcmc.experiment.kinds.fwi.kind import KIND
from nnmcmc.experiment.kinds.fwi.problem import cells
from nnmcmc.experiment.loading import load
from nnmcmc.experiment.resolve import resolve
from nnmcmc.plotting import tables
from nnmcmc.run.context import RunContext

CHAINS = 32


def helmholtz(benchmark: Benchmark) -> None:
    """SuperLU gets the quickest of its precisions, orderings and block sizes."""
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
    measured = f"{ratio:.1f} ({seconds['ours']:.3f} s against {seconds[best]:.3f} s)"
    benchmark.target("misfit and gradient at least 3 x SuperLU's speed", measured, ratio >= 3 and max(errors) < 1e-2)


def langevin(benchmark: Benchmark) -> None:
    _judge(benchmark, benchmark.run("marmousi-langevin", "marmousi-langevin", 0), "mean", "draws")


def compass(benchmark: Benchmark) -> None:
    run = benchmark.run("compass-laplace", "compass-laplace", 0)
    _judge(benchmark, run, "map", "laplace")
    print(f"    {run['fwi']['moves']} of {run['trials']:,} proposals accepted; the paper has 384")
    experiment = resolve(load("compass-laplace"))
    likelihood = experiment.source.observe(experiment.forward, RunContext()).likelihood(experiment.forward)
    start = cells(experiment, experiment.grid.start)[None]
    every, batch = torch.arange(len(likelihood.data)), experiment.settings.sampler.batch
    with torch.no_grad():
        seconds = in_turn({count: timer(likelihood.by_rows, start, every[:count]) for count in (batch, len(every))}, 9)
    some, whole = seconds.values()
    print(
        f"    {batch} of {len(every)} sources save {len(every) / batch:.1f} x in solves, and {whole / some:.1f} x in "
        f"seconds ({some:.2f} against {whole:.2f})"
    )


def bias(benchmark: Benchmark) -> None:
    """Six cells of a small grid, against a long run of ``hmc``. Scores are in errors taken across the chains."""
    posterior = _small_problem()

    def moments(method: object, draws: int, seed: int) -> torch.Tensor:
        began = time.perf_counter()
        result = nnmcmc.sample(posterior, method, chains=CHAINS, draws=draws, seed=seed, progress=False)
        print(f"{tables.verdict(result.summary)} {time.perf_counter() - began:.0f} s", flush=True)
        return result.draws.double()

    exact = moments(nnmcmc.HMC(), 1200, 0)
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
        print(
            f"    means off by up to {errors.max():.2f} deviations; deviations {shares.min():.2f} to "
            f"{shares.max():.2f} of the exact ones; worst score {score:.1f}"
        )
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


def _judge(benchmark: Benchmark, run: Summary, model: str, spread: str) -> None:
    print(*(f"    {sentence}" for sentence in KIND.findings(run)), sep="\n")
    scores, target = run["fwi"], benchmark.target
    fall, cut = 1 - scores["misfit"][model] / scores["misfit"]["start"], scores["upper_error_cut"][model]
    target(f"the {model} model cuts the misfit by 80%", f"{fall:.1%}", fall >= 0.8)
    target(f"the {model} model cuts the upper half's error by 25%", f"{cut:.0%}", cut >= 0.25)
    deviations = scores["sd_by_depth"][spread]
    target(
        "uncertainty grows with depth", ", ".join(f"{sd:.3g}" for sd in deviations), deviations == sorted(deviations)
    )
    benchmark.within(run, minutes=20, gigabytes=4)
