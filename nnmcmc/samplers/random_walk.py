"""The random-walk step, with or without a filter in front of the model."""

import math
from dataclasses import dataclass, replace
from typing import TypeVar

import torch
from torch import Generator, Tensor

from nnmcmc.problem.likelihoods import Function
from nnmcmc.problem.target import Point
from nnmcmc.samplers.protocol import Info, State
from nnmcmc.util.randomness import accept, normal
from nnmcmc.util.serialisation import storable

# A filter may favour one end of a move by at most e^5, so that a wrong one cannot wall off a region.
STRONGEST_VETO = 5.0


@storable("walk state")
@dataclass(frozen=True, kw_only=True)
class WalkState(State):
    """Proposals are ``position + step_size * factor @ N(0, I)``.

    Attributes:
        screen: the filter's misfit, and ``screened`` the chains' points as it sees them.
        model: stands in for the fine model, for warm-up on a coarse one.
        steps: warm-up steps so far, and ``history`` what they proposed or visited.
        untuned: the screen came from a file, so no training set has tuned the step size.
    """

    factor: Tensor
    step_size: float
    screen: Function | None = None
    screened: Point | None = None
    model: Function | None = None
    steps: int = 0
    history: tuple[Point, ...] = ()
    untuned: bool = False

    def with_screen(self: "Walk", screen: Function) -> "Walk":
        return replace(self, screen=screen, screened=self.target.evaluate(self.point.position, screen))


Walk = TypeVar("Walk", bound=WalkState)


def second_stage(current: Point, proposal: Point, first_stage: Tensor, generator: Generator) -> tuple[Tensor, Tensor]:
    """The test that makes a filtered chain exact: which moves pass, and with what probability.

    The probability is min(1, p(m') p_F(m) / (p(m) p_F(m'))), eq. 6 of Stuart, Minkoff and Pereira (2019).
    ``first_stage`` is log p_F(m') - log p_F(m), and zero gives the plain Metropolis test.
    """
    log_ratio = proposal.log_density - current.log_density - first_stage
    return accept(log_ratio, generator), log_ratio.clamp(max=0).exp().nan_to_num(0)


def walk(state: Walk, generator: Generator) -> tuple[Walk, Info]:
    """One Metropolis step or, with a screen, one step of Christen and Fox's delayed acceptance."""
    target, current = state.target, state.point
    position = current.position + state.step_size * normal(generator, *current.position.shape) @ state.factor.T
    first_stage = torch.zeros_like(current.log_density)
    solved = torch.ones_like(first_stage, dtype=torch.bool)
    screened = None
    if state.screened is not None:
        screened = target.evaluate(position, state.screen)
        # Exactness needs only that this changes sign when the two ends swap. Clamping keeps that, and so
        # does leaving the move to the fine model wherever the filter has no answer.
        first_stage = screened.log_density - state.screened.log_density
        first_stage = first_stage.nan_to_num(0, 0, 0).clamp(-STRONGEST_VETO, STRONGEST_VETO)
        solved = accept(first_stage, generator)
    proposal = target.evaluate(position, state.model, rows=solved)
    accepted, probability = second_stage(current, proposal, first_stage, generator)
    state = replace(state, point=proposal.where(accepted, current))
    if screened is None or state.screened is None:
        return state, Info(proposal, solved, accepted, probability, torch.full_like(first_stage, math.nan))
    state = replace(state, screened=screened.where(accepted, state.screened))
    return state, Info(proposal, solved, accepted, probability, screened.misfit)
