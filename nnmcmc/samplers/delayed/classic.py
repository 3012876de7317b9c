"""Neural-network two-stage MCMC as it was published."""

import math
from dataclasses import dataclass, replace
from typing import Any

from torch import Generator, nn

from nnmcmc.approx.mode import find_modes
from nnmcmc.approx.surrogate.classic import ClassicMisfit, fit_classic_surrogate
from nnmcmc.approx.surrogate.correction import Correction, check_correction, corrected_coarse
from nnmcmc.approx.surrogate.regression import check_regressor
from nnmcmc.approx.surrogate.saved import adopt, check_filter
from nnmcmc.problem.target import Point, Target, concatenate
from nnmcmc.samplers.adaptation.history import appended
from nnmcmc.samplers.adaptation.step_size import DualAveraging
from nnmcmc.samplers.adaptation.warmup import Warmup
from nnmcmc.samplers.base import Chains, Cost, Info, Sampler, State, search_cost
from nnmcmc.samplers.delayed.kernel import FIRST_STAGE_BOUND, DelayedAcceptance
from nnmcmc.samplers.initialisation.start import start_around
from nnmcmc.samplers.mcmc.random_walk import ACCEPTANCE, Metropolis, RandomWalk
from nnmcmc.util.errors import InputError, require_count
from nnmcmc.util.serialisation import storable

TRAINING_SET = "training set"
MINIMUM_TRAINING_TRIALS = 50  # Empirical.
MINIMUM_DRAWS = 4  # Of each chain: the fewest that ESS is defined for.


@storable("training set")
@dataclass(frozen=True)
class TrainingSet(Warmup):
    """A warm-up that keeps every proposal, for the network to learn from."""

    tried: tuple[Point, ...] = ()

    @property
    def phase(self) -> str:
        return TRAINING_SET

    def update(self, chains: Chains, info: Info, generator: Generator) -> Chains:
        return Warmup.update(replace(self, tried=appended(self.tried, info.proposal)), chains, info, generator)


@dataclass(frozen=True, kw_only=True)
class ClassicNNMCMC(Sampler):
    """Sample with the neural-network two-stage method as Stuart, Minkoff and Pereira (2019) published it. Exact.

    Metropolis on the coarse model (on the fine one, if there is none) makes the training set. A 3 x 32 ReLU
    network learns the residual's norm. Then each trial takes one test on the network and, if it passes, one fine solve.

    Args:
        trials: over all chains, the training trials included. The first half is discarded; ``draws``, if
            given, replaces the second half.
        training_trials: over all chains.
        correction: how the coarse model is matched to the fine one at the mode: ``"offset"``,
            ``"linear"``, or ``"none"`` as in the paper.
        regressor: a scikit-learn regressor to use in place of the network.
        filter: a file that ``train`` or a run wrote for this problem, to skip the mode search and the training.

    Example:
        >>> result = nnmcmc.sample(posterior, nnmcmc.ClassicNNMCMC(trials=10_000, training_trials=2_000))
    """

    name = "nnmcmc-classic"
    trials: int = 37_000
    training_trials: int = 10_000
    correction: Correction = "offset"
    regressor: Any = None
    filter: Any = None

    def __post_init__(self) -> None:
        require_count("training_trials", self.training_trials, MINIMUM_TRAINING_TRIALS)
        require_count("trials", self.trials)
        if self.trials <= 2 * self.training_trials:
            raise InputError(
                f"trials ({self.trials}) must be over twice training_trials ({self.training_trials}), "
                "so that the discarded half holds the training."
            )
        check_correction(self.correction)
        check_regressor(self.regressor)
        check_filter(self.filter, self.regressor)

    def training_steps(self, chains: int) -> int:
        return math.ceil(self.training_trials / chains)

    def discarded_steps(self, chains: int) -> int:
        return math.ceil(self.trials / 2 / chains)

    def default_draws(self, chains: int) -> int:
        return max(MINIMUM_DRAWS, self.discarded_steps(chains))

    def init(self, target: Target, chains: int, generator: Generator) -> Chains:
        network, found = adopt(self.filter, self.name, target) or (None, find_modes(target, generator))
        start = start_around(found, chains, generator)
        walk = RandomWalk.isotropic(start)
        tuning = self.training_steps(chains), DualAveraging(walk.step_size, ACCEPTANCE)
        if network is not None:
            return _delayed_by(network, Chains.of(start, walk, Warmup(*tuning)))
        training = Chains.of(start, walk, TrainingSet(*tuning))
        if target.coarse is None:
            return training
        with target.context.phase(TRAINING_SET):
            coarse = start.target.with_surrogate(corrected_coarse(start.target, found.modes[0], self.correction))
            point = coarse.evaluate(start.point.position)
        if not point.log_density.isfinite().all():
            raise InputError("The coarse model returns NaN near the best fit, so it cannot make a training set.")
        return replace(training, density=coarse, state=State(point))

    def after_adaptation(self, chains: Chains, generator: Generator) -> Chains:
        finished, target = chains.adaptation, chains.start.target
        if finished.step_size is None:
            return replace(chains, adaptation=None)
        count = len(chains.state.point.position)
        chains = replace(chains, adaptation=Warmup(self.discarded_steps(count), done=finished.done))
        if not isinstance(finished, TrainingSet):
            return chains
        if chains.density is not target:  # A chain that has come to where the fine model fails goes back to its start.
            point = target.evaluate(chains.state.point.position)
            chains = replace(chains, state=State(point.where(point.log_density.isfinite(), chains.start.point)))
        with target.context.phase("training"):
            surrogate = fit_classic_surrogate(target, concatenate(finished.tried), self.regressor, generator)
            return _delayed_by(surrogate, chains)

    def is_trained(self, chains: Chains) -> bool:
        return chains.surrogate is not None

    def draws_per_sample(self, dim: int) -> float:
        return Metropolis().draws_per_sample(dim)

    def cost(self, dim: int, chains: int, coarse: bool, draws: int) -> Cost:
        training = Cost(coarse_solves=self.training_trials) if coarse else Cost(solves=self.training_trials)
        trials = chains * draws + self.trials / 2 - self.training_trials
        return search_cost(dim, coarse).plus(training).plus(Cost(solves=ACCEPTANCE * trials))


def _delayed_by(network: nn.Module, chains: Chains) -> Chains:
    """Make a random walk the first stage of delayed acceptance, with the network as its surrogate."""
    target = chains.start.target
    kernel = DelayedAcceptance(
        inner=chains.kernel.retuned(bound=FIRST_STAGE_BOUND),
        surrogate=target.with_surrogate(ClassicMisfit(target, network)),
    )
    state = kernel.init(chains.state.point, target)
    return replace(chains, density=target, kernel=kernel, state=state, surrogate=network)
