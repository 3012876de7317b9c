"""``multilevel`` on Aristoff-Bangerth for a fixed time, and the mode search that its rival is given."""

import runpy
import signal
import time
from pathlib import Path
from typing import Any

import numpy as np
import torch
from serving import serve

import nnmcmc
from nnmcmc.problem.target import Target
from nnmcmc.run.sampling import Interrupted
from nnmcmc.samplers.initialisation.preconditioning import Preconditioning

EXAMPLE = runpy.run_path(str(Path(__file__).parents[3] / "examples" / "aristoff_bangerth.py"))
CHAINS = 4
ENDLESS = 100_000  # Draws.


class Ours:
    def __init__(self, data: str) -> None:
        self.posterior = EXAMPLE["posterior_of"](np.loadtxt(data))
        self.summary: dict[str, Any] = {}

    def sample(self, method: str, seed: int, budget: float) -> np.ndarray:
        signal.signal(signal.SIGPROF, lambda *_: signal.raise_signal(signal.SIGINT))
        signal.signal(signal.SIGINT, signal.default_int_handler)
        signal.setitimer(signal.ITIMER_PROF, budget)
        try:
            result = nnmcmc.sample(self.posterior, method, chains=CHAINS, draws=ENDLESS, seed=seed, progress=False)
        except Interrupted as stop:
            result = stop.result
        if result is None:
            raise RuntimeError(f"{method} was still warming up after {budget} s.")
        self.summary = {key: result.summary[key] for key in ("tuned", "fine_solves", "coarse_solves")}
        return result.draws.numpy()

    def last_summary(self) -> dict[str, Any]:
        return self.summary

    def start(self, file: str, seed: int) -> dict[str, Any]:
        """Write the mode, its covariance and the starts that ``multilevel`` finds."""
        began = time.process_time()
        with torch.no_grad():
            start = Preconditioning()(Target.of(self.posterior), CHAINS, torch.Generator().manual_seed(seed))
        np.savez(file, centre=start.guess.centre, factor=start.guess.factor.matrix, starts=start.point.position)
        return {"processor_seconds": time.process_time() - began}


serve(Ours)
