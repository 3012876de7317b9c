"""The default method: nearly independent proposals from a trained filter, one fine solve each."""

import math
from dataclasses import dataclass, replace
from typing import Any, cast

import torch
from torch import Generator

from nnmcmc.approx.mode import find_mode, start_chains
from nnmcmc.approx.surrogate.quadratic_filter import QuadraticFilter
from nnmcmc.approx.surrogate.regression import check_regressor
from nnmcmc.approx.surrogate.residual_filter import ResidualFilter
from nnmcmc.approx.surrogate.saved import adopt, check_filter, discard
from nnmcmc.problem.target import Target
from nnmcmc.samplers.fallback import fall_back, method_of
from nnmcmc.samplers.filter_adaptation import Learner
from nnmcmc.samplers.filter_chain import FilterChain
from nnmcmc.samplers.protocol import SAMPLING, Info, Sampler, State
from nnmcmc.samplers.random_walk import second_stage
from nnmcmc.samplers.residual_rounds import can_learn_residual, learn_residual
from nnmcmc.samplers.walk_adaptation import best_step
from nnmcmc.util.errors import require_count
from nnmcmc.util.randomness import normal, uniform
from nnmcmc.util.serialisation import storable

LEAST_PLAIN_SHARE = 0.02
POOR = 0.3  # An acceptance below which a saved filter is given up, and a new one must beat the plain methods.
FAR_FROM_GAUSSIAN = (
    "The posterior is far from Gaussian, and this filter can miss long, curved tails, which narrows the intervals. "
    "Check them against adaptive-metropolis. A built-in likelihood with no regressor gets a filter that follows them."
)


@storable("filter state")
@dataclass(frozen=True, kw_only=True)
class FilterState(State):
    """``plain_share`` of the steps ignore the filter. ``round`` holds this round of warm-up's steps."""

    filter: QuadraticFilter | ResidualFilter
    chain: FilterChain
    learner: Learner
    plain_share: float = LEAST_PLAIN_SHARE
    round: tuple[Info, ...] = ()


@dataclass(frozen=True, kw_only=True)
class NNMCMC(Sampler):
    """Neural-network two-stage MCMC that tunes itself. Exact, whatever the filter.

    It finds the mode, corrects the coarse model there, and trains a filter on it (on the fine model, if there
    is no other). A step runs a reversible chain on the filter's posterior p_F from m to m', and accepts m'
    with probability min(1, p(m') p_F(m) / (p(m) p_F(m'))). A few steps, more if the filter is poor, are plain
    Metropolis instead. Warm-up refits the filter on its fine solves; then it is frozen. If it stays poor,
    the run goes on as ``hmc`` or ``adaptive-metropolis``, and says so.

    Args:
        training_points: solves added to the training set in each round. By default 24 for each coefficient
            of a quadratic on a coarse model, and 3 on the fine one.
        regressor: a scikit-learn regressor to use in place of the network.
        filter: a file that ``train`` or a run wrote for this problem, to skip the mode search and the training.
    """

    name = "nnmcmc"
    cap = 10_000
    training_points: int | None = None
    regressor: Any = None
    filter: Any = None

    def __post_init__(self) -> None:
        if self.training_points is not None:
            require_count("training_points", self.training_points, 10)
        check_regressor(self.regressor)
        check_filter(self.filter, self.regressor)

    def init(self, target: Target, chains: int, generator: Generator) -> FilterState:
        if adopted := adopt(self.filter, self.name, target):
            trained, modes = cast(QuadraticFilter, adopted[0]), adopted[1]
            with target.context.phase("warm-up", whole=True):
                learner = Learner(target, modes[0], None, None, None, modes[0].position[None], adopted=True)
                learner, chain = replace(learner, rivals=tuple(modes[1:])).explore(trained, generator)
        else:
            modes = find_mode(target, generator)
            learner = Learner.begin(target, modes, self.regressor, self.training_points, generator)
            learner, trained = learner.train(generator)
            learner, chain = learner.explore(trained, generator)
        point = start_chains(target, modes, chains, generator)
        return FilterState(target=target, point=point, filter=trained, chain=chain, learner=learner.taught(point))

    def step(self, state: State, generator: Generator) -> tuple[State, Info]:
        if not isinstance(state, FilterState):
            return method_of(state).step(state, generator)
        target, chain, current = state.target, state.chain, state.point
        here = current.position
        plain = uniform(generator, len(here)) < state.plain_share
        jump = best_step(target.dim) * normal(generator, *here.shape) @ state.learner.mode.factor.T
        there = torch.where(plain[:, None], here + jump, chain.move(here, generator))
        before, after = chain.log_density(torch.cat([here, there])).chunk(2)
        solved = (there != here).any(1)
        proposal = target.evaluate(there, rows=solved)
        accepted, probability = second_stage(current, proposal, (after - before).where(~plain, 0.0), generator)
        asked = ~plain & state.learner.at_home(here) & state.learner.at_home(there)
        predicted = chain.misfit(target.prior.to_parameters(there)).where(asked, math.nan)
        info = Info(proposal, solved, accepted, probability, predicted)
        return replace(state, point=proposal.where(accepted, current)), info

    def cap_at(self, state: State) -> int:
        return self.cap if isinstance(state, FilterState) else method_of(state).cap

    def tuned(self, state: State) -> dict[str, Any]:
        if not isinstance(state, FilterState):
            return {"fallback": method_of(state).name} | method_of(state).tuned(state)
        learnt = "residual" if isinstance(state.filter, ResidualFilter) else "misfit"
        return {"filter": learnt, "walk_steps": 2 * state.chain.walk_steps, "map": bool(state.chain.transport)}

    def adapt(self, state: State, info: Info, generator: Generator) -> State:
        if not isinstance(state, FilterState):
            return method_of(state).adapt(state, info, generator)
        steps, learner = (*state.round, info), state.learner
        length = learner.round_steps(len(info.accepted))
        if len(steps) < length:
            return replace(state, round=steps, progress=len(steps) / length)
        filtered = torch.cat([step.probability[~step.predicted.isnan()] for step in steps])
        acceptance = float(filtered.mean().nan_to_num(0.0))
        plain_share = max(LEAST_PLAIN_SHARE, 0.5 * (1 - acceptance) ** 2)
        if learner.final or (learner.adopted and acceptance >= POOR):
            return _settled(replace(state, plain_share=plain_share, round=()), acceptance, generator)
        if learner.adopted:
            discard(self.filter, f"had only {acceptance:.0%} of its proposals accepted", state.target)
            return replace(self, filter=None).init(state.target, len(info.accepted), generator)
        learner = learner.taught(*(step.proposal for step in steps))
        learner = replace(learner, acceptances=(*learner.acceptances, acceptance))
        trained, target = cast(QuadraticFilter, state.filter), state.target
        # A filter that leaves out a tail never proposes it, so its acceptance alone cannot clear it.
        curved = not learner.finished() or (trained.bend() > 1 and len(learner.acceptances) == 1)
        if (
            curved
            and self.regressor is None
            and can_learn_residual(target)
            and (learnt := learn_residual(target, learner.mode, generator))
        ):
            learner = replace(learner, final=True, coarse=None, coarse_examples=(), fine_examples=(), acceptances=())
            learner, chain = learner.explore(learnt[0], generator, learnt[1])
            return replace(state, filter=learnt[0], chain=chain, learner=learner, round=())
        if not learner.finished():
            learner, trained = learner.audit_coarse(trained).train(generator)
        trained = learner.refit(trained)
        learner, chain = learner.explore(trained, generator)
        state = replace(state, filter=trained, chain=chain, learner=learner, plain_share=plain_share, round=())
        return _settled(state, acceptance, generator) if learner.finished() else state


def _settled(state: FilterState, acceptance: float, generator: Generator) -> State:
    """The end of the filter's warm-up."""
    plain = fall_back(state, state.learner.mode, acceptance, generator) if acceptance < POOR else None
    if plain is None and isinstance(state.filter, QuadraticFilter) and state.filter.bend() > 2:
        state.target.warnings.append(FAR_FROM_GAUSSIAN)
    return plain or replace(state, phase=SAMPLING)
