"""Fitting the resampling kernel to the surrogate's posterior. It takes no solves."""

import math
from dataclasses import replace

import torch
from torch import Generator, Tensor

from nnmcmc.approx.proposals.student import StudentT
from nnmcmc.approx.proposals.transport import TransportMap
from nnmcmc.problem.target import Density, Target
from nnmcmc.samplers.adaptation.covariance import DENSE_WEIGHT, blend
from nnmcmc.samplers.delayed.resampling import Resampling, log_weights
from nnmcmc.samplers.delayed.safeguards import DefensiveMixture
from nnmcmc.util.randomness import normal

# All are empirical.
WALKERS = 512  # Chains on the surrogate, whose positions the proposal is fitted to,
FITS = 4  # this many times.
FIT_CANDIDATES = 16  # For each walker, in resampling.
BULK = 0.98  # The fraction of the walkers that a fit uses. The heavy-tailed part would distort a covariance.
FIRST_STEP_SIZE = 0.5
MOVING = 0.8  # The fraction of the walk's steps that should move.
GAIN = 2  # Of the log step size, for an error in that fraction.
STAGE = 4  # Steps between two adjustments of the walk.
STAYING = 0.03  # The walk is long enough to leave about this correlation with its start,
MARGIN = 1.5  # times this, for the tails,
MAXIMUM_STEPS = 25  # and no longer than this.
CORRELATIONS = (0.05, 0.99)  # The range in which the correlation over a stage can be measured.
ANTITHETIC = 0.2  # About how strongly a resampled point is anticorrelated with the one before.
MAXIMUM_ANTITHETIC = 0.7  # Times sqrt(dim). More would leave few useful candidates.
LONG_WALK = 8  # Steps of a walk that costs more than a transport map.
MAP_FITS = 3
MAP_CANDIDATES = 64
MAP_BULK = 0.998
MAP_STEPS = 2  # The fewest steps of a walk beside a map.
MAP_STEPS_IF_STAYING = 50  # The steps of that walk, times the probability that resampling keeps the current point.


def fit_resampling(
    surrogate: Target, guess: StudentT, generator: Generator, start: Tensor | None = None
) -> tuple[Resampling, DefensiveMixture, Tensor]:
    """Fit the proposal and the walk's step. Return the kernel, its density, and the walkers, which are draws of it."""
    kernel = Resampling(proposal=guess, step_size=FIRST_STEP_SIZE)
    density = DefensiveMixture(surrogate, guess)
    if start is None:
        start = guess.centre + normal(generator, WALKERS, surrogate.dim) @ guess.factor.T
    walkers = start[torch.arange(max(WALKERS, len(start)), device=start.device) % len(start)]
    for _ in range(FITS):
        density = density.normalised(generator)
        walkers = kernel.resample(walkers, FIT_CANDIDATES, density, generator)
        walkers, moves = kernel.walk(walkers, STAGE, density, generator)
        step_size = min(kernel.step_size * math.exp(GAIN * (float(moves.mean()) / STAGE - MOVING)), 1.0)
        inner = bulk(walkers, density)
        weight = len(inner) / (len(inner) + DENSE_WEIGHT * surrogate.dim)
        proposal = StudentT(inner.mean(0), blend(kernel.proposal.factor, inner, weight))
        kernel = Resampling(proposal=proposal, step_size=step_size)
        density = replace(density, heavy=proposal)
    return kernel, density.normalised(generator), walkers


def with_moves(kernel: Resampling, density: Density, walkers: Tensor, generator: Generator) -> Resampling:
    """Add the antithetic move where resampling is enough. Where it often keeps the current point, add a walk."""
    dim = walkers.shape[1]
    if (stay := _staying(kernel, density, walkers, generator)) < STAYING:
        return replace(kernel, antithetic=min(ANTITHETIC * dim, MAXIMUM_ANTITHETIC * math.sqrt(dim)))
    moved = kernel.walk(walkers, STAGE, density, generator)[0]
    correlations = 1 - (moved - walkers).var(0) / (moved.var(0) + walkers.var(0))
    rate = -math.log(float(correlations.max().nan_to_num(CORRELATIONS[1]).clamp(*CORRELATIONS))) / STAGE
    return replace(kernel, walk_steps=min(MAXIMUM_STEPS, math.ceil(MARGIN * math.log(stay / STAYING) / rate / 2) + 1))


def with_transport(kernel: Resampling, density: Density, walkers: Tensor, generator: Generator) -> Resampling:
    """Put a transport map in place of most of a long walk. Each fit moves the walkers that the next is fitted to."""
    if kernel.walk_steps <= LONG_WALK:
        return kernel
    mapped, visited = kernel, []
    for _ in range(MAP_FITS):
        for _ in range(FITS):
            if mapped.transport:
                walkers = mapped.resample(walkers, MAP_CANDIDATES, density, generator)
            walkers = mapped.walk(walkers, MAP_STEPS if mapped.transport else STAGE, density, generator)[0]
            visited.append(bulk(walkers, density, MAP_BULK))
        mapped = replace(mapped, transport=TransportMap.fit(torch.cat(visited)))
    stay = _staying(mapped, density, walkers, generator)
    if stay >= _staying(kernel, density, walkers, generator):
        return kernel
    return replace(mapped, walk_steps=min(kernel.walk_steps, max(MAP_STEPS, math.ceil(MAP_STEPS_IF_STAYING * stay))))


def bulk(walkers: Tensor, density: Density, fraction: float = BULK) -> Tensor:
    """Return the likeliest ``fraction`` of the walkers."""
    return walkers[density.evaluate(walkers).log_density.argsort(descending=True)[: int(fraction * len(walkers))]]


def _staying(kernel: Resampling, density: Density, walkers: Tensor, generator: Generator) -> float:
    """Estimate how often resampling keeps the current point."""
    proposal = kernel.transport or kernel.proposal
    fresh = log_weights(proposal.draw(WALKERS * FIT_CANDIDATES, generator), density, (proposal,))
    odds = log_weights(walkers, density, (proposal,))[:, None] - fresh.reshape(-1, kernel.candidates).logsumexp(1)
    return float(torch.sigmoid(odds).nanmean().nan_to_num(1.0))
