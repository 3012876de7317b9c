"""Training a ``ResidualSurrogate`` on fine solves, in rounds that draw from its own posterior."""

import math
from collections.abc import Callable

import torch
from torch import Generator, Tensor

from nnmcmc.approx.gaussian import Mode
from nnmcmc.approx.surrogate.quadratic import FULL_QUADRATIC, monomial_count
from nnmcmc.approx.surrogate.residual import Compression, ResidualSurrogate, fit_residual_surrogate
from nnmcmc.problem.likelihoods import ResidualLikelihood
from nnmcmc.problem.target import Target
from nnmcmc.samplers.delayed.learner import student_at
from nnmcmc.samplers.delayed.resampling_tuning import bulk, fit_resampling
from nnmcmc.util.memory import BUDGET

# All are empirical.
FIRST_ROUND = 1.3  # Solves for each coefficient of a quadratic, in the first round,
LATER_ROUNDS = 0.9  # and in each of the others.
MINIMUM_SOLVES = 40  # In a round.
MINIMUM_EXAMPLES = 2  # For each coefficient of a linear model.
ROUNDS = 4
DRAWS = 512  # From the mode's Gaussian, at least, to start the walkers from.
HELD_RESIDUALS = 3  # For each parameter, the whole residuals that must fit in memory.
BETA = 0.8  # The likelihood's power where training points are drawn. A chain sticks in tails that were not learnt.
ACCURATE = 0.1  # The error in log density, on new points, that ends the rounds.


def can_learn_residual(target: Target) -> bool:
    """Say whether the likelihood has a residual, and it and a full quadratic are small enough."""
    likelihood = target.likelihood
    fits = isinstance(likelihood, ResidualLikelihood) and _held(likelihood) >= HELD_RESIDUALS * target.dim
    return fits and target.dim <= FULL_QUADRATIC


def learn_residual(target: Target, mode: Mode, generator: Generator) -> tuple[ResidualSurrogate, Tensor] | None:
    """Return the surrogate, and draws from a little beyond its posterior. None if the model fails nearly everywhere."""
    likelihood, terms = target.likelihood, monomial_count(target.dim)
    assert isinstance(likelihood, ResidualLikelihood)
    walkers = mode.draw(max(DRAWS, math.ceil(FIRST_ROUND * terms)), generator)
    first = torch.cat([mode.centre[None], walkers[: max(MINIMUM_SOLVES, math.ceil(FIRST_ROUND * terms))]])
    position, residuals = _solved(target, first[: _held(likelihood)], lambda residual: residual)
    if len(position) < MINIMUM_EXAMPLES * (target.dim + 1):
        return None
    compress = Compression.of(residuals[residuals.square().sum(1).argmin()].clone(), residuals)
    parts = compress(residuals)
    del residuals
    proposal = student_at(mode)
    new = first[_held(likelihood) :]
    trained = None
    error = math.inf
    for done in range(ROUNDS + 1):
        new, found = _solved(target, new, compress) if len(new) else (new, parts[:0])
        if trained is not None and len(new):
            true, predicted = found.square().sum(1) + likelihood.remainder, trained(target.prior.to_parameters(new))
            error = float((likelihood.from_misfit(true) - likelihood.from_misfit(predicted)).std().nan_to_num(math.inf))
        position, parts = torch.cat([position, new]), torch.cat([parts, found])
        with target.context.phase("training"):
            if error < ACCURATE and trained is not None and trained.network is not None:
                break
            with_network = done >= ROUNDS - 1 and error >= ACCURATE
            trained = fit_residual_surrogate(target, position, parts, walkers, with_network, generator)
            if error < ACCURATE or done == ROUNDS:
                break
            tempered = target.with_surrogate(trained).tempered(BETA)
            kernel, density, walkers = fit_resampling(tempered, proposal, generator, walkers)
            walkers = bulk(walkers, density)
        proposal = kernel.proposal
        count = max(MINIMUM_SOLVES, math.ceil(LATER_ROUNDS * terms))
        new = walkers[torch.randperm(len(walkers), generator=generator, device=walkers.device)[:count]]
    assert trained is not None
    return trained, walkers


def _solved(target: Target, position: Tensor, compress: Callable[[Tensor], Tensor]) -> tuple[Tensor, Tensor]:
    """Return the positions at which the model works, and what ``compress`` makes of their residuals."""
    parameters, log_prior = target.prior.evaluate(position)
    position, found = position[log_prior > -math.inf], []
    with target.context.phase("training set"):
        for some in parameters[log_prior > -math.inf].split(target.batch):

            def solve(some: Tensor = some) -> Tensor:
                return compress(target.fine.residual(some).reshape(len(some), -1))

            found.append(target.context.cached("compressed", (some,), solve))
            target.context.progress(target.batch * len(found) / len(position))
    values = torch.cat(found)
    worked = values.sum(1).isfinite()
    return position[worked], values if worked.all() else values[worked]


def _held(likelihood: ResidualLikelihood) -> int:
    """Return how many whole residuals fit in memory."""
    return int(BUDGET / likelihood.data.nbytes)
