"""The No-U-Turn Sampler: its settings, its warm-up and its verdict."""

from dataclasses import dataclass
from numbers import Real

from torch import Generator

from nnmcmc.problem.target import Target
from nnmcmc.samplers.adaptation.fisher import Fisher
from nnmcmc.samplers.adaptation.step_size import DualAveraging
from nnmcmc.samplers.adaptation.warmup import Warmup
from nnmcmc.samplers.base import Chains, Review
from nnmcmc.samplers.initialisation.bulk import start_in_bulk
from nnmcmc.samplers.initialisation.preconditioning import RANK, Preconditioning
from nnmcmc.samplers.initialisation.start import Start
from nnmcmc.samplers.mcmc.hmc import ACCEPTANCE, LeapfrogSampler
from nnmcmc.samplers.mcmc.trajectory import NoUTurn
from nnmcmc.util.errors import InputError, require_count

TREE_DEPTH = 10  # Stan's default.
# The rest are empirical.
DEEPEST = 20  # The largest max_tree_depth: a million gradients a draw.
SHRINKAGE = 0.1  # Of dual averaging. It is below the usual one, since a new metric can change the step a hundredfold.
STEPS_SCALE = 2.5  # A trajectory on a nearly Gaussian posterior takes STEPS_SCALE * dim^(1/4) leapfrog steps.
OFTEN = 0.5  # The fraction of trajectories from which walls are worth a warning.


@dataclass(frozen=True, kw_only=True)
class NUTS(LeapfrogSampler):
    """Sample with the No-U-Turn Sampler, which is HMC that chooses each trajectory's length. Exact.

    It is the method of Hoffman and Gelman (2014). Warm-up adapts a diagonal, dense or low-rank preconditioner, the
    inverse mass, from draws and gradients. A step that is unstable is split into shorter ones, and a run that diverges
    even so is not converged.

    Args:
        step_size: of a leapfrog step. By default warm-up tunes it.
        preconditioner, rank, warmup, search: as for ``MALA``.
        max_tree_depth: the most doublings of a trajectory, from 1 to 20. It then has 2^depth - 1 leapfrog steps.
        target_acceptance: what warm-up tunes the step size to, between 0 and 1. A higher one makes shorter steps, which
            diverge less.

    Example:
        >>> result = nnmcmc.sample(posterior, nnmcmc.NUTS(target_acceptance=0.9))
        >>> divergences = int(result.stats["diverging"].sum())
    """

    name = "nuts"
    cap = 40_000  # A draw costs many gradients, and a run that needs more has a fault that they would not mend.
    max_tree_depth: int = TREE_DEPTH
    target_acceptance: float = ACCEPTANCE

    def __post_init__(self) -> None:
        super().__post_init__()
        require_count("max_tree_depth", self.max_tree_depth)
        if self.max_tree_depth > DEEPEST:
            raise InputError(f"max_tree_depth is at most {DEEPEST}, not {self.max_tree_depth}.")
        if not (isinstance(self.target_acceptance, Real) and 0 < self.target_acceptance < 1):
            raise InputError(f"target_acceptance must be a number above 0 and below 1, not {self.target_acceptance!r}.")

    def init(self, target: Target, chains: int, generator: Generator) -> Chains:
        start = start_in_bulk(Preconditioning(self.preconditioner, self.rank, self.search), target, chains, generator)
        started = self.start_from(start, generator)
        self.check_gradient(started, generator)
        return started

    def kernel(self, start: Start, generator: Generator) -> NoUTurn:
        return NoUTurn(step_size=1.0, factor=start.preconditioner.factor, max_tree_depth=self.max_tree_depth)

    def warmup_from(self, start: Start, step_size: float) -> Warmup:
        tuning = windows = None
        if self.step_size is None:
            tuning = DualAveraging(step_size, float(self.target_acceptance), shrinkage=SHRINKAGE)
        if start.preconditioner_name in ("dense", "diagonal", "low-rank"):
            windows = Fisher(self.rank or RANK).windows(start.preconditioner, self.warmup_steps)
        return Warmup(self.warmup_steps, tuning, windows)

    def review(self, chains: Chains, counts: dict[str, int]) -> Review:
        draws = counts["draws"]
        saturated, walled = (counts.get(name, 0) for name in ("reached_max_treedepth", "reached_wall"))
        warnings = []
        if saturated:
            warnings.append(
                f"{saturated:,} of {draws:,} trajectories were cut short at max_tree_depth = {self.max_tree_depth}. "
                "That slows the chains, and does not bias them. Raise it, or give a longer warmup or a fuller "
                "preconditioner."
            )
        if walled > OFTEN * draws:
            warnings.append(
                f"{walled:,} of {draws:,} trajectories ended where the posterior is zero or the model fails. That "
                "slows the chains. If the edge is a bound on a parameter, put it in the prior."
            )
        review = super().review(chains, counts)
        return Review((review.facts or {}) | {"max_tree_depth_hits": saturated}, tuple(warnings), review.faults)

    def draws_per_sample(self, dim: int) -> float:
        return 1.5  # Empirical.

    def evaluations_per_step(self, dim: int) -> float:
        return min(STEPS_SCALE * dim**0.25, 2**self.max_tree_depth - 1)
