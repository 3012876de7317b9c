"""A Markov chain on the filter's posterior, whose end points are the proposals of ``nnmcmc``."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Generator, Tensor

from nnmcmc.codec import storable
from nnmcmc.likelihoods import Function
from nnmcmc.randomness import accept, normal, uniform
from nnmcmc.samplers.student import StudentT
from nnmcmc.samplers.walk_adaptation import ACCEPTANCE, best_step, blend
from nnmcmc.target import Target

CANDIDATES = 256
SAFETY = 0.01  # The Student-t's share of the filter's posterior.
WALKERS = 512


@storable
@dataclass(frozen=True)
class FilterChain:
    """Moves that are reversible for p_F, which is all that the second stage needs to be exact.

    p_F is prior x filter, plus a little of the heavy-tailed ``envelope``. That part puts a floor under p_F,
    so a chain cannot be trapped where the filter wrongly says that the density is tiny.

    Attributes:
        log_mass: an estimate of the log integral of prior x filter, which sets the two parts' shares.
        walk_steps: random-walk steps on each side of the resampling; none where resampling is enough.
    """

    target: Target
    misfit: Function
    envelope: StudentT
    log_mass: float
    step_size: float
    walk_steps: int = 0

    def log_density(self, position: Tensor) -> Tensor:
        """log p_F, up to a constant."""
        return self._densities(position)[0]

    def move(self, position: Tensor, generator: Generator) -> Tensor:
        """Walk, resample, walk. Each part is reversible and the order is a palindrome, so the whole is."""
        position = self.walk(position, self.walk_steps, generator)[0]
        position = self.resample(position, CANDIDATES, generator)
        return self.walk(position, self.walk_steps, generator)[0]

    def resample(self, position: Tensor, candidates: int, generator: Generator) -> Tensor:
        """Choose among the current point and fresh draws from the envelope, by importance weight.

        This is iterated sampling-importance-resampling. It does the work of hundreds of random-walk steps
        in one batched call of the filter.
        """
        chains = len(position)
        fresh = self.envelope.draw(chains * candidates, generator).reshape(chains, candidates, -1)
        pool = torch.cat([position[:, None], fresh], dim=1)
        log_weights = self.log_weight(pool.flatten(0, 1)).reshape(chains, -1)
        gumbel = -(-uniform(generator, *log_weights.shape).log()).log()
        return pool[torch.arange(chains, device=pool.device), (log_weights + gumbel).argmax(1)]

    def walk(self, position: Tensor, steps: int, generator: Generator) -> tuple[Tensor, Tensor]:
        """Metropolis steps on p_F: the end points, and each chain's number of moves."""
        moves = torch.zeros_like(position[:, 0])
        if not steps:
            return position, moves
        density = self.log_density(position)
        for jump in self.step_size * normal(generator, steps, *position.shape) @ self.envelope.factor.T:
            trial_density = self.log_density(position + jump)
            accepted = accept(trial_density - density, generator)
            position = position + jump * accepted[:, None]
            density, moves = trial_density.where(accepted, density), moves + accepted
        return position, moves

    def log_weight(self, position: Tensor) -> Tensor:
        density, _, envelope = self._densities(position)
        return density - envelope

    def measure_mass(self, generator: Generator) -> "FilterChain":
        _, learnt, envelope = self._densities(self.envelope.draw(2048, generator))
        log_mass = float((learnt - envelope).logsumexp(0)) - math.log(2048)
        return replace(self, log_mass=log_mass) if math.isfinite(log_mass) else self

    def _densities(self, position: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The logs of p_F, of prior x filter, and of the envelope."""
        parameters, log_prior = self.target.prior.evaluate(position)
        learnt = log_prior + self.target.likelihood.from_misfit(self.misfit(parameters))
        learnt = learnt.nan_to_num(-math.inf, -math.inf, -math.inf)
        envelope = self.envelope.log_prob(position)
        density = (learnt - self.log_mass).logaddexp(envelope + math.log(SAFETY))
        return density.where(log_prior > -math.inf, -math.inf), learnt, envelope


def tune_filter_chain(
    target: Target, misfit: Function, guess: StudentT, generator: Generator
) -> tuple[FilterChain, Tensor]:
    """Fit the envelope and the walk to the filter's posterior, with no solves. Also returns draws from it."""
    chain = FilterChain(target, misfit, guess, 0.0, best_step(target.dim))
    walkers = guess.centre + normal(generator, WALKERS, target.dim) @ guess.factor.T
    for _ in range(4):
        chain = chain.measure_mass(generator)
        walkers, moves = chain.walk(chain.resample(walkers, 16, generator), 10, generator)
        step_size = chain.step_size * math.exp(2 * (float(moves.mean()) / 10 - ACCEPTANCE))
        bulk = _bulk(chain, walkers)
        factor = blend(chain.envelope.factor, bulk, len(bulk) / (len(bulk) + 5 * target.dim))
        chain = replace(chain, envelope=StudentT(bulk.mean(0), factor), step_size=step_size)
    chain = chain.measure_mass(generator)
    # Where the envelope fits badly, resampling often keeps the current point, and the walk must do the rest.
    rivals = chain.log_weight(chain.envelope.draw(WALKERS * 16, generator)).reshape(-1, CANDIDATES).logsumexp(1)
    stay = float(torch.sigmoid(chain.log_weight(walkers)[:, None] - rivals).nanmean().nan_to_num(1.0))
    walk_steps = 0 if stay < 0.05 else min(150, math.ceil(8 * stay * target.dim))
    return replace(chain, walk_steps=walk_steps), _bulk(chain, walkers)


def _bulk(chain: FilterChain, walkers: Tensor) -> Tensor:
    """The walkers without the lowest 2%, where the heavy-tailed part would distort a covariance."""
    return walkers[chain.log_density(walkers).argsort(descending=True)[: int(0.98 * len(walkers))]]
