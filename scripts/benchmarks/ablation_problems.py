"""Cheap posteriors of several shapes, each with its true standard deviations."""

import math
from typing import NamedTuple

import torch
from torch.distributions import Beta, Normal, StudentT, Uniform

import nnmcmc


class Problem(NamedTuple):
    posterior: nnmcmc.Posterior
    sd: torch.Tensor


def _filled(count: int, value: float) -> torch.Tensor:
    return torch.full((count,), value, dtype=torch.float64)


def correlated(dim: int = 9, error: float = 0.03, frequency: float = 1.0) -> Problem:
    """A linear model with a Gaussian prior. Its coarse model is off by ``error``, in its scale and by a wave."""
    generator = torch.Generator().manual_seed(dim)
    matrix = torch.randn(2 * dim, dim, generator=generator, dtype=torch.float64).cumsum(1)
    data = matrix.sum(1) / 2 + torch.randn(2 * dim, generator=generator, dtype=torch.float64)

    def coarse(m: torch.Tensor) -> torch.Tensor:
        return (1 + error) * m @ matrix.T + 10 * error / frequency * torch.sin(frequency * m @ matrix.T)

    likelihoods = (nnmcmc.GaussianLikelihood(model, data, 1.0) for model in (lambda m: m @ matrix.T, coarse))
    sd = torch.linalg.inv(matrix.T @ matrix + torch.eye(dim)).diagonal().sqrt()
    return Problem(nnmcmc.Posterior(Normal(_filled(dim, 0), 1.0), *likelihoods), sd)


def bananas(pairs: int, noise: float) -> Problem:
    """In each pair, x is standard normal and y is x^2 with noise."""

    def forward(m: torch.Tensor) -> torch.Tensor:
        return torch.cat([m[:, :pairs], (m[:, pairs:] - m[:, :pairs] ** 2) / noise], dim=1)

    prior = Uniform(_filled(2 * pairs, -8), torch.cat([_filled(pairs, 8), _filled(pairs, 60)]))
    likelihood = nnmcmc.GaussianLikelihood(forward, _filled(2 * pairs, 0), 1.0)
    sd = torch.cat([_filled(pairs, 1), _filled(pairs, math.sqrt(2 + noise**2))])
    return Problem(nnmcmc.Posterior(prior, likelihood), sd)


def skewed() -> Problem:
    """Six Beta densities, as a bare likelihood, with a coarse one that leans the other way."""
    first = torch.tensor([2, 5, 1.5, 3, 9, 2], dtype=torch.float64)
    true, wrong = (Beta(first + shift, first.flip(0) + 1, validate_args=False) for shift in (0, 1))
    likelihoods = (lambda m, density=density: density.log_prob(m).sum(1) for density in (true, wrong))
    return Problem(nnmcmc.Posterior(Uniform(_filled(6, 0), 1.0), *likelihoods), true.stddev)


def heavy() -> Problem:
    """Four Student-t densities of six degrees of freedom, under a prior that is all but flat."""
    density = StudentT(_filled(4, 6), validate_args=False)
    return Problem(nnmcmc.Posterior(Normal(_filled(4, 0), 300.0), lambda m: density.log_prob(m).sum(1)), density.stddev)


def walled() -> Problem:
    """A standard normal whose model fails below m0 = -0.5, and whose coarse model also fails above m1 = 0.5."""

    def fine(m: torch.Tensor) -> torch.Tensor:
        return m.where(m[:, :1] > -0.5, math.nan)

    models = fine, lambda m: fine(m).where(m[:, 1:2] < 0.5, math.nan)
    likelihoods = (nnmcmc.GaussianLikelihood(model, _filled(3, 0), 1.0) for model in models)
    hazard = math.exp(-1 / 8) / math.sqrt(2 * math.pi) / float(Normal(0, 1).cdf(torch.tensor(0.5)))
    sd = torch.tensor([math.sqrt(1 - 0.5 * hazard - hazard**2), 1, 1])
    return Problem(nnmcmc.Posterior(Normal(_filled(3, 0), 100.0), *likelihoods), sd)


def squashed(dim: int) -> Problem:
    """Noisy data of sinh(m) under a box, so that the curvature changes on the way to the mode."""
    data = torch.linspace(-20, 20, dim, dtype=torch.float64)
    grid = torch.linspace(-5, 5, 20_001, dtype=torch.float64)[:, None]
    weights = (-((grid.sinh() - data) ** 2) / 2).softmax(0)
    sd = (weights * (grid - (weights * grid).sum(0)) ** 2).sum(0).sqrt()
    return Problem(
        nnmcmc.Posterior(Uniform(_filled(dim, -5), 5.0), nnmcmc.GaussianLikelihood(torch.sinh, data, 1.0)), sd
    )


def stiff(dim: int) -> Problem:
    """Exact data of a nonlinear, ill-conditioned model, whose mode is far from the prior's centre. Nearly Gaussian."""
    mixing = torch.linalg.qr(torch.randn(dim, dim, generator=torch.Generator().manual_seed(0), dtype=torch.float64))[0]
    matrix = mixing * torch.logspace(-1, 1.5, dim, dtype=torch.float64)
    truth = torch.linspace(-2, 2, dim, dtype=torch.float64)
    likelihood = nnmcmc.GaussianLikelihood(lambda m: m.exp() @ matrix, truth.exp() @ matrix, 0.01)
    jacobian = truth.exp()[:, None] * matrix / 0.01
    sd = torch.linalg.inv(jacobian @ jacobian.T + torch.eye(dim)).diagonal().sqrt()
    return Problem(nnmcmc.Posterior(Normal(_filled(dim, 0), 1.0), likelihood), sd)


PROBLEMS = {
    "stiff 60": lambda: stiff(60),
    "near coarse": lambda: correlated(9, 0.004, 0.3),
    "correlated": correlated,
    "correlated 3": lambda: correlated(3),
    "banana": lambda: bananas(1, 0.3),
    "bananas": lambda: bananas(3, 0.3),
    "skewed": skewed,
    "heavy": heavy,
    "walled": walled,
    "sinh 8": lambda: squashed(8),
}
