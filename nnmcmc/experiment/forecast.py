"""The one model of a run's time: the sampler states its work, and the kind of experiment times each unit of it."""

import math
import time
from collections.abc import Callable, Mapping
from typing import Any

import torch

from nnmcmc.experiment.base import Experiment
from nnmcmc.run.diagnostics import MINIMUM_ESS
from nnmcmc.run.driver import Request
from nnmcmc.samplers.base import Cost

# All are empirical.
LIBRARIES = 0.8e9  # Bytes that torch and the rest take once they are loaded.
OVERHEAD = 20.0  # Seconds for the libraries, any training, and the report.
EACH_PARAMETER = 0.003  # Seconds for a parameter's diagnostics.
GRADIENT = 2  # Solves that a gradient is worth, where it is not timed.
TYPICAL_DRAWS = 1000  # Of each chain, for the memory of a run that goes on until it converges.
TIMING = 0.5  # Seconds for which a timing is repeated.
LONG = 20.0  # Seconds of a call that is not repeated unless it compiled, since loading is then a small part of it.


def run_time(experiment: Experiment, dim: int, each: Cost, before: Mapping[str, float] | None = None) -> str:
    """Forecast a run's time, in words.

    Args:
        experiment: whose sampler is asked for its work.
        dim: the number of parameters.
        each: the seconds of one solve, gradient and coarse solve. Zero stands for a gradient that was not timed,
            and for no coarse model.
        before: the seconds of what the kind does besides, by name.
    """
    work = Cost()
    for request in filter(None, (experiment.request, experiment.baseline)):
        work = work.plus(request.sampler.cost(dim, request.chains, each.coarse_solves > 0, _draws(request, dim)))
    each = each._replace(gradients=each.gradients or GRADIENT * each.solves)
    units = list(zip(work, ("fine solves", "gradients", "coarse solves"), each, strict=True))
    parts = {name: seconds for name, seconds in (before or {}).items() if seconds >= 1}
    total = OVERHEAD + EACH_PARAMETER * dim + sum(parts.values()) + sum(count * one for count, _, one in units)
    sampling = " and ".join(f"{count:,.0f} {name} of {one:.2g} s" for count, name, one in units if count and one)
    others = "".join(f"{name} {duration(seconds)}, " for name, seconds in parts.items())
    return f"{duration(total)}: {others}about {sampling}"


def kept_draws(experiment: Experiment) -> float:
    """Forecast the draws that a run keeps in memory, over all chains."""
    table = experiment.settings.sampler
    return table.chains * (table.draws or table.max_draws or TYPICAL_DRAWS) / (table.thin or 1)


def timed(work: Callable[[], Any]) -> float:
    """Return the seconds of the quickest of several calls. The first may compile, and threads are slow to wake."""
    from numba.core.event import install_recorder

    def once() -> float:
        began = time.perf_counter()
        work()
        if torch.cuda.is_initialized():
            torch.cuda.synchronize()
        return time.perf_counter() - began

    with install_recorder("numba:compile") as compiled:
        seconds = [once()]
    while (seconds[0] < LONG or compiled.buffer) and sum(seconds[1:]) < TIMING:
        seconds.append(once())
    return min(seconds)


def _draws(request: Request, dim: int) -> int:
    """Forecast the draws of each chain: those asked for, or else those that a nearly Gaussian posterior needs."""
    sampler = request.sampler
    limit = request.max_draws or sampler.cap / request.chains
    needed = min(MINIMUM_ESS * sampler.draws_per_sample(dim) / request.chains, limit)
    return request.draws or sampler.default_draws(request.chains) or math.ceil(needed)


def duration(seconds: float) -> str:
    for unit, length in (("days", 86400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 1.5 * length:
            return f"{seconds / length:.0f} {unit}"
    return f"{seconds:.0f} s"
