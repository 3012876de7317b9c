"""Posteriors with 2 to 16 modes of unequal weight."""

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
    return [four_modes(), eight_modes(), two_modes(), sixteen_modes()]


def two_modes() -> Problem:
    """Gaussians of weights 0.3 and 0.7 and of widths 0.3 and 0.5, six apart, in a box of side 14."""
    dim, half_side = 5, 7.0
    weights, widths, centres = tensor([0.3, 0.7]), tensor([[0.3], [0.5]]), tensor([[-3.0], [3.0]]) * torch.eye(dim)[0]

    def log_likelihood(m: Tensor) -> Tensor:
        return (log_normal(m[:, None], centres, widths).sum(2) + weights.log()).logsumexp(1)

    def posterior() -> Posterior:
        return Posterior(prior_of("Uniform", dim, -half_side, half_side), log_likelihood)

    def mode_of(m: np.ndarray) -> np.ndarray:
        return _orthant(m[..., :1])

    def answer() -> Answer:
        generator = np.random.default_rng(0)
        which = generator.choice(2, DRAWS, p=weights.numpy())
        proposed = generator.normal(centres.numpy()[which], widths.numpy()[which])
        log_prior = posterior().prior.log_prob(tensor(proposed)).sum(1).numpy()
        return from_draws(*by_rejection(proposed, log_prior, log_prior.max(), generator), mode_of)

    return Problem("two-modes", dim, {"gradient", "bare", "multimodal"}, posterior, answer, mode_of=mode_of)


def four_modes() -> Problem:
    """The frequency and amplitude of a cosine. It is sampled at nearly even times, so three aliases nearly fit."""
    times = tensor(np.arange(8) + 0.035 * np.array([0, 1, -1, 0.5, 1, -0.5, -1, 0.5]))

    def cosine(m: Tensor) -> Tensor:
        return m[:, 1:] * torch.cos(2 * math.pi * m[:, :1] * times)

    def posterior() -> Posterior:
        likelihood = GaussianLikelihood(without_gradient(cosine), cosine(tensor([[0.3, 1.0]]))[0], 0.3)
        return Posterior(prior_of("Uniform", 2, 0.0, [2.0, 3.0]), likelihood)

    def mode_of(m: np.ndarray) -> np.ndarray:
        return np.digitize(m[..., 0], [0.5, 1.0, 1.5])

    def answer() -> Answer:
        return from_draws(*on_grid(posterior().log_prob, [(0, 2), (0, 3)], np.random.default_rng(0)), mode_of)

    tags = {"no-gradient", "residual", "multimodal"}
    return Problem("four-modes", 2, tags, posterior, answer, held_out=True, mode_of=mode_of)


def eight_modes() -> Problem:
    """Data on the squares of three parameters. The prior is off centre, so the weights run from 3% to 33%."""
    data, sigma, centre = tensor([1.0, 2.0, 3.0]), 0.1, 0.3

    def posterior() -> Posterior:
        return Posterior(prior_of("Normal", 3, centre, 1.0), GaussianLikelihood(torch.square, data, sigma))

    def log_terms(m: Tensor) -> Tensor:
        return log_normal(m, centre, 1.0) - ((m**2 - data) / sigma) ** 2 / 2

    def answer() -> Answer:
        generator = np.random.default_rng(0)
        factors = [on_grid(lambda m, i=i: log_terms(m)[:, i], [(-3, 3)], generator) for i in range(3)]
        return from_draws(*product(factors), _orthant)

    return Problem("eight-modes", 3, {"gradient", "residual", "multimodal"}, posterior, answer, mode_of=_orthant)


def sixteen_modes() -> Problem:
    """Four mixtures of the parameters, each with two modes that differ in weight and in width."""
    turn, spread = rotation(4), 2.0
    centres = tensor([[-1.5, -2.0, -1.2, -1.8], [1.5, 1.4, 2.0, 1.6]])
    widths = tensor([[0.15, 0.25, 0.2, 0.3], [0.25, 0.2, 0.3, 0.2]])
    weights = tensor([[0.4, 0.5, 0.55, 0.4], [0.6, 0.5, 0.45, 0.6]])

    def log_terms(z: Tensor) -> Tensor:
        return (log_normal(z[:, None], centres, widths) + weights.log()).logsumexp(1)

    def posterior() -> Posterior:
        matrix = tensor(turn)
        return Posterior(prior_of("Normal", 4, 0.0, spread), without_gradient(lambda m: log_terms(m @ matrix).sum(1)))

    def mode_of(m: np.ndarray) -> np.ndarray:
        return _orthant(m @ turn)

    def answer() -> Answer:
        generator = np.random.default_rng(0)
        factors = [
            on_grid(lambda z, i=i: (log_terms(z) + log_normal(z, 0.0, spread))[:, i], [(-5, 5)], generator)
            for i in range(4)
        ]
        z, *evidence = product(factors)
        return from_draws(z @ turn.T, *evidence, mode_of)

    tags = {"no-gradient", "bare", "multimodal"}
    return Problem("sixteen-modes", 4, tags, posterior, answer, held_out=True, mode_of=mode_of)


def _orthant(m: np.ndarray) -> np.ndarray:
    return (m > 0) @ 2 ** np.arange(m.shape[-1])
