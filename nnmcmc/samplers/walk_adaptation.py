"""Warm-up of a random walk: its step size, and the shape of its proposal."""

import math
from dataclasses import replace

import torch
from torch import Generator, Tensor

from nnmcmc.approx.mode import Mode, start_chains
from nnmcmc.problem.target import Target
from nnmcmc.samplers.protocol import SAMPLING, Info
from nnmcmc.samplers.random_walk import Walk, WalkState

ACCEPTANCE = 0.29  # The paper's, and close to the best for two to ten parameters.


def warmup_steps(given: int | None, dim: int) -> int:
    return max(200, 25 * dim) if given is None else given


def best_step(dim: int) -> float:
    """For a Gaussian target and a proposal of its shape (Roberts, Gelman and Gilks)."""
    return 2.38 / math.sqrt(dim)


def shaped_walk(target: Target, modes: list[Mode], chains: int, generator: Generator) -> WalkState:
    """A walk whose proposal has the mode's covariance."""
    point = start_chains(target, modes, chains, generator)
    return WalkState(target=target, point=point, factor=modes[0].factor, step_size=best_step(target.dim))


def isotropic_walk(target: Target, modes: list[Mode], chains: int, generator: Generator) -> WalkState:
    """A walk with the same step in every free coordinate, set by the mode's tightest directions."""
    state = shaped_walk(target, modes, chains, generator)
    step_size = 2.38 / float(torch.linalg.inv(state.factor).norm())
    return replace(state, factor=torch.diag(torch.ones_like(modes[0].position)), step_size=step_size)


def tune_step_size(state: Walk, info: Info) -> Walk:
    """A Robbins-Monro update toward the target acceptance."""
    error = float(info.probability.mean()) - ACCEPTANCE
    return replace(state, step_size=state.step_size * math.exp(error * 2 / (state.steps + 10) ** 0.6))


def tune_shape(state: Walk, total: int) -> Walk:
    """At a quarter, half and three quarters of warm-up, blend in the covariance of the chains so far."""
    state = replace(state, history=(*state.history, state.point))
    if state.steps + 1 not in (total // 4, total // 2, 3 * total // 4) or len(state.history) < 10:
        return state
    visited = torch.stack([point.position for point in state.history[len(state.history) // 5 :]]).flatten(0, 1)
    dim = state.target.dim
    effective = 0.3 * len(visited) / dim  # What a well-shaped walk yields.
    return replace(state, factor=blend(state.factor, visited, effective / (effective + 5 * dim)))


def blend(factor: Tensor, positions: Tensor, share: float) -> Tensor:
    """The factor of (1 - share) * the old covariance + share * that of the positions."""
    whitened = torch.linalg.solve(factor, (positions - positions.mean(0)).T)
    covariance = share * whitened @ whitened.T / len(positions)
    covariance.diagonal().add_(1 - share)
    return factor @ torch.linalg.cholesky(covariance)


def count_step(state: Walk, total: int) -> Walk:
    """Count a warm-up step, and end the warm-up after ``total`` of them."""
    steps = state.steps + 1
    if steps >= total:
        return replace(state, steps=steps, phase=SAMPLING, history=())
    return replace(state, steps=steps, progress=steps / total)
