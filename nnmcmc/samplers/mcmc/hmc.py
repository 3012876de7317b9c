"""Hamiltonian Monte Carlo."""

import math
from dataclasses import dataclass, replace
from typing import Any

from torch import Generator, Tensor

from nnmcmc.approx.hessians.metric import most_rank
from nnmcmc.approx.hessians.products import has_gauss_newton
from nnmcmc.approx.laplace import ENOUGH
from nnmcmc.problem.priors.warped import WarpedPrior
from nnmcmc.problem.target import Target
from nnmcmc.samplers.adaptation.length import LengthWarmup, lengthened
from nnmcmc.samplers.adaptation.metric import (
    GAUSS_NEWTON,
    MetricWarmup,
    start_in_metric,
    with_averaged_metric,
    with_warmup,
)
from nnmcmc.samplers.base import Chains, Review, everywhere
from nnmcmc.samplers.initialisation.preconditioning import DENSE, most_searched, warn_of_one_start
from nnmcmc.samplers.initialisation.start import Start
from nnmcmc.samplers.mcmc.hamiltonian import FAILED_ACCEPTANCE, LENGTH_JITTER, MEAN_STEPS, STEP_JITTER, HMCInfo, jitter
from nnmcmc.samplers.mcmc.leapfrog import DIVERGENCE, HALVINGS, Leapfrog, Phase
from nnmcmc.samplers.mcmc.metropolis_hastings import MetropolisHastings
from nnmcmc.samplers.mcmc.split import MOST_STEPS, SplitHamiltonian
from nnmcmc.samplers.preconditioned import GradientState, Preconditioned, largest_curvature
from nnmcmc.util.errors import require_count
from nnmcmc.util.factors import typical_eigenvalue
from nnmcmc.util.randomness import normal, quick_normal
from nnmcmc.util.serialisation import storable

ACCEPTANCE = 0.8  # Stan's default.
# The rest are empirical.
SCALE = 1.2  # The first step size is SCALE / dim^(1/4) of the narrowest standard deviation.
WIDTH_DRAWS = 100  # From the guess at the posterior, to measure its wide directions.
OFTEN_UNSTABLE = 0.04  # The fraction of trajectories with a split step that shows the curvature to vary widely.


@storable("hmc")
@dataclass(frozen=True, kw_only=True)
class Hamiltonian(Leapfrog, MetropolisHastings):
    """Proposes the end of a leapfrog trajectory: of ``leapfrog_steps`` or, if that is None, of about ``length``."""

    length: float
    leapfrog_steps: int | None = None

    @property
    def mean_steps(self) -> float:
        return self.leapfrog_steps or min(max(self.length / self.step_size, MEAN_STEPS[0]), MEAN_STEPS[1])

    def step(self, state: GradientState, density: Target, generator: Generator) -> tuple[GradientState, HMCInfo]:
        count = self.leapfrog_steps or max(1, round(self.mean_steps * float(jitter(LENGTH_JITTER, generator))))
        size = self.step_size * jitter(STEP_JITTER, generator, len(state.gradient), 1)
        end = start = Phase.of(state, quick_normal(generator, *state.gradient.shape))
        active = everywhere(len(size), size.device)
        diverging = refined = reached_wall = ~active
        for _ in range(count):
            halfway, position = self.kick_and_drift(end, size)
            end, outcome = self.finish(end, halfway, self.at(position, density), size, active, density)
            if outcome is not None:
                diverging = diverging | outcome.diverging
                refined = refined | outcome.refined
                reached_wall = reached_wall | outcome.wall
                active = active & ~outcome.failed
                # A momentum of NaN has the proposal rejected, and its next positions are not solved.
                end = end._replace(momentum=end.momentum.where(active[:, None], math.nan))
                if not active.any():
                    break
        diverging = diverging | (active & (end.energy - start.energy > DIVERGENCE))
        correction = (start.momentum.square() - end.momentum.square()).sum(1) / 2
        state, info = self.test(state, end.state, correction, generator, active)
        return state, HMCInfo(*info, end.energy.where(info.accepted, start.energy), diverging, refined, reached_wall)

    def tuning_rate(self, info: HMCInfo) -> Tensor:
        return info.acceptance_rate.where(~info.reached_wall, FAILED_ACCEPTANCE)


@dataclass(frozen=True, kw_only=True)
class LeapfrogSampler(Preconditioned):
    """What ``hmc`` and ``nuts`` share: the first step size, the splitting of steps, and the verdict on divergences."""

    def first_step_size(self, chains: Chains, generator: Generator) -> float:
        return SCALE / chains.density.dim**0.25 / math.sqrt(largest_curvature(chains, generator))

    def after_adaptation(self, chains: Chains, generator: Generator) -> Chains:
        """Let a tuned step be split from now on. In warm-up that would hide from the tuning that it is too long."""
        kernel = chains.kernel.retuned(halvings=HALVINGS if self.step_size is None else 0)
        return replace(chains, kernel=kernel, adaptation=None)

    def review(self, chains: Chains, counts: dict[str, int]) -> Review:
        diverged = counts.get("diverging", 0)
        facts = {"divergences": diverged, "refined_trajectories": counts.get("refined", 0)}
        if not diverged:
            return Review(facts)
        fault = (
            f"{diverged:,} of {counts['draws']:,} trajectories diverged, so the chains may miss a narrow part of the "
            "posterior, and the intervals may be wrong. "
        )
        if self.step_size is not None:
            fault += "Lower step_size, or leave it out so that steps are shortened where they need to be."
        else:
            fault += (
                "Reparameterise: write a hierarchical model in its non-centred form. If the model gives a huge penalty "
                "for a forbidden region, give -inf instead."
            )
        return Review(facts, faults=(fault,))


@dataclass(frozen=True, kw_only=True)
class HMC(LeapfrogSampler):
    """Sample with Hamiltonian Monte Carlo (Neal, 2011). Exact.

    It takes leapfrog steps from a fresh momentum, and then a Metropolis test. A step that is unstable is split into
    shorter ones, and a run that diverges even so is not converged.

    With the preconditioner ``"gauss-newton"`` it is split HMC in that metric, which serves thousands of parameters; see
    docs/many-parameters.md. ``"auto"`` chooses that for many parameters, unless ``step_size``, ``leapfrog_steps`` or
    ``rank`` is given. A step then takes three gradients.

    Args:
        step_size: of a leapfrog step. By default warm-up tunes it.
        preconditioner: the inverse mass: ``"gauss-newton"``, or any that ``MALA`` takes.
        rank: as for ``MALA``. That of ``"gauss-newton"`` by default grows as it needs to, within 3 GB.
        warmup: trajectories of each chain that are not kept; by default 200, or 80 for ``"gauss-newton"``.
        search: as for ``MALA``.
        leapfrog_steps: in a trajectory. By default they vary around a quarter of the period of the posterior's wide
            directions, which on a Gaussian gives an independent draw, and are at most 100 on average.

    Example:
        >>> result = nnmcmc.sample(posterior, nnmcmc.HMC(preconditioner="low-rank", rank=50))
    """

    name = "hmc"
    acceptance = ACCEPTANCE
    own_preconditioners = (GAUSS_NEWTON,)
    leapfrog_steps: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.leapfrog_steps is not None:
            require_count("leapfrog_steps", self.leapfrog_steps)

    def splits(self, dim: int, gaussian_least_squares: bool) -> bool:
        if not isinstance(self.preconditioner, str) or self.preconditioner != "auto":
            return isinstance(self.preconditioner, str) and self.preconditioner == GAUSS_NEWTON
        return not (self.step_size or self.leapfrog_steps or self.rank) and (dim > DENSE or gaussian_least_squares)

    def init(self, target: Target, chains: int, generator: Generator) -> Chains:
        if not self.splits(target.dim, is_gaussian_least_squares(target)):
            return super().init(target, chains, generator)
        if self.search:
            warn_of_one_start(target, "With this method,")
        start = start_in_metric(target, chains, generator, self.rank, self.search)
        started = with_warmup(start, self.step_size, self.leapfrog_steps, self.warmup, self.rank)
        self.check_gradient(started, generator)
        return started

    def after_adaptation(self, chains: Chains, generator: Generator) -> Chains:
        if isinstance(chains.adaptation, MetricWarmup):
            return with_averaged_metric(chains, generator)
        if isinstance(chains.adaptation, LengthWarmup):
            return lengthened(chains)
        if isinstance(chains.kernel, SplitHamiltonian):
            return replace(chains, adaptation=None)
        return super().after_adaptation(chains, generator)

    def kernel(self, start: Start, generator: Generator) -> Hamiltonian:
        factor = start.preconditioner.factor
        draws = factor.whiten(start.guess.factor.colour(normal(generator, WIDTH_DRAWS, start.target.dim)))
        quarter_period = math.pi / 2 * math.sqrt(typical_eigenvalue(draws))
        return Hamiltonian(step_size=1.0, factor=factor, length=quarter_period, leapfrog_steps=self.leapfrog_steps)

    def tuned(self, chains: Chains) -> dict[str, Any]:
        tuned = super().tuned(chains) | {"leapfrog_steps": chains.kernel.mean_steps}
        if not isinstance(chains.kernel, SplitHamiltonian):
            return tuned
        prior = chains.density.prior
        power = prior.warp.power if isinstance(prior, WarpedPrior) else 0.0
        return tuned | {"rank": len(_widths(chains)), "power": power}

    def review(self, chains: Chains, counts: dict[str, int]) -> Review:
        review = super().review(chains, counts)
        if (unstable := counts.get("refined", 0) / counts["draws"]) > OFTEN_UNSTABLE:
            review = review._replace(
                doubt_in_tails=f"{unstable:.0%} of hmc's trajectories were unstable, and their length suits only the "
                "bulk, so the chains may have missed much of that tail. Use nuts, whose trajectories lengthen there."
            )
        if split := isinstance(chains.kernel, SplitHamiltonian):
            widths = _widths(chains)
            rank, dim = len(widths), chains.density.dim
            if dim > rank == (self.rank or most_rank(dim)) and widths[-1] ** -2 > 1 + ENOUGH:
                short = (
                    f"A rank of {rank:,} is too low for the metric, which slows the chains. If there is memory for it, "
                    'give hmc the preconditioner "gauss-newton" and a higher rank.'
                )
                return review._replace(warnings=(short,))
        if self.leapfrog_steps or chains.kernel.mean_steps < (MOST_STEPS if split else MEAN_STEPS[1]):
            return review
        slow = (
            f"hmc's steps are so short that it takes {MEAN_STEPS[1]} gradients a draw. The preconditioner does not fit "
            f"the posterior: {'' if split else 'raise its rank or, '}in place of a bounded prior, try a Gaussian one."
        )
        return review._replace(warnings=(slow,))

    def draws_per_sample(self, dim: int) -> float:
        return 2  # Empirical.

    def evaluations_per_step(self, dim: int) -> float:
        return self.leapfrog_steps or max(MEAN_STEPS[0], math.pi / 2 / SCALE * dim**0.25)


def is_gaussian_least_squares(target: Target) -> bool:
    """Say whether a posterior is a residual's under a Gaussian prior, and too large for the search from many starts."""
    return target.dim > most_searched(target) and has_gauss_newton(target) and bool(target.prior.free_gaussian())


def _widths(chains: Chains) -> Tensor:
    """Return the standard deviations of split HMC's Gaussian along its directions, as fractions of the prior's."""
    return chains.kernel.gaussian.factor.deviations
