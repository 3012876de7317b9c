"""Posteriors whose moments are known exactly, and the one test that every sampler's draws go through."""

from typing import NamedTuple

import torch
from torch.distributions import Normal, Uniform

import nnmcmc

CHAINS = 64
# Chains are independent, so each score follows Student's t with 63 degrees of freedom, and passes 5 by chance
# once in 200,000.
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


def largest_error(draws, known):
    """The worst error of a mean or a variance, in Monte Carlo standard errors taken across the chains."""
    centred = (draws.double() - known.mean) / known.variance.sqrt()
    by_chain = torch.cat([centred.mean(1), centred.square().mean(1) - 1], dim=1)
    error = by_chain.std(0) / len(draws) ** 0.5
    worst = float((by_chain.mean(0) / error).abs().max())
    print(f"worst score {worst:.1f}; largest standard error {error.max():.3f} deviations or variances")
    assert worst > LIMIT or error.max() < 0.05, "too few effective draws for a pass to mean much"
    return worst
