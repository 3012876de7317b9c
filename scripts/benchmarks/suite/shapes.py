"""Posteriors with one mode and an awkward shape: curved, heavy-tailed, pressed on a bound, or lost in their prior."""

import math

import numpy as np
import torch
from torch import Tensor

from benchmarks.suite.answers import Answer, from_draws
from benchmarks.suite.exact import DRAWS, by_rejection, log_normal, on_grid, product, rotation
from benchmarks.suite.priors import prior_of
from benchmarks.suite.problem import Problem, tensor, without_gradient
from nnmcmc import GaussianLikelihood, Posterior


def problems() -> list[Problem]:
    return [banana(), ring(), bound(), decades(), student(), cauchy(), funnel()]


def banana() -> Problem:
    """One datum on y - x^2."""

    def posterior() -> Posterior:
        likelihood = GaussianLikelihood(lambda m: m[:, 1:] - m[:, :1] ** 2, tensor([-1.0]), 0.2)
        return Posterior(prior_of("Normal", 2, 0.0, [1.0, 3.0]), likelihood)

    def answer() -> Answer:
        return from_draws(*on_grid(posterior().log_prob, [(-4.5, 4.5), (-3, 15)], np.random.default_rng(0)))

    return Problem("banana", 2, {"gradient", "residual", "curved"}, posterior, answer)


def ring() -> Problem:
    """One datum on the distance from the origin, under a prior that is off centre."""

    def posterior() -> Posterior:
        distance = without_gradient(lambda m: m.norm(dim=1, keepdim=True))
        return Posterior(prior_of("Normal", 2, [0.7, 0.3], 2.0), GaussianLikelihood(distance, tensor([2.0]), 0.1))

    def answer() -> Answer:
        return from_draws(*on_grid(posterior().log_prob, [(-3, 3)] * 2, np.random.default_rng(0)))

    return Problem("ring", 2, {"no-gradient", "residual", "curved"}, posterior, answer, held_out=True)


def bound() -> Problem:
    """Running sums of four fractions. The best fit of three of them lies on a bound or beyond it."""
    best, sigma = np.array([-0.05, 0.0, 0.5, 1.03]), 0.05

    def posterior() -> Posterior:
        likelihood = GaussianLikelihood(without_gradient(lambda m: m.cumsum(1)), tensor(best.cumsum()), sigma)
        return Posterior(prior_of("Uniform", 4, 0.0, 1.0), likelihood)

    def answer() -> Answer:
        generator = np.random.default_rng(0)
        proposed = best + np.diff(generator.normal(0, sigma, (20 * DRAWS, 4)), prepend=0)
        log_volume = 4 * math.log(math.sqrt(2 * math.pi) * sigma)
        inside = ((proposed > 0) & (proposed < 1)).all(1)
        return from_draws(*by_rejection(proposed, np.where(inside, log_volume, -np.inf), log_volume, generator))

    return Problem("bound", 4, {"no-gradient", "residual", "bounded"}, posterior, answer)


def decades() -> Problem:
    """An exponential decay, whose rate has a prior over 25 decades. The likelihood is flat over most of them."""
    times, rate, amplitude = tensor(np.linspace(0, 3e9, 8)), 1e-9, 2.0

    def posterior() -> Posterior:
        data = amplitude * torch.exp(-rate * times)
        likelihood = GaussianLikelihood(lambda m: m[:, 1:] * torch.exp(-m[:, :1] * times), data, 0.1)
        return Posterior(prior_of("LogUniform", 2, [1e-20, 1e-2], [1e5, 1e2]), likelihood)

    def answer() -> Answer:
        limits = [(rate / 3, rate * 3), (amplitude / 2, amplitude * 1.5)]
        return from_draws(*on_grid(posterior().log_prob, limits, np.random.default_rng(0)))

    return Problem("decades", 2, {"gradient", "residual", "bounded"}, posterior, answer)


def student() -> Problem:
    """A correlated Student-t with three degrees of freedom, under a wide prior."""
    dim, freedom, centre = 5, 3, 1.0
    root = np.geomspace(0.3, 2, dim)[:, None] * rotation(dim)
    whiten = tensor(np.linalg.inv(root))
    log_peak = math.lgamma((freedom + dim) / 2) - math.lgamma(freedom / 2) - dim / 2 * math.log(freedom * math.pi)
    log_peak -= np.linalg.slogdet(root)[1]
    prior = prior_of("Normal", dim, 0.0, 50.0)

    def log_likelihood(m: Tensor) -> Tensor:
        return log_peak - (freedom + dim) / 2 * torch.log1p(((m - centre) @ whiten).square().sum(1) / freedom)

    def answer() -> Answer:
        generator = np.random.default_rng(0)
        white = generator.normal(size=(DRAWS, dim)) / np.sqrt(generator.chisquare(freedom, (DRAWS, 1)) / freedom)
        proposed = centre + white @ root
        log_prior, log_bound = prior.log_prob(tensor(proposed)).sum(1), prior.log_prob(prior.mean).sum()
        return from_draws(*by_rejection(proposed, log_prior.numpy(), float(log_bound), generator))

    tags = {"gradient", "bare", "heavy-tailed"}
    return Problem("student", dim, tags, lambda: Posterior(prior, log_likelihood), answer)


def cauchy() -> Problem:
    """Three mixtures of the parameters, each measured once with Cauchy noise. Only the prior ends the tails."""
    data, scales, spread = tensor([1.0, -2.0, 4.0]), tensor([0.3, 1.0, 2.0]), 30.0
    turn = tensor(rotation(3))

    def log_terms(z: Tensor) -> Tensor:
        return -torch.log1p(((z - data) / scales) ** 2)

    def posterior() -> Posterior:
        return Posterior(prior_of("Normal", 3, 0.0, spread), without_gradient(lambda m: log_terms(m @ turn).sum(1)))

    def answer() -> Answer:
        generator, limits = np.random.default_rng(0), [(-6 * spread, 6 * spread)]
        factors = [
            on_grid(lambda z, i=i: (log_terms(z) + log_normal(z, 0.0, spread))[:, i], limits, generator)
            for i in range(3)
        ]
        z, *evidence = product(factors)
        return from_draws(z @ turn.numpy().T, *evidence)

    return Problem("cauchy", 3, {"no-gradient", "bare", "heavy-tailed"}, posterior, answer, held_out=True)


def funnel() -> Problem:
    """Neal's funnel (Annals of Statistics 31, 2003), centred: v is N(0, 3^2), and nine x are N(0, exp(v)).

    The density of x given v is the likelihood, so x needs a prior of its own, which is wide.
    """
    spread = 100.0

    def posterior() -> Posterior:
        prior = prior_of("Normal", 10, 0.0, [3.0] + [spread] * 9)
        return Posterior(prior, lambda m: log_normal(m[:, 1:], 0.0, (m[:, :1] / 2).exp()).sum(1))

    def answer() -> Answer:
        generator = np.random.default_rng(0)
        v = generator.normal(0, 3, (DRAWS, 1))
        x = np.exp(v / 2) * generator.normal(size=(DRAWS, 9))
        log_prior, log_bound = (log_normal(tensor(at), 0.0, spread).sum(-1) for at in (x, np.zeros(9)))
        return from_draws(*by_rejection(np.hstack([v, x]), log_prior.numpy(), float(log_bound), generator))

    return Problem("funnel", 10, {"gradient", "bare", "heavy-tailed", "curved"}, posterior, answer)
