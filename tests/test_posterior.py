"""Priors, likelihoods and what is refused of them."""

import math

import pytest
import torch
from targets import DATA, SIGMA, linear, vector
from torch.distributions import MultivariateNormal, Normal, Poisson, Uniform

import nnmcmc

BOX = Uniform(vector(0, 0, 0), vector(1, 2, 4))
POINTS = torch.stack([vector(0.5, 1, 1), vector(0.1, 0.2, 3)])


def test_gaussian_likelihood_is_the_normal_density_up_to_a_constant():
    sigma = vector(0.1, 0.2, 0.3, 0.4)
    difference = nnmcmc.GaussianLikelihood(linear, DATA, sigma)(POINTS) - Normal(linear(POINTS), sigma).log_prob(
        DATA
    ).sum(1)
    assert float(difference[0]) == pytest.approx(float(difference[1]))


def test_relative_residual_takes_the_norm_and_not_its_square():
    expected = -(linear(POINTS) - DATA).norm(dim=1) / DATA.norm() / (2 * 0.05**2)
    assert nnmcmc.RelativeResidual(linear, DATA, 0.05)(POINTS).allclose(expected)


def test_float32_data_are_summed_in_float64():
    size = 2**24 + 1
    likelihood = nnmcmc.GaussianLikelihood(lambda m: m.expand(-1, size), torch.zeros(size), 1.0)
    assert float(likelihood(torch.ones(1, 1))) == -size / 2


def test_lists_keep_their_digits_and_arrays_may_be_reversed():
    likelihood = nnmcmc.GaussianLikelihood(lambda m: m.numpy()[:, ::-1], [10_000_000.4, 1.0], 0.01)
    assert float(likelihood(vector(1, 10_000_000.4)[None])) == 0


def test_no_model_is_run_outside_the_prior():
    def log_likelihood(m):
        assert m.equal(POINTS[:1])
        return -m.sum(1)

    density = nnmcmc.Posterior(BOX, log_likelihood).log_prob(torch.stack([POINTS[0], vector(2, 1, 1)]))
    assert density.tolist() == pytest.approx([-2.5 - math.log(8), -math.inf])


def test_a_prior_may_have_vector_events():
    prior = MultivariateNormal(vector(0, 1, 2), torch.eye(3).double() + 0.5)
    assert nnmcmc.Posterior(prior, lambda m: 0 * m[:, 0]).log_prob(POINTS).allclose(prior.log_prob(POINTS))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: nnmcmc.Posterior(Normal(0.0, 1.0), linear), r"must have shape \(dim,\)"),
        (lambda: nnmcmc.Posterior(Poisson(vector(1, 2)), linear), "discrete"),
        (lambda: nnmcmc.Posterior([0, 1], linear), "torch distribution"),
        (lambda: nnmcmc.Posterior(BOX, 3), "callable"),
        (lambda: nnmcmc.Posterior(BOX, linear, start=[0.5, 3, 1]), "outside the prior"),
        (lambda: nnmcmc.Posterior(BOX, linear, names=["a", "a", "b"]), "3 different names"),
        (lambda: nnmcmc.Posterior(BOX, linear).log_prob(POINTS), "one value a row"),
        (lambda: nnmcmc.GaussianLikelihood(linear, DATA[:, None], SIGMA)(POINTS), r"must return \(2, 4, 1\)"),
        (lambda: nnmcmc.GaussianLikelihood(linear, DATA, 0.0), "above zero"),
        (lambda: nnmcmc.GaussianLikelihood(linear, DATA, vector(1, 1)), "broadcast"),
        (lambda: nnmcmc.GaussianLikelihood(linear, DATA / 0, SIGMA), "finite"),
        (lambda: nnmcmc.RelativeResidual(linear, 0 * DATA, SIGMA), "all zero"),
    ],
)
def test_bad_input(build, message):
    with pytest.raises(nnmcmc.InputError, match=message):
        build()
