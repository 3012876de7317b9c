"""Recorded shots: surveys that deepwave made, the cost of more shots, and cross-hole radar."""

import numpy as np
import torch
import xarray

import nnmcmc
from benchmarks import surveys
from benchmarks.harness import Benchmark, Summary

LIT = 0.7  # A cell is lit if its standard deviation is under this fraction of the prior's.
RADAR = [
    "data.sample_interval=4.89625e-10",
    "data.offsets=[0, 4.3]",
    "survey.frequencies=[2.5e7, 4e7, 5.5e7, 7e7, 9e7]",
    "prior.log_sd=0.03",
    "prior.length=[0.3, 1]",
]


def _maps(benchmark: Benchmark, name: str) -> xarray.Dataset:
    return xarray.load_dataset(benchmark.folder / name / "posterior.nc", group="maps")


def _invert(benchmark: Benchmark, name: str, survey: surveys.Survey, seed: int = 0) -> None:
    """With nothing set but the record, the start and its spacing."""
    run = benchmark.run(name, "fwi", seed, *survey.write(benchmark.folder / f"{name}-data", seed))
    maps = _maps(benchmark, name).assign(truth=(("depth", "x"), survey.cell_means))
    rock = {key: values.to_numpy()[maps.attrs["water_rows"] :] for key, values in maps.items() if values.ndim == 2}
    lit = rock["sd"] < LIT * rock["prior_sd"]
    held = (rock["hpd_low"] <= rock["truth"]) & (rock["truth"] <= rock["hpd_high"])
    before, after = (rock[key] - rock["truth"] for key in ("start", "mean"))
    cut, lit_cut = (1 - np.linalg.norm(after[cells]) / np.linalg.norm(before[cells]) for cells in (..., lit))
    width = np.median(((rock["hpd_high"] - rock["hpd_low"]) / 2 / rock["mean"])[lit])
    facts, minutes = run["shots"], run["wall_seconds"] / 60
    print(f"    {held.size:,} cells, {lit.mean():.0%} lit, half-width {width:.1%}, {run['peak_bytes'] / 1e9:.1f} GB")
    print("    chosen:", {key: facts[key] for key in ("frequencies", "free_surface", "q", "correction")}, run["fit"])
    benchmark.target(
        f"{name} converges in 30 minutes", f"{run['converged']}, {minutes:.1f}", run["converged"] and minutes < 30
    )
    benchmark.target("the start's error is cut by over half", f"{cut:.0%}; {lit_cut:.0%} where lit", cut > 0.5)
    benchmark.target(
        "80% of the lit cells are held", f"{held[lit].mean():.0%}; {held.mean():.0%} of all", held[lit].mean() >= 0.8
    )


def shots(benchmark: Benchmark) -> None:
    """The lenses, which the method was developed on; and two surveys whose ground and noise it was not."""
    _invert(benchmark, "lenses", surveys.lenses())
    _invert(benchmark, "land", surveys.land(seed=11), seed=1)
    _invert(benchmark, "holes", surveys.holes(seed=13), seed=2)


def shots_marmousi(benchmark: Benchmark) -> None:
    _invert(benchmark, "streamer", surveys.streamer(benchmark.data))


def shots_scaling(benchmark: Benchmark) -> None:
    """Whole runs of equal length, on records that ``simulate`` makes of the lenses."""
    survey = surveys.lenses()
    model, start = benchmark.folder / "lenses.npy", benchmark.folder / "gradient.npy"
    np.save(model, survey.cell_means)
    np.save(start, survey.start)
    runs = []
    for count in (16, 160):
        file = benchmark.folder / f"shots-{count}.sgy"
        made = f"model.file={model}", "model.spacing=50", f"survey.sources={count}", "survey.receivers=40"
        benchmark.command(file.stem, "simulate", "fwi", f"--out={file}", *(f"--set={text}" for text in made))
        given = f"data.file={file}", f"start.file={start}", "model.spacing=50", "survey.frequencies=[2.5, 5]"
        runs.append(benchmark.run(f"scaling-{count}", "fwi", 0, *given, "sampler.warmup=10", "sampler.draws=10"))
    seconds, solves, memory = (runs[1][key] / runs[0][key] for key in ("seconds", "fine_solves", "peak_bytes"))
    benchmark.target(
        "ten times the shots take at most ten times the time",
        f"{seconds:.1f}; {seconds / solves:.1f} a solve",
        seconds <= 10,
    )
    benchmark.target(
        "and under 1.5 times the memory", f"{memory:.2f}, from {runs[0]['peak_bytes'] / 1e9:.2f} GB", memory < 1.5
    )


def radar(benchmark: Benchmark) -> None:
    """The worked example of docs/shots.md: the shots below 7.5 m, and then all."""
    folder = benchmark.data / "radar"
    benchmark.run("radar-picks", "tomography", 0, f"data.file={folder / 'picks.csv'}", "model.rays=bent")
    files = f"data.file={folder / 'traces.npy'}", f"data.positions={folder / 'geometry.csv'}"
    picks = np.loadtxt(folder / "picks.csv", delimiter=",", skiprows=1)
    for name, first in (("radar-deep", 25), ("radar-all", 1)):
        chosen = f"data.shots={list(range(first, 46))}", f"data.held_out={list(range(first + 3, 46, 5))}"
        run = benchmark.run(name, "fwi", 0, *files, f"start.run={benchmark.folder / 'radar-picks'}", *RADAR, *chosen)
        _judge_radar(benchmark, name, run, picks[picks[:, 1] >= np.unique(picks[:, 1])[first - 1]])


def _judge_radar(benchmark: Benchmark, name: str, run: Summary, picks: np.ndarray) -> None:
    maps = _maps(benchmark, name)
    cell = float(maps.attrs["cell"][0])
    left, top = (float(maps[axis][0]) - cell / 2 for axis in ("x", "depth"))
    ends = dict(
        zip(
            ("source_x", "source_depth", "receiver_x", "receiver_depth"),
            (picks[:, :4] - [left, top] * 2).T,
            strict=True,
        )
    )
    rays = nnmcmc.BentRays(maps["mean"].shape, cell, **ends)
    times = 1e9 * rays(1 / torch.tensor(np.stack([maps["start"], maps["mean"]])).flatten(1)).numpy()
    before, after = np.sqrt((((times - picks[:, 4]) / picks[:, 5]) ** 2).mean(1))
    start, mean = (np.mean(run["shots"]["held_out"][key]) for key in ("start", "mean"))
    facts = run["shots"]
    print(f"    {run['wall_seconds'] / 60:.1f} minutes; Q {facts['q']}; {run['fit']}")
    print("    modelling error", np.round(facts["modelling_error"], 2))
    explained = run["fit"]["explained"]
    benchmark.target(
        f"{name}: held-out shots are better predicted", f"{mean:.1%} left, against {start:.1%}", mean < start
    )
    benchmark.target(
        "the picks are honoured, or the run says that it fails",
        f"{after:.2f} errors RMS, from {before:.2f}",
        after < 1 or not explained,
    )
