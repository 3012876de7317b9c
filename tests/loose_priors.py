"""Priors of one parameter that torch describes loosely, each with its true density from SciPy."""

import math

import numpy as np
import torch
from scipy import stats
from torch import distributions as dist
from torch import tensor
from torch.distributions import constraints

import nnmcmc

ONE = torch.ones(1)
LARGE = 6_700_000.0  # Here float32 has one number every 0.5.


def measured(value, sigma, forward=lambda m: m):
    return nnmcmc.GaussianLikelihood(forward, tensor(value, dtype=torch.float64).reshape(-1), sigma)


def boxes(low, high, weights, validate=True):
    parts = dist.Uniform(tensor([low]), tensor([high]), validate_args=validate)
    prior = dist.MixtureSameFamily(dist.Categorical(tensor([weights])), parts, validate_args=validate)
    return prior, lambda x: sum(w * stats.uniform(a, b - a).pdf(x) for a, b, w in zip(low, high, weights, strict=True))


def diagonal_boxes(dim):
    """The unit cube with weight 0.3, and the cube from 2 to 3."""
    low = tensor([[0.0], [2.0]]).expand(2, dim)
    return dist.MixtureSameFamily(dist.Categorical(tensor([0.3, 0.7])), dist.Independent(dist.Uniform(low, low + 1), 1))


def mirrored(base, known, validate=True):
    prior = dist.TransformedDistribution(base, dist.AffineTransform(2.0, -3.0), validate_args=validate)
    return prior, lambda x: known.pdf((2 - x) / 3)


class Own(dist.Distribution):
    """A user's class. ``draw`` takes a shape, and ``density`` gives each parameter's term."""

    def __init__(self, draw, density, support=None, dim=1, coupled=False, validate=False):
        self.draw, self.density, self.stated, self.dim = draw, density, support, dim
        super().__init__(*(((), (dim,)) if coupled else ((dim,), ())), validate_args=validate)

    @property
    def arg_constraints(self):
        return {}

    @property
    def support(self):
        if self.stated is None:
            raise NotImplementedError
        return self.stated

    def sample(self, sample_shape=()):
        return self.draw((*sample_shape, self.dim))

    def log_prob(self, value):
        if self._validate_args:
            self._validate_sample(value)
        return self.density(value).sum(-1) if self.event_shape else self.density(value)


class NormalCalledPositive(dist.Normal):
    support = constraints.positive


class ExponentialCalledReal(dist.Exponential):
    support = constraints.real


def exponentials(shape):
    return torch.empty(shape).exponential_()


def exponential_density(x):
    return (-x).where(x > 0, -math.inf)


GAP = ([0.0, 3.0], [1.0, 5.0], [0.3, 0.7])
OVERLAP = ([0.0, 1.0], [2.0, 5.0], [0.6, 0.4])
_LOOSE_GAP = boxes(*GAP, validate=False)[0]
_TWO_TAILS = dist.TransformedDistribution(
    dist.Exponential(torch.ones(1, 2)), dist.AffineTransform(tensor([-1.0, 2.0]), tensor([-1.0, 1.0]))
)

LOOSE = {
    "gap": boxes(*GAP),
    "gap, unvalidated": boxes(*GAP, validate=False),
    "overlap": boxes(*OVERLAP),
    "overlap, unvalidated": boxes(*OVERLAP, validate=False),
    "two tails": (
        dist.MixtureSameFamily(dist.Categorical(tensor([[0.4, 0.6]])), _TWO_TAILS),
        lambda x: 0.4 * stats.expon.pdf(-1 - x) + 0.6 * stats.expon.pdf(x - 2),
    ),
    "mirrored exponential": mirrored(dist.Exponential(ONE), stats.expon),
    "mirrored exponential, unvalidated": mirrored(dist.Exponential(ONE, validate_args=False), stats.expon, False),
    "mirrored gamma": mirrored(dist.Gamma(2 * ONE, ONE, validate_args=False), stats.gamma(2), False),
    "mirrored beta": mirrored(dist.Beta(2 * ONE, 5 * ONE), stats.beta(2, 5)),
    "mirrored uniform": mirrored(dist.Uniform(0 * ONE, ONE), stats.uniform),
    "mirrored log-normal": mirrored(dist.LogNormal(0 * ONE, ONE), stats.lognorm(1)),
    "mirrored half-normal": mirrored(dist.HalfNormal(ONE, validate_args=False), stats.halfnorm, False),
    "log-uniform": (
        dist.TransformedDistribution(dist.Uniform(-2 * ONE, ONE), dist.ExpTransform()),
        stats.loguniform(math.exp(-2), math.e).pdf,
    ),
    "pareto": (dist.Pareto(ONE, 2 * ONE), stats.pareto(2).pdf),
    "weibull": (dist.Weibull(ONE, 2 * ONE), stats.weibull_min(2).pdf),
    "kumaraswamy": (dist.Kumaraswamy(2 * ONE, 3 * ONE), lambda x: x * (1 - x**2) ** 2 * (x > 0) * (x < 1)),
    "von mises": (dist.VonMises(0 * ONE, ONE), lambda x: np.exp(np.cos(x)) * (abs(x) < math.pi)),
    "subclass, too narrow": (NormalCalledPositive(0 * ONE, ONE), stats.norm.pdf),
    "subclass, too wide": (ExponentialCalledReal(ONE), stats.expon.pdf),
    "own, no support": (Own(exponentials, exponential_density), stats.expon.pdf),
    "own, too narrow": (
        Own(torch.randn, lambda x: -(x**2) / 2, constraints.unit_interval, validate=True),
        stats.norm.pdf,
    ),
    "own, too wide": (
        Own(exponentials, lambda x: dist.Exponential(ONE).log_prob(x), constraints.real_vector, coupled=True),
        stats.expon.pdf,
    ),
    "own, float32 only": (Own(torch.randn, lambda x: -((x @ torch.eye(1)) ** 2) / 2), stats.norm.pdf),
    "own, with a gap": (Own(lambda shape: _LOOSE_GAP.sample(shape[:-1]), _LOOSE_GAP.log_prob), boxes(*GAP)[1]),
    "own, mirrored": mirrored(Own(exponentials, torch.neg, constraints.positive), stats.expon),
}


def moments(density, datum, sigma):
    """The posterior's mean and variance by the midpoint rule, after one measurement of the parameter."""
    x = np.arange(-10, 12, 5e-4) + 2.5e-4
    weights = density(x) * stats.norm(datum, sigma).pdf(x)
    mean = np.average(x, weights=weights)
    return mean, np.average((x - mean) ** 2, weights=weights)
