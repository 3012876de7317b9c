"""Two-stage MCMC, with the coarse model as its surrogate."""

from dataclasses import dataclass

from torch import Generator

from nnmcmc.approx.mode import find_modes
from nnmcmc.approx.surrogate.correction import Correction, check_correction, corrected_coarse
from nnmcmc.problem.target import Target
from nnmcmc.samplers.base import WARM_UP, Chains, Cost, Review, search_cost
from nnmcmc.samplers.delayed.kernel import FIRST_STAGE_BOUND, DelayedAcceptance
from nnmcmc.samplers.initialisation.start import start_around
from nnmcmc.samplers.mcmc.random_walk import ACCEPTANCE, AdaptiveMetropolis, RandomWalk
from nnmcmc.util.errors import InputError


@dataclass(frozen=True, kw_only=True)
class TwoStage(AdaptiveMetropolis):
    """Sample with adaptive Metropolis, and solve the fine model only for proposals that pass the coarse one. Exact.

    This is Christen and Fox's (2005) delayed acceptance. It is exact for any coarse model.

    Args:
        correction: how the coarse model is matched to the fine one at the mode: ``"linear"``,
            ``"offset"`` or ``"none"``.
        warmup: as for ``AdaptiveMetropolis``.

    Example:
        >>> posterior = nnmcmc.Posterior(prior, likelihood, coarse=cheap)
        >>> result = nnmcmc.sample(posterior, nnmcmc.TwoStage(correction="offset"))
    """

    name = "two-stage"
    correction: Correction = "linear"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_correction(self.correction)

    def init(self, target: Target, chains: int, generator: Generator) -> Chains:
        if target.coarse is None:
            raise InputError(
                "two-stage needs a coarse model. Give Posterior(..., coarse=...), or use nnmcmc, which does not."
            )
        found = find_modes(target, generator)
        with target.context.phase(WARM_UP):
            surrogate = found.target.with_surrogate(corrected_coarse(found.target, found.modes[0], self.correction))
        start = start_around(found, chains, generator)
        walk = RandomWalk.shaped(start, FIRST_STAGE_BOUND)
        return self.start_from(start, DelayedAcceptance(inner=walk, surrogate=surrogate))

    def review(self, chains: Chains, counts: dict[str, int]) -> Review:
        review = super().review(chains, counts)
        if "coarse" not in chains.density.context.failures:
            return review
        fault = "two-stage may miss the part of the posterior where the coarse model raises. Use multilevel."
        return review._replace(faults=(*review.faults, fault))

    def cost(self, dim: int, chains: int, coarse: bool, draws: int) -> Cost:
        trials = chains * (self.warmup_steps(dim) + draws)
        return search_cost(dim, coarse).plus(Cost(solves=ACCEPTANCE * trials, coarse_solves=trials))
