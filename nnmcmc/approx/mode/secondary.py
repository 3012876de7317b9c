"""Looking for modes that the search's few starts missed, at one solve for most of the places looked at."""

import math

import torch
from torch import Tensor

from nnmcmc.approx.gaussian import Mode
from nnmcmc.problem.target import Target

SCOUTS = 128  # Draws from the prior.
TESTED, CLIMBED = 6, 3  # At most so many of them are tested for a valley, and returned.
SURPRISE = 3.0  # In log density, over what the known modes' Gaussians predict.


def unexplained(target: Target, modes: list[Mode], scouts: Tensor) -> Tensor:
    """Of the scouts that the known modes do not explain: the two most promising, and another beyond a valley.

    A promising one is likely, and far from them. It needs no valley, since in many dimensions a straight way out of
    another mode's basin often has none.
    """
    heights = target.evaluate_many(scouts).log_density
    expected, homes = torch.stack([_expected(target, mode, scouts) for mode in modes]).max(0)
    top = max(mode.log_density for mode in modes)
    surprising = heights > expected + SURPRISE + 0.01 * (top - expected).abs()
    promise = ((top - expected) / (top - heights).clamp(min=1).square()).where(surprising, -math.inf)
    found: list[int] = []
    for index in promise.argsort(descending=True)[: min(TESTED, int(surprising.sum()))].tolist():
        home = modes[int(homes[index])].centre
        if len(found) < 2 or (len(found) < CLIMBED and not is_uphill(target, scouts[index], home)):
            found.append(index)
    return scouts[found]


def _expected(target: Target, mode: Mode, scouts: Tensor) -> Tensor:
    """The log density by the mode's Gaussian, in free coordinates or in the user's, whichever is higher."""
    transform = target.prior.transform
    centre = transform(mode.centre[None])
    axes = (transform(mode.centre + 1e-3 * mode.factor.matrix.T) - centre) / 1e-3
    free = torch.linalg.solve(mode.factor.matrix, (scouts - mode.centre).T).T
    own = (transform(scouts) - centre) @ torch.linalg.pinv(axes.nan_to_num(0, 0, 0))
    return mode.log_density - free.square().sum(1).fmin(own.square().sum(1)) / 2


def is_uphill(target: Target, start: Tensor, end: Tensor) -> bool:
    shares = start.new_tensor([0, 0.2, 0.4, 0.6, 0.8, 1])[:, None]
    return bool((target.evaluate_many(start + shares * (end - start)).log_density.diff() > -1).all())
