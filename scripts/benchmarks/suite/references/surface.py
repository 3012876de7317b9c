"""Importance sampling of a costly model of residuals, from Metropolis chains on a quadratic response surface.

The chains are many and independent, so the errors come from their differences. Each draw is weighted by a true solve.
"""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from nnmcmc import Posterior

WALK = 2.38  # A step, in standard deviations, times the root of the dimension (Roberts, Gelman and Gilks, 1997).
# The rest are empirical.
CHAINS = 2000
FITS = 3  # Of the surface, each to where the chains have got on the one before.
SOLVES_FOR_EACH_TERM = 5
SHORTEST = 0.15  # Steps are scaled by a log-uniform factor from this to 1, since a curved ridge is thin.
BATCH = 32
LogDensity = Callable[[Tensor], Tensor]


def weighted_draws(
    posterior: Posterior, centre: Tensor, root: Tensor, steps: int, kept: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return ``(kept, CHAINS, dim)`` draws, ``steps`` apart, and their log weights, from the Gaussian at the mode."""
    generator = torch.Generator().manual_seed(0)
    normal = torch.randn(CHAINS, posterior.dim, dtype=torch.float64, generator=generator)
    models = posterior.space.to_parameters(centre + normal @ root.T)
    for _ in range(FITS):
        surface, spread = _fitted(posterior, models), torch.linalg.cholesky(models.T.cov())
        models = _walk(surface, models, spread, steps, generator)
    spread, draws, log_weights = torch.linalg.cholesky(models.T.cov()), [], []
    for _ in range(kept):
        before, models = models, _walk(surface, models, spread, steps, generator)
        draws.append(models)
        log_weights.append(torch.cat([posterior.log_prob(part) for part in models.split(BATCH)]) - surface(models))
        memory = torch.cat([before, models], 1).T.corrcoef().diagonal(posterior.dim).max()
        print(f"    correlation with the last draws {memory:.2f}, sd of the log weights {log_weights[-1].std():.2f}")
    return torch.stack(draws).numpy(), torch.stack(log_weights).numpy()


def _fitted(posterior: Posterior, models: Tensor) -> LogDensity:
    """Fit each residual by a quadratic in the parameters, and return the log posterior of that fit."""
    likelihood, (first, second) = posterior.likelihood, torch.triu_indices(posterior.dim + 1, posterior.dim + 1)
    models = models[: SOLVES_FOR_EACH_TERM * len(first)]
    centre, spread = models.mean(0), models.std(0)

    def terms(m: Tensor) -> Tensor:
        rows = torch.nn.functional.pad((m - centre) / spread, (1, 0), value=1.0).T.float().contiguous()
        return rows[first] * rows[second]

    coefficients = torch.zeros(len(first), likelihood.data.numel())
    inverse = torch.linalg.pinv(terms(models).T.double()).float()
    for columns, part in zip(inverse.split(BATCH, 1), models.split(BATCH), strict=True):
        coefficients.addmm_(columns, likelihood.residual(part).flatten(1).float())
    root = torch.linalg.cholesky(coefficients.double() @ coefficients.double().T).T.float()
    return lambda m: posterior.space.log_prob(m) + likelihood.from_misfit((root @ terms(m)).square().sum(0).double())


def _walk(log_density: LogDensity, models: Tensor, spread: Tensor, steps: int, generator: torch.Generator) -> Tensor:
    current, spread = log_density(models), spread * WALK / len(spread) ** 0.5
    for _ in range(steps):
        scale, chance = torch.rand(2, len(models), generator=generator)
        step = torch.randn(models.shape, generator=generator).double() @ spread.T
        proposed = models + SHORTEST ** scale[:, None] * step
        value = log_density(proposed)
        accepted = chance.log() < value - current
        models, current = proposed.where(accepted[:, None], models), value.where(accepted, current)
    return models
