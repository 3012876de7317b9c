"""Cheap posteriors with known modes, on which the heuristics of ``nnmcmc.approx`` are switched off."""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Generator, Tensor
from torch.distributions import Normal, Uniform

import nnmcmc
from nnmcmc.experiment.kinds import problem_of
from nnmcmc.experiment.kinds.vsp.problem import truth_of
from nnmcmc.experiment.loading import built_in, load
from nnmcmc.experiment.resolve import resolve
from nnmcmc.run.context import RunContext

Model = Callable[[Tensor], Tensor]


class Problem(NamedTuple):
    """A posterior, and the ``(k, dim)`` parameters at its modes. ``draws`` is how many solves may test a fit."""

    posterior: nnmcmc.Posterior
    modes: Tensor
    draws: int = 1000


def vector(*values: float) -> Tensor:
    return torch.tensor(values, dtype=torch.float64)


def box(dim: int, low: float, high: float) -> Uniform:
    return Uniform(torch.full((dim,), low, dtype=torch.float64), high)


def fitting(prior: Uniform | Normal, truth: Tensor, sigma: float, *models: Model) -> Problem:
    """Make the posterior of the first model's exact data. A second model is the coarse one."""
    data = models[0](truth[:1])[0]
    return Problem(nnmcmc.Posterior(prior, *(nnmcmc.GaussianLikelihood(f, data, sigma) for f in models)), truth)


def bare(problem: Problem) -> Problem:
    """Hide a problem's residual."""
    posterior = problem.posterior
    hidden = (level.__call__ for level in (posterior.likelihood, *posterior.coarse_levels))
    return problem._replace(posterior=nnmcmc.Posterior(posterior.prior, *hidden))


def correlated(coarse: Callable[[Tensor], Tensor] | None = None) -> Problem:
    """A linear model. ``coarse`` turns its data into those of the coarse one."""
    matrix = torch.randn(10, 5, generator=Generator().manual_seed(0), dtype=torch.float64).cumsum(1)
    models = [lambda m: m @ matrix.T] + ([lambda m: coarse(m @ matrix.T)] if coarse else [])
    return fitting(box(5, -9, 9), vector(1, -2, 0.5, 2, -1)[None], 0.3, *models)


def banana(noise: float = 0.3) -> Problem:
    def forward(m: Tensor) -> Tensor:
        return torch.stack([m[:, 0], (m[:, 1] - m[:, 0] ** 2) / noise], dim=1)

    return fitting(Uniform(vector(-7, -5), vector(7, 55)), vector(0, 0)[None], 1.0, forward)


def decays(error: float = 0.0, sigma: float = 0.03) -> Problem:
    """The amplitudes and rates of two exponentials: a skewed posterior. The coarse model's clock is off."""
    times = torch.linspace(0, 4, 30, dtype=torch.float64)

    def model(clock: Tensor) -> Model:
        return lambda m: (m[:, :2, None] * torch.exp(-m[:, 2:, None] * clock)).sum(1)

    prior = Uniform(vector(0, 0, 0, 1.5), vector(5, 5, 1.5, 12))
    models = [model(times)] + [model(times * (1 + error))] * bool(error)
    return fitting(prior, vector(1, 2, 0.5, 4)[None], sigma, *models)


def offset() -> Problem:
    """A float32 model whose parameters are large beside their prior's width."""
    truth = torch.tensor([[1000.2, 999.7, 1000.5]])
    return fitting(Normal(torch.full((3,), 1000.0), 1.0), truth, 0.1, lambda m: (m - 1000).cumsum(1).sinh())


def stiff() -> Problem:
    """A float32 model that is 10,000 times as sensitive to one parameter as to another."""
    gains = torch.tensor([300.0, 1.0, 0.03])
    prior = Uniform(torch.full((3,), -1.0), 1.0)
    return fitting(prior, torch.tensor([[0.1, -0.3, 0.2]]), 0.002, lambda m: 10 + (m * gains).cumsum(1).asinh())


def failing() -> Problem:
    """A model that gives NaN just beyond its best fit, and in much of the prior."""

    def forward(m: Tensor) -> Tensor:
        return m.cumsum(1).sinh().where(m[:, :1] < 1.0001, math.nan)

    return fitting(box(3, -2, 3), vector(1, -1, 0.5)[None], 0.05, forward)


def mirrored(signs: int, dim: int = 3) -> Problem:
    """The data do not give the signs of some parameters."""
    modes = vector(*[2.0] * dim).repeat(2**signs, 1)
    modes[:, :signs] *= torch.tensor(list(itertools.product((1, -1), repeat=signs)))

    def forward(m: Tensor) -> Tensor:
        return torch.cat([m[:, :signs] ** 2, m[:, signs:]], dim=1)

    return fitting(box(dim, -3, 7), modes, 0.2, forward)


def ring() -> Problem:
    """One datum, on the distance from the origin."""
    prior = Normal(vector(0, 0, 0), 2.0)
    return fitting(prior, vector(2, 0, 0)[None], 0.05, lambda m: m.norm(dim=1, keepdim=True))


def funnel() -> Problem:
    """Neal's funnel, whose optimum is far down its neck. The "mode" is the middle of its mass."""
    prior = Normal(vector(*[0] * 6), vector(3, *[30] * 5))

    def log_likelihood(m: Tensor) -> Tensor:
        return -(m[:, 1:].square() * (-m[:, :1]).exp() + m[:, :1]).sum(1) / 2

    return Problem(nnmcmc.Posterior(prior, log_likelihood), prior.mean[None])


def mixture(*widths: float, dim: int = 2, spacing: float = 6.0) -> Problem:
    """Gaussians of equal mass in a row. A narrow one has a small basin."""
    places = spacing * (torch.arange(len(widths)) - (len(widths) - 1) / 2)
    centres = (places[:, None] * torch.eye(dim)[0]).double()
    parts = Normal(centres, vector(*widths)[:, None])
    return Problem(nnmcmc.Posterior(box(dim, -7, 7), lambda m: parts.log_prob(m[:, None]).sum(2).logsumexp(1)), centres)


def arrivals(widths: tuple[float, ...] = (2.0, 0.6), error: float = 0.02) -> Problem:
    """The slownesses of three layers, from a Ricker wavelet under each. Most starts skip cycles.

    ``widths`` are those of the smoothers, and ``error`` is that of the coarse model's clock.
    """
    times = torch.linspace(0, 8, 160, dtype=torch.float64)

    def model(stretch: float) -> Model:
        def forward(m: Tensor) -> Tensor:
            phase = (5 * (times - stretch * m.cumsum(1)[..., None])) ** 2
            return (1 - 2 * phase) * torch.exp(-phase)

        return forward

    problem = fitting(box(3, 0.5, 2.5), vector(0.9, 2.1, 1.9)[None], 0.1, model(1), model(1 + error))
    kernels = [torch.exp(-(((times[:, None] - times) / width) ** 2)) / 160 for width in widths]
    problem.posterior.likelihood.smoothers = [lambda r, k=k: r @ k for k in kernels]
    return problem


def vsp(layers: int) -> Problem:
    """A small version of the experiment ``midland``."""
    small = ["model.thickness=384", "model.width=256", "survey.sources=4", "survey.receivers=32"]
    experiment = resolve(load(str(built_in()["midland"]), [*small, f"model.layers={layers}"]), "cpu")
    return Problem(problem_of(experiment, RunContext()).posterior, torch.tensor(truth_of(experiment))[None], draws=24)
