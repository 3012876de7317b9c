"""One method on one problem for a fixed time. A peer runs in its own environment, and asks this process for solves."""

import json
import runpy
import signal
import subprocess
import time
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import torch
from serving import serve

from nnmcmc.approx.mode import find_modes
from nnmcmc.approx.surrogate.correction import corrected_coarse
from nnmcmc.experiment.kinds import problem_of
from nnmcmc.experiment.loading import load
from nnmcmc.experiment.resolve import resolve
from nnmcmc.problem.target import Target
from nnmcmc.run.context import RunContext
from nnmcmc.run.diagnostics import mixing
from nnmcmc.run.driver import Request
from nnmcmc.run.sampling import Interrupted, run
from nnmcmc.samplers import METHODS
from nnmcmc.samplers.initialisation.start import start_around

HERE = Path(__file__).parent
BURN_IN = 0.1  # Of a peer's draws. Its chains start near the posterior.


class Contestant:
    def __init__(self, problem: str, data: str) -> None:
        if problem == "aristoff-bangerth":
            example = runpy.run_path(str(HERE.parents[2] / "examples" / "aristoff_bangerth.py"))
            self.posterior = example["posterior_of"](np.loadtxt(Path(data) / problem / "z_hat.txt"))
        else:
            self.posterior = problem_of(resolve(load(problem, ["solver.kind=native"])), RunContext()).posterior

    def ours(self, method: str, settings: dict[str, Any], seed: int, budget: float) -> dict[str, Any]:
        context = RunContext()
        signal.signal(signal.SIGALRM, lambda *_: signal.raise_signal(signal.SIGINT))
        signal.signal(signal.SIGINT, signal.default_int_handler)
        signal.setitimer(signal.ITIMER_REAL, budget)
        try:
            result = run(self.posterior, Request(METHODS[method](**settings), 4, seed, 200_000), context)
        except Interrupted as stop:
            result = stop.result
        signal.setitimer(signal.ITIMER_REAL, 0)  # A run may end by itself, at a fault that it cannot mend.
        draws, tuned = (result.draws, result.summary["tuned"]) if result else (None, {})
        return _score(draws, context) | {"tuned": tuned}

    def peer(self, python: str, method: str, settings: dict[str, Any], seed: int, budget: float) -> dict[str, Any]:
        """It gets the mode, its covariance, the corrected coarse model and the starts that our methods have."""
        context, pipe = RunContext(), subprocess.PIPE
        target, generator = Target.of(self.posterior, context), torch.Generator().manual_seed(seed)
        with TemporaryDirectory() as folder, torch.no_grad():
            options = json.dumps([method, settings, seed, folder])
            child = subprocess.Popen([python, HERE / "peer_samplers.py", options], stdin=pipe, stdout=pipe)
            child.stdout.read(1)  # Its imports are not charged.
            deadline = time.time() + budget
            found = find_modes(target, generator)
            target, mode = found.target, found.modes[0]
            coarse = corrected_coarse(target, mode, "linear") if method == "tinyda" else None
            starts = start_around(found, settings.get("walkers", 4), generator).point.position
            given = {"centre": mode.centre, "factor": mode.factor.matrix, "starts": starts, "deadline": deadline}
            np.savez(Path(folder) / "given.npz", **given)
            answer = b"!"
            while True:
                child.stdin.write(answer)
                child.stdin.flush()
                if not (header := child.stdout.read(16)):
                    break
                is_fine, rows = np.frombuffer(header, np.int64)
                position = torch.frombuffer(bytearray(child.stdout.read(8 * rows * target.dim)), dtype=torch.float64)
                point = target.with_surrogate(None if is_fine else coarse).evaluate_many(position.view(rows, -1))
                answer = point.log_density.numpy().tobytes()
            if child.wait():
                raise RuntimeError(f"{method} failed.")
            free = torch.from_numpy(np.load(Path(folder) / "draws.npy"))
        free = free[:, int(BURN_IN * free.shape[1]) :]
        return _score(target.prior.to_parameters(free.flatten(0, 1)).view_as(free), context)


def _score(draws: torch.Tensor | None, context: RunContext) -> dict[str, Any]:
    spent = {key: context.costs()[key] for key in ("fine_solves", "coarse_solves")}
    if draws is None or draws.shape[1] < 4:
        return spent | {"ess_min": 0.0, "ess_tail_min": 0.0, "rhat_max": np.inf, "draws": 0}
    mixed = mixing(draws.numpy())
    worst = {"ess_min": mixed.ess.min(), "ess_tail_min": mixed.ess_tail.min(), "rhat_max": mixed.rhat.max()}
    return spent | worst | {"draws": draws.shape[1]}


serve(Contestant)
