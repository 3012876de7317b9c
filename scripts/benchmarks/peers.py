"""nnmcmc against tinyDA, emcee and our methods without a network, each with one core and the same seconds."""

import json
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from benchmarks.harness import Benchmark, Summary, Worker, rate

REQUIREMENTS = "tinyDA==0.9.21", "emcee==3.1.6", "numpy<2", "matplotlib<3.9", "scipy<1.13", "ray"
PEERS, SEEDS = ("tinyda", "emcee"), range(3)
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "NUMBA_NUM_THREADS"), "1")
BUDGETS = {"midland": 50, "midland-interfaces": 180, "aristoff-bangerth": 45}  # Seconds.
Entry = tuple[str, dict[str, Any]]
STUDENT: Entry = "laplace-mh", {"proposal": "student-t", "warmup": 10}
NNMCMC: Entry = "nnmcmc", {}
# Each peer has the best settings of a pilot run on another seed. The slow warm-ups are cut to suit the budget.
ENTRIES: dict[str, list[Entry]] = {
    "midland": [
        ("tinyda", {"subchain": 3, "proposal": "student-t"}),
        ("tinyda", {"subchain": 15, "proposal": "walk"}),
        ("emcee", {"walkers": 24, "move": "de"}),
        *(NNMCMC, STUDENT, ("adaptive-metropolis", {"warmup": 100}), ("hmc", {"warmup": 40})),
    ],
    "midland-interfaces": [
        ("tinyda", {"subchain": 30, "proposal": "adaptive"}),
        ("emcee", {"walkers": 36, "move": "de"}),
        *(NNMCMC, STUDENT, ("adaptive-metropolis", {}), ("hmc", {"warmup": 40})),
    ],
    "aristoff-bangerth": [
        ("tinyda", {"subchain": 20, "proposal": "walk"}),
        ("emcee", {"walkers": 130, "move": "de"}),
        *(NNMCMC, STUDENT, ("adaptive-metropolis", {}), ("hmc", {}), ("auto", {})),
    ],
}


def peers(benchmark: Benchmark) -> None:
    """Two run at a time, seed by seed, so that drift hits them all."""
    benchmark.python_with("peers", *REQUIREMENTS)
    jobs = [(name, entry, seed, BUDGETS[name]) for name in ENTRIES for seed in SEEDS for entry in ENTRIES[name]]
    with ThreadPoolExecutor(2) as pool:
        runs = list(pool.map(lambda job: contest(benchmark, *job), jobs))
    for problem, entries in ENTRIES.items():
        print(f"{problem}: ESS by seed, largest R-hat, ESS a second, ESS a fine solve")
        best: dict[str, float] = {}
        for entry in entries:
            own = [run for run, job in zip(runs, jobs, strict=True) if job[:2] == (problem, entry)]
            best[entry[0]] = max(best.get(entry[0], 0), speed := rate(own, "seconds"))
            sizes, rhat = (
                [round(min(run["ess_min"], run["ess_tail_min"])) for run in own],
                max(run["rhat_max"] for run in own),
            )
            print(f"    {entry}: {sizes}, {rhat:.2f}, {speed:.3g}, {rate(own, 'fine_solves'):.2g}")
        ours = best.pop("nnmcmc")
        wanted = [(peer, 5) for peer in PEERS if problem.startswith("midland")]
        if problem == "midland-interfaces":
            wanted.append((max(set(best) - set(PEERS), key=best.get), 3))
        if "auto" in best:
            for rival in ("emcee", "hmc"):
                ratio = best["auto"] / best[rival]
                benchmark.target(f"{problem}: auto gives the ESS a second of {rival}", f"{ratio:.1f}", ratio >= 1)
        for rival, least in wanted:
            ratio = ours / best[rival]
            benchmark.target(f"{problem}: {least} times the ESS a second of {rival}", f"{ratio:.1f}", ratio >= least)


def contest(benchmark: Benchmark, problem: str, entry: Entry, seed: int, budget: float) -> Summary:
    worker = Worker("contestant.py", environment=ONE_THREAD, problem=problem, data=benchmark.data)
    options = {"method": entry[0], "settings": entry[1], "seed": seed, "budget": budget}
    if entry[0] in PEERS:
        found = worker.ask("peer", python=benchmark.python_with("peers", *REQUIREMENTS), **options)
    else:
        found = worker.ask("ours", **options)
    worker.close()
    found |= options | {"problem": problem, "seconds": budget}
    with (benchmark.folder / "peers.jsonl").open("a") as log:
        print(json.dumps(found), file=log)
    return found
