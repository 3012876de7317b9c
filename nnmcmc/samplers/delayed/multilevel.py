"""Multilevel delayed acceptance, through any number of coarse models."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from torch import Generator, Tensor

from nnmcmc.approx.mode.search import MANY
from nnmcmc.problem.target import Target
from nnmcmc.samplers.adaptation.covariance import CovarianceWindows
from nnmcmc.samplers.adaptation.step_size import DualAveraging
from nnmcmc.samplers.base import WARM_UP, Chains, Cost, Review, Sampler, everywhere, search_cost
from nnmcmc.samplers.delayed.levels import Level, Solves
from nnmcmc.samplers.delayed.multilevel_warmup import FIRST_FRACTION, LONGEST, LONGEST_ABOVE, MultilevelWarmup
from nnmcmc.samplers.delayed.nested import Nested, nest
from nnmcmc.samplers.initialisation.preconditioning import FEW, Preconditioning
from nnmcmc.samplers.initialisation.start import AroundModes, Start
from nnmcmc.samplers.mcmc import hmc, pcn
from nnmcmc.util.errors import InputError, require_count

# All are empirical.
WARMUP = (100, 1000)  # The limits of the default number of warm-up steps,
WARMUP_PER_PARAMETER = 5  # and that number between them.
EFFICIENCY = 0.2  # The effective samples that a warm-up draw is taken to be worth.
USELESS = 0.05  # An acceptance below which the run warns.
COARSE_SOLVES = 10  # What a fine step is forecast to take, if the subchains are not given.


@dataclass(frozen=True, kw_only=True)
class Multilevel(Sampler):
    """Sample through several coarse models, by multilevel delayed acceptance (Lykkegaard et al., 2023). Exact.

    A subchain on each level makes the proposal for the next finer one. The coarsest moves by HMC if it has a gradient,
    and by Crank-Nicolson if not. Warm-up learns each level's error, and freezes it. See docs/multilevel.md.

    Args:
        subchains: the steps that a coarse level takes for each proposal that it makes: one number, or one for each
            coarse level, from finer to coarser. By default warm-up finds them.
        warmup: steps of each chain that are not kept; by default 5 a parameter, from 100 to 1,000.

    Example:
        >>> posterior = nnmcmc.Posterior(prior, likelihood, coarse=[cheap, cheaper])
        >>> result = nnmcmc.sample(posterior, nnmcmc.Multilevel(subchains=[2, 5]))
    """

    name = "multilevel"
    subchains: int | Sequence[int] | None = None
    warmup: int | None = None

    def __post_init__(self) -> None:
        if isinstance(self.subchains, list | tuple):
            for steps in self.subchains:
                require_count("subchains", steps)
        elif self.subchains is not None:
            require_count("subchains", self.subchains)
        if self.warmup is not None:
            require_count("warmup", self.warmup)

    def init(self, target: Target, chains: int, generator: Generator) -> Chains:
        used = list(range(1, len(target.models)))
        self._lengths(len(used))
        start = _start(target, chains, generator)
        return self._begin(start, start.point.position, used)

    def after_adaptation(self, chains: Chains, generator: Generator) -> Chains:
        """Warm up again without the level that did not pay, if there is one."""
        if "poor" not in chains.facts:
            return replace(chains, adaptation=None)
        used = [number for index, number in enumerate(chains.facts["used"]) if index != chains.facts["poor"]]
        return self._begin(chains.start, chains.state.point.position, used)

    def _begin(self, start: Start, position: Tensor, used: list[int]) -> Chains:
        """Begin a warm-up with the coarse levels of these numbers."""
        levels = Level.all_of(start.target, used)
        fine: Any = levels[0]
        lengths = self._lengths(len(used))
        gaussian = start.preconditioner
        chains, dim = position.shape
        step_size = pcn.FIRST_STEP_ON_PRIOR if start.preconditioner_name == "prior" else 1.0
        direct = pcn.CrankNicolson(step_size=step_size, gaussian=gaussian)
        innermost: Any = direct
        longest = LONGEST
        tuning = direct_tuning = DualAveraging(step_size, pcn.ACCEPTANCE, longest=1.0)
        with start.target.context.phase(WARM_UP):
            point = fine.evaluate(position)
            if not point.log_density.isfinite().all():
                raise InputError("The posterior is not finite where multilevel starts. Give another start.")
            state = nest(direct, levels[1:], lengths).init(point, fine)
            solves = Solves().plus(levels, state, everywhere(chains, position.device))
            if not levels[-1].target.lacks_gradient(position[:1]):
                step_size *= hmc.SCALE / dim**0.25
                innermost = hmc.Hamiltonian(step_size=step_size, factor=gaussian.factor, length=math.pi / 2)
                tuning = DualAveraging(step_size, hmc.ACCEPTANCE)
                longest = LONGEST_ABOVE
            delayed = nest(innermost, solves.fit(levels), lengths)
            kernel = Nested(delayed=delayed, direct=direct, fraction=FIRST_FRACTION)
            state = kernel.init(point, fine)

        steps = self.warmup_steps(dim)
        limits = [] if self.subchains else [LONGEST_ABOVE] * (len(used) - 1) + [longest]
        # Lengths are tuned as step sizes are. What is brought to zero is the margin by which a longer one would serve.
        subchains = tuple(DualAveraging(1.0, 0.0, limit) for limit in limits)
        windows = (
            CovarianceWindows.shrinking(gaussian, EFFICIENCY, chains, steps)
            if start.preconditioner_name == "dense"
            else None
        )
        warmup = MultilevelWarmup(
            steps=steps,
            gaussian=gaussian,
            step_size=tuning,
            direct_step_size=direct_tuning,
            subchains=subchains,
            windows=windows,
            solves=solves,
            sums={},
            position=position,
            mean=position.mean(0),
        )
        return Chains(start, fine, kernel, state, warmup, facts={"used": used})

    def warmup_steps(self, dim: int) -> int:
        return self.warmup or min(max(WARMUP_PER_PARAMETER * dim, WARMUP[0]), WARMUP[1])

    def tuned(self, chains: Chains) -> dict[str, Any]:
        """Return each level's subchain and acceptance, from finer to coarser: 0 and None for one that was left out."""
        kernel, facts = chains.kernel, chains.facts
        lengths = dict(zip(facts["used"], (layer.steps for layer in kernel.layers), strict=True))
        rates = dict(zip([0, *facts["used"]], facts["acceptance"], strict=True))
        numbers = range(len(chains.start.target.models))
        return {
            "subchains": [lengths.get(number, 0) for number in numbers[1:]],
            "acceptance": [rates.get(number) for number in numbers],
            "kernel": "hmc" if isinstance(kernel.innermost, hmc.Hamiltonian) else "pcn",
            "step_size": kernel.innermost.step_size,
            "direct_fraction": kernel.fraction,
            "direct_acceptance": facts["direct"],
        }

    def review(self, chains: Chains, counts: dict[str, int]) -> Review:
        warnings = [
            f"Coarse level {number} is too far from the others to save solves, and was left out. To keep it, set "
            "subchains."
            for number in range(1, len(chains.start.target.models))
            if number not in chains.facts["used"]
        ]
        rates = chains.facts["acceptance"]
        if rates[-1] is not None and any((rate or 0) < USELESS for rate in rates[:-1]):
            warnings.append(
                "Hardly a proposal of the coarse levels is accepted. The draws are still exact, but the levels save "
                "no solves. Mend them, or use a method that needs none."
            )
        return Review(warnings=tuple(warnings))

    def draws_per_sample(self, dim: int) -> float:
        return 3  # Empirical.

    def cost(self, dim: int, chains: int, coarse: bool, draws: int) -> Cost:
        """Forecast the work, for one coarse level unless ``subchains`` lists more."""
        steps = chains * (self.warmup_steps(dim) + draws)
        given = [self.subchains] if isinstance(self.subchains, int) else self.subchains or [COARSE_SOLVES]
        each = sum(math.prod(given[: level + 1]) for level in range(len(given)))
        return search_cost(dim, coarse).plus(Cost(solves=steps, coarse_solves=each * steps))

    def _lengths(self, levels: int) -> list[int]:
        """Return the first length of each coarse level's subchain."""
        if not levels:
            raise InputError(
                "multilevel needs a coarse model. Give Posterior(..., coarse=[finer, coarser]), or use nnmcmc, which "
                "does not."
            )
        given: Any = self.subchains
        lengths = given if isinstance(given, list | tuple) else [given or 1] * levels
        if len(lengths) != levels:
            raise InputError(
                f"subchains must be one number, or one for each of the {levels} coarse levels: not {given}."
            )
        return [int(steps) for steps in lengths]


def _start(target: Target, chains: int, generator: Generator) -> Start:
    """Start around the mode. Without a gradient, the search by differences serves for as long as it can."""
    if FEW < target.dim <= MANY:
        anywhere = target.prior.draw(1, generator) if target.start is None else target.prior.to_free(target.start[:1])
        with target.context.phase("mode search"):
            if target.lacks_gradient(anywhere):
                return AroundModes()(target, chains, generator)
    return Preconditioning(needs_gradient=False)(target, chains, generator)
