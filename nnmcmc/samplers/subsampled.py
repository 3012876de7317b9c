"""Proposals from the Laplace approximation, scored on a random subset of the sources."""

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Generator, Tensor

from nnmcmc.problem.target import Point, Target
from nnmcmc.samplers.laplace_mh import INDEPENDENT, LaplaceMH
from nnmcmc.samplers.minibatch import Minibatched
from nnmcmc.samplers.preconditioned import Chains, constants, metropolis_test
from nnmcmc.samplers.preconditioning import LAPLACE
from nnmcmc.samplers.protocol import Info
from nnmcmc.util.errors import InputError
from nnmcmc.util.randomness import accept


@dataclass(frozen=True, kw_only=True)
class SubsampledMH(Minibatched, LaplaceMH):
    """Fang, Herrmann and Da Silva (2014): ``laplace-mh``, with each proposal scored on a fresh subset. Approximate.

    The subset's misfit is scaled up to all rows. A chain keeps the score that it accepted, so it sticks where a subset
    was kind. For the other settings, see docs/settings.md.

    Args:
        batch: rows in a subset, which the chains share; by default a tenth of them.
    """

    name = "subsampled-mh"
    exact = False
    whole_data_method = "laplace-mh"
    bias = "it accepts on random subsets of the data"
    preconditioner: Any = LAPLACE  # A dataclass would take Minibatched's default.
    proposal: str = INDEPENDENT

    def begin(self, state: Chains, generator: Generator) -> Chains:
        rows = self.minibatch(state.target, generator)
        if self.given_step is None and len(rows) < (state.target.likelihood.rows or 0):
            raise InputError(
                "subsampled-mh cannot tune a step: the subsets' noise causes its rejections, so the step would shrink "
                "to nothing. Give a step_size, or use subsampled-two-stage."
            )
        return replace(state, memory=rows)

    def moved(self, state: Chains, position: Tensor) -> Chains:
        return state.at(_on_subset(state.target, position, state.memory), state.factor.whiten(position - state.centre))

    def step(self, state: Chains, generator: Generator) -> tuple[Chains, Info]:
        white, position, correction = self.propose(state, generator)
        point = _on_subset(state.target, position, self.minibatch(state.target, generator))
        return metropolis_test(state, state.at(point, white), correction, generator)


@dataclass(frozen=True, kw_only=True)
class SubsampledTwoStage(Minibatched, LaplaceMH):
    """``laplace-mh`` with delayed acceptance (Christen and Fox, 2005), on a subset first. Exact.

    One subset S scores both the current and the proposed model, which gives the ratio r_S. A proposal that passes
    min(1, r_S) is solved for the other rows, and accepted with min(1, r / r_S). The chains keep each row's misfit, so
    the current model costs nothing. For the other settings, see docs/settings.md.

    Args:
        batch: rows in a subset, which the chains share; by default a tenth of them.
    """

    name = "subsampled-two-stage"
    whole_data_method = "laplace-mh"
    preconditioner: Any = LAPLACE

    def moved(self, state: Chains, position: Tensor) -> Chains:
        every = torch.arange(state.target.likelihood.rows or 0, device=position.device)
        misfits = _by_rows(state.target, position, every)
        return replace(super().moved(state, position), memory=misfits)

    def step(self, state: Chains, generator: Generator) -> tuple[Chains, Info]:
        target, rows = state.target, self.minibatch(state.target, generator)
        white, position, correction = self.propose(state, generator)
        misfits = torch.full_like(state.memory, math.inf)
        misfits[:, rows] = _by_rows(target, position, rows)
        guess = _scored(target, position, misfits[:, rows])
        change = guess.log_density - _scored(target, state.point.position, state.memory[:, rows]).log_density
        passed = accept(change + correction, generator)
        others = torch.ones_like(misfits[0], dtype=torch.bool).index_fill_(0, rows, False).nonzero()[:, 0]
        if len(others):
            misfits[:, others] = _by_rows(target, position, others, passed)
        proposal = _scored(target, position, misfits.where(passed[:, None], math.inf))
        log_ratio = proposal.log_density - state.point.log_density - change
        accepted = passed & accept(log_ratio, generator)
        force, memory = white.where(accepted[:, None], state.force), misfits.where(accepted[:, None], state.memory)
        state = replace(state, point=proposal.where(accepted, state.point), force=force, memory=memory)
        probability = passed * log_ratio.clamp(max=0).exp().nan_to_num(0)
        return state, Info(proposal, passed, accepted, probability, constants(len(force), force.device)[2])


def _by_rows(target: Target, position: Tensor, rows: Tensor, chosen: Tensor | None = None) -> Tensor:
    """``(chains, rows)`` misfits; infinite outside the prior, and for the chains that are not ``chosen``."""
    parameters, log_prior = target.prior.evaluate(position)
    solve = log_prior > -math.inf if chosen is None else chosen & (log_prior > -math.inf)
    misfits = position.new_full((len(position), len(rows)), math.inf)
    if solve.any():
        misfits[solve] = target.fine.by_rows(parameters[solve], rows)
    return misfits


def _scored(target: Target, position: Tensor, misfits: Tensor) -> Point:
    misfit = misfits.mean(1) * (target.likelihood.rows or 0) + target.likelihood.remainder
    return Point(position, misfit, target.prior.evaluate(position)[1] + target.likelihood.from_misfit(misfit))


def _on_subset(target: Target, position: Tensor, rows: Tensor) -> Point:
    return _scored(target, position, _by_rows(target, position, rows))
