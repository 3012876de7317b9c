"""Neural-network two-stage MCMC as it was published."""

import math
from dataclasses import dataclass, replace
from typing import Any

from torch import Generator

from nnmcmc.approx.mode import find_mode
from nnmcmc.approx.surrogate.correction import Correction, check_correction, corrected_coarse
from nnmcmc.approx.surrogate.plain_filter import PlainScreen, fit_plain_filter
from nnmcmc.approx.surrogate.regression import check_regressor
from nnmcmc.approx.surrogate.saved import adopt, check_filter
from nnmcmc.problem.target import Target, concatenate
from nnmcmc.samplers.protocol import SAMPLING, Info, Sampler
from nnmcmc.samplers.random_walk import WalkState, walk
from nnmcmc.samplers.walk_adaptation import count_step, isotropic_walk, tune_step_size
from nnmcmc.util.errors import InputError, require_count

TRAINING_SET = "training set"


@dataclass(frozen=True, kw_only=True)
class ClassicNNMCMC(Sampler):
    """Stuart, Minkoff and Pereira (2019), "Enhanced neural network sampling for two-stage MCMC". Exact.

    Metropolis on the coarse model (on the fine one, if there is none) makes the training set. A 3 x 32 ReLU
    network learns the residual. Then each trial takes one filter test and, if it passes, one fine solve.

    Args:
        trials: over all chains, the training trials included. The first half is discarded; ``draws``, if
            given, replaces the second half.
        training_trials: over all chains.
        correction: how the coarse model is matched to the fine one at the mode: ``"offset"``,
            ``"linear"``, or ``"none"`` as in the paper.
        regressor: a scikit-learn regressor to use in place of the network.
        filter: a file that ``train`` or a run wrote for this problem, to skip the mode search and the training.
    """

    name = "nnmcmc-classic"
    trials: int = 37_000
    training_trials: int = 10_000
    correction: Correction = "offset"
    regressor: Any = None
    filter: Any = None

    def __post_init__(self) -> None:
        require_count("training_trials", self.training_trials, 50)
        require_count("trials", self.trials)
        if self.trials <= 2 * self.training_trials:
            raise InputError(
                f"trials ({self.trials}) must be over twice training_trials ({self.training_trials}), "
                "so that the discarded half holds the training."
            )
        check_correction(self.correction)
        check_regressor(self.regressor)
        check_filter(self.filter, self.regressor)

    def default_draws(self, chains: int) -> int:
        return max(4, math.ceil(self.trials / 2 / chains))

    def init(self, target: Target, chains: int, generator: Generator) -> WalkState:
        if adopted := adopt(self.filter, self.name, target):
            state = replace(isotropic_walk(target, adopted[1], chains, generator), filter=adopted[0])
            return replace(state, untuned=True).with_screen(PlainScreen(target, adopted[0]))
        modes = find_mode(target, generator)
        state = replace(isotropic_walk(target, modes, chains, generator), phase=TRAINING_SET)
        if target.coarse is None:
            return state
        with target.context.phase(TRAINING_SET):
            model = corrected_coarse(target, modes[0], self.correction)
            point = target.evaluate(state.point.position, model)
        if not point.log_density.isfinite().all():
            raise InputError("The coarse model returns NaN near the best fit, so it cannot make a training set.")
        # The history begins with the fine start, for any chain that ends training where the fine model fails.
        return replace(state, model=model, point=point, history=(state.point,))

    def step(self, state: WalkState, generator: Generator) -> tuple[WalkState, Info]:
        return walk(state, generator)

    def adapt(self, state: WalkState, info: Info, generator: Generator) -> WalkState:
        chains = len(info.accepted)
        training_steps = math.ceil(self.training_trials / chains)
        if state.phase != TRAINING_SET:
            state = tune_step_size(state, info) if state.untuned and state.steps < training_steps else state
            return count_step(state, math.ceil(self.trials / 2 / chains))
        state = replace(tune_step_size(state, info), history=(*state.history, info.proposal))
        state = count_step(state, training_steps + 1)
        assert state.phase != SAMPLING
        return self._train(state, generator) if state.steps == training_steps else state

    def is_trained(self, state: WalkState) -> bool:
        return state.filter is not None

    def _train(self, state: WalkState, generator: Generator) -> WalkState:
        target, point, tried = state.target, state.point, state.history
        if state.model is not None:
            point = target.evaluate(point.position)
            point, tried = point.where(point.log_density.isfinite(), tried[0]), tried[1:]
        with target.context.phase("training"):
            network = fit_plain_filter(target, concatenate(list(tried)), self.regressor, generator)
        state = replace(state, point=point, model=None, history=(), filter=network, phase="warm-up")
        return state.with_screen(PlainScreen(target, network))
