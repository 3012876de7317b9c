"""Training a ``ResidualFilter`` on fine solves, in rounds that draw from the filter's own posterior."""

import math
from collections.abc import Callable

import torch
from torch import Generator, Tensor

from nnmcmc.approx.mode import Mode
from nnmcmc.approx.proposals.student import StudentT
from nnmcmc.approx.surrogate.quadratic_filter import FULL_QUADRATIC, monomial_count
from nnmcmc.approx.surrogate.residual_filter import Compression, ResidualFilter, fit_residual_filter
from nnmcmc.problem.likelihoods import ResidualLikelihood
from nnmcmc.problem.target import Target
from nnmcmc.samplers.filter_tuning import tune_filter_chain
from nnmcmc.util.memory import BUDGET
from nnmcmc.util.randomness import normal

# Solves for each coefficient of a quadratic: in the first round, and in each of the others.
FIRST, LATER = 1.3, 0.9
ROUNDS = 4
LEAST = 40  # Solves in a round.
TEMPER = 0.8  # The likelihood's power where training points are drawn. A chain sticks in tails that were not learnt.
ACCURATE = 0.1  # The error in log density, on new points, that ends the rounds.


def can_learn_residual(target: Target) -> bool:
    likelihood = target.likelihood
    fits = isinstance(likelihood, ResidualLikelihood) and _held(likelihood) >= 3 * target.dim
    return fits and target.dim <= FULL_QUADRATIC


def learn_residual(target: Target, mode: Mode, generator: Generator) -> tuple[ResidualFilter, Tensor] | None:
    """The filter, and draws from a little beyond its posterior. None if the model fails nearly everywhere."""
    likelihood, terms = target.likelihood, monomial_count(target.dim)
    assert isinstance(likelihood, ResidualLikelihood)
    walkers = mode.position + normal(generator, max(512, math.ceil(FIRST * terms)), target.dim) @ mode.factor.T
    first = torch.cat([mode.position[None], walkers[: max(LEAST, math.ceil(FIRST * terms))]])
    position, residuals = _solved(target, first[: _held(likelihood)], lambda residual: residual)
    if len(position) < 2 * target.dim + 2:
        return None
    compress = Compression.of(residuals[residuals.square().sum(1).argmin()].clone(), residuals)
    parts, envelope, new = compress(residuals), StudentT(mode.position, mode.factor), first[_held(likelihood) :]
    del residuals
    trained, error = None, math.inf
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
            trained = fit_residual_filter(target, position, parts, walkers, with_network, generator)
            if error < ACCURATE or done == ROUNDS:
                break
            chain, walkers = tune_filter_chain(target, _tempered(target, trained), envelope, generator, walkers, False)
        envelope, count = chain.envelope, max(LEAST, math.ceil(LATER * terms))
        new = walkers[torch.randperm(len(walkers), generator=generator, device=walkers.device)[:count]]
    assert trained is not None
    return trained, walkers


def _tempered(target: Target, trained: ResidualFilter) -> Callable[[Tensor], Tensor]:
    link, peak = target.likelihood, target.likelihood.from_misfit(trained.centre.new_tensor(target.fine.minimum_misfit))
    return lambda parameters: link.to_misfit(peak + TEMPER * (link.from_misfit(trained(parameters)) - peak))


def _solved(target: Target, position: Tensor, compress: Callable[[Tensor], Tensor]) -> tuple[Tensor, Tensor]:
    """The positions within the prior at which the model works, and what ``compress`` makes of their residuals."""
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
    """How many whole residuals fit in memory."""
    return int(BUDGET / likelihood.data.nbytes)
