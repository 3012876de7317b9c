"""The density that samplers are given."""

import dataclasses
import math

import pytest
import torch
from targets import DATA, SIGMA, gaussian, linear, vector

import nnmcmc
from nnmcmc.problem.target import Target

POSITION = torch.stack([vector(0.3, -1, 2), vector(1, 0, 1)])


def with_levels(*scales):
    fine = gaussian().posterior
    levels = [nnmcmc.GaussianLikelihood(lambda m, scale=scale: scale * linear(m), DATA, SIGMA) for scale in scales]
    return nnmcmc.Posterior(fine.prior, fine.likelihood, coarse=levels)


def test_it_cannot_be_changed():
    with pytest.raises(dataclasses.FrozenInstanceError):
        Target.of(gaussian().posterior).beta = 0.5


def test_each_level_is_the_prior_with_its_own_likelihood():
    posterior = with_levels(1.1, 1.2)
    log_prior = posterior.prior.log_prob(POSITION).sum(1)
    likelihoods = posterior.likelihood, *posterior.coarse_levels
    for level, likelihood in zip(Target.of(posterior).levels, likelihoods, strict=True):
        torch.testing.assert_close(level.evaluate(POSITION).log_density, log_prior + likelihood(POSITION))
    assert posterior.coarse is posterior.coarse_levels[0]
    assert with_levels().coarse is None


def test_a_level_must_be_callable():
    with pytest.raises(nnmcmc.InputError, match="coarse likelihood must be callable"):
        nnmcmc.Posterior(gaussian().posterior.prior, linear, coarse=[linear, 3])


@pytest.mark.parametrize("beta", [0, 0.3, 1])
def test_tempering_scales_the_likelihood_and_its_gradient(beta):
    posterior = gaussian().posterior
    leaf = POSITION.clone().requires_grad_()
    expected = posterior.prior.log_prob(leaf).sum(1) + beta * posterior.likelihood(leaf)
    point, gradient = Target.of(posterior).tempered(beta).value_and_grad(POSITION)
    torch.testing.assert_close(point.log_density, expected.detach())
    torch.testing.assert_close(gradient, torch.autograd.grad(expected.sum(), leaf)[0])


def test_a_failed_solve_has_no_density_at_any_temperature():
    posterior = gaussian(forward=lambda m: math.nan * linear(m)).posterior
    assert (Target.of(posterior).tempered(0).evaluate(POSITION).log_density == -math.inf).all()
