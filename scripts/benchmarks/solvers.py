"""The cost and the error of each solver on the midland experiment."""

import torch

from benchmarks.harness import Benchmark, Worker, in_turn
from nnmcmc.experiment.kinds.vsp.problem import forward_models
from nnmcmc.experiment.loading import load
from nnmcmc.experiment.resolve import resolve

BATCHES = 5


def solvers(benchmark: Benchmark) -> None:
    """The whole likelihood, with interpolation and misfit."""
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
        print(f"midland, {name}: {1e3 * seconds[name] / BATCHES / 4:.1f} ms a model", flush=True)
    cheaper = seconds["deepwave"] / seconds["upscaling"]
    benchmark.target("a coarse solve costs at most 1/10 of a fine one", f"1/{cheaper:.1f}", cheaper >= 10)
    faster = min(seconds["deepwave"], seconds["deepwave, denormals flushed"]) / seconds["native"]
    benchmark.target("native is at least 5 times as fast as deepwave on midland", f"{faster:.1f}", faster >= 5)


def accuracy(benchmark: Benchmark) -> None:
    """Each solver's data for the true model, against deepwave's on a 2 m grid."""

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
        print(f"{name}: data error {(traces - reference).norm() / reference.norm():.1%}", flush=True)
    apart = (solved["native at 8 m"] - solved["deepwave at 8 m"]).norm() / reference.norm()
    print(f"native and deepwave at 8 m are {apart:.2%} apart", flush=True)
