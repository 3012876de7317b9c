"""Sequential Monte Carlo: particles tempered from the prior find the modes and the evidence, and chains go on."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

from torch import Generator, Tensor

from nnmcmc.approx.mode import ModeSearch, find_modes
from nnmcmc.approx.proposals.mixture import Mixture
from nnmcmc.problem.priors import Prior, median_and_width
from nnmcmc.problem.target import Target
from nnmcmc.samplers.base import Chains, Cost, Kernel, Review, Sampler, search_cost
from nnmcmc.samplers.delayed.kernel import DelayedAcceptance
from nnmcmc.samplers.delayed.nnmcmc import NNMCMC
from nnmcmc.samplers.initialisation.start import start_at
from nnmcmc.samplers.langevin.mala import AdjustedLangevin
from nnmcmc.samplers.mcmc.hmc import Hamiltonian
from nnmcmc.samplers.mcmc.multiple_try import MultipleTry, tuned_to
from nnmcmc.samplers.mcmc.random_walk import RandomWalk
from nnmcmc.samplers.particles.tempering import (
    Bridge,
    NoParticleWorks,
    Population,
    in_large_batches,
    on_islands,
    settle,
    temper,
)
from nnmcmc.util.errors import InputError, require_choice, require_count
from nnmcmc.util.factors import Identity
from nnmcmc.util.randomness import distinct

TEMPERING = "tempering"
# All are empirical.
PARTICLES = (2048, 64)  # By default at least so many, and so many for each parameter;
SOLVED_PARTICLES = 256  # or this many, where they come from a surrogate.
FEWEST_PARTICLES = 64
SEARCHED_FRACTION = 0.1  # Of the particles that the second pass starts at the modes that the search found.
STAYING = 0.5  # The correlation that a step of the chains may leave.
MOST_SOLVES = 10_000_000  # Of the chains, by default. A draw may take thousands.
SOLVES_PER_PARTICLE = (60, 5)  # For a forecast: so many, plus so many for each parameter.
MOVES = {
    "random-walk": RandomWalk(step_size=0.5, factor=Identity()),
    "mala": AdjustedLangevin(step_size=0.2, factor=Identity()),
    "hmc": Hamiltonian(step_size=0.5, factor=Identity(), length=math.pi / 2),
}


@dataclass(frozen=True, kw_only=True)
class SMC(Sampler):
    """Sample with sequential Monte Carlo (Del Moral and others, 2006), which also gives the evidence. Exact.

    Particles are tempered from the prior to the posterior. Fresh ones are then tempered from a mixture fitted to those,
    until two passes agree on the evidence. Markov chains that propose from the last mixture make the draws.

    Args:
        particles: by default 2,048, or 64 for each parameter if that is more; and 256 with a surrogate.
        move: what moves the particles: ``"random-walk"``, ``"mala"``, ``"hmc"``, or any exact ``Kernel`` with a
            ``step_size`` and a ``factor``. By default they propose from a mixture that is fitted to them.
        surrogate: first learn a surrogate as ``nnmcmc`` does, and temper from its posterior. For a costly model.

    Example:
        >>> summary = nnmcmc.sample(posterior, nnmcmc.SMC(particles=512)).summary
        >>> evidence = summary["log_evidence"], summary["log_evidence_error"]
    """

    name = "smc"
    cap = 40_000  # Empirical.
    particles: int | None = None
    move: str | Kernel | None = None
    surrogate: bool = False

    def __post_init__(self) -> None:
        if self.particles is not None:
            require_count("particles", self.particles, FEWEST_PARTICLES)
        if not isinstance(self.move, Kernel | None):
            require_choice("move", self.move, list(MOVES))
        if not isinstance(self.surrogate, bool):
            raise InputError(f"surrogate must be True or False, not {self.surrogate!r}.")
        if self.surrogate and self.move is not None:
            raise InputError("move cannot go with surrogate, whose own proposals move the particles. Leave one out.")

    def init(self, target: Target, chains: int, generator: Generator) -> Chains:
        found = find_modes(target, generator)
        if not self.surrogate:
            return self._from_prior(found, chains, generator)
        started = NNMCMC().start_from(found, chains, generator)
        if not isinstance(started.kernel, DelayedAcceptance):
            raise InputError("No surrogate of this model paid, so smc cannot temper from one. Leave out surrogate.")
        with target.context.phase(TEMPERING):
            return replace(started, surrogate=None, facts=_facts(self._from_surrogate(started, generator)))

    def cap_at(self, chains: Chains) -> int:
        if not isinstance(kernel := chains.kernel, MultipleTry):
            return NNMCMC.cap
        return min(self.cap, MOST_SOLVES // (kernel.candidates + 2 * kernel.walk_steps * kernel.nearby))

    def tuned(self, chains: Chains) -> dict[str, Any]:
        own = {name: chains.facts[name] for name in ("particles", "stages")}
        if not isinstance(kernel := chains.kernel, MultipleTry):
            return own
        return own | {
            "components": len(kernel.proposal),
            "candidates": kernel.candidates,
            "walk_steps": 2 * kernel.walk_steps,
        }

    def review(self, chains: Chains, counts: dict[str, int]) -> Review:
        target, facts = chains.start.target, chains.facts
        faults = () if facts["settled"] else (_UNSETTLED,)
        if target.prior.proper and (constant := target.likelihood.log_normaliser) is not None:
            evidence = {"log_evidence": facts["log_evidence"] + constant, "log_evidence_error": facts["error"]}
            return Review(evidence, faults=faults)
        why = "this likelihood is no density of the data" if target.prior.proper else "the prior is improper"
        return Review({"log_evidence": None, "log_evidence_error": None}, (f"There is no evidence: {why}.",), faults)

    def draws_per_sample(self, dim: int) -> float:
        return 2.0  # Empirical.

    def cost(self, dim: int, chains: int, coarse: bool, draws: int) -> Cost:
        if self.surrogate:
            return NNMCMC().cost(dim, chains, coarse, draws).plus(Cost(solves=self.particles or SOLVED_PARTICLES))
        tempering = self._count(dim) * (SOLVES_PER_PARTICLE[0] + SOLVES_PER_PARTICLE[1] * dim)
        return search_cost(dim, coarse).plus(Cost(solves=tempering + chains * draws))

    def _count(self, dim: int) -> int:
        return on_islands(self.particles or max(PARTICLES[0], PARTICLES[1] * dim))

    def _from_prior(self, found: ModeSearch, chains: int, generator: Generator) -> Chains:
        target, count = found.target, self._count(found.target.dim)
        move = MOVES[self.move] if isinstance(self.move, str) else self.move
        with target.context.phase(TEMPERING):
            position = target.prior.draw(count, generator)
            median, width = median_and_width(position)
            guess = Mixture(position.new_zeros(1), median[None], width.diag()[None])
            known, stages = Mixture.at_modes(found.modes), 0
            with suppress(NoParticleWorks):  # The search found where it does.
                first = temper(_PriorDraws(target.prior), position, target, guess, generator, move)
                # Tempering can lose a narrow mode that the search finds, and the search one that tempering finds.
                known, stages = first.mixture.joined(known, SEARCHED_FRACTION), first.stages
            last = settle(known, target, count, generator, move)
            density = Bridge(known, in_large_batches(target), 1.0)
            kernel = tuned_to(last.mixture, last.point, density, STAYING, generator, density.last.batch // chains)
        point = last.point.rows(distinct(position.new_zeros(count), chains, generator))
        # Where the search gave up, tempering has searched the prior in its place.
        start = start_at(found._replace(agreed=found.agreed or stages > 0), point, last.mixture.heaviest)
        return replace(Chains.of(start, kernel), facts=_facts(last._replace(stages=stages)))

    def _from_surrogate(self, chains: Chains, generator: Generator) -> Population:
        """Temper to the surrogate's posterior, and from there to the true one (Bon, Lee and Drovandi, 2021)."""
        target, mixture = chains.start.target, chains.kernel.surrogate.heavy
        surrogate = target.with_surrogate(chains.surrogate)
        count = on_islands(self.particles or SOLVED_PARTICLES)
        first = settle(mixture, surrogate, max(count, PARTICLES[0]), generator)
        position = first.point.position[distinct(0 * first.point.log_density, count, generator)]
        last = temper(_Unnormalised(surrogate), position, target, first.mixture, generator, chains.kernel, moves=0)
        log_evidence, error = first.log_evidence + last.log_evidence, math.hypot(first.error, last.error)
        return last._replace(log_evidence=log_evidence, error=error, settled=first.settled)


_UNSETTLED = (
    "Independent passes of tempering did not agree on the evidence: each found mass that the one before had missed. "
    "Do not rely on the evidence or the intervals. Use more particles, or reparameterise: write a hierarchical model "
    "in its non-centred form."
)


@dataclass(frozen=True)
class _PriorDraws:
    """The density that the prior draws from: the prior itself, if that is proper."""

    prior: Prior

    def log_prob(self, position: Tensor) -> Tensor:
        return self.prior.log_density_of_draws(position)


@dataclass(frozen=True)
class _Unnormalised:
    target: Target

    def log_prob(self, position: Tensor) -> Tensor:
        return self.target.evaluate(position).log_density


def _facts(found: Population) -> dict[str, Any]:
    numbers = {name: getattr(found, name) for name in ("log_evidence", "error", "stages", "settled")}
    return numbers | {"particles": len(found.point.position)}
