"""nnmcmc against tinyDA, emcee and our methods without a network, each with one core and the same seconds."""

import json
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from benchmarks.harness import Benchmark, Summary, Worker, ess, over, rate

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

CONTEST = {
    "problem": "",
    "method": "",
    "ESS by seed": ",.0f",
    "R-hat": ".2f",
    "ESS a second": ".2g",
    "a fine solve": ".2g",
}
ON_MIDLAND = (
    "On `midland`, `nnmcmc` gives {midland_rate:.2g} effective samples a second, which is {midland_over_tinyda:.2g} "
    "times tinyDA's and {midland_over_emcee:.2g} times emcee's."
)
ON_INTERFACES = (
    "On `midland-interfaces` it gives {interfaces_over_tinyda:.2g} times tinyDA's, {interfaces_over_emcee:.2g} times "
    "emcee's, and {interfaces_over_plain:.2g} times those of the best of our plain methods."
)
STEPS = {"student-t": "Student-t", "walk": "random-walk", "adaptive": "adaptive"}


def peers(benchmark: Benchmark) -> None:
    """Give each method one core and the same seconds on three problems, for three seeds.

    Two run at a time, seed by seed, so that drift hits them all. A rate is the worst parameter's lesser of bulk and
    tail ESS, over everything that the runs spent.
    """
    benchmark.python_with("peers", *REQUIREMENTS)
    jobs = [(name, entry, seed, BUDGETS[name]) for name in ENTRIES for seed in SEEDS for entry in ENTRIES[name]]
    with ThreadPoolExecutor(2) as pool:
        runs = list(pool.map(lambda job: contest(benchmark, *job), jobs))
    for problem, entries in ENTRIES.items():
        by_entry = [[run for run, job in zip(runs, jobs, strict=True) if job[:2] == (problem, one)] for one in entries]
        best: dict[str, float] = {}
        for own in sorted(by_entry, key=lambda own: -rate(own, "seconds")):
            best.setdefault(own[0]["method"], speed := rate(own, "seconds"))
            mixing = [ess(run) for run in own], max(run["rhat_max"] for run in own)
            benchmark.row(CONTEST, f"`{problem}`", _label(own), *mixing, speed, rate(own, "fine_solves"))
        _judge(benchmark, problem, best)


def _label(runs: list[Summary]) -> str:
    """Name a method with its settings, and with what it fell back to."""
    method, settings = runs[0]["method"], runs[0]["settings"]
    if method == "tinyda":
        return f"tinyDA, {settings['subchain']} {STEPS[settings['proposal']]} steps"
    if method == "emcee":
        return f"emcee, {settings['walkers']} walkers"
    label = "Student-t " * (settings.get("proposal") == "student-t") + f"`{method}`"
    fallbacks = sorted({f"`{run['tuned']['fallback']}`" for run in runs if "fallback" in run["tuned"]})
    return f"{label}, which falls back to {' or '.join(fallbacks)}" if fallbacks else label


def _judge(benchmark: Benchmark, problem: str, best: dict[str, float]) -> None:
    """State and judge the ratios of the methods' best effective samples a second."""
    ratios = {rival: over(best["nnmcmc"], speed) for rival, speed in best.items() if rival != "nnmcmc"}
    wanted = [(peer, 5) for peer in PEERS if problem.startswith("midland")]
    if problem == "midland":
        benchmark.say(
            ON_MIDLAND, midland_rate=best["nnmcmc"], **{f"midland_over_{peer}": ratios[peer] for peer in PEERS}
        )
    if problem == "midland-interfaces":
        plain = max(set(ratios) - set(PEERS), key=best.get)
        wanted.append((plain, 3))
        of_peers = {f"interfaces_over_{peer}": ratios[peer] for peer in PEERS}
        benchmark.say(ON_INTERFACES, **of_peers, interfaces_over_plain=ratios[plain])
    if "auto" in best:
        for rival in ("emcee", "hmc"):
            ratio = over(best["auto"], best[rival])
            benchmark.target(f"{problem}: auto gives the ESS a second of {rival}", f"{ratio:.2f} times", ratio >= 1)
    for rival, least in wanted:
        ratio = ratios[rival]
        benchmark.target(f"{problem}: {least} times the ESS a second of {rival}", f"{ratio:.1f} times", ratio >= least)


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
