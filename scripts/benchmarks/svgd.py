"""SVGD where the answer is known, at the size of Zhang and Curtis (2021), and on their three inversions."""

import numpy as np
import torch
import xarray

from benchmarks.harness import Benchmark, Summary, Worker, in_turn, timer
from benchmarks.marmousi import SURVEY, longest_interval
from nnmcmc.experiment.kinds.fwi.kind import KIND
from nnmcmc.experiment.kinds.fwi.problem import posterior_of
from nnmcmc.experiment.loading import load
from nnmcmc.experiment.resolve import resolve
from nnmcmc.run.context import RunContext
from nnmcmc.samplers.particles.stein import stein_direction

DEPTH = 1500.0  # Above it, the mean is scored.


def particles(benchmark: Benchmark) -> None:
    """The tomography experiment, with 900 parameters."""
    cases = [("svgd", kernel, 64) for kernel in ("variance", "rbf", "hessian")]
    for method, kernel, count in [*cases, ("stochastic-svgd", "hessian", 16), ("stochastic-svgd", "variance", 16)]:
        name = f"tomography-{method}-{kernel}-{count}"
        settings = [f"sampler.{key}" for key in (f"method={method}", f"kernel={kernel}", f"chains={count}")]
        run = benchmark.run(name, "tomography", 0, *settings, *["sampler.draws=3000"] * (method != "svgd"))
        maps = xarray.load_datatree(benchmark.folder / name / "posterior.nc")["maps"]
        share, error = float((maps["sd"] / maps["exact_sd"]).median()), run["closed_form"]["mean_error_rms"]
        own = f"; by its own gradients {run['particles']['spread']:.3g} of the variance" if method == "svgd" else ""
        print(f"    deviations {share:.1%} of the exact ones at the median cell{own}; means off by {error:.2g}")
        if (method, kernel) == ("stochastic-svgd", "hessian"):
            benchmark.target("stochastic-svgd's deviations are within 15%", f"{share:.1%}", abs(share - 1) < 0.15)


def svgd_cost(benchmark: Benchmark) -> None:
    """A gradient of a draw from the prior, in each stage of marmousi-svgd-full, and the kernel's update beside it."""
    experiment, threads = resolve(load("marmousi-svgd-full")), torch.get_num_threads()
    (stage,), table, earth = experiment.stages, experiment.settings.sampler, experiment.grid
    models = stage.forward, experiment.forward
    low, high = (experiment.source.observe(model, RunContext()).likelihood(model) for model in models)
    torch.manual_seed(0)
    model = posterior_of(experiment, earth, high, None).prior.sample((1,))
    problem, grid = benchmark.folder / "svgd.npz", experiment.forward.to_grid(model)[0].numpy()
    np.savez(problem, start=grid, data=high.data.numpy(), **SURVEY)
    deepwave = Worker("waves_deepwave.py", problem=problem, order=8)
    interval, _ = longest_interval(lambda interval: deepwave.array("gradient", interval=interval))
    position, gradient = torch.randn(2, table.chains, earth.start.size, dtype=torch.float64)

    def update() -> None:
        deviations = position.std(0)
        stein_direction(position / deviations, gradient * deviations, narrow=True).direction.mul_(deviations)

    timers = {"low": timer(low.misfit_and_gradient, model), "high": timer(high.misfit_and_gradient, model)}
    seconds = in_turn(timers | {"deepwave": deepwave.timer("gradient", interval=interval), "kernel": timer(update)}, 3)
    deepwave.close()
    hours = table.chains * (stage.sampler.iterations * seconds["low"] + table.iterations * seconds["high"]) / 3600
    print(
        f"Core-seconds a gradient: native {threads * seconds['high']:.2f} at 10 Hz and "
        f"{threads * seconds['low']:.2f} at 4 Hz; deepwave {threads * seconds['deepwave']:.1f}; the paper 67.\n"
        f"    marmousi-svgd-full would take {hours:.0f} hours on {threads} cores."
    )
    share = seconds["kernel"] / (seconds["kernel"] + table.chains * seconds["high"])
    measured = f"{share:.2%} ({seconds['kernel']:.2f} s)"
    benchmark.target("the kernel of 600 x 24,000 takes under 5% of an iteration", measured, share < 0.05)


def svgd(benchmark: Benchmark) -> None:
    run = benchmark.run("marmousi-svgd", "marmousi-svgd", 0)
    fall, cut = _scores(benchmark, "marmousi-svgd", run)
    benchmark.target("the mean misfit falls by 90%", f"{fall:.1%}", fall >= 0.9)
    benchmark.target("above 1.5 km, the mean has 30% less error than the prior's", f"{cut:.0%}", cut >= 0.3)
    benchmark.within(run, minutes=30, gigabytes=4)
    for name in ("marmousi-svgd-high", "marmousi-svgd-low"):
        _scores(benchmark, name, benchmark.run(name, name, 0))


def _scores(benchmark: Benchmark, name: str, run: Summary) -> tuple[float, float]:
    maps = xarray.load_datatree(benchmark.folder / name / "posterior.nc")["maps"].to_dataset()
    rock, misfit = maps.isel(depth=slice(maps.attrs["water_rows"], None)), run["fwi"]["misfit"]
    cuts = [
        float(1 - np.sqrt(((part["mean"] - part["truth"]) ** 2).mean() / ((part["start"] - part["truth"]) ** 2).mean()))
        for part in (rock.where(rock["depth"] <= DEPTH), rock.where(rock["depth"] > DEPTH))
    ]
    print(*(f"    {sentence}" for sentence in KIND.findings(run)), sep="\n")
    print(f"    The mean has {cuts[0]:.0%} less error than the prior's above 1.5 km, and {cuts[1]:.0%} less below.")
    return 1 - misfit["draws"] / misfit["prior_draws"], cuts[0]
