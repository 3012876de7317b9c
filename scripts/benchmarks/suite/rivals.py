"""One run of nautilus, pocoMC or nutpie. The rival has a process of its own, and this one evaluates and counts."""

import math
import pickle
import signal
import subprocess
import time
from pathlib import Path
from typing import Any

import numpy as np
import torch

from benchmarks.harness import HERE
from benchmarks.suite.outcome import ESS, OUT_OF_TIME, Outcome
from benchmarks.suite.priors import from_cube
from nnmcmc import Posterior
from nnmcmc.problem.target import Target

REQUIREMENTS = {
    "nautilus": ("nautilus-sampler==1.0.6",),
    "pocomc": ("pocomc==1.2.6", "torch==2.13.0"),
    "nutpie": ("nutpie==0.16.8",),
}
# Their defaults aim at an ESS of thousands. These run from about the least that works to a cautious choice.
SETTINGS: dict[str, dict[str, dict[str, Any]]] = {
    "nautilus": {
        "100-live": {"n_live": 100, "n_networks": 1, "n_batch": 20, "run": {"f_live": 0.1}},
        "100-live-discard": {"n_live": 100, "n_networks": 1, "n_batch": 20, "run": {"discard_exploration": True}},
        "300-live": {"n_live": 300, "n_networks": 2, "n_batch": 50, "run": {"f_live": 0.1}},
        "500-live-discard": {"n_live": 500, "n_networks": 2, "n_batch": 50, "run": {"discard_exploration": True}},
    },
    "pocomc": {
        "64-no-flow": {"n_active": 64, "n_effective": 128, "precondition": False},
        "64-flow": {"n_active": 64, "n_effective": 128, "flow": "nsf3"},
        "256-flow": {"n_active": 256, "n_effective": 512, "flow": "nsf3"},
    },
    "nutpie": {
        "diagonal": {"tune": 100},
        "low-rank": {"tune": 150, "low_rank_modified_mass_matrix": True},
        "low-rank-cautious": {"tune": 400, "low_rank_modified_mass_matrix": True, "target_accept": 0.9},
    },
}
BEATEN = "It was given up, since other rivals had needed fewer calls and fewer seconds."
BATCH = 32  # Models at once. A wave solver's data fill the memory.
_children: dict[str, subprocess.Popen] = {}  # Each serves many runs, and ends when this process closes its input.


class Model:
    """Answers a rival's questions about a posterior, and counts the solves as nnmcmc counts its own."""

    def __init__(self, posterior: Posterior) -> None:
        self.posterior = posterior
        self.target = Target.of(posterior)
        self.solves = 0

    def log_likelihood(self, cube: np.ndarray) -> np.ndarray:
        self.solves += len(cube)
        parts = from_cube(self.posterior.prior, cube).split(BATCH)
        values = torch.cat([self.posterior.likelihood(part) for part in parts]) if len(cube) else torch.empty(0)
        return values.where(values.isfinite(), -math.inf).numpy()

    def value_and_grad(self, position: np.ndarray) -> tuple[float, np.ndarray]:
        self.solves += 2
        point, gradient = self.target.value_and_grad(torch.from_numpy(position)[None])
        return float(point.log_density), gradient[0].numpy()

    def minimum_ess(self, positions: np.ndarray) -> float:
        return Outcome(0, draws=self.chain(positions)).ess

    def chain(self, positions: np.ndarray) -> np.ndarray:
        return self.posterior.space.to_parameters(torch.from_numpy(positions)).numpy()[None]


@torch.no_grad()
def run(
    posterior: Posterior,
    rival: str,
    setting: str,
    seed: int,
    limit: float,
    python: Path,
    best: tuple[float, float],
    model: Model | None = None,
) -> Outcome:
    """Sample until the rival's ESS is ``ESS``. The seconds are those of both processes.

    Args:
        best: the fewest solves and the fewest seconds of any rival so far. A run that has passed both is given up.
        model: what answers the rival, if not the usual one.
    """
    if rival not in _children:
        command = [python, HERE / "workers" / "suite_rivals.py", rival]
        _children[rival] = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
    child, model = _children[rival], model or Model(posterior)
    start = None if posterior.start is None else posterior.space.to_free(posterior.start)[0].numpy()
    answer: Any = limit, {"dim": posterior.dim, "seed": seed, "ess": ESS, "start": start} | SETTINGS[rival][setting]
    began, seconds, reason = time.process_time(), 0.0, ""
    while not reason:
        try:
            pickle.dump(answer, child.stdin)
            child.stdin.flush()
            kind, theirs, content = pickle.load(child.stdout)
        except (EOFError, BrokenPipeError, pickle.UnpicklingError):
            if child.wait() == -signal.SIGPROF:
                seconds, reason = max(seconds, limit), OUT_OF_TIME
            else:
                reason = f"Its process ended with status {child.returncode}."
            break
        seconds = theirs + time.process_time() - began
        if kind == "done":
            return _finished(model, seconds, content)
        if kind == "failed":
            reason = content
        elif seconds > limit:
            reason = OUT_OF_TIME
        elif model.solves > best[0] and seconds > best[1]:
            reason = BEATEN
        else:
            try:
                answer = getattr(model, kind)(content)
            except Exception as error:
                reason = f"{type(error).__name__}: {error}"
    _children.pop(rival).kill()
    child.wait()
    return Outcome(seconds, model.solves, notes=[reason])


def _finished(model: Model, seconds: float, found: dict[str, Any]) -> Outcome:
    outcome = Outcome(seconds, model.solves, log_evidence=found.get("log_evidence"))
    if "positions" in found:
        outcome.draws = model.chain(found["positions"])
    else:
        kept = found["weights"] > 0
        outcome.draws = from_cube(model.posterior.prior, found["cube"][kept]).numpy()[None]
        outcome.weights = found["weights"][kept][None]
    outcome.converged = round(outcome.ess) >= ESS
    return outcome
