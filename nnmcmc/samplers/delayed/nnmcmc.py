"""The default method: nearly independent proposals from a trained surrogate, one fine solve each."""

import copy
import math
from dataclasses import dataclass, replace
from typing import Any, ClassVar

from torch import Generator, nn

from nnmcmc.approx.mode import ModeSearch, find_modes
from nnmcmc.approx.proposals.mixture import Mixture
from nnmcmc.approx.proposals.student import StudentT
from nnmcmc.approx.surrogate.experts import Experts
from nnmcmc.approx.surrogate.regression import check_regressor
from nnmcmc.approx.surrogate.saved import adopt, check_filter, discard
from nnmcmc.problem.target import Target
from nnmcmc.samplers.adaptation.mixture import refined
from nnmcmc.samplers.adaptation.warmup import Warmup
from nnmcmc.samplers.base import WARM_UP, Chains, Cost, Kernel, Review, Sampler, search_cost
from nnmcmc.samplers.delayed.fallback import fall_back, fallback_of
from nnmcmc.samplers.delayed.guided import GUIDE, Guided, guided
from nnmcmc.samplers.delayed.kernel import DelayedAcceptance
from nnmcmc.samplers.delayed.learner import Round
from nnmcmc.samplers.delayed.learning import Learnt, examine, first_round, learn, learning_cost, posterior_weights
from nnmcmc.samplers.delayed.safeguards import DefensiveMixture, WithDirectSteps
from nnmcmc.samplers.initialisation.start import Start, start_at
from nnmcmc.samplers.mcmc.hmc import HMC, is_gaussian_least_squares
from nnmcmc.samplers.mcmc.multiple_try import tuned_to
from nnmcmc.samplers.mcmc.random_walk import RandomWalk
from nnmcmc.samplers.mcmc.split import SplitHamiltonian
from nnmcmc.util.errors import require_count
from nnmcmc.util.randomness import distinct

# These are empirical.
MINIMUM_POINTS = 10
MANY = 100  # Parameters, up to which a surrogate can be learnt from solves alone.
DIRECT_FRACTION = (0.005, 0.5)  # Of steps that ignore the surrogate: with a perfect one, and with a useless one.
POOR = 0.3  # An acceptance below which a saved surrogate is given up, and a new one must beat the plain methods.
STAYING = 0.1  # The correlation that the first stage may leave.
BURN_IN = 40  # Steps with a useless surrogate. With a good one, the chains start at draws of the posterior.


@dataclass(frozen=True, kw_only=True)
class NNMCMC(Sampler):
    """Sample with proposals from a learnt surrogate, which the true model accepts or rejects. Exact.

    It finds the modes, and trains a surrogate in rounds, each of which solves the model where the last was unsure.
    A step then runs a reversible chain on the surrogate's posterior s from m to m', and accepts m' with probability
    ``min(1, p(m') s(m) / (p(m) s(m')))``. A few steps, more if the surrogate is poor, are direct Metropolis ones
    instead.
    If it stays poor, the run goes on as ``hmc`` or ``adaptive-metropolis``, and says so.

    A residual of over 100 parameters, with a gradient and a Gaussian prior, is sampled by split HMC instead. Its
    trajectories follow the coarse model, corrected to first order and by a network, and the fine one tests their ends.

    Args:
        training_points: solves added to the training set in each round, of the coarse model if there is one. By
            default 16 for each coefficient of a quadratic on a coarse model, and a growing number on the fine one.
        regressor: a scikit-learn regressor to use in place of the network.
        filter: a surrogate that ``train`` or a run saved for this problem, to skip the mode search and the training.

    Example:
        >>> result = nnmcmc.sample(posterior, nnmcmc.NNMCMC(training_points=500))
    """

    name = "nnmcmc"
    cap = 10_000
    may_guide: ClassVar[bool] = True
    training_points: int | None = None
    regressor: Any = None
    filter: Any = None

    def __post_init__(self) -> None:
        if self.training_points is not None:
            require_count("training_points", self.training_points, MINIMUM_POINTS)
        check_regressor(self.regressor)
        check_filter(self.filter, self.regressor)

    def init(self, target: Target, chains: int, generator: Generator) -> Chains:
        if self._guides(target, generator):
            return HMC().init(target, chains, generator)
        if adopted := adopt(self.filter, self.name, target):
            if (started := _with_trained(*adopted, chains, generator)).facts["acceptance"] >= POOR:
                return started
            discard(self.filter, f"had only {started.facts['acceptance']:.0%} of its proposals accepted", target)
        return self.start_from(find_modes(target, generator), chains, generator)

    def splits(self, dim: int, gaussian_least_squares: bool) -> bool:
        """Say whether it would run as split HMC. Each of its settings asks for a surrogate that is learnt instead."""
        given = any(value is not None for value in (self.training_points, self.regressor, self.filter))
        return self.may_guide and not given and dim > MANY and gaussian_least_squares

    def _guides(self, target: Target, generator: Generator) -> bool:
        if not self.splits(target.dim, is_gaussian_least_squares(target)):
            return False
        centre = target.prior.gaussian(generator)[0][None]
        with target.context.phase("mode search"):
            return not target.lacks_gradient(centre if target.start is None else target.prior.to_free(target.start[:1]))

    def for_training(self) -> Sampler:
        learning = copy.copy(self)
        object.__setattr__(learning, "may_guide", False)  # It is frozen, and may be of a user's own class.
        return learning

    def start_from(self, found: ModeSearch, chains: int, generator: Generator) -> Chains:
        """Learn a surrogate around the modes, and start the chains on it, or on a plain method if that does better."""
        learnt = learn(found, self.regressor, self.training_points, generator)
        with found.target.context.phase(WARM_UP):
            started = _chains_on(learnt, found, chains, generator)
            acceptance = learnt.check.acceptance
            return (acceptance < POOR and fall_back(started, acceptance, generator)) or started

    def after_adaptation(self, chains: Chains, generator: Generator) -> Chains:
        if method := fallback_of(chains):
            following = method.after_adaptation(chains, generator)
            if following.adaptation is None and isinstance(following.kernel, SplitHamiltonian):
                return guided(following, POOR, generator)
            return following
        if not isinstance(chains.adaptation, Round):
            return replace(chains, adaptation=None)
        assert chains.surrogate is not None
        start, count = chains.start, len(chains.state.point.position)
        found = ModeSearch(start.target, start.modes, start.several_optima)
        started = _with_trained(chains.surrogate, found, count, generator)
        return started if started.facts["acceptance"] >= POOR else self.start_from(found, count, generator)

    def is_trained(self, chains: Chains) -> bool:
        return not isinstance(chains.adaptation, Round)

    def cap_at(self, chains: Chains) -> int:
        return (fallback_of(chains) or self).cap

    def tuned(self, chains: Chains) -> dict[str, Any]:
        if method := fallback_of(chains):
            return {"fallback": method.name} | method.tuned(chains)
        if isinstance(chains.kernel, Guided):
            return {"filter": "coarse and network" if chains.kernel.guide.network else "coarse"} | HMC().tuned(chains)
        first_stage = chains.kernel.inner.inner
        learnt = chains.facts.get("filter") or ("residual" if hasattr(chains.surrogate, "remainder") else "misfit")
        walk = {"walk_steps": 2 * first_stage.walk_steps, "map": bool(getattr(first_stage, "transport", None))}
        return {"filter": learnt, "candidates": first_stage.candidates} | walk | chains.facts.get("learning", {})

    def review(self, chains: Chains, counts: dict[str, int]) -> Review:
        method = HMC() if isinstance(chains.kernel, Guided) else fallback_of(chains)
        review = method.review(chains, counts) if method else Review()
        if GUIDE in chains.facts:
            return review._replace(facts=(review.facts or {}) | {"surrogate_error": chains.facts[GUIDE]})
        return review

    def draws_per_sample(self, dim: int) -> float:
        return 1.5  # Empirical.

    def cost(self, dim: int, chains: int, coarse: bool, draws: int) -> Cost:
        training = learning_cost(dim, coarse, self.training_points)
        return search_cost(dim, coarse).plus(training).plus(Cost(solves=chains * draws))


def surrogate_kernel(start: Start, first_stage: Kernel, density: DefensiveMixture, direct: float) -> DelayedAcceptance:
    """Compose the kernel of ``nnmcmc``, of whose steps the fraction ``direct`` ignore the surrogate."""
    inner = WithDirectSteps(inner=first_stage, walk=RandomWalk.shaped(start), fraction=direct)
    return DelayedAcceptance(inner=inner, surrogate=density)


def _with_trained(surrogate: nn.Module, found: ModeSearch, chains: int, generator: Generator) -> Chains:
    """Start the chains on a surrogate that was trained before, once it has been checked on a round of solves."""
    with found.target.context.phase(WARM_UP, whole=True):
        known = found if isinstance(surrogate, Experts) else found._replace(modes=found.modes[:1])
        learnt = examine(known, surrogate, first_round(found.target.dim), generator)
        return _chains_on(learnt, found, chains, generator, found.modes[len(known.modes) :])


def _chains_on(learnt: Learnt, found: ModeSearch, chains: int, generator: Generator, unlearnt: Any = ()) -> Chains:
    """Tune the kernel to a surrogate, and start at the last solves. ``unlearnt`` are modes that it does not know."""
    target, population, check = found.target, learnt.population, learnt.check
    weights = posterior_weights(population.point)
    log_mass = population.log_evidence + float(weights.logsumexp(0)) - math.log(len(weights))
    others = tuple(
        (StudentT(mode.centre, mode.factor.matrix), mode.log_mass - found.modes[0].log_mass) for mode in unlearnt
    )
    density = DefensiveMixture(target.with_surrogate(learnt.surrogate), population.mixture, log_mass, others)
    proposal = population.mixture.joined(Mixture.at_modes(unlearnt), 0.5) if unlearnt else population.mixture
    # The particles are wider than the posterior, so the kernel is tuned to leave its far tails too.
    particles = density.evaluate(population.point.position)
    first_stage = tuned_to(proposal, particles, density, STAYING, generator)
    if first_stage.walk_steps and check.acceptance >= POOR:  # A walk costs far more than a better proposal does.
        proposal = refined(proposal, particles.position, density, generator)
        first_stage = tuned_to(proposal, particles, density, STAYING, generator)

    start = start_at(
        found, check.solves.rows(distinct(check.log_weights, chains, generator)), population.mixture.heaviest
    )
    direct = max(DIRECT_FRACTION[0], DIRECT_FRACTION[1] * (1 - check.acceptance) ** 2)
    kernel = replace(surrogate_kernel(start, first_stage, density, direct), independent=True)
    steps = int(BURN_IN * (1 - check.acceptance) ** 2)
    started = Chains.of(start, kernel, Warmup(steps) if steps > 0 else None)
    return replace(started, surrogate=learnt.surrogate, facts=learnt.facts | {"acceptance": check.acceptance})
