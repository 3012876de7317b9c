"""A prior read as torch declares it, unchecked and in its own dtype.

Fingerprints are taken of this reading, and the earliest checkpoints and filters are in its coordinates. Its numbers
must therefore never change.
"""

import math

import torch
from torch import Tensor
from torch.distributions import Distribution, biject_to
from torch.distributions.transforms import Transform, identity_transform

from nnmcmc.problem.priors.density import Density, sum_rows
from nnmcmc.problem.priors.support import Limits, declared_support, innermost


def declared_transform(distribution: Distribution) -> Transform:
    """Return torch's map onto the declared support, or the identity if it has none."""
    try:
        return biject_to(declared_support(distribution))
    except NotImplementedError:
        return identity_transform


def declared_limits(distribution: Distribution, dim: int, device: torch.device) -> Limits:
    """Return the ``(dim,)`` bounds that the support states, which are infinite if it states none or several."""
    box = innermost(declared_support(distribution))
    low = torch.as_tensor(getattr(box, "lower_bound", -math.inf), dtype=torch.float64, device=device)
    high = torch.as_tensor(getattr(box, "upper_bound", math.inf), dtype=torch.float64, device=device)
    if any(side.shape not in ((), (1,), (dim,)) for side in (low, high)):
        low, high = low.new_tensor(-math.inf), low.new_tensor(math.inf)
    return low.expand(dim), high.expand(dim)


def declared_log_density(distribution: Distribution, dtype: torch.dtype, position: Tensor) -> Tensor:
    """Return the log density at ``(n, free_dim)`` declared coordinates, Jacobian included."""
    transform = declared_transform(distribution)
    exact = transform(position)
    density = Density(distribution, dtype, declared_support(distribution))(exact.to(dtype))
    return density + sum_rows(transform.log_abs_det_jacobian(position, exact))
