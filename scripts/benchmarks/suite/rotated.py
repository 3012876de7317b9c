"""Nonlinear posteriors of 30 to 100 parameters, which are products of small factors in rotated coordinates.

The prior is a standard normal, which a rotation leaves as it is. Each parameter mixes many factors and so looks nearly
Gaussian. The rotated coordinates do not, and they are scored too.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor

from benchmarks.suite.answers import Answer, from_draws
from benchmarks.suite.exact import log_normal, on_grid, product, rotation
from benchmarks.suite.priors import prior_of
from benchmarks.suite.problem import Problem, tensor, without_gradient
from nnmcmc import GaussianLikelihood, Posterior

LIMITS = (-7.0, 7.0)  # They hold all but 3e-12 of a standard normal.


def problems() -> list[Problem]:
    return [
        one_datum_each("exponentials-30", 30, torch.exp, gradient=False),
        bananas(),
        one_datum_each("cubics-100", 100, lambda z: z * (1 + z * (0.3 + 0.1 * z)), gradient=True),
    ]


def one_datum_each(name: str, dim: int, curve: Callable[[Tensor], Tensor], gradient: bool) -> Problem:
    """Each rotated coordinate is measured through a rising curve, with noise from 0.05 to 2."""
    turn, sigma = tensor(rotation(dim)), tensor(np.geomspace(0.05, 2, dim))
    data = curve(tensor(0.3 + np.sin(2.4 * np.arange(dim))))

    def forward(m: Tensor) -> Tensor:
        return curve(m @ turn)

    def posterior() -> Posterior:
        likelihood = GaussianLikelihood(forward if gradient else without_gradient(forward), data, sigma)
        return Posterior(prior_of("Normal", dim, 0.0, 1.0), likelihood)

    def log_factor(index: int, z: Tensor) -> Tensor:
        return (log_normal(z, 0.0, 1.0) - ((curve(z) - data[index]) / sigma[index]) ** 2 / 2)[:, 0]

    tags = {"gradient" if gradient else "no-gradient", "residual"}
    return Problem(name, dim, tags, posterior, partial(_answer, log_factor, dim, 1), quantities=_with_rotated)


def bananas(dim: int = 50) -> Problem:
    """Each pair of rotated coordinates is a banana, from thin and nearly straight to thick and bent."""
    turn, sigma, bend = map(tensor, (rotation(dim), np.geomspace(0.2, 1, dim // 2), np.linspace(0.1, 0.6, dim // 2)))

    def log_terms(x: Tensor, y: Tensor, index: int | slice) -> Tensor:
        return -(((y - bend[index] * (x**2 - 1)) / sigma[index]) ** 2) / 2

    def log_likelihood(m: Tensor) -> Tensor:
        z = m @ turn
        return log_terms(z[:, ::2], z[:, 1::2], slice(None)).sum(1)

    def log_factor(index: int, z: Tensor) -> Tensor:
        return log_normal(z, 0.0, 1.0).sum(1) + log_terms(z[:, 0], z[:, 1], index)

    def posterior() -> Posterior:
        return Posterior(prior_of("Normal", dim, 0.0, 1.0), log_likelihood)

    tags, answer = {"gradient", "bare", "curved"}, partial(_answer, log_factor, dim, 2)
    return Problem(f"bananas-{dim}", dim, tags, posterior, answer, held_out=True, quantities=_with_rotated)


def _answer(log_factor: Callable[[int, Tensor], Tensor], dim: int, size: int) -> Answer:
    generator = np.random.default_rng(0)
    factors = [on_grid(partial(log_factor, index), [LIMITS] * size, generator) for index in range(dim // size)]
    z, *evidence = product(factors)
    return from_draws(z @ rotation(dim).T, *evidence, quantities=_with_rotated)


def _with_rotated(m: np.ndarray) -> np.ndarray:
    return np.concatenate([m, m @ rotation(m.shape[-1])], -1)
