"""The method that chooses a method, from the number of parameters, the gradient and the seconds that a solve takes."""

import math
import time
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Generator

from nnmcmc.problem.target import Target
from nnmcmc.samplers.base import Chains, Cost, Review, Sampler
from nnmcmc.samplers.delayed.multilevel import Multilevel
from nnmcmc.samplers.delayed.nnmcmc import MANY, NNMCMC
from nnmcmc.samplers.initialisation.preconditioning import DENSE
from nnmcmc.samplers.mcmc.hmc import HMC, is_gaussian_least_squares
from nnmcmc.samplers.mcmc.nuts import NUTS
from nnmcmc.samplers.mcmc.pcn import PCN
from nnmcmc.samplers.particles.smc import SMC

# All are empirical.
BATCHES = (1, 1, 16, 256, 256)  # Rows of the timed calls. The first may compile.
TIMING = 0.02  # Seconds of a call after which no larger one is timed.
TEMPERING_SECONDS = 20.0  # That the solves of smc may take.
CHEAP = 0.005  # Seconds a solve, under which a network, or a chain on a coarse model, costs more than it saves.
FEW = 20  # Parameters, up to which a surrogate is learnt from a few hundred solves.
TEMPERED = 40  # Parameters, up to which tempering beats following gradients. Beyond MANY it does not work at all.
CHOICES: dict[str, Sampler] = {each.name: each for each in (NNMCMC(), SMC(), NUTS(), HMC(), Multilevel(), PCN())}


class Traits(NamedTuple):
    """What the choice rests on. ``seconds`` are those of one solve that worked, in the quickest batch."""

    dim: int
    seconds: float
    has_gradient: bool
    has_coarse: bool
    is_gaussian: bool
    gaussian_least_squares: bool = False


@dataclass(frozen=True, kw_only=True)
class Auto(Sampler):
    """Times the model, and chooses among ``smc``, ``nnmcmc``, ``nuts``, ``hmc``, ``multilevel`` and ``pcn``. Exact."""

    name = "auto"

    def init(self, target: Target, chains: int, generator: Generator) -> Chains:
        traits = measure(target, generator)
        name, reason = choose_method(traits)
        target.context.announce(f"auto chose {name}: {reason}")
        if name == NNMCMC.name and traits.seconds < CHEAP:  # A coarse model is learnt by a network.
            target = replace(target, models=target.models[:1])
        started = CHOICES[name].init(target, chains, generator)
        choice = {
            "method": name,
            "reason": reason,
            "seconds_a_solve": traits.seconds if traits.seconds < math.inf else None,
        }
        return replace(started, facts=started.facts | {self.name: choice})

    def splits(self, dim: int, gaussian_least_squares: bool) -> bool:
        return dim > DENSE or (dim > MANY and gaussian_least_squares)

    def in_use(self, chains: Chains) -> Sampler:
        return CHOICES[chains.facts[self.name]["method"]]

    def after_adaptation(self, chains: Chains, generator: Generator) -> Chains:
        following = self.in_use(chains).after_adaptation(chains, generator)
        return replace(following, facts=following.facts | {self.name: chains.facts[self.name]})

    def tuned(self, chains: Chains) -> dict[str, Any]:
        return {"method": self.in_use(chains).name} | self.in_use(chains).tuned(chains)

    def review(self, chains: Chains, counts: dict[str, int]) -> Review:
        review = self.in_use(chains).review(chains, counts)
        return review._replace(facts=(review.facts or {}) | {self.name: chains.facts[self.name]})

    def cap_at(self, chains: Chains) -> int:
        return self.in_use(chains).cap_at(chains)

    def draws_per_sample(self, dim: int) -> float:
        return NNMCMC().draws_per_sample(dim)

    def cost(self, dim: int, chains: int, coarse: bool, draws: int) -> Cost:
        """Forecast the work for a costly model. A cheap one is solved more often, and takes no longer."""
        return (NNMCMC() if dim <= MANY else NUTS()).cost(dim, chains, coarse, draws)


def choose_method(traits: Traits) -> tuple[str, str]:
    """Return a method's name, and the reason for it as a sentence."""
    dim, seconds, gradient, coarse, *_ = traits
    speed = f"{seconds:.2g} s a solve" if math.isfinite(seconds) else "a model that failed wherever it was timed"
    facts = f"with {dim:,} parameter{'s' * (dim > 1)}, {'a' if gradient else 'no'} gradient and {speed}"
    tempering = SMC().cost(dim, 0, False, 0).solves * seconds
    if gradient and Auto().splits(dim, traits.gaussian_least_squares and not traits.is_gaussian):
        return HMC.name, f"{facts}, steps in the Gauss-Newton metric stay long however many the parameters are."
    if traits.is_gaussian and dim > FEW:
        return PCN.name, "the posterior is Gaussian, so its proposals are exact draws."
    if tempering < TEMPERING_SECONDS and dim <= (TEMPERED if gradient else MANY):
        return SMC.name, f"{facts}, thousands of particles can search the whole prior in seconds."
    if dim <= FEW or (dim <= MANY and seconds > CHEAP and not coarse):
        return NNMCMC.name, f"{facts}, a surrogate saves more solves than its training costs."
    if coarse and (seconds > CHEAP or not gradient):
        return Multilevel.name, f"{facts}, the coarse model is a better guide than a surrogate would be."
    if gradient:
        return NUTS.name, f"{facts}, following the gradient is quicker than learning a surrogate."
    if dim <= MANY:
        return NNMCMC.name, f"{facts}, only a surrogate can make long moves."
    return PCN.name, f"{facts}, only moves that keep a Gaussian fit are long enough."


def measure(target: Target, generator: Generator) -> Traits:
    """Time the model on draws from the prior, in ever larger batches while they are quick."""
    position = target.prior.draw(max(BATCHES), generator)
    first = position.median(0).values[None] if target.start is None else target.prior.to_free(target.start[:1])

    def timed() -> torch.Tensor:
        seconds = math.inf
        for index, rows in enumerate(BATCHES):
            parameters = target.prior.to_parameters(position[:rows] if rows > 1 else first)
            began = time.perf_counter()
            worked = target.fine.successes(parameters)
            took = time.perf_counter() - began
            if worked:  # A model often fails far sooner than it succeeds.
                seconds = took / worked if index < 2 else min(seconds, took / worked)
            if index and took > TIMING:
                break
        return position.new_tensor(seconds)

    seconds = float(target.context.cached("timing", (first,), timed))
    forms = bool(target.coarse), target.is_gaussian, is_gaussian_least_squares(target)
    return Traits(target.dim, seconds, not target.lacks_gradient(first), *forms)
