"""Whether autograd's gradient is that of the density. A model that is partly detached gives a wrong one silently."""

import torch
from torch import Generator, Tensor

from nnmcmc.problem.target import Target
from nnmcmc.util.factors import Factor
from nnmcmc.util.randomness import normal

DIRECTIONS = 3
LENGTHS = (0.3, 0.03)  # In deviations. What the long step finds may be curvature, so the short one must confirm it.
TOLERANCE = 0.2
NOISE = 1e-6  # Of the log density, from a float32 model.
WRONG_GRADIENT = "The model's gradient does not match its differences; part of it may be detached from autograd. "


def gradient_is_wrong(target: Target, position: Tensor, shape: Factor, generator: Generator) -> bool:
    """At ``(dim,)``, along a few random directions. An error in a few of many parameters can pass unseen."""
    directions = shape.colour(torch.nn.functional.normalize(normal(generator, DIRECTIONS, len(position))))
    for length in LENGTHS:
        steps = length * directions
        (ahead, first), (behind, second) = (target.value_and_grad(position + sign * steps) for sign in (1, -1))
        rise, expected = ahead.log_density - behind.log_density, ((first + second) * steps).sum(1)
        allowed = TOLERANCE * expected.norm() + 0.01 * length + NOISE * ahead.log_density.norm()
        if not (rise - expected).norm() > allowed or not rise.isfinite().all():
            return False
    return True
