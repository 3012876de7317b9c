"""One solver of the midland experiment, on a batch of four models."""

import torch
from serving import serve

from nnmcmc.experiment.kinds.vsp.problem import build_problem
from nnmcmc.experiment.loading import load
from nnmcmc.experiment.resolve import resolve
from nnmcmc.run.context import RunContext


class Midland:
    """``flush`` flushes denormal numbers to zero, which helps deepwave."""

    def __init__(self, settings: list[str], coarse: bool = False, flush: bool = False) -> None:
        torch.set_flush_denormal(flush)
        experiment = resolve(load("midland", settings))
        posterior = build_problem(experiment, RunContext()).posterior
        self.likelihood = posterior.coarse if coarse else posterior.likelihood
        self.models = torch.tensor(experiment.start).repeat(4, 1)

    def solve(self, batches: int) -> None:
        for _ in range(batches):
            self.likelihood(self.models)


serve(Midland)
