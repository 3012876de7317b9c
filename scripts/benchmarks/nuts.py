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

GRADIENTS = {
    "posterior": "",
    "parameters": "",
    "`nuts`": ".2g",
    "by seed": "range .2g",
    "NumPyro (mass, warm-up)": "{:.3g} ({})",
    "ratio": ".1f",
    "divergences: `nuts`, NumPyro": "",
    "worst error of `nuts`: mean, sd": ".2f",
}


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
    """Count the effective samples a gradient of default ``nuts``, and of NumPyro's NUTS at the best of four settings.

    Three seeds are pooled. The mode search and warm-up count, and a solve without a gradient counts as half of one.
    """
    folder = benchmark.data / "posteriordb"
    python = benchmark.python_with("numpyro", *NUMPYRO)
    for name in DRAWS:
        problem, reference = load(name, folder, torch)
        rivals = numpyro_runs(name, folder, python, benchmark.folder)
        setting = max(rivals, key=lambda label: pooled_rate(rivals[label]))
        ours = [our_run(problem, DRAWS[name], seed) for seed in range(SEEDS)]
        rate, best, errors = pooled_rate(ours), pooled_rate(rivals[setting]), worst_errors(ours, reference)
        divergences = [sum(run.divergences for run in runs) for runs in (ours, rivals[setting])]
        label = f"`{name.replace('_', '-')}`", ours[0].values.shape[2]
        by_seed = [pooled_rate([run]) for run in ours]
        benchmark.row(GRADIENTS, *label, rate, by_seed, (best, setting), rate / best, divergences, errors)
        if name in TARGETS:
            benchmark.target(f"{name}: NumPyro's ESS a gradient", f"{rate / best:.2f} times", rate >= best)
            benchmark.target(f"{name}: moments within {TOLERANCE} sd", f"{errors.max():.3f}", errors.max() < TOLERANCE)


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
        runs[f"{mass}, {warmup}"] = [Run(values, a.sum(), int(b.sum())) for values, a, b in groups]
    worker.close()
    return runs


def pooled_rate(runs: list[Run]) -> float:
    """Return the ESS a gradient, over all seeds."""
    return sum(run.ess for run in runs) / sum(run.gradients for run in runs)


def worst_errors(runs: list[Run], reference: np.ndarray) -> np.ndarray:
    """Return the worst error of a pooled mean, and of a standard deviation, in the reference's standard deviations."""
    pooled = np.concatenate([run.values for run in runs])
    return (np.abs(np.stack([pooled.mean((0, 1)), pooled.std((0, 1))]) - reference) / reference[1]).max(1)
