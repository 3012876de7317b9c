"""What ``nnmcmc`` turns to when its filter does not pay: the plain method that does best in a short trial."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import torch
from torch import Generator

from nnmcmc.approx.mode import Mode
from nnmcmc.samplers.adaptive_metropolis import AdaptiveMetropolis
from nnmcmc.samplers.hmc import HMC
from nnmcmc.samplers.preconditioning import FEW, Outset
from nnmcmc.samplers.protocol import Sampler, State
from nnmcmc.samplers.random_walk import WalkState
from nnmcmc.samplers.walk_adaptation import best_step
from nnmcmc.util.errors import InputError
from nnmcmc.util.factors import Dense

WALK_TRIAL, HMC_TRIAL = 80, 24  # Steps. They are the start of the winner's warm-up.
GRADIENT = 3.0  # What one is taken to cost, in solves. A clock would make the draws depend on the machine.


def method_of(state: State) -> Sampler:
    return AdaptiveMetropolis() if isinstance(state, WalkState) else HMC()


def fall_back(state: State, mode: Mode, acceptance: float, generator: Generator) -> State | None:
    """The state of a plain method that gives more effective samples a solve than the filter, if one does."""
    target, warnings = state.target, list(state.target.warnings)
    walk = WalkState(target=target, point=state.point, factor=mode.factor, step_size=best_step(target.dim))
    trials = [_trial(walk, WALK_TRIAL, 1.0, mode, generator)]
    if not target.lacks_gradient(state.point.position[:1]):
        with suppress(InputError):  # The gradient is not finite.
            trials.append(_trial(_hmc(state, mode, generator), HMC_TRIAL, GRADIENT, mode, generator))
    rate, best = max(trials, key=lambda trial: trial[0])
    # Rejections of independent proposals come in long runs, which leaves about the acceptance squared.
    pays = acceptance**2 > rate
    if pays or isinstance(best, WalkState):
        target.warnings[:] = warnings  # Those of hmc no longer apply.
    if pays:
        return None
    name = method_of(best).name
    target.warnings.append(
        f"The filter did not pay: {acceptance:.0%} of its proposals were accepted in warm-up. The run fell back to "
        f"{name}, which is exact too. Ask for {name} next time, to save the training."
    )
    return replace(best, filter=state.filter)


def _hmc(state: State, mode: Mode, generator: Generator) -> State:
    """As it would begin by itself. With few parameters, that is from the search which has already been made."""
    position, shape = state.point.position, Dense(mode.factor)
    if state.target.dim > FEW:
        return HMC().init(state.target, len(position), generator)
    return HMC().start_from(state.target, Outset(position, shape, "dense", mode.position, shape), generator)


def _trial(state: Any, steps: int, cost: float, mode: Mode, generator: Generator) -> tuple[float, State]:
    """Effective samples a solve in the second half, judged by the squared jumps, and the state at the end."""
    method, target, jumps, solves = method_of(state), state.target, 0.0, 0.0
    for step in range(steps):
        before, calls = state.point.position, target.fine.calls
        state, info = method.step(state, generator)
        if step >= steps // 2:
            jumps += float(torch.linalg.solve(mode.factor, (state.point.position - before).T).square().sum())
            solves += len(before) * max(1, target.fine.calls - calls)
        state = method.adapt(state, info, generator)
    return jumps / (4 * target.dim) / (cost * solves), state
