"""The default method: nearly independent proposals from a trained surrogate, one fine solve each."""

import math
from dataclasses import dataclass, replace
from typing import Any, cast

import torch
from torch import Generator, Tensor, nn

from nnmcmc.approx.mode import find_modes
from nnmcmc.approx.surrogate.quadratic import QuadraticSurrogate
from nnmcmc.approx.surrogate.regression import check_regressor
from nnmcmc.approx.surrogate.residual import ResidualSurrogate
from nnmcmc.approx.surrogate.saved import adopt, check_filter, discard
from nnmcmc.problem.target import Point, Target
from nnmcmc.samplers.base import WARM_UP, Adaptation, Chains, Cost, Info, Review, Sampler, search_cost
from nnmcmc.samplers.delayed.fallback import fall_back, fallback_of
from nnmcmc.samplers.delayed.kernel import DelayedAcceptance, DelayedInfo
from nnmcmc.samplers.delayed.learner import MINIMUM_EXAMPLES, ROUND_PROPOSALS, Learner, default_points
from nnmcmc.samplers.delayed.resampling import Resampling
from nnmcmc.samplers.delayed.residual_rounds import can_learn_residual, learn_residual
from nnmcmc.samplers.delayed.safeguards import DefensiveMixture, WithDirectSteps
from nnmcmc.samplers.initialisation.start import Start, start_around
from nnmcmc.samplers.mcmc.random_walk import RandomWalk
from nnmcmc.util.errors import require_count
from nnmcmc.util.serialisation import storable

# These are empirical.
DIRECT_FRACTION = (0.02, 0.5)  # Of steps that ignore the surrogate: with a perfect one, and with a useless one.
POOR = 0.3  # An acceptance below which a saved surrogate is given up, and a new one must beat the plain methods.
CURVED = 1  # A quadratic surrogate's ``bend`` above which the residual is learnt instead,
FAR_FROM_GAUSSIAN = 2  # and above which the run warns if it cannot be.


@storable("surrogate round")
@dataclass(frozen=True)
class Round(Adaptation):
    """A round of warm-up with a fixed surrogate, which gathers its proposals' fine solves and acceptance rates."""

    learner: Learner
    steps: int
    proposals: tuple[Point, ...] = ()
    rates: tuple[Tensor, ...] = ()

    @property
    def progress(self) -> float:
        return len(self.proposals) / self.steps

    @property
    def acceptance(self) -> float:
        """The mean acceptance probability of the proposals that the surrogate made."""
        return float(torch.cat(self.rates).nanmean().nan_to_num(0.0))

    def update(self, chains: Chains, info: Info, generator: Generator) -> Chains:
        rates = info.acceptance_rate.masked_fill(cast(DelayedInfo, info).predicted.isnan(), math.nan)
        longer = replace(self, proposals=(*self.proposals, info.proposal), rates=(*self.rates, rates))
        return replace(chains, adaptation=longer)


@dataclass(frozen=True, kw_only=True)
class NNMCMC(Sampler):
    """Neural-network two-stage MCMC that tunes itself. Exact, whatever the surrogate.

    It finds the mode, corrects the coarse model there, and trains a surrogate on it (on the fine model, if there
    is no other). A step runs a reversible chain on the surrogate's posterior s from m to m', and accepts m'
    with probability min(1, p(m') s(m) / (p(m) s(m'))). A few steps, more if the surrogate is poor, are direct
    Metropolis ones instead. Warm-up refits the surrogate on its fine solves; then it is frozen. If it stays poor,
    the run goes on as ``hmc`` or ``adaptive-metropolis``, and says so.

    Args:
        training_points: solves added to the training set in each round. By default 24 for each coefficient
            of a quadratic on a coarse model, and 3 on the fine one.
        regressor: a scikit-learn regressor to use in place of the network.
        filter: a surrogate that ``train`` or a run saved for this problem, to skip the mode search and the training.

    Example:
        >>> result = sample(posterior, NNMCMC(training_points=500))
    """

    name = "nnmcmc"
    cap = 10_000
    training_points: int | None = None
    regressor: Any = None
    filter: Any = None

    def __post_init__(self) -> None:
        if self.training_points is not None:
            require_count("training_points", self.training_points, MINIMUM_EXAMPLES)
        check_regressor(self.regressor)
        check_filter(self.filter, self.regressor)

    def init(self, target: Target, chains: int, generator: Generator) -> Chains:
        trained, found = adopt(self.filter, self.name, target) or (None, find_modes(target, generator))
        if trained is None:
            learner, trained = Learner.begin(found, self.regressor, self.training_points, generator).train(generator)
            learner, *first_stage = learner.fit_kernel(trained, generator)
        else:
            with target.context.phase(WARM_UP, whole=True):
                learner = Learner(found.target, found.modes, found.modes[0].centre[None], adopted=True)
                learner, *first_stage = learner.fit_kernel(trained, generator)
        start = start_around(found, chains, generator)
        return _next_round(
            start, start.point, trained, DIRECT_FRACTION[0], learner.with_examples(start.point), *first_stage
        )

    def after_adaptation(self, chains: Chains, generator: Generator) -> Chains:
        if not isinstance(chains.adaptation, Round):
            return replace(chains, adaptation=None)
        learner, acceptance = chains.adaptation.learner, chains.adaptation.acceptance
        start, point, target = chains.start, chains.state.point, chains.density
        direct = max(DIRECT_FRACTION[0], DIRECT_FRACTION[1] * (1 - acceptance) ** 2)
        if learner.final or (learner.adopted and acceptance >= POOR):
            kernel = replace(chains.kernel, inner=replace(chains.kernel.inner, fraction=direct))
            return _end_warmup(replace(chains, kernel=kernel), acceptance, generator)
        if learner.adopted:
            discard(self.filter, f"had only {acceptance:.0%} of its proposals accepted", target)
            return replace(self, filter=None).init(target, len(point.position), generator)

        learner = learner.with_examples(*chains.adaptation.proposals)
        learner = replace(learner, acceptances=(*learner.acceptances, acceptance))
        trained = cast(QuadraticSurrogate, chains.surrogate)
        # A surrogate that leaves out a tail never proposes it, so its acceptance alone cannot clear it.
        curved = not learner.finished() or (trained.non_gaussianity() > CURVED and len(learner.acceptances) == 1)
        can_switch = curved and self.regressor is None and can_learn_residual(target)
        if can_switch and (learnt := learn_residual(target, learner.modes[0], generator)):
            final = Learner(target, learner.modes, learner.typical, final=True)
            explored = final.fit_kernel(learnt[0], generator, learnt[1])
            return _next_round(start, point, learnt[0], chains.kernel.inner.fraction, *explored)
        if not learner.finished():
            learner, trained = learner.audit_coarse(trained).train(generator)
        trained = learner.refit(trained)
        chains = _next_round(start, point, trained, direct, *learner.fit_kernel(trained, generator))
        return _end_warmup(chains, acceptance, generator) if learner.finished() else chains

    def cap_at(self, chains: Chains) -> int:
        return (fallback_of(chains) or self).cap

    def tuned(self, chains: Chains) -> dict[str, Any]:
        if method := fallback_of(chains):
            return {"fallback": method.name} | method.tuned(chains)
        resampling = chains.kernel.inner.inner
        learnt = "residual" if isinstance(chains.surrogate, ResidualSurrogate) else "misfit"
        return {"filter": learnt, "walk_steps": 2 * resampling.walk_steps, "map": bool(resampling.transport)}

    def review(self, chains: Chains, counts: dict[str, int]) -> Review:
        return method.review(chains, counts) if (method := fallback_of(chains)) else Review()

    def draws_per_sample(self, dim: int) -> float:
        return 1.5  # Empirical.

    def cost(self, dim: int, chains: int, coarse: bool, draws: int) -> Cost:
        points = self.training_points or default_points(dim, coarse)
        training = Cost(coarse_solves=points) if coarse else Cost(solves=points)
        return search_cost(dim, coarse).plus(training).plus(Cost(solves=chains * draws + ROUND_PROPOSALS))


def surrogate_kernel(
    start: Start, resampling: Resampling, density: DefensiveMixture, direct: float
) -> DelayedAcceptance:
    """Compose the kernel of ``nnmcmc``, of whose steps the fraction ``direct`` ignore the surrogate."""
    first_stage = WithDirectSteps(inner=resampling, walk=RandomWalk.shaped(start), fraction=direct)
    return DelayedAcceptance(inner=first_stage, surrogate=density)


def _next_round(start: Start, point: Point, trained: nn.Module, direct: float, learner: Learner, *stage: Any) -> Chains:
    """Begin a round at ``point``. ``stage`` is the resampling kernel for the surrogate ``trained``, and its density."""
    kernel = surrogate_kernel(start, stage[0], stage[1], direct)
    adaptation = Round(learner, learner.round_steps(len(point.position)))
    return Chains(start, start.target, kernel, kernel.init(point, start.target), adaptation, trained)


def _end_warmup(chains: Chains, acceptance: float, generator: Generator) -> Chains:
    """End the surrogate's warm-up: begin sampling with it, or fall back to a plain method."""
    if acceptance < POOR and (plain := fall_back(chains, acceptance, generator)):
        return plain
    if isinstance(chains.surrogate, QuadraticSurrogate) and chains.surrogate.non_gaussianity() > FAR_FROM_GAUSSIAN:
        chains.density.context.warn(
            "The posterior is far from Gaussian, and this surrogate can miss long, curved tails, which narrows the "
            "intervals. Check them against adaptive-metropolis. A built-in likelihood with no regressor gets a "
            "surrogate that follows them."
        )
    return replace(chains, adaptation=None)
