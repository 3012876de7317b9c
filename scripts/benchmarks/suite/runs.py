"""Which runs the suite consists of, and the making and scoring of each."""

import json
import math
from collections import defaultdict
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from benchmarks.suite import PROBLEMS, ours, rivals
from benchmarks.suite.answers import Answer
from benchmarks.suite.outcome import OUT_OF_TIME
from benchmarks.suite.problem import Problem
from benchmarks.suite.scoring import Score, is_wrong, score
from nnmcmc import SMC, Posterior
from nnmcmc.samplers import by_name

METHODS = "auto", "nnmcmc", "smc", "nuts"  # Those that run by default.
SEEDS = 3
SEEDS_OF_AUTO_WHERE_HARD = 10
HARD = {"multimodal", "heavy-tailed"}
Record = dict[str, Any]


class Run(NamedTuple):
    """``setting`` names one of a rival's ``SETTINGS``, and is empty for our methods."""

    problem: str
    method: str
    setting: str
    seed: int

    def file(self, folder: Path) -> Path:
        return folder / ("_".join(str(part) for part in self if part != "") + ".json")

    def is_done(self, folder: Path, limit: float) -> bool:
        """Say whether the folder holds this run, other than one that a lower limit stopped."""
        if not self.file(folder).exists():
            return False
        record = json.loads(self.file(folder).read_text())
        return record["limit"] >= limit or OUT_OF_TIME not in record["notes"]


def plan(problems: list[Problem], methods: list[str], seeds: int | None) -> Iterator[Run]:
    """List the runs, problem by problem. A method that needs a gradient is skipped where there is none."""
    for problem in problems:
        for method in methods:
            needs_gradient = method == "nutpie" if method in rivals.SETTINGS else by_name(method).needs_gradient
            if needs_gradient and "gradient" not in problem.tags:
                continue
            default = SEEDS_OF_AUTO_WHERE_HARD if method == "auto" and problem.tags & HARD else SEEDS
            for setting in rivals.SETTINGS.get(method, [""]):
                yield from (Run(problem.name, method, setting, seed) for seed in range(seeds or default))


def make(run: Run, folder: Path, limit: float, pythons: dict[str, Path]) -> Record:
    """Make a run and score it. Write its draws, and then its record."""
    problem, (posterior, answer) = PROBLEMS[run.problem], _prepared(run.problem)
    if run.method in rivals.SETTINGS:
        best = _best_rivals(run, folder)
        outcome = rivals.run(posterior, run.method, run.setting, run.seed, limit, pythons[run.method], best)
    else:
        # Tempering from the prior takes 100,000 solves, so a costly model gets what the manual advises.
        method = SMC(surrogate=True) if run.method == "smc" and "costly" in problem.tags else run.method
        outcome = ours.run(posterior, method, run.seed, limit)
    record = run._asdict() | {key: value for key, value in vars(outcome).items() if key not in ("draws", "weights")}
    record |= {"limit": limit, "ess": outcome.ess, "score": None, "log_evidence_off_by": None}
    if outcome.log_evidence is not None and answer.log_evidence is not None:
        record["log_evidence_off_by"] = outcome.log_evidence - answer.log_evidence
    if record["ess"]:
        modes = problem.mode_of(outcome.draws) if problem.mode_of else None
        record["score"] = score(answer, problem.quantities(outcome.draws), modes, outcome.weights)._asdict()
        arrays = {"draws": outcome.draws} | ({} if outcome.weights is None else {"weights": outcome.weights})
        np.savez(run.file(folder).with_suffix(".npz"), **arrays)
    partial = run.file(folder).with_suffix(".partial")
    partial.write_text(json.dumps(record, indent=1) + "\n")
    partial.replace(run.file(folder))
    return record


def records_of(problem: str, folder: Path) -> list[Record]:
    return [json.loads(file.read_text()) for file in sorted(folder.glob(f"{problem}_*.json"))]


def _best_rivals(run: Run, folder: Path) -> tuple[float, float]:
    """Return the fewest solves and seconds that other rivals and settings have needed, each on its worst seed."""
    costs = defaultdict(list)
    for record in records_of(run.problem, folder):
        if record["method"] in rivals.SETTINGS and (record["method"], record["setting"]) != (run.method, run.setting):
            right = record["converged"] and not is_wrong(Score(**record["score"]), 1)
            costs[record["method"], record["setting"]].append(
                (record["solves"], record["seconds"]) if right else (math.inf, math.inf)
            )
    return tuple(np.min([(math.inf, math.inf), *(np.max(seeds, 0) for seeds in costs.values())], 0))


@cache
def _prepared(name: str) -> tuple[Posterior, Answer]:
    """Make a problem's posterior and answer. Each model is called once, so that no run pays for compiling it."""
    problem = PROBLEMS[name]
    posterior = problem.posterior()
    model = posterior.space.to_parameters(posterior.space.draw(1, torch.Generator().manual_seed(0)))
    for likelihood in (posterior.likelihood, *posterior.coarse_levels):
        likelihood(model)
    if "gradient" in problem.tags:
        posterior.likelihood.misfit_and_gradient(model)
    return posterior, problem.answer()
