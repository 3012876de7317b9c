"""nnmcmc against tinyDA, emcee and our methods without a network, each with one core and the same seconds."""

import json
from typing import Any

from benchmarks.harness import Benchmark, Summary, Worker

REQUIREMENTS = "tinyDA==0.9.21", "emcee==3.1.6", "numpy<2", "matplotlib<3.9", "scipy<1.13", "ray"
PEERS, SEEDS = ("tinyda", "emcee"), range(3)
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "NUMBA_NUM_THREADS"), "1")
BUDGETS = {"midland": 75, "midland-interfaces": 270, "aristoff-bangerth": 75}  # Seconds.
Entry = tuple[str, dict[str, Any]]
STUDENT: Entry = "laplace-mh", {"proposal": "student-t", "warmup": 10}
ENTRIES: dict[str, list[Entry]] = {}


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
