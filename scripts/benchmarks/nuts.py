"""``nuts`` against NumPyro's NUTS, in effective samples a gradient. These are counts, so the machine may be busy."""

from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

import nnmcmc
from benchmarks.harness import Benchmark, Worker
from benchmarks.moments import minimum_ess
from benchmarks.suite.priors import Blocks
from benchmarks.workers.posteriordb import PROBLEMS, Problem, load

NUMPYRO = "numpyro==0.22.0", "jax==0.10.2"
TARGETS = ("gaussian", "eight_schools", "autoregression")  # Only these were run while the defaults were chosen.
WARMUPS = (200, 500)  # NumPyro is given the best of these, with the better of its two mass matrices.
SEEDS = 3
CHAINS = 4
DRAWS = dict.fromkeys(("gaussian", *PROBLEMS), 1000) | {"gp_poisson": 300, "one_compartment": 300}  # Those are slow.
TOLERANCE = 0.1  # Of a mean or a standard deviation, in the reference's standard deviations.


class Run(NamedTuple):
    """``values`` are ``(chains, draws, n)``. ``gradients`` count everything, and a plain solve as half of one."""

    values: np.ndarray
    gradients: float
    divergences: int

    @property
    def ess(self) -> float:
        """The lesser of the bulk and the tail ESS, of the worst quantity."""
        return minimum_ess(self.values)


def nuts(benchmark: Benchmark) -> None:
    """Ours runs with its defaults."""
    folder = benchmark.data / "posteriordb"
    python = benchmark.python_with("numpyro", *NUMPYRO)
    for name in DRAWS:
        problem, reference = load(name, folder, torch)
        print(f"{name}: ESS a gradient (by seed), gradients a run, divergences, worst error of a mean and of an sd")
        rivals = numpyro_runs(name, folder, python, benchmark.folder)
        best = max(report(label, runs, reference)[0] for label, runs in rivals.items())
        rate, error = report("nuts", [our_run(problem, DRAWS[name], seed) for seed in range(SEEDS)], reference)
        if name in TARGETS:
            benchmark.target(f"{name}: NumPyro's ESS a gradient", f"{rate / best:.2f} times", rate >= best)
            benchmark.target(f"{name}: moments within {TOLERANCE} sd", f"{error:.3f}", error < TOLERANCE)


def our_run(problem: Problem, draws: int, seed: int) -> Run:
    posterior = nnmcmc.Posterior(Blocks(problem.priors), problem.log_likelihood)
    result = nnmcmc.sample(posterior, "nuts", chains=CHAINS, draws=draws, seed=seed, progress=False)
    return Run(problem.reported(result.draws).numpy(), result.summary["fine_solves"] / 2, result.summary["divergences"])


def numpyro_runs(name: str, folder: Path, python: Path, out: Path) -> dict[str, list[Run]]:
    """Run each of NumPyro's settings. Its chains are independent, so each group of them stands for a seed."""
    worker = Worker("nuts_numpyro.py", python, problem=name, folder=folder)
    runs = {}
    for mass, warmup in product(("diagonal", "dense"), WARMUPS):
        file = out / f"numpyro-{name}-{mass}-{warmup}.npz"
        worker.ask("run", dense=mass == "dense", warmup=warmup, chains=SEEDS * CHAINS, draws=DRAWS[name], file=file)
        with np.load(file) as saved:
            groups = zip(*(np.split(saved[key], SEEDS) for key in Run._fields), strict=True)
        runs[f"NumPyro, {mass}, warm-up {warmup}"] = [Run(values, a.sum(), b.sum()) for values, a, b in groups]
    worker.close()
    return runs


def report(label: str, runs: list[Run], reference: np.ndarray) -> tuple[float, float]:
    """Print a sampler's row. Return its ESS a gradient over all seeds, and the worst error of its pooled moments."""
    sizes, gradients = np.array([(run.ess, run.gradients) for run in runs]).T
    pooled = np.concatenate([run.values for run in runs])
    errors = (np.abs(np.stack([pooled.mean((0, 1)), pooled.std((0, 1))]) - reference) / reference[1]).max(1)
    rate = sizes.sum() / gradients.sum()
    by_seed = ", ".join(f"{one:.3g}" for one in sizes / gradients)
    divergences = sum(run.divergences for run in runs)
    print(f"    {label}: {rate:.3g} ({by_seed}), {gradients.mean():,.0f}, {divergences}, {errors.round(3)}", flush=True)
    return rate, errors.max()
