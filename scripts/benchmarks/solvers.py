"""The cost and the error of each solver on the midland experiment."""

import math

import numpy as np
import torch

from benchmarks import roofline
from benchmarks.harness import Benchmark, Worker, in_turn
from nnmcmc.experiment.kinds.vsp.problem import forward_models
from nnmcmc.experiment.loading import load
from nnmcmc.experiment.resolve import resolve

BATCHES = 5

COSTS = {"solver": "", "ms a model": ".3g"}
ERRORS = {"solver and spacing": "", "error": "{:.2g}%"}
FULL = {"solver": "", "border, in cells": "", "seconds": ".3g", "error": "{:.2g}%"}


def solvers(benchmark: Benchmark) -> None:
    """Time midland's whole likelihood on each solver, as the median of 12 rounds of batches of four models."""
    workers = {
        "deepwave": Worker("waves_midland.py", settings=[]),
        "deepwave, denormals flushed": Worker("waves_midland.py", settings=[], flush=True),
        "native": Worker("waves_midland.py", settings=["solver.kind=native"]),
        "upscaling": Worker("waves_midland.py", settings=[], coarse=True),
        "plain": Worker("waves_midland.py", settings=["coarse.kind=plain"], coarse=True),
    }
    seconds = in_turn({name: worker.timer("solve", batches=BATCHES) for name, worker in workers.items()}, 12)
    for name, worker in workers.items():
        worker.close()
        benchmark.row(COSTS, name, 1e3 * seconds[name] / BATCHES / 4)
    cheaper = seconds["deepwave"] / seconds["upscaling"]
    benchmark.target("a coarse solve costs at most 1/10 of a fine one", f"1/{cheaper:.1f}", cheaper >= 10)
    faster = min(seconds["deepwave"], seconds["deepwave, denormals flushed"]) / seconds["native"]
    benchmark.target("native is at least 5 times as fast as deepwave on midland", f"{faster:.1f}", faster >= 5)


def midland_full(benchmark: Benchmark) -> None:
    """Time one shot through midland's true model at 1 m, as the best of up to three.

    deepwave spreads it over all threads, and native solves it on one. Errors are against native with a border of 480 m,
    none of it left out. deepwave also runs with the border that native narrows its own to, which shows whether it could
    do the same.
    """

    def worker(*settings: str, narrowing: bool = True) -> Worker:
        return Worker("waves_midland_full.py", settings=settings, narrowing=narrowing)

    wide = worker("solver.kind=native", "solver.border=480", narrowing=False)
    reference = wide.array("forward").astype(float)
    wide.close()
    native = worker("solver.kind=native")
    grid = native.ask("grid")
    narrow = f"deepwave with a border of {grid['border']} cells"
    workers = {"native": native, "deepwave": worker(), narrow: worker(f"solver.border={grid['border']}")}
    seconds, errors = dict.fromkeys(workers, math.inf), {}
    for name in ("native", "deepwave", "native", narrow, "native", "deepwave"):  # deepwave is too slow for more.
        seconds[name] = min(seconds[name], workers[name].ask("forward", save=benchmark.folder / "data.npy")["seconds"])
        errors[name] = np.linalg.norm(np.load(benchmark.folder / "data.npy") - reference) / np.linalg.norm(reference)
    asked = workers["deepwave"].ask("grid")["border"]
    borders = f"{asked}, narrowed to {grid['border']}", asked, grid["border"]
    for name, border in zip(workers, borders, strict=True):
        benchmark.row(FULL, name.split()[0], border, seconds[name], 100 * errors[name])
    steps = native.array("steps")
    print(f"    native computes {steps.mean() / grid['steps']:.0%} of its grid's cells in a mean step", flush=True)
    roofline.report(benchmark, "`midland-full`", native.timer("forward"), steps, grid["order"], grid["shape"], 1)
    for one in workers.values():
        one.close()
    ratio = seconds["deepwave"] / seconds["native"]
    wanted = "native is at least 8 times as fast as deepwave on midland at 1 m, and as accurate"
    benchmark.target(wanted, f"{ratio:.1f}", ratio >= 8 and errors["native"] <= errors["deepwave"] < 0.01)


def accuracy(benchmark: Benchmark) -> None:
    """Compare each solver's data for midland's true model with deepwave's on a 2 m grid."""

    def data(level: int, *settings: str) -> torch.Tensor:
        experiment = resolve(load("midland", settings))
        return forward_models(experiment)[level](torch.tensor(experiment.earth.layers.velocities)[None])

    reference = data(0, "solver.spacing=2", "solver.border=480")
    solved = {
        "deepwave at 8 m": data(0),
        "native at 8 m": data(0, "solver.kind=native"),
        "native at 8 m, order 8": data(0, "solver.kind=native", "solver.order=8"),
        "plain, at its default spacing": data(1, "coarse.kind=plain"),
    }
    for spacing in (4, 8, 12):
        solved[f"upscaling at {spacing} m, blocks of 2"] = data(1, f"coarse.spacing={spacing}", "solver.spacing=2")
    for name, traces in solved.items():
        benchmark.row(ERRORS, name, 100 * (traces - reference).norm() / reference.norm())
    apart = (solved["native at 8 m"] - solved["deepwave at 8 m"]).norm() / reference.norm()
    print(f"native and deepwave at 8 m are {apart:.2%} apart", flush=True)
