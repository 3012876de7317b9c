"""The gradient methods on the tomography experiment, where the answer is known."""

from collections.abc import Callable

import numpy as np
import torch

import nnmcmc
from benchmarks.harness import Benchmark, Summary, Worker, in_turn, rate
from nnmcmc.experiment.kinds.tomography.problem import build_problem
from nnmcmc.experiment.loading import load
from nnmcmc.experiment.resolve import resolve
from nnmcmc.run.context import RunContext

BLACKJAX = "blackjax==1.7.1", "jax==0.10.2"
STEPS = 4000
# Each at its defaults. The approximate ones run long enough that their bias shows above their noise.
DRAWS = {"pcn": 1000, "mala": 5000, "stochastic-newton": 1000, "manifold-mala": 1500}
DRAWS |= {"ula": 10_000, "lipschitz-ula": 10_000, "sgld": 30_000, "adam-langevin": 30_000}


def tomography(benchmark: Benchmark) -> None:
    """The default runs before and after the paper's MALA, so that drift hits both."""
    runs = [benchmark.run("tomography-0", "tomography", 0)]
    paper = benchmark.run("tomography-full", "tomography-full", 0)
    runs += [benchmark.run(f"tomography-{seed}", "tomography", seed) for seed in (1, 2)]
    for run in (*runs, paper):
        _report(run)
    ours, theirs, target = rate(runs, "seconds"), rate([paper], "seconds"), benchmark.target
    measured = f"{ours / theirs:.0f} ({ours:.3g} against {theirs:.3g})"
    target(
        "the default gives 100 times the effective samples a second of fixed-step MALA", measured, ours >= 100 * theirs
    )
    longest = max(run["wall_seconds"] for run in runs)
    target("the default ends within a minute, with its report", f"{longest:.0f} s", longest < 60)
    error = max(run["closed_form"]["sd_error_median"] for run in runs)
    target("its deviations are within 5% at the median cell", f"{error:.1%}", error < 0.05)
    target("4 x 1,000,000 steps need under 1 GB", f"{paper['peak_bytes'] / 1e9:.2f} GB", paper["peak_bytes"] < 1e9)


def methods(benchmark: Benchmark) -> None:
    for name, draws in DRAWS.items():
        _report(
            benchmark.run(f"tomography-{name}", "tomography", 0, f"sampler.method={name}", f"sampler.draws={draws}")
        )


def blackjax(benchmark: Benchmark) -> None:
    """Both take the paper's step from exact draws. Ours is timed through ``sample``, with its moments and thinning."""
    experiment = resolve(load("tomography"))
    problem = build_problem(experiment, RunContext())
    prior, likelihood, exact = problem.posterior.prior, problem.posterior.likelihood, problem.exact()
    step_size = float(torch.linalg.eigvalsh(exact.covariance_matrix)[0])
    start = (
        exact.mean
        + torch.randn(4, len(exact.mean), generator=torch.Generator().manual_seed(0)).double() @ exact.scale_tril.T
    )
    corner = torch.zeros_like(prior.mean).index_fill(0, torch.tensor(0), 1)  # L of it is 4, -1 and -1.
    np.savez(
        file := benchmark.folder / "tomography.npz",
        matrix=experiment.rays.matrix.to_dense(),
        shape=experiment.rays.shape,
        times=experiment.picks.times,
        errors=experiment.picks.errors,
        mean=prior.mean[0],
        strength=2 * (prior.log_prob(prior.mean) - prior.log_prob(prior.mean + corner)) / 18,
        step_size=step_size,
        start=start,
    )
    python = benchmark.python_with("blackjax", *BLACKJAX)
    workers = {
        f"BlackJAX, {product}": Worker("mala_blackjax.py", python, problem=file, product=product, steps=STEPS)
        for product in ("dense", "sparse", "gathered")
    }
    for worker in workers.values():  # It is the same target.
        np.testing.assert_allclose(
            np.diff(worker.array("densities")), problem.posterior.log_prob(start).diff(), atol=1e-6
        )

    def ours(forward: Callable[[torch.Tensor], torch.Tensor]) -> Callable[[], float]:
        own = nnmcmc.GaussianLikelihood(forward, likelihood.data, likelihood.sigma)
        method = nnmcmc.MALA(step_size=step_size, preconditioner="none", search=False, warmup=0)
        options = {"draws": STEPS, "thin": STEPS, "seed": 0, "progress": False}

        def timer() -> float:
            summary = nnmcmc.sample(nnmcmc.Posterior(prior, own, start=start), method, **options).summary
            return summary["phases"]["sampling"]["seconds"]

        return timer

    timers = {"nnmcmc": ours(experiment.rays), "nnmcmc, by autograd": ours(lambda slowness: experiment.rays(slowness))}
    seconds = in_turn(timers | {name: worker.timer("run") for name, worker in workers.items()}, 7)
    for name, value in seconds.items():
        print(f"{name}: {STEPS / value:,.0f} steps a second", flush=True)
    for worker in workers.values():
        worker.close()
    share = min(seconds[name] for name in workers) / seconds["nnmcmc"]
    benchmark.target("MALA makes at least half of BlackJAX's steps a second", f"{share:.2f}", share >= 0.5)


def _report(run: Summary) -> None:
    exact = run["closed_form"]
    ratios = f"{exact['sd_ratio_median']:.3f} ({exact['sd_ratio_min']:.2f} to {exact['sd_ratio_max']:.2f})"
    print(
        f"    {run['draws'] * run['thin']:,} draws; {run['tuned']}; mean off by {exact['mean_error_rms']:.3f} sd; "
        f"sd ratio {ratios}, median error {exact['sd_error_median']:.1%}",
        flush=True,
    )
