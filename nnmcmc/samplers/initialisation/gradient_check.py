"""Checking autograd's gradient against differences. A model that is partly detached gives a wrong one silently."""

import torch
from torch import Generator, Tensor

from nnmcmc.problem.target import Target
from nnmcmc.util.factors import Factor
from nnmcmc.util.randomness import normal

# All are empirical.
DIRECTIONS = 3
LENGTHS = (0.3, 0.03)  # In standard deviations. What the long step finds may be curvature; the short one confirms it.
RELATIVE_TOLERANCE = 0.2
ABSOLUTE_TOLERANCE = 0.01  # Of the log density's slope, for each standard deviation.
ROUNDING = 1e-6  # Of the log density, from a float32 model.


def check_gradient(target: Target, position: Tensor, shape: Factor, exact: bool, generator: Generator) -> None:
    """Warn if the gradient at a ``(dim,)`` position is wrong. An error in a few of many parameters can pass unseen."""
    directions = shape.colour(torch.nn.functional.normalize(normal(generator, DIRECTIONS, len(position))))
    for length in LENGTHS:
        steps = length * directions
        (ahead, first), (behind, second) = (target.value_and_grad(position + sign * steps) for sign in (1, -1))
        rise = ahead.log_density - behind.log_density
        expected = ((first + second) * steps).sum(1)
        allowed = RELATIVE_TOLERANCE * expected.norm() + ABSOLUTE_TOLERANCE * length
        if not (rise - expected).norm() > allowed + ROUNDING * ahead.log_density.norm() or not rise.isfinite().all():
            return
    target.context.warn(
        "The model's gradient does not match its differences; part of it may be detached from autograd. "
        + ("That slows the chains." if exact else "The posterior is then wrong.")
    )
