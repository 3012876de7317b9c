"""The answers that only a long run can give, by importance sampling of the true density.

None of nnmcmc's samplers or surrogates has a part in them. A poor proposal shows as a large Pareto k, and is refused.
"""

import json
from dataclasses import asdict
from functools import partial

import numpy as np
import torch

from benchmarks.suite.answers import TABLE, from_weighted_draws
from benchmarks.suite.problem import Problem
from benchmarks.suite.references import mixture, surface
from nnmcmc.approx.mode import find_modes
from nnmcmc.problem.target import Target
from nnmcmc.run.diagnostics import arviz

MAXIMUM_K = 0.7  # Above it, importance sampling cannot be relied on (Vehtari and others, 2024).
METHODS = {
    "lynx-hare": mixture.weighted_draws,
    "midland": partial(surface.weighted_draws, steps=300, kept=3),
    "midland-interfaces": partial(surface.weighted_draws, steps=1200, kept=6),
}


def remake(problem: Problem) -> None:
    """Work out a problem's answer, and write it into the table."""
    posterior = problem.posterior()
    with torch.no_grad():
        mode = find_modes(Target.of(posterior), torch.Generator().manual_seed(0)).modes[0]
        draws, log_weights = METHODS[problem.name](posterior, mode.centre, mode.factor.matrix)
    answer = asdict(from_weighted_draws(draws, log_weights))
    if METHODS[problem.name] is not mixture.weighted_draws:  # The other proposal's density is not normalised.
        answer |= {"log_evidence": None, "log_evidence_error": None}
    with np.errstate(over="ignore"):
        k = float(arviz().psislw(log_weights[np.isfinite(log_weights)])[1])
    ess = round(float(((answer["sd"] / answer["mean_error"]) ** 2).min()))
    row = {"draws": log_weights.size, "minimum_ess": ess, "pareto_k": round(k, 2)}
    print(f"{problem.name}: {row}", flush=True)
    if not k < MAXIMUM_K:
        raise SystemExit(f"The Pareto k is not below {MAXIMUM_K}, so the answer of {problem.name} was not stored.")
    row |= {key: _rounded(value) for key, value in answer.items() if value is not None}
    table = (json.loads(TABLE.read_text()) if TABLE.exists() else {}) | {problem.name: row}
    TABLE.write_text("{\n" + ",\n".join(_written(*item) for item in sorted(table.items())) + "\n}\n")


def _rounded(value: np.ndarray | float) -> list | float:
    return np.vectorize(lambda number: float(f"{number:.7g}"))(value).tolist()


def _written(name: str, row: dict) -> str:
    """Write a problem's figures as JSON, with a line for each kind."""
    return f' "{name}": {{\n' + ",\n".join(f'  "{key}": {json.dumps(value)}' for key, value in row.items()) + "\n }"
