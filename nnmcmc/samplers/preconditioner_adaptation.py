"""Warm-up of a preconditioned method: its step size, and what the chains can add to its preconditioner."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from nnmcmc.samplers.protocol import Info
from nnmcmc.samplers.walk_adaptation import blend
from nnmcmc.util.factors import Dense, Diagonal, Factor
from nnmcmc.util.serialisation import storable


@storable("tuning")
class Tuning(NamedTuple):
    """Of ``total`` warm-up steps, ``done`` have been. ``late`` are the log step sizes of the last eighth."""

    total: int
    done: int = 0
    late: tuple[float, ...] = ()
    visited: tuple[Tensor, ...] = ()


def tune_step_size(step_size: float, tuning: Tuning, info: Info, wanted: float, longest: float) -> tuple[float, Tuning]:
    """A Robbins-Monro update toward the wanted acceptance. The last one gives the mean of the late ones."""
    error = float(info.probability.mean()) - wanted
    log_step = min(math.log(step_size) + 2 * error / (tuning.done + 3) ** 0.55, math.log(longest))
    if tuning.done >= 7 / 8 * tuning.total:
        tuning = tuning._replace(late=(*tuning.late, log_step))
    if tuning.done + 1 == tuning.total and tuning.late:
        log_step = sum(tuning.late) / len(tuning.late)
    return math.exp(log_step), tuning


def refine(
    tuning: Tuning, position: Tensor, centre: Tensor, factor: Factor
) -> tuple[Tuning, tuple[Tensor, Factor] | None]:
    """At a quarter, half and three quarters of warm-up, a centre and factor that blend in the chains so far.

    The chains weigh as much as they know. With many parameters that is too little for a dense covariance.
    """
    (chains, dim), total = position.shape, tuning.total

    def share(steps: float) -> float:
        effective = 0.3 * steps * chains / dim ** (1 / 3)
        return effective / (effective + (5 * dim if isinstance(factor, Dense) else 50))

    if tuning.done >= 3 * total // 4 or share(0.6 * total) < 0.2:
        return tuning._replace(visited=()), None
    tuning = tuning._replace(visited=(*tuning.visited, position))
    if tuning.done + 1 not in (total // 4, total // 2, 3 * total // 4) or len(tuning.visited) < 10:
        return tuning, None
    visited = torch.cat(tuning.visited[len(tuning.visited) // 5 :])
    weight = share(len(visited) / chains)
    if isinstance(factor, Dense):
        factor = Dense(blend(factor.matrix, visited, weight))
    elif isinstance(factor, Diagonal):
        factor = Diagonal(factor.deviations.square().lerp(visited.var(0), weight).sqrt())
    return tuning, (centre.lerp(visited.mean(0), weight), factor)
