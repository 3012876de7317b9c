"""``multilevel``: effective samples a fine solve on linear problems, and a second against tinyDA's on three meshes."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from itertools import product
from typing import Any

import numpy as np
import torch
from torch import Tensor

import nnmcmc
from benchmarks.harness import Benchmark, Summary, Worker
from benchmarks.moments import mean, minimum_ess
from benchmarks.peers import ONE_THREAD, REQUIREMENTS
from benchmarks.suite.applied import TIGHT
from nnmcmc.run.diagnostics import mixing

SEEDS = range(3)
SIZES = ((3, 8), (8, 30), (20, 60))  # Parameters and data of the linear problems.
NOISE = 0.1
WRONG = (0.02, 0.05)  # The relative errors of their two coarse levels.
DRAWS = 1000
PER_SOLVE = 0.25
BUDGET = 150  # Processor seconds of one run on the three meshes.
BURN_IN = 0.1  # Of tinyDA's draws.
BEST = {"proposal": "mala", "subchains": [5, 10], "error_model": True}  # tinyDA's, from the pilot.
PILOT_SEED = 100
PILOT_BUDGET = 20
PILOT = [
    *product(["mala"], ([1, 5], [1, 25], [5, 1], [5, 5], [20, 2]), (True, False)),
    *product(["mala"], ([1, 10], [1, 50], [2, 25], [5, 10]), (True,)),
    *product(["walk", "adaptive", "pcn", "weighted pcn"], ([5, 5],), (True,)),
    ("weighted pcn", [2, 10], True),
]

LINEAR = (
    "On the linear problems, `multilevel` gives {per_solve:range .2f} effective samples a fine solve, over {runs} runs."
)
MESHES = {
    "method": "",
    "ESS by seed": ",.0f",
    "largest R-hat": ".2f",
    "ESS a second": ".2g",
    "worst tight mean, in Monte Carlo errors": ".1f",
}
SETTINGS = {
    "tinyDA's proposal": "",
    "subchains": "",
    "error model": "",
    "draws": ",",
    "ESS": ".1f",
    "largest R-hat": ".2f",
    "distance moved": ",.0f",
}


def multilevel(benchmark: Benchmark) -> None:
    """Count the effective samples of ``multilevel`` on linear problems, and race tinyDA on three meshes.

    Each run on the meshes has one core and 150 processor seconds, with the mode search and warm-up.
    """
    linear_problems(benchmark)
    three_meshes(benchmark)


def multilevel_pilot(benchmark: Benchmark) -> None:
    """Rank tinyDA's settings. Runs this short are near the floor of the ESS, so the distance moved is given too."""
    for proposal, subchains, error_model in PILOT:
        settings = {"proposal": proposal, "subchains": subchains, "error_model": error_model}
        run = tinyda(benchmark, settings, PILOT_SEED, PILOT_BUDGET)
        benchmark.row(SETTINGS, *settings.values(), run["draws"], run["minimum_ess"], run["rhat"].max(), run["moved"])


def linear_problems(benchmark: Benchmark) -> None:
    print("Linear problems: the worst parameter's lesser of bulk and tail ESS a fine solve, by seed")
    found: list[float] = []
    for (dim, size), bare, gradient in product(SIZES, (False, True), (True, False)):
        rates = [per_solve(linear_posterior(dim, size, bare, gradient, seed), seed) for seed in SEEDS]
        kind = ("log-likelihoods" if bare else "forward models") + ("" if gradient else " without a gradient")
        print(f"    {dim} parameters, {kind}: {np.round(rates, 2)}", flush=True)
        found += rates
    benchmark.say(LINEAR, per_solve=[worst := min(found), max(found)], runs=len(found))
    benchmark.target(f"over {PER_SOLVE} effective samples a fine solve", f"{worst:.2f} at worst", worst > PER_SOLVE)


def linear_posterior(dim: int, size: int, bare: bool, gradient: bool, seed: int) -> nnmcmc.Posterior:
    """Make a problem whose coarse levels have a wrong matrix and an offset."""
    generator = torch.Generator().manual_seed(seed)

    def normal(*shape: int) -> Tensor:
        return torch.randn(shape, generator=generator, dtype=torch.float64)

    def level(wrong: float) -> Callable[[Tensor], Tensor]:
        own, offset = matrix + wrong * normal(dim, size) / dim**0.5, wrong * normal(size)
        likelihood = nnmcmc.GaussianLikelihood(lambda m: (m if gradient else m.detach()) @ own + offset, data, NOISE)
        return (lambda m: likelihood(m)) if bare else likelihood

    matrix = normal(dim, size) / dim**0.5
    data = normal(dim) @ matrix + NOISE * normal(size)
    prior = torch.distributions.Normal(torch.zeros(dim, dtype=torch.float64), 1.0)
    return nnmcmc.Posterior(prior, level(0), [level(wrong) for wrong in WRONG])


def per_solve(posterior: nnmcmc.Posterior, seed: int) -> float:
    result = nnmcmc.sample(posterior, "multilevel", draws=DRAWS, seed=seed, progress=False)
    return minimum_ess(result.draws.numpy()) / result.summary["fine_solves"]


def three_meshes(benchmark: Benchmark) -> None:
    """The two run side by side, each on one core."""
    benchmark.python_with("peers", *REQUIREMENTS)
    print(f"Aristoff-Bangerth on three meshes, {BUDGET} s a run")
    runs: dict[str, list[Summary]] = {"multilevel": [], "tinyDA": []}
    for seed in SEEDS:
        with ThreadPoolExecutor(2) as pool:
            jobs = pool.submit(ours, benchmark, seed, BUDGET), pool.submit(tinyda, benchmark, BEST, seed, BUDGET)
        for name, job in zip(runs, jobs, strict=True):
            runs[name].append(job.result())
            print(f"    {name}, seed {seed}: {_described(job.result())}", flush=True)
    for name, own in runs.items():
        sizes, label = [run["minimum_ess"] for run in own], f"`{name}`" if name == "multilevel" else name
        rhat, score = max(run["rhat"].max() for run in own), max(run["score"] for run in own)
        benchmark.row(MESHES, label, sizes, rhat, np.mean(sizes) / BUDGET, score)
    speed, rival = (np.mean([run["minimum_ess"] for run in own]) / BUDGET for own in runs.values())
    measured = f"{speed / rival:.1f} ({speed:.2g} against {rival:.2g})"
    benchmark.target("twice tinyDA's effective samples a second", measured, speed >= 2 * rival)
    score = max(run["score"] for run in runs["multilevel"])
    benchmark.target("the tight means are within 4 errors of the published ones", f"{score:.1f} at worst", score < 4)


def ours(benchmark: Benchmark, seed: int, budget: float) -> Summary:
    worker = _worker(benchmark, "mlda_ours.py")
    draws = worker.array("sample", method="multilevel", seed=seed, budget=budget)
    summary = worker.ask("last_summary")
    worker.close()
    return _scored(benchmark, draws) | {"note": {key: summary[key] for key in ("fine_solves", "tuned")}}


def tinyda(benchmark: Benchmark, settings: dict[str, Any], seed: int, budget: float) -> Summary:
    """It is given our mode, its covariance and our starts, for the time that they took."""
    given = benchmark.folder / f"start-{seed}.npz"
    searcher = _worker(benchmark, "mlda_ours.py")
    budget -= searcher.ask("start", file=given, seed=seed)["processor_seconds"]
    searcher.close()
    worker = _worker(benchmark, "mlda_tinyda.py", python=benchmark.python_with("peers", *REQUIREMENTS))
    draws = worker.array("sample", given=given, seed=seed, budget=budget, **settings)
    worker.close()
    return _scored(benchmark, draws[:, int(BURN_IN * draws.shape[1]) :])


def _worker(benchmark: Benchmark, script: str, **options: Any) -> Worker:
    return Worker(script, environment=ONE_THREAD, data=benchmark.data / "aristoff-bangerth" / "z_hat.txt", **options)


def _scored(benchmark: Benchmark, draws: np.ndarray) -> Summary:
    """``score`` is the worst error of a tight mean, in Monte Carlo errors. ``moved`` sums ln theta's squared jumps."""
    file = benchmark.data / "aristoff-bangerth" / "posterior_mean.csv"
    _, published, two_sigma = np.loadtxt(file, delimiter=",", skiprows=1)[TIGHT].T
    means, errors = mean(draws[..., TIGHT])
    score = np.abs((means - published) / np.hypot(errors, two_sigma / 2)).max()
    moved = np.square(np.diff(np.log(draws), axis=1)).sum()
    mixed = mixing(draws)
    return vars(mixed) | {"minimum_ess": mixed.minimum_ess, "score": score, "moved": moved, "draws": draws.shape[1]}


def _described(run: Summary) -> str:
    return (
        f"{run['draws']:,} draws, ESS {run['minimum_ess']:.1f} (bulk {run['ess'].min():.1f}), "
        f"R-hat {run['rhat'].max():.2f}, moved {run['moved']:,.0f}, means {run['score']:.1f} errors off "
        f"{run.get('note', '')}"
    )
