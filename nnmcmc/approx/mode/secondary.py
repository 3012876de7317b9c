"""Choosing starts toward the modes that the first few missed, at one solve for most candidates."""

import math

import torch
from torch import Tensor

from nnmcmc.approx.gaussian import Mode
from nnmcmc.problem.target import Target

# All are empirical.
LOG_MASS_RANGE = 8.0  # A mode is kept if its log mass is within this of the largest.
CANDIDATES = 128  # Draws from the prior.
EXCESS = (3.0, 0.01)  # A candidate's log density must pass the known modes' by this, and this fraction of their fall.
CHOSEN = 3  # At most so many candidates become starts.


def unexplained(target: Target, modes: list[Mode], candidates: Tensor) -> Tensor:
    """Return a few of the ``(n, dim)`` candidate starts that are likelier than the known modes' Gaussians predict.

    Those that are likely, and far from the known modes, come first.
    """
    values = target.evaluate_many(candidates).log_density
    expected = torch.stack([_expected(target, mode, candidates) for mode in modes]).amax(0)
    top = max(mode.log_density for mode in modes)
    surprising = values > expected + EXCESS[0] + EXCESS[1] * (top - expected).abs()
    promise = ((top - expected) / (top - values).clamp(min=1).square()).where(surprising, -math.inf)
    return candidates[promise.argsort(descending=True)[: min(CHOSEN, int(surprising.sum()))]]


def _expected(target: Target, mode: Mode, position: Tensor) -> Tensor:
    """Return the log density by the mode's Gaussian, in free coordinates or in the user's, whichever is higher."""
    free = mode.whiten(position).square().sum(1)
    return mode.log_density - free.fmin(_squared_distance(target, mode, position)) / 2


def _squared_distance(target: Target, mode: Mode, position: Tensor) -> Tensor:
    """Return the squared Mahalanobis distances from a mode, in the user's coordinates."""
    centre, axes = mode.linearised(target.prior.transform)
    return ((target.prior.transform(position) - centre) @ torch.linalg.pinv(axes.nan_to_num(0, 0, 0))).square().sum(1)
