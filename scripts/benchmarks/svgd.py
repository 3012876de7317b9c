"""SVGD where the answer is known, at the size of Zhang and Curtis (2021), and on their three inversions."""

import numpy as np
import torch
import xarray

from benchmarks.harness import Benchmark, Summary, Worker, in_turn, timer
from benchmarks.marmousi import SURVEY, longest_interval
from nnmcmc.experiment.kinds.fwi.problem import posterior_of
from nnmcmc.experiment.loading import load
from nnmcmc.experiment.resolve import resolve
from nnmcmc.run.context import RunContext
from nnmcmc.samplers.particles.stein import stein_direction

DEPTH = 1500.0  # Above it, the mean is scored.

SPREADS = {
    "method": "",
    "kernel": "",
    "particles": "",
    "standard deviation at the median cell, over the exact one": ".0%",
    "`spread`": ".3f",
    "error of the mean": ".2g",
    "levelled off": "",
    "largest R-hat": ".1f",
}
COST = (
    "At full size, a gradient takes {gradient:.2g} core-seconds, against deepwave's {deepwave:.2g} in the same run and "
    "the paper's 67. `marmousi-svgd-full` would take {hours:.0f} hours on {cores} of these cores. The kernel of 600 "
    "particles of 24,000 parameters takes {kernel:.1g} s, which is {kernel_fraction:.2%} of an iteration."
)
INVERSIONS = {
    "experiment": "",
    "seconds": ",.0f",
    "GB": ".1f",
    "levelled off": "",
    "mean misfit": "+.1%",
    "error above 1.5 km": "+.0%",
    "error below": "+.0%",
    "truth in the 90% interval": ".0%",
}


def particles(benchmark: Benchmark) -> None:
    """Run both forms of SVGD on the 900 cells of tomography, against the closed form."""
    cases = [("svgd", kernel, 64) for kernel in ("variance", "rbf", "hessian")]
    for method, kernel, count in [*cases, ("stochastic-svgd", "hessian", 16), ("stochastic-svgd", "variance", 16)]:
        name = f"tomography-{method}-{kernel}-{count}"
        settings = [f"sampler.{key}" for key in (f"method={method}", f"kernel={kernel}", f"chains={count}")]
        run = benchmark.run(name, "tomography", 0, *settings, *["sampler.draws=3000"] * (method != "svgd"))
        maps = xarray.load_datatree(benchmark.folder / name / "posterior.nc")["maps"]
        share, error = float((maps["sd"] / maps["exact_sd"]).median()), run["closed_form"]["mean_error_rms"]
        spread, rhat = (run["particles"]["spread"], None) if method == "svgd" else (None, run["rhat_max"])
        levelled = run["particles"]["levelled"] if method == "svgd" else None
        benchmark.row(SPREADS, f"`{method}`", kernel, count, share, spread, error, levelled, rhat)
        if (method, kernel) == ("stochastic-svgd", "hessian"):
            benchmark.target("stochastic-svgd's deviations are within 15%", f"{share:.1%}", abs(share - 1) < 0.15)


def svgd_cost(benchmark: Benchmark) -> None:
    """Time a gradient of a draw from the prior in each stage of marmousi-svgd-full, and the kernel's update."""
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
    share = seconds["kernel"] / (seconds["kernel"] + table.chains * seconds["high"])
    benchmark.say(
        COST,
        gradient=threads * seconds["high"],
        deepwave=threads * seconds["deepwave"],
        hours=hours,
        cores=threads,
        kernel=seconds["kernel"],
        kernel_fraction=share,
    )
    measured = f"{share:.2%} ({seconds['kernel']:.2f} s)"
    benchmark.target("the kernel of 600 x 24,000 takes under 5% of an iteration", measured, share < 0.05)


def svgd(benchmark: Benchmark) -> None:
    """Run SVGD on Marmousi from a weak prior: low frequencies and then high ones, and each alone.

    Misfits are against draws from the prior, and errors against its mean.
    """
    run = benchmark.run("marmousi-svgd", "marmousi-svgd", 0)
    fall, cut = _scores(benchmark, "marmousi-svgd", run)
    benchmark.target("the mean misfit falls by 90%", f"{fall:.1%}", fall >= 0.9)
    benchmark.target("above 1.5 km, the mean has 30% less error than the prior's", f"{cut:.0%}", cut >= 0.3)
    benchmark.within(run, minutes=30, gigabytes=4)
    for name in ("marmousi-svgd-high", "marmousi-svgd-low"):
        _scores(benchmark, name, benchmark.run(name, name, 0))


def _scores(benchmark: Benchmark, name: str, run: Summary) -> tuple[float, float]:
    """Give a run's row. Return the fall in its misfit, and the cut in its error above ``DEPTH``."""
    maps = xarray.load_datatree(benchmark.folder / name / "posterior.nc")["maps"].to_dataset()
    rock, misfit = maps.isel(depth=slice(maps.attrs["water_rows"], None)), run["fwi"]["misfit"]
    cuts = [
        float(1 - np.sqrt(((part["mean"] - part["truth"]) ** 2).mean() / ((part["start"] - part["truth"]) ** 2).mean()))
        for part in (rock.where(rock["depth"] <= DEPTH), rock.where(rock["depth"] > DEPTH))
    ]
    fall, held = 1 - misfit["draws"] / misfit["prior_draws"], run["fwi"]["coverage"]["draws"]
    costs = run["seconds"], run["peak_bytes"] / 1e9
    benchmark.row(INVERSIONS, f"`{name}`", *costs, run["particles"]["levelled"], -fall, -cuts[0], -cuts[1], held)
    return fall, cuts[0]
