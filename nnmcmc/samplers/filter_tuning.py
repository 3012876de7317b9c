"""Fitting a ``FilterChain`` to the filter's posterior. It takes no solves."""

import math
from dataclasses import replace

import torch
from torch import Generator, Tensor

from nnmcmc.approx.proposals.student import StudentT
from nnmcmc.approx.proposals.transport import TransportMap
from nnmcmc.problem.likelihoods import Function
from nnmcmc.problem.target import Target
from nnmcmc.samplers.filter_chain import FilterChain
from nnmcmc.samplers.walk_adaptation import blend
from nnmcmc.util.randomness import normal

WALKERS = 512
MOVING = 0.8  # The share of the walk's steps that should move.
STAGE = 4  # Steps between two adjustments of the walk.
MOST_STEPS, STAYING = 25, 0.03  # The walk is long enough to leave about this correlation with its start,
MARGIN = 1.5  # times this, for the tails.
LONG = 8  # Steps of a walk that costs more than a transport map.
CONTRARY = 0.2  # About how strongly a resampled point is anticorrelated with the one before.


def tune_filter_chain(
    target: Target,
    misfit: Function,
    guess: StudentT,
    generator: Generator,
    start: Tensor | None = None,
    for_sampling: bool = True,
) -> tuple[FilterChain, Tensor]:
    """Fit the envelope and the walk. Also returns draws from the filter's posterior."""
    chain = FilterChain(target, misfit, guess, 0.0, 0.5)
    if start is None:
        start = guess.centre + normal(generator, WALKERS, target.dim) @ guess.factor.T
    walkers = start[torch.arange(max(WALKERS, len(start)), device=start.device) % len(start)]
    for _ in range(4):
        chain = chain.measure_mass(generator)
        walkers, moves = chain.walk(chain.resample(walkers, 16, generator), STAGE, generator)
        step_size = min(chain.step_size * math.exp(2 * (float(moves.mean()) / STAGE - MOVING)), 1.0)
        bulk = _bulk(chain, walkers)
        factor = blend(chain.envelope.factor, bulk, len(bulk) / (len(bulk) + 5 * target.dim))
        chain = replace(chain, envelope=StudentT(bulk.mean(0), factor), step_size=step_size)
    chain = chain.measure_mass(generator)
    if for_sampling:
        steps = _steps_needed(chain, walkers, generator)
        contrast = min(CONTRARY * target.dim, 0.7 * math.sqrt(target.dim))  # More would leave few useful candidates.
        chain = replace(chain, walk_steps=steps, contrast=0.0 if steps else contrast)
    return chain, _bulk(chain, walkers)


def with_transport(chain: FilterChain, walkers: Tensor, generator: Generator) -> FilterChain:
    """A map in place of most of a long walk. Each fit of it moves the walkers that the next is fitted to."""
    if chain.walk_steps <= LONG:
        return chain
    mapped, visited = chain, []
    for _ in range(3):
        for _ in range(4):
            if mapped.transport:
                walkers = mapped.resample(walkers, 64, generator)
            walkers = mapped.walk(walkers, 2 if mapped.transport else STAGE, generator)[0]
            visited.append(_bulk(chain, walkers, 0.998))
        mapped = replace(mapped, transport=TransportMap.fit(torch.cat(visited)))
    stay = _staying(mapped, walkers, generator)
    if stay >= _staying(chain, walkers, generator):
        return chain
    return replace(mapped, walk_steps=min(chain.walk_steps, max(2, math.ceil(2 * MOST_STEPS * stay))))


def _staying(chain: FilterChain, walkers: Tensor, generator: Generator) -> float:
    """How often resampling keeps the current point."""
    source = chain.transport or chain.envelope
    fresh = chain.log_weight(source.draw(WALKERS * 16, generator), (source,)).reshape(-1, chain.candidates).logsumexp(1)
    return float(torch.sigmoid(chain.log_weight(walkers, (source,))[:, None] - fresh).nanmean().nan_to_num(1.0))


def _steps_needed(chain: FilterChain, walkers: Tensor, generator: Generator) -> int:
    """Where the envelope fits badly, resampling often keeps the current point, and the walk must do the rest."""
    if (stay := _staying(chain, walkers, generator)) < STAYING:
        return 0
    moved = chain.walk(walkers, STAGE, generator)[0]
    memory = 1 - (moved - walkers).var(0) / (moved.var(0) + walkers.var(0))  # Each coordinate's correlation.
    rate = -math.log(float(memory.max().nan_to_num(0.99).clamp(0.05, 0.99))) / STAGE
    return min(MOST_STEPS, math.ceil(MARGIN * math.log(stay / STAYING) / rate / 2) + 1)


def _bulk(chain: FilterChain, walkers: Tensor, share: float = 0.98) -> Tensor:
    """The walkers without the lowest, where the heavy-tailed part would distort a covariance."""
    return walkers[chain.log_density(walkers).argsort(descending=True)[: int(share * len(walkers))]]
