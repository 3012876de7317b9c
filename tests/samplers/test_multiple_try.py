"""The mixture that proposals are drawn from, and the kernel that chooses among them."""

import math

import pytest
import torch
from targets import CHAINS, LIMIT, MATRIX, SIGMA, gaussian, largest_error, vector

import nnmcmc
from nnmcmc.approx.proposals.fitting import fit_mixture
from nnmcmc.approx.proposals.mixture import Mixture
from nnmcmc.problem.target import Target
from nnmcmc.samplers.adaptation.mixture import refined
from nnmcmc.samplers.mcmc import multiple_try
from nnmcmc.samplers.mcmc.multiple_try import MultipleTry
from nnmcmc.util.randomness import normal

ROOT = torch.linalg.cholesky(torch.linalg.inv(MATRIX.T @ MATRIX / SIGMA**2 + torch.eye(3) / 4))


@pytest.fixture
def generator():
    return torch.Generator().manual_seed(0)


def error_after_steps(generator, **settings):
    """Begin with exact draws, and propose from a mixture that fits badly."""
    known = gaussian()
    target = Target.of(known.posterior)
    centres = known.mean + torch.stack([ROOT[:, 0], -2 * ROOT[:, 1]])
    proposal = Mixture(vector(0.7, 0.3).log(), centres, torch.stack([0.7 * ROOT, ROOT.flip(0)]))
    kernel = MultipleTry(proposal=proposal, **settings)
    start = known.mean + normal(generator, CHAINS * 100, 3) @ ROOT.T
    state = kernel.init(target.evaluate(start), target)
    for _ in range(4):
        state = kernel.step(state, target, generator)[0]
    assert (state.point.position != start).any(1).double().mean() > 0.3
    return largest_error(state.point.position.view(CHAINS, -1, 3), known)


@pytest.mark.parametrize(
    "settings", [{}, {"candidates": 8}, {"walk_steps": 2}, {"walk_steps": 1, "nearby": 6, "candidates": 2}], ids=str
)
def test_exact_draws_stay_exact_but_only_with_the_test(settings, generator, monkeypatch):
    assert error_after_steps(generator, **settings) < LIMIT
    monkeypatch.setattr(multiple_try, "accept", lambda ratio, generator: ratio == ratio)
    assert error_after_steps(generator, **settings) > 2 * LIMIT


def test_a_fitted_mixture_follows_a_bend_and_draws_from_its_own_density(generator):
    x, noise = normal(generator, 2, 4000)
    draws = torch.stack([x, x**2 + 0.3 * noise], dim=1)
    fitted = Mixture(vector(0), vector(0, 0)[None], torch.eye(2).double()[None])
    for _ in range(4):
        fitted = fit_mixture(draws, 0 * x, fitted, generator)
    x, y = (own := fitted.draw(20_000, generator)).T
    weights = (-(x**2 + ((y - x**2) / 0.3) ** 2) / 2 - math.log(2 * math.pi * 0.3) - fitted.log_prob(own)).exp()
    assert weights.std() < 0.6
    assert weights.mean() == pytest.approx(1, abs=LIMIT * float(weights.std()) / math.sqrt(len(weights)))


def test_refining_brings_a_poor_proposal_close_to_the_density(generator):
    """The first mixture is one Student-t, and the density two thin bananas."""

    def log_likelihood(m):
        return -((m[:, 2:] - m[:, :2] ** 2) / 0.3).square().sum(1) / 2

    prior = torch.distributions.Normal(vector(0, 0, 0, 0), vector(1, 1, 10, 10))
    target = Target.of(nnmcmc.Posterior(prior, log_likelihood))
    first = Mixture(vector(0), vector(0, 0, 1, 1)[None], torch.eye(4).double()[None])

    def overlap(proposal):  # One less the total variation distance. Its Monte Carlo error is about 0.01.
        draws = proposal.draw(20_000, generator)
        weights = (target.evaluate(draws).log_density - proposal.log_prob(draws)).softmax(0)
        return float(weights.clamp(max=1 / len(weights)).sum())

    assert overlap(first) < 0.2
    assert overlap(refined(first, first.draw(256, generator), target, generator)) > 0.4
