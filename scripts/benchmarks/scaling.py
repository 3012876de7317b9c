"""Checkpoints, Ray workers, and what the full-size experiments would take on many cores."""

import math
import random
import subprocess
import sys
import time
from unittest.mock import patch

import numpy as np
import torch
import xarray

import nnmcmc
from benchmarks.harness import Benchmark, in_turn, timer
from nnmcmc.checkpoint.journal import Journal
from nnmcmc.cluster.joining import joined
from nnmcmc.cluster.pool import RayPool
from nnmcmc.driver import Driver
from nnmcmc.experiment.fwi.problem import cells, likelihood_of
from nnmcmc.experiment.kinds import problem_of
from nnmcmc.experiment.loading import load
from nnmcmc.experiment.resolve import resolve
from nnmcmc.ledger import Ledger
from nnmcmc.samplers.stein import stein_pull
from nnmcmc.storage import Store


def kills(benchmark: Benchmark) -> None:
    """Each life is killed up to five seconds after it has loaded its libraries."""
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
    print("    Last saved in:", ", ".join(f"{phase} {phases.count(phase)}" for phase in dict.fromkeys(phases)))
    whole, broken = (xarray.load_datatree(benchmark.folder / name / "posterior.nc") for name in ("unbroken", "broken"))
    same = all(broken[group].equals(whole[group]) for group in ("posterior", "sample_stats"))
    benchmark.target("identical draws after 20 kills", str(same), same and "finished" not in phases)


def checkpoints(benchmark: Benchmark) -> None:
    """On the demo, and on the quickest steps that any built-in experiment takes."""
    for name, sampler, lengths in (
        ("midland", nnmcmc.NNMCMC(), {}),
        ("tomography", nnmcmc.HMC(), {}),
        (
            "tomography",
            nnmcmc.MALA(step_size="hessian", preconditioner="none", search=False),
            {"draws": 80_000, "thin": 50},
        ),
    ):
        posterior, folder = problem_of(resolve(load(name)), Ledger()).posterior, benchmark.folder / sampler.name
        folder.mkdir()
        spent: list[float] = []  # On checkpoints and storage, at each draw.

        def timed(real):
            def wrapper(self, *arguments, spent=spent, **options):
                began = time.perf_counter()
                real(self, *arguments, **options)
                spent += [0.0] * (real.__name__ == "add" or not spent)
                spent[-1] += time.perf_counter() - began

            return wrapper

        with patch.object(Store, "add", timed(Store.add)), patch.object(Journal, "mark", timed(Journal.mark)):
            places = {"file": folder / "draws.npy", "checkpoint": folder / "checkpoint"}
            with patch.object(Driver, "_finish", timed(Driver._finish)):
                summary = nnmcmc.sample(posterior, sampler, seed=0, progress=False, **places, **lengths).summary
        own = summary["checkpoints"]["seconds"]
        share = (sum(spent) + (own if name == "midland" else 0)) / summary[
            "seconds"
        ]  # Its set-up saves between solves.
        measured = f"{share:.2%} of {summary['seconds']:.0f} s; checkpoints alone {own / summary['seconds']:.2%}"
        benchmark.target(f"{name}, {sampler.name}: checkpoints and storage under 2%", measured, share < 0.02)
    first, last = (1e6 * part.mean() for part in np.array_split(np.array(spent[1:-1]), 3)[::2])
    measured = f"{first:.1f} us a step in the first third, {last:.1f} in the last"
    benchmark.target("their cost does not grow with the chain", measured, last < 1.25 * first)


def workers(benchmark: Benchmark) -> None:
    """Steps of pcn on four chains, and of mala on one, whose ten shots are shared out."""
    velocity = torch.linspace(1500, 4000, 120)[:, None].repeat(1, 200)
    places = {
        "source_x": range(200, 4000, 400),
        "source_depth": 20,
        "receiver_x": range(0, 4000, 40),
        "receiver_depth": 40,
    }
    survey = nnmcmc.AcousticGrid(velocity, 20, frequency=6, duration=5, max_velocity=5000, **places)
    start = survey.to_parameters(velocity)
    likelihood = nnmcmc.GaussianLikelihood(survey, survey(1.001 * start[None])[0], 0.01)
    posterior = nnmcmc.Posterior(torch.distributions.Normal(start, 10.0), likelihood, start=start)
    fixed = {"preconditioner": "prior", "search": False, "warmup": 0, "step_size": 1e-4}

    def steps(sampler: object, chains: int, count: int | None) -> float:
        result = nnmcmc.sample(posterior, sampler, chains=chains, draws=4, seed=0, progress=False, workers=count)
        drawn[count] = result.draws
        return result.summary["phases"]["sampling"]["seconds"] / 4

    with joined(nnmcmc.Workers(2)):
        for what, sampler, chains in (("chains", nnmcmc.PCN(**fixed), 4), ("shots", nnmcmc.MALA(**fixed), 1)):
            drawn: dict[int | None, torch.Tensor] = {}
            seconds = in_turn({count: lambda c=count, s=sampler, n=chains: steps(s, n, c) for count in (1, 2)}, 3)
            steps(sampler, chains, None)
            ratio, same = seconds[1] / seconds[2], drawn[1].equal(drawn[None]) and drawn[2].equal(drawn[None])
            measured = f"{ratio:.2f}, at {seconds[1] / chains:.2f} s a solve; the draws of one process: {same}"
            benchmark.target(f"two workers at least 1.7 x one, by {what}", measured, ratio >= 1.7 and same)


def many_cores(benchmark: Benchmark) -> None:
    """An estimate. A round takes its solves in waves, and the driver's share of it does not shrink."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        midland = problem_of(
            resolve(load("midland-full", ["solver.spacing=2", "coarse.spacing=2"])), Ledger()
        ).posterior
        costs = {  # At 1 m there are four times the cells and twice the steps.
            "midland fine": 8 * timer(midland.likelihood, midland.start)(),
            "midland coarse": 8 * in_turn({0: timer(midland.coarse, midland.start)}, 1)[0],
        }
        for name in ("marmousi-langevin-full", "compass-laplace-full", "marmousi-svgd-full"):
            experiment = resolve(load(name))
            likelihood, start = likelihood_of(experiment, Ledger()), cells(experiment, experiment.earth.start)[None]
            costs[name] = in_turn({0: timer(likelihood.misfit_and_gradient, start)}, 1)[0]
        position, gradient = torch.randn(2, 600, start.shape[1], dtype=torch.float64)
        costs["kernel"] = timer(stein_pull, position, gradient, True)()
    finally:
        torch.set_num_threads(threads)
    idle = nnmcmc.Posterior(torch.distributions.Normal(start[0], 1.0), lambda m: m.sum(1)).likelihood
    with joined(pool := nnmcmc.Workers(2)) as ray:
        dispatch = timer(RayPool(ray, pool).solve, idle, "misfit_and_gradient", start.repeat(8, 1), None)
        costs["task"] = in_turn({0: dispatch}, 20)[0] / 8
    print("Core-seconds:", ", ".join(f"{name} {seconds:.3g}" for name, seconds in costs.items()))
    for cores in (2, 100, 1000):
        one = costs["marmousi-svgd-full"]
        waves = math.ceil(600 / cores) * one
        hours = 900 * (waves + min(600, 4 * cores) * costs["task"] + costs["kernel"]) / 3600
        print(f"    marmousi-svgd-full on {cores} cores: {hours:.3g} hours")
