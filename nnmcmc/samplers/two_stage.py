"""Two-stage MCMC with the coarse model as its filter."""

from dataclasses import dataclass

from torch import Generator

from nnmcmc.approx.mode import find_mode
from nnmcmc.approx.surrogate.correction import Correction, check_correction, corrected_coarse
from nnmcmc.problem.target import Target
from nnmcmc.samplers.adaptive_metropolis import AdaptiveMetropolis
from nnmcmc.samplers.random_walk import WalkState
from nnmcmc.samplers.walk_adaptation import shaped_walk
from nnmcmc.util.errors import InputError


@dataclass(frozen=True, kw_only=True)
class TwoStage(AdaptiveMetropolis):
    """Adaptive Metropolis in which only proposals that pass the coarse model reach the fine one.

    This is Christen and Fox's (2005) delayed acceptance. It is exact for any coarse model.

    Args:
        correction: how the coarse model is matched to the fine one at the mode: ``"linear"``,
            ``"offset"`` or ``"none"``.
        warmup: as for ``AdaptiveMetropolis``.
    """

    name = "two-stage"
    correction: Correction = "linear"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_correction(self.correction)

    def init(self, target: Target, chains: int, generator: Generator) -> WalkState:
        if target.coarse is None:
            raise InputError(
                "two-stage needs a coarse model. Give Posterior(..., coarse=...), or use nnmcmc, which does not."
            )
        modes = find_mode(target, generator)
        with target.context.phase("warm-up"):
            screen = corrected_coarse(target, modes[0], self.correction)
            return shaped_walk(target, modes, chains, generator).with_screen(screen)
