"""Checkpoints, Ray workers, and what the full-size experiments would take on many cores."""

import math
import random
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from unittest.mock import patch

import numpy as np
import torch
import xarray

import nnmcmc
from benchmarks.harness import Benchmark, in_turn, timer
from nnmcmc.experiment.kinds import problem_of
from nnmcmc.experiment.kinds.fwi.problem import cells
from nnmcmc.experiment.loading import load
from nnmcmc.experiment.resolve import resolve
from nnmcmc.run.checkpoint.journal import Journal
from nnmcmc.run.cluster.joining import joined
from nnmcmc.run.cluster.pool import RayPool
from nnmcmc.run.context import RunContext
from nnmcmc.run.storage import RunningMoments, Store
from nnmcmc.samplers.particles.stein import stein_direction

PHASES = "By the phase that was last saved, the kills fell in: {phases}."
KILLS = "After {kills} kills, the draws and statistics are {outcome} those of an unbroken run."
OVERHEADS = {
    "run": "",
    "seconds": ".0f",
    "checkpoints": ".1%",
    "running moments": ".1%",
    "storing draws": ".1%",
    "in all": ".1%",
}
SPEED_UPS = {"a batch of": "", "seconds a solve": ".2f", "two workers": ".2f", "two threads": ".2f"}
ESTIMATES = {
    "experiment": "",
    "core-seconds a solve or gradient": ".2g",
    "hours on 100 cores": ".2g",
    "on 1,000 cores": ".2g",
}
OTHER_COSTS = (
    "A coarse solve of `midland-full` takes {coarse:.2g} core-seconds. In each iteration of SVGD, the main process "
    "spends {kernel:.1g} s on the kernel, and {task_ms:.1g} ms on each task."
)
# The solves or gradients that must be made one after another, on any number of cores.
IN_SEQUENCE = {"midland-full": 75, "compass-laplace-full": 360, "marmousi-langevin-full": 50_000}
PARTICLES, ITERATIONS = 600, 900


def kills(benchmark: Benchmark) -> None:
    """Kill a run of midland 20 times with SIGKILL, resume it each time, and compare it with an unbroken one.

    Each life is killed up to five seconds after it has loaded its libraries.
    """
    keys = ["solver.kind=native", "sampler.draws=900", "run.checkpoint_every=0.5"]
    benchmark.run("unbroken", "midland", 0, *keys)
    folder, chance, phases = benchmark.folder / "broken", random.Random(0), []
    arguments = ["run", "midland", "--seed=0", f"--out={folder}", "--resume", *(f"--set={key}" for key in keys)]
    for _ in range(20):
        with subprocess.Popen([sys.executable, "-m", "nnmcmc", *arguments], stderr=subprocess.PIPE) as child:
            assert child.stderr is not None
            child.stderr.readline()
            time.sleep(chance.uniform(0, 5 if "sampling" not in phases else 2.5))
            child.kill()
        spent = Journal(folder / "checkpoint", writable=False).spent
        phases.append("finished" if (folder / "summary.json").exists() else spent["phase"] if spent else "set-up")
    benchmark.command("broken", *arguments)
    whole, broken = (xarray.load_datatree(benchmark.folder / name / "posterior.nc") for name in ("unbroken", "broken"))
    same = all(broken[group].equals(whole[group]) for group in ("posterior", "sample_stats"))
    benchmark.say(KILLS, kills=len(phases), outcome="identical to" if same else "NOT identical to")
    benchmark.say(PHASES, phases=", ".join(f"{phase} {phases.count(phase)}" for phase in dict.fromkeys(phases)))
    benchmark.target("identical draws after 20 kills", str(same), same and "finished" not in phases)


def checkpoints(benchmark: Benchmark) -> None:
    """Time the saving of checkpoints and draws within runs, at the default interval.

    The runs are the demo, and the quickest steps that any built-in experiment takes.
    """
    for name, sampler, lengths in (
        ("midland", nnmcmc.NNMCMC(), {}),
        ("tomography", nnmcmc.HMC(), {}),
        (
            "tomography",
            nnmcmc.MALA(step_size="hessian", preconditioner="none", search=False),
            {"draws": 80_000, "thin": 50},
        ),
    ):
        posterior, folder = problem_of(resolve(load(name)), RunContext()).posterior, benchmark.folder / sampler.name
        folder.mkdir()
        with (
            _timed(Store, "add") as storing,
            _timed(RunningMoments, "add") as moments,
            _timed(Journal, "snapshot") as marks,
        ):
            places = {"file": folder / "draws.npy", "checkpoint": folder / "checkpoint"}
            summary = nnmcmc.sample(posterior, sampler, seed=0, progress=False, **places, **lengths).summary
        whole, saving = summary["seconds"], summary["checkpoints"]["seconds"]
        stored, summed = (float(np.diff(spans).sum()) for spans in (storing, moments or [[0, 0]]))
        label = f"`{name}`, `{sampler.name}`" + (
            ", {draws:,} fixed steps thinned by {thin}".format(**lengths) if lengths else ""
        )
        fractions = np.array([saving, summed, max(stored - summed, 0), saving + stored]) / whole
        benchmark.row(OVERHEADS, label, whole, *fractions)
        benchmark.target(
            f"{name}, {sampler.name}: checkpoints and storage under 2%",
            f"{fractions[-1]:.1%}",
            saving + stored < whole / 50,
        )
    spans = np.array(sorted(span for span in storing + marks if span[0] >= storing[0][0]))
    first, last = (np.diff(part).sum() / np.ptp(part) for part in np.array_split(spans[:-1], 3)[::2])
    measured = f"{first:.1%} of the first third, {last:.1%} of the last"
    benchmark.target("their cost does not grow with the chain", measured, last < 1.2 * first)


@contextmanager
def _timed(owner: type, name: str) -> Iterator[list[tuple[float, float]]]:
    """When each call of a method began and ended."""
    spans, real = [], getattr(owner, name)

    def method(*arguments: object, **options: object) -> None:
        began = time.perf_counter()
        real(*arguments, **options)
        spans.append((began, time.perf_counter()))

    with patch.object(owner, name, method):
        yield spans


def workers(benchmark: Benchmark) -> None:
    """Time a batch of each kind of solve on one and on two one-core Ray workers, as medians of seven.

    The aim is for solves of 0.2 s or more, so they are sized to take that on a fast core. Two threads in one process
    show what the cores themselves allow.
    """
    velocity = torch.linspace(1500, 4000, 200)[:, None].repeat(1, 300)
    places = {"source_x": range(300, 6000, 600), "source_depth": 20, "receiver_x": range(0, 6000, 60)}
    survey = nnmcmc.AcousticGrid(velocity, 20, frequency=6, duration=5, max_velocity=5000, receiver_depth=40, **places)
    start, threads = survey.to_parameters(velocity)[None], torch.get_num_threads()
    waves = nnmcmc.GaussianLikelihood(survey, survey(1.001 * start)[0], 0.01)

    def oscillator(rates: np.ndarray) -> np.ndarray:
        from scipy.integrate import solve_ivp

        def slope(time: float, y: np.ndarray) -> list[float]:
            return [y[1], rates[0] * (1 - y[0] ** 2) * y[1] - y[0]]

        return solve_ivp(slope, (0, 500), [2, 0], rtol=1e-8).y[:, -1]

    def alone(count: int, likelihood: object, job: str, *arguments: object) -> object:
        torch.set_num_threads(count)
        try:
            return getattr(likelihood, job)(*arguments)
        finally:
            torch.set_num_threads(threads)

    program = nnmcmc.GaussianLikelihood(nnmcmc.NumPyModel(oscillator), torch.zeros(2), 1.0)
    cases = {
        "four chains of a SciPy model": (program, "misfit", torch.full((4, 1), 8.0, dtype=torch.float64)),
        "four chains of the native solver": (waves, "misfit", start.repeat(4, 1)),
        "the ten shots of one gradient": (waves, "misfit_and_gradient", start, None),
    }
    with joined(nnmcmc.Workers(2)) as ray:
        pools = {count: RayPool(ray, nnmcmc.Workers(count)) for count in (1, 2)}
        for what, call in cases.items():
            timers = {("workers", count): timer(pool.solve, *call) for count, pool in pools.items()}
            timers |= {("threads", count): timer(alone, count, *call) for count in (1, 2) if call[0] is waves}
            seconds = in_turn(timers, 7)
            torch.testing.assert_close(pools[2].solve(*call), alone(threads, *call), rtol=0, atol=0)
            ratios = {kind: seconds[kind, 1] / seconds[kind, 2] for kind, _ in seconds}
            benchmark.row(
                SPEED_UPS, what, seconds["workers", 1] / len(call[2]), ratios["workers"], ratios.get("threads")
            )
            measured = f"{ratios['workers']:.2f}"
            benchmark.target(f"two workers at least 1.7 x one, on {what}", measured, ratios["workers"] >= 1.7)


def many_cores(benchmark: Benchmark) -> None:
    """Estimate the hours of the full-size experiments, from their solves' seconds on one thread.

    Those of midland-full are taken at 2 m, times eight. A round takes its solves in waves, and the main process's part
    of it does not shrink.
    """
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        midland = problem_of(
            resolve(load("midland-full", ["solver.spacing=2", "coarse.spacing=2"])), RunContext()
        ).posterior
        costs = {  # At 1 m there are four times the cells and twice the steps.
            "midland-full": 8 * in_turn({0: timer(midland.likelihood, midland.start)}, 1)[0],
            "midland coarse": 8 * in_turn({0: timer(midland.coarse, midland.start)}, 1)[0],
        }
        for name in ("marmousi-langevin-full", "compass-laplace-full", "marmousi-svgd-full"):
            experiment = resolve(load(name))
            likelihood = experiment.source.observe(experiment.forward, RunContext()).likelihood(experiment.forward)
            start = cells(experiment, experiment.grid.start)[None]
            costs[name] = in_turn({0: timer(likelihood.misfit_and_gradient, start)}, 1)[0]
        position, gradient = torch.randn(2, PARTICLES, start.shape[1], dtype=torch.float64)
        costs["kernel"] = timer(stein_direction, position, gradient, True)()
    finally:
        torch.set_num_threads(threads)
    idle = nnmcmc.Posterior(torch.distributions.Normal(start[0], 1.0), lambda m: m.sum(1)).likelihood
    with joined(pool := nnmcmc.Workers(2)) as ray:
        dispatch = timer(RayPool(ray, pool).solve, idle, "misfit_and_gradient", start.repeat(8, 1), None)
        costs["task"] = in_turn({0: dispatch}, 20)[0] / 8
    one = costs["marmousi-svgd-full"]
    iteration = (
        math.ceil(PARTICLES / cores) * one + min(PARTICLES, 4 * cores) * costs["task"] + costs["kernel"]
        for cores in (100, 1000)
    )
    benchmark.row(ESTIMATES, "`marmousi-svgd-full`", one, *(ITERATIONS * seconds / 3600 for seconds in iteration))
    for name, count in IN_SEQUENCE.items():
        hours = count * costs[name] / 3600
        benchmark.row(ESTIMATES, f"`{name}`", costs[name], hours, hours)
    benchmark.say(OTHER_COSTS, coarse=costs["midland coarse"], kernel=costs["kernel"], task_ms=1e3 * costs["task"])
