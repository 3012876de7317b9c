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

NAMES = {
    "lenses": "three lenses, under a rolling spread",
    "land": "rough ground with a free surface, under a rolling spread",
    "holes": "layers between two holes",
    "streamer": "a part of Marmousi, under a streamer",
}
SURVEYS = {
    "survey": "",
    "unknown cells": ",",
    "converged": "",
    "minutes": ".2g",
    "the start's error is cut by": ".0%",
    "where lit": ".0%",
    "lit cells": ".0%",
    "of which the 90% intervals hold": ".0%",
    "their median half-width": ".1%",
}
PHYSICS = {"survey": "", "the run chose a free surface": "", "a Q of": ".3g", "a correction for a point source": ""}
MORE_SHOTS = (
    "Ten times the shots, 160 against 16, take {time_ratio:.1f} times as long and {memory_ratio:.2f} times the memory."
)
HOLES = {
    "shots": "",
    "power left in held-out shots: by the picks' model, and by this": ".1%",
    "RMS miss of the picks, in their errors: likewise": ".2f",
    "modelling error": "range .0%",
    "Q": ".2g",
    "converged": "",
    "explains the shots": "",
    "minutes": ".1f",
}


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
    scores = cut, lit_cut, lit.mean(), held[lit].mean(), width
    benchmark.row(SURVEYS, NAMES[name], held.size, run["converged"], minutes, *scores)
    benchmark.row(PHYSICS, NAMES[name], facts["free_surface"], facts["q"] or "none", facts["correction"])
    benchmark.target(
        f"{name} converges in 30 minutes", f"{run['converged']}, {minutes:.1f}", run["converged"] and minutes < 30
    )
    benchmark.target("the start's error is cut by over half", f"{cut:.0%}; {lit_cut:.0%} where lit", cut > 0.5)
    benchmark.target(
        "80% of the lit cells are held", f"{held[lit].mean():.0%}; {held.mean():.0%} of all", held[lit].mean() >= 0.8
    )


def shots(benchmark: Benchmark) -> None:
    """Invert three surveys that deepwave made on a grid four times finer, with only three keys set.

    The method was developed on the lenses, and not on the ground and noise of the other two.
    """
    _invert(benchmark, "lenses", surveys.lenses())
    _invert(benchmark, "land", surveys.land(seed=11), seed=1)
    _invert(benchmark, "holes", surveys.holes(seed=13), seed=2)


def shots_marmousi(benchmark: Benchmark) -> None:
    """Invert a streamer survey that deepwave made over a part of Marmousi, with only three keys set."""
    _invert(benchmark, "streamer", surveys.streamer(benchmark.data))


def shots_scaling(benchmark: Benchmark) -> None:
    """Time whole runs of equal length on 16 and on 160 shots, which ``simulate`` makes of the lenses."""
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
    benchmark.say(MORE_SHOTS, time_ratio=seconds, memory_ratio=memory)
    benchmark.target(
        "ten times the shots take at most ten times the time",
        f"{seconds:.1f}; {seconds / solves:.1f} a solve",
        seconds <= 10,
    )
    benchmark.target(
        "and under 1.5 times the memory", f"{memory:.2f}, from {runs[0]['peak_bytes'] / 1e9:.2f} GB", memory < 1.5
    )


def radar(benchmark: Benchmark) -> None:
    """Invert cross-hole radar from the model of its picks: the shots below 7.5 m, and then all.

    Every fifth shot is held out. The picks are predicted by bent rays through the mean model.
    """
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
    explained = run["fit"]["explained"]
    label = {"radar-deep": "the 21 below 7.5 m", "radar-all": "all 45"}[name]
    fit = (start, mean), (before, after), facts["modelling_error"], facts["q"]
    benchmark.row(HOLES, label, *fit, run["converged"], explained, run["wall_seconds"] / 60)
    benchmark.target(
        f"{name}: held-out shots are better predicted", f"{mean:.1%} left, against {start:.1%}", mean < start
    )
    benchmark.target(
        "the picks are honoured, or the run says that it fails",
        f"{after:.2f} errors RMS, from {before:.2f}",
        after < 1 or not explained,
    )
