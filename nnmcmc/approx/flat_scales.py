"""The scale of each parameter whose prior is flat on the whole line.

Searches and samplers take their starts and their first steps from the prior's width. A flat prior has none, and its
posterior may lie at 1e6 or at 1e-6. So the order of magnitude is read off the density, one parameter at a time.
"""

import torch
from torch import Tensor

from nnmcmc.problem.target import Target

# All are empirical.
DECADES = 30  # Each way from one, at most.
FALL = 1.0  # In log density, from the centre, that ends a parameter's reach.
ORDINARY = (-2, 1)  # Reaches from the first power of ten to the second keep a scale of one, which searches cope with.
MOST_PROBED = 200  # Parameters. Any more share the scales of their neighbours.


def with_flat_scales(target: Target) -> Target:
    """Return the target whose improper priors draw about its start, or about zero, and at the density's own scale."""
    prior = target.prior
    if prior.proper:
        return target
    if target.start is None:
        origin = prior.gaussian(torch.Generator(prior.device).manual_seed(0))[0].where(prior.open_sides == 0, 0.0)
    else:
        origin = prior.to_free(target.start[:1])[0].nan_to_num(0, 0, 0)
    scale = torch.ones_like(origin)
    unbounded = (prior.open_sides == 2).nonzero()[:, 0]
    if len(unbounded):
        with target.context.phase("mode search"):
            floor = float(target.evaluate(origin[None]).log_density) - FALL
            if floor > -torch.inf:
                for group in unbounded.tensor_split(min(len(unbounded), MOST_PROBED)):
                    scale[group] = _reach(target, origin, int(group[0]), floor)
        scale[unbounded] = scale[unbounded].maximum(origin[unbounded].abs())
    return target.with_prior(prior.with_stand_in(origin.where(prior.open_sides > 0, 0.0), scale))


def _reach(target: Target, origin: Tensor, index: int, floor: float) -> float:
    """Return the first power of ten at which the log density is under ``floor`` both ways along one coordinate.

    It is one if that is ordinary, or if there is none.
    """

    def falls(decade: int) -> bool:
        ends = origin.repeat(2, 1)
        ends[:, index] += origin.new_tensor([1.0, -1.0]) * 10.0**decade
        return bool(target.evaluate(ends).log_density.max() < floor)

    low, high = ORDINARY
    if not falls(high):
        return 10.0 ** next((decade for decade in range(high + 1, DECADES) if falls(decade)), 0)
    if not falls(low - 1):
        return 1.0
    return 10.0 ** next((decade + 1 for decade in range(low - 2, -DECADES, -1) if not falls(decade)), 0)
