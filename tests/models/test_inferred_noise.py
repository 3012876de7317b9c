"""A noise level with a prior, against quadrature."""

import math

import numpy as np
import pytest
import torch
from scipy import integrate, stats
from torch.distributions import Categorical, HalfCauchy, HalfNormal, LogNormal, MixtureSameFamily, Normal, Uniform

import nnmcmc
from nnmcmc import Flat, GaussianLikelihood, InputError, Posterior

DATA = torch.tensor([0.8, 2.9, 1.1, 2.0, 1.7], dtype=torch.float64)


def constant(m):
    return m.expand(-1, len(DATA))


@pytest.mark.parametrize(
    ("prior", "exact"),
    [
        (HalfNormal(1.0), stats.halfnorm()),
        (HalfCauchy(2.5), stats.halfcauchy(0, 2.5)),
        (Uniform(0.25, 0.5), stats.uniform(0.25, 0.25)),
        (LogNormal(0.0, 2**-7), stats.lognorm(2**-7)),
    ],
)
def test_the_likelihood_and_the_quantiles_of_sigma_are_those_of_quadrature(prior, exact):
    likelihood = GaussianLikelihood(constant, DATA, prior)
    for mean in (1.7, -1.0):

        def mass(high, mean=mean):
            def density(sigma):
                return exact.pdf(sigma) * stats.norm.pdf(DATA.numpy(), mean, sigma).prod()

            return integrate.quad(density, exact.ppf(1e-14), min(high, exact.isf(1e-14), 500), epsabs=0)[0]

        point = DATA.new_tensor([[mean]]).requires_grad_()
        value = likelihood(point)
        total = mass(math.inf)
        assert value.item() + likelihood.log_normaliser == pytest.approx(math.log(total), abs=1e-4)
        misfit, gradient = likelihood.misfit_and_gradient(point)
        torch.testing.assert_close(likelihood.slope(misfit) * gradient, torch.autograd.grad(value, point)[0])
        torch.testing.assert_close(likelihood.to_misfit(value.detach()), misfit)
        assert mass(likelihood.sigma_at(misfit, DATA.new_tensor([0.9])).item()) / total == pytest.approx(0.9, abs=2e-3)


def test_the_joint_posterior_is_that_of_quadrature(tmp_path):
    posterior = Posterior(Normal(torch.zeros(1), 1.0), GaussianLikelihood(constant, DATA, HalfNormal(1.0)))
    result = nnmcmc.sample(posterior, "mala", chains=32, draws=200, seed=0, progress=False, file=tmp_path / "d.npy")
    mean, sigma = np.meshgrid(np.linspace(-4, 5, 300), np.linspace(0.02, 6, 300))
    weights = stats.norm.pdf(DATA.numpy()[:, None, None], mean, sigma).prod(0) * np.exp(-(mean**2 + sigma**2) / 2)
    for statistic in (lambda m, s: m, lambda m, s: s, lambda m, s: s**2, lambda m, s: m * s):
        chains = statistic(result["m0"], result["sigma"]).mean(1)
        assert abs(chains.mean() - np.average(statistic(mean, sigma), weights=weights)) < 5 * chains.std() / 32**0.5
    assert result["sigma"].equal(result.draws[..., -1])
    assert [row["name"] for row in result.summary["parameters"]] == ["m0", "sigma"]
    variables = result.to_arviz().posterior
    assert (variables["parameters"].shape, variables["sigma"].shape) == ((32, 200, 1), (32, 200))


def test_the_constant_of_a_known_sigma():
    sigma = torch.linspace(1, 2, 5, dtype=torch.float64)
    likelihood = GaussianLikelihood(constant, DATA, sigma)
    value = likelihood(DATA.new_zeros(1, 1)).item() + likelihood.log_normaliser
    assert value == pytest.approx(Normal(0.0, sigma).log_prob(DATA).sum().item())
    assert GaussianLikelihood(constant, DATA, Flat(low=0)).log_normaliser is None


@pytest.mark.parametrize(
    ("sigma", "message"),
    [
        (HalfNormal(torch.ones(5)), "single noise level"),
        (Normal(1.0, 0.1), "negative"),
        (Flat(), "negative"),
        (
            MixtureSameFamily(Categorical(torch.ones(2)), Uniform(torch.tensor([1.0, 3]), torch.tensor([2.0, 4]))),
            "gaps",
        ),
        ("big", "sigma must be an array"),
    ],
)
def test_a_bad_prior_of_sigma(sigma, message):
    with pytest.raises(InputError, match=message):
        GaussianLikelihood(constant, DATA, sigma)


def test_sigma_is_not_also_a_parameter():
    with pytest.raises(InputError, match="Rename"):
        Posterior({"sigma": Flat()}, GaussianLikelihood(constant, DATA, Flat(low=0)))
