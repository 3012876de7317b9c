"""Importance sampling of a cheap model, from a mixture that population Monte Carlo adapts."""

import math
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import logsumexp, softmax
from scipy.stats import multivariate_t
from sklearn.mixture import GaussianMixture
from torch import Tensor

from nnmcmc import Posterior

# All are empirical.
DRAWS = 200_000
PILOT_DRAWS = 30_000
COMPONENTS = 1, 1, 2, 4, 8  # Of the mixture, round by round.
PILOT_ESS = 0.05  # A round's weights are tempered until their ESS is this fraction of its draws.
FREEDOM = 20
WIDE_WEIGHT, WIDE_FREEDOM = 0.2, 4  # Of one more component, over all the draws, which guards the tails.


class Mixture(NamedTuple):
    """A mixture of multivariate Student-t distributions, in the prior's free coordinates."""

    weights: np.ndarray
    parts: list

    def draw(self, count: int, generator: np.random.Generator) -> np.ndarray:
        counts = generator.multinomial(count, self.weights)
        return np.vstack([part.rvs(size, generator) for part, size in zip(self.parts, counts, strict=True) if size])

    def log_density(self, points: np.ndarray) -> np.ndarray:
        return logsumexp([part.logpdf(points) for part in self.parts], 0, self.weights[:, None])


def weighted_draws(posterior: Posterior, centre: Tensor, root: Tensor) -> tuple[np.ndarray, np.ndarray]:
    """Return ``(1, count, dim)`` fresh draws and their log weights, starting from the Gaussian at the mode."""
    generator = np.random.default_rng(0)
    proposal = Mixture(np.ones(1), [multivariate_t(centre.numpy(), (root @ root.T).numpy(), WIDE_FREEDOM)])
    for components in COMPONENTS:
        points = proposal.draw(PILOT_DRAWS, generator)
        log_weights = _weighed(posterior, proposal, points)[1]
        while 1 / (softmax(log_weights) ** 2).sum() < PILOT_ESS * np.isfinite(log_weights).sum():
            log_weights *= 0.9
        proposal = _fitted(generator.choice(points, PILOT_DRAWS, p=softmax(log_weights)), components)
    draws, log_weights = _weighed(posterior, proposal, proposal.draw(DRAWS, generator))
    return np.where(np.isfinite(log_weights)[:, None], draws, 0)[None], log_weights[None]


def _weighed(posterior: Posterior, proposal: Mixture, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    models, log_prior = posterior.space.evaluate(torch.from_numpy(points))
    total = log_prior + posterior.likelihood(models)
    return models.numpy(), total.where(total.isfinite(), -math.inf).numpy() - proposal.log_density(points)


def _fitted(points: np.ndarray, components: int) -> Mixture:
    centre, root = points.mean(0), np.linalg.cholesky(np.cov(points.T))
    fit = GaussianMixture(components, random_state=0).fit(np.linalg.solve(root, (points - centre).T).T)
    parts = [
        multivariate_t(centre + root @ mean, root @ covariance @ root.T, FREEDOM)
        for mean, covariance in zip(fit.means_, fit.covariances_, strict=True)
    ]
    wide = multivariate_t(centre, root @ root.T, WIDE_FREEDOM)
    return Mixture(np.r_[(1 - WIDE_WEIGHT) * fit.weights_, WIDE_WEIGHT], [*parts, wide])
