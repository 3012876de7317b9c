"""Posteriors whose moments are known exactly, and the one test that every sampler's draws go through."""

from typing import NamedTuple

import torch
from scipy.stats import truncnorm
from torch.distributions import Normal, Uniform

import nnmcmc

CHAINS = 64
# Chains are independent, so each score follows Student's t with 63 degrees of freedom or more, and passes 5 by
# chance at most once in 200,000.
LIMIT = 5.0


class Known(NamedTuple):
    posterior: nnmcmc.Posterior
    mean: torch.Tensor
    variance: torch.Tensor


def vector(*values):
    return torch.tensor(values, dtype=torch.float64)


MATRIX = torch.stack([vector(1, 0.9, 0), vector(0.8, 1, 0.3), vector(0, 0.4, 1), vector(0.5, 0.5, 0.5)])
DATA = vector(1.0, -0.5, 2.0, 0.3)
SIGMA = 0.4


def linear(m):
    return m @ MATRIX.T.to(m.dtype)


def gaussian(coarse="right", forward=linear):
    """A linear model with a normal prior. The first two parameters have a correlation of -0.9."""
    covariance = torch.linalg.inv(MATRIX.T @ MATRIX / SIGMA**2 + torch.eye(3) / 4)
    cheap = {"right": linear, "wrong": lambda m: 1.2 * linear(m) + 0.2 + 0.15 * torch.sin(2 * linear(m))}
    posterior = nnmcmc.Posterior(
        Normal(vector(0, 0, 0), 2.0),
        nnmcmc.GaussianLikelihood(forward, DATA, SIGMA),
        coarse and nnmcmc.GaussianLikelihood(cheap[coarse], DATA, SIGMA),
    )
    return Known(posterior, covariance @ MATRIX.T @ DATA / SIGMA**2, covariance.diagonal())


def skewed(coarse="right"):
    """Beta(2, 8) and Beta(5, 1.5), stretched to a box, as a bare log-likelihood."""
    a, b, low, width = vector(2, 5), vector(8, 1.5), vector(1000, -1), vector(4000, 2)

    def beta(a, b):
        def log_likelihood(m):
            share = (m - low) / width
            return ((a - 1) * share.log() + (b - 1) * (-share).log1p()).sum(1)

        return log_likelihood

    cheap = {"right": beta(a, b), "wrong": beta(a + 1.5, b)}
    posterior = nnmcmc.Posterior(Uniform(low, low + width), beta(a, b), coarse and cheap[coarse])
    return Known(posterior, low + width * a / (a + b), width**2 * a * b / ((a + b) ** 2 * (a + b + 1)))


def curved(coarse="right"):
    """x is standard normal within +-1.5, and y is x^2 / 2 with noise. test_nnmcmc.py has longer arms."""

    def forward(m):
        return torch.stack([m[:, 0], 2 * (m[:, 1] - m[:, 0] ** 2 / 2)], dim=1)

    likelihood, x = nnmcmc.GaussianLikelihood(forward, vector(0, 0), 1.0), truncnorm(-1.5, 1.5)
    posterior = nnmcmc.Posterior(Uniform(vector(-1.5, -5), vector(1.5, 8)), likelihood, coarse and likelihood)
    return Known(posterior, vector(0, x.var() / 2), vector(x.var(), (x.moment(4) - x.var() ** 2 + 1) / 4))


class Rows(nnmcmc.Separable):
    def __init__(self, function, count):
        self.function, self.data_shape = function, (count,)

    def __call__(self, parameters, rows=None):
        return self.function(parameters)[:, slice(None) if rows is None else rows]


def by_rows(target):
    """The same posterior, with data that can be taken a row at a time."""

    def beta_terms(m):
        share = (m - vector(1000, -1)) / vector(4000, 2)
        return (-2 * vector(1, 4, 7, 0.5) * torch.cat([share, 1 - share], dim=1).log()).sqrt()

    known = target()
    whole = nnmcmc.GaussianLikelihood(beta_terms, torch.zeros(4), 1) if target is skewed else known.posterior.likelihood
    likelihood = nnmcmc.GaussianLikelihood(Rows(whole.forward, len(whole.data)), whole.data, whole.sigma)
    return known._replace(posterior=nnmcmc.Posterior(known.posterior.prior, likelihood))


def largest_error(draws, known, bias=0.0):
    """The worst error of a mean or a variance, in Monte Carlo standard errors taken across the chains.

    An approximate method is forgiven ``bias``, as a share of the deviation or the variance.
    """
    centred = (draws.double() - known.mean) / known.variance.sqrt()
    by_chain = torch.cat([centred.mean(1), centred.square().mean(1) - 1], dim=1)
    error = by_chain.std(0) / len(draws) ** 0.5
    worst = float(((by_chain.mean(0).abs() - bias) / error).max())
    print(f"worst score {worst:.1f}; largest standard error {error.max():.3f} deviations or variances")
    assert worst > LIMIT or error.max() < 0.05, "too few effective draws for a pass to mean much"
    return worst
