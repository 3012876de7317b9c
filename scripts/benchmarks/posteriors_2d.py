"""The exact posteriors of waveform grids: their time, their convergence, and how often their intervals hold."""

import json
import signal
import subprocess
import sys
import time

import numpy as np
import torch
import xarray

from benchmarks.harness import Benchmark, Summary, finish
from nnmcmc.approx.evidence import Scales
from nnmcmc.experiment.kinds.fwi.kind import KIND
from nnmcmc.experiment.kinds.fwi.prior import build_prior
from nnmcmc.experiment.loading import load, locate
from nnmcmc.experiment.resolve import resolve

PATCH = "marmousi-patch"
TRUTHS = 12
TRUE_SCALES = Scales(top=0.5, bottom=1.1, down=0.6, across=0.5)  # On the first guess; about what Marmousi's data give.
KILL_AFTER = 900  # Seconds.


def patch(benchmark: Benchmark) -> None:
    for seed in range(3):
        run = benchmark.run(f"{PATCH}-{seed}", PATCH, seed)
        minutes, gradients = run["wall_seconds"] / 60, run["fine_solves"] / 2
        met = run["converged"] and minutes < 15 and gradients < 30_000
        measured = f"converged: {run['converged']}; {minutes:.1f} minutes, {gradients:,.0f} gradients"
        benchmark.target("it converges in 15 minutes and 30,000 gradients", measured, met)
        _judge_intervals(benchmark, run)


def patch_coverage(benchmark: Benchmark) -> None:
    """Truths from a known prior, and data from the finer grid. A run is told the prior's scales, or infers them."""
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
        wanted = f"with {kind} scales, 90% intervals hold 90%, within three errors"
        benchmark.target(wanted, f"{mean:.1%}, with an error of {error:.1%}", abs(mean - 0.9) < 3 * error)


def marmousi_exact(benchmark: Benchmark) -> None:
    """The run is killed once, and resumed. Its time and memory are those of both processes."""
    folder = benchmark.folder / "marmousi-exact"
    arguments = "run", "marmousi", "--seed=0", f"--out={folder}", "--resume"
    with subprocess.Popen([sys.executable, "-m", "nnmcmc", *arguments], stdout=subprocess.DEVNULL) as child:
        time.sleep(KILL_AFTER)
        child.send_signal(signal.SIGKILL)
        _, first_peak = finish(child)
    seconds, peak = benchmark.command("marmousi-exact", *arguments)
    peak = max(peak, first_peak)
    run = json.loads((folder / "summary.json").read_text()) | {"wall_seconds": KILL_AFTER + seconds, "peak_bytes": peak}
    _judge_convergence(benchmark, run, "marmousi-exact")
    benchmark.within(run, minutes=150, gigabytes=4)
    _judge_intervals(benchmark, run)


def compass_exact(benchmark: Benchmark) -> None:
    run = benchmark.run("compass-exact", "compass", 0)
    _judge_convergence(benchmark, run, "compass-exact")
    print(*(f"    {sentence}" for sentence in KIND.findings(run)), sep="\n")


def _judge_convergence(benchmark: Benchmark, run: Summary, name: str) -> None:
    maps = xarray.load_dataset(benchmark.folder / name / "posterior.nc", group="maps")
    sizes = np.minimum(maps["ess"], maps["ess_tail"]).to_numpy()[maps.attrs["water_rows"] :]
    measured = f"ESS from {sizes.min():.0f}, median {np.median(sizes):.0f}; {np.mean(sizes >= 400):.1%} have 400"
    benchmark.target("it converges", measured, run["converged"])


def _judge_intervals(benchmark: Benchmark, run: Summary) -> None:
    scores = run["fwi"]
    held, ratios = scores["coverage"]["draws"], scores["sd_over_prior_by_depth"]
    measured = f"{held:.1%}; by depth, {', '.join(f'{ratio:.2f}' for ratio in ratios)} of the prior's width"
    benchmark.target("90% intervals hold 80 to 97% of the cells", measured, 0.8 <= held <= 0.97)
