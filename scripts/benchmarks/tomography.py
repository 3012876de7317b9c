"""The gradient methods on the tomography experiment, where the answer is known, and on field picks."""

from collections.abc import Callable

import numpy as np
import torch
import xarray

import nnmcmc
from benchmarks.harness import Benchmark, Summary, Worker, convergence, ess, in_turn, over, rate
from nnmcmc.experiment.kinds.tomography.problem import build_problem
from nnmcmc.experiment.loading import load
from nnmcmc.experiment.resolve import resolve
from nnmcmc.run.context import RunContext

BLACKJAX = "blackjax==1.7.1", "jax==0.10.2"
STEPS = 4000
# Each at its defaults. The approximate ones run long enough that their bias shows above their noise.
DRAWS = {"pcn": 1000, "mala": 5000, "stochastic-newton": 1000, "manifold-mala": 1500}
DRAWS |= {"ula": 10_000, "lipschitz-ula": 10_000, "sgld": 30_000, "adam-langevin": 30_000}

ERRORS = {
    "method": "",
    "draws a chain": "range ,",
    "converged": "",
    "seconds": "range ,.0f",
    "ESS": "range ,.0f",
    "ESS a second": ".3g",
    "error of the mean": "range .3f",
    "of the standard deviation": "range .1%",
}
LEAD = (
    "The default gives {over_mala:.2g} times the effective samples a second, and ends within {longest:.0f} s with its "
    "report. The long run peaks at {gigabytes:.2f} GB."
)
SPEEDS = {"MALA by": "", "steps a second": ",.0f"}
SHARE = "Ours has {fraction:.2f} of BlackJAX's best speed."
RADAR_PICKS = (
    "The run takes {seconds:.0f} s, on {rows} x {columns} cells of {cell:.2g} m. Velocities run from "
    "{velocities:range .3f} m/ns, with standard deviations of {deviations:range .1%}. The RMS residual is "
    "{residual:.2f} of the stated pick error, and {within:.0%} of the picks are fitted within that error."
)


def tomography(benchmark: Benchmark) -> None:
    """Run the default ``hmc`` on 900 cells for three seeds, beside the paper's fixed-step MALA.

    The default runs before and after MALA, so that drift hits both. Errors are against the closed form.
    """
    runs = [benchmark.run("tomography-0", "tomography", 0)]
    paper = benchmark.run("tomography-full", "tomography-full", 0)
    runs += [benchmark.run(f"tomography-{seed}", "tomography", seed) for seed in (1, 2)]
    _tabulate(benchmark, "`hmc`, the default", runs)
    _tabulate(benchmark, "the paper's fixed-step `mala`", [paper])
    ours, theirs, target = rate(runs, "seconds"), rate([paper], "seconds"), benchmark.target
    measured = f"{over(ours, theirs):.0f} ({ours:.3g} against {theirs:.3g})"
    target(
        "the default gives 100 times the effective samples a second of fixed-step MALA", measured, ours >= 100 * theirs
    )
    longest = max(run["wall_seconds"] for run in runs)
    target("the default ends within a minute, with its report", f"{longest:.0f} s", longest < 60)
    error = max(run["closed_form"]["sd_error_median"] for run in runs)
    target("its deviations are within 5% at the median cell", f"{error:.1%}", error < 0.05)
    target("4 x 1,000,000 steps need under 1 GB", f"{paper['peak_bytes'] / 1e9:.2f} GB", paper["peak_bytes"] < 1e9)
    benchmark.say(LEAD, over_mala=over(ours, theirs), longest=longest, gigabytes=paper["peak_bytes"] / 1e9)


def methods(benchmark: Benchmark) -> None:
    """Run eight more methods on the 900 cells, each at its defaults, against the closed form."""
    for name, draws in DRAWS.items():
        run = benchmark.run(f"tomography-{name}", "tomography", 0, f"sampler.method={name}", f"sampler.draws={draws}")
        _tabulate(benchmark, f"`{name}`", [run])


def blackjax(benchmark: Benchmark) -> None:
    """Time steps of four MALA chains on the 900 cells, in turn with BlackJAX's compiled loop.

    Both take the paper's step from exact draws. Ours is timed through ``sample``, with its moments and thinning. Each
    time is the median of seven.
    """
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
        benchmark.row(SPEEDS, name, STEPS / value)
    for worker in workers.values():
        worker.close()
    share = min(seconds[name] for name in workers) / seconds["nnmcmc"]
    benchmark.say(SHARE, fraction=share)
    benchmark.target("MALA makes at least half of BlackJAX's steps a second", f"{share:.2f}", share >= 0.5)


def radar_picks(benchmark: Benchmark) -> None:
    """Invert the cross-hole radar picks of Arrenaes, with nothing set but the file."""
    run = benchmark.run("arrenaes", "tomography", 0, f"data.file={benchmark.data}/field/arrenaes_AM13.csv")
    groups = xarray.load_datatree(benchmark.folder / "arrenaes" / "posterior.nc")
    maps, rays = groups["maps"], groups["constant_data"]
    slowness, sd = maps["mean"].to_numpy(), maps["sd"].to_numpy()
    benchmark.say(
        RADAR_PICKS,
        seconds=run["seconds"],
        rows=slowness.shape[0],
        columns=slowness.shape[1],
        cell=float(maps["x"][1] - maps["x"][0]),
        velocities=np.quantile(1e-9 / slowness, [0, 1]),
        deviations=np.quantile(sd / slowness, [0, 1]),
        residual=run["rms_residual"],
        within=float((abs(rays["observed"] - rays["fitted"]) < rays["error"]).mean()),
    )
    benchmark.target("the run on the radar picks converges", str(run["converged"]), run["converged"])


def _tabulate(benchmark: Benchmark, label: str, runs: list[Summary]) -> None:
    """Give a method's row, with the range over its runs."""
    draws, seconds = [run["draws"] * run["thin"] for run in runs], [run["seconds"] for run in runs]
    errors = ([run["closed_form"][key] for run in runs] for key in ("mean_error_rms", "sd_error_median"))
    benchmark.row(
        ERRORS, label, draws, convergence(runs), seconds, list(map(ess, runs)), rate(runs, "seconds"), *errors
    )
