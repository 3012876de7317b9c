"""A working copy of a distribution, whose density is in float64 and is zero wherever it cannot draw.

Outside their supports, torch's densities raise an error if they validate their arguments, and otherwise often return
a finite number. The user's own object is never changed.
"""

import copy
import math
import random
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.distributions import Distribution, Independent, MixtureSameFamily, constraints
from torch.distributions.constraints import Constraint
from torch.distributions.transforms import Transform

from nnmcmc.problem.priors.support import declared_support, has_standard_density, parts_of, region_of, standard_support
from nnmcmc.util.errors import InputError
from nnmcmc.util.randomness import borrowed_globals


def sum_rows(values: Tensor) -> Tensor:
    """Sum over all axes but the first."""
    return values if values.ndim == 1 else values.flatten(1).sum(1)


def example_of(distribution: Distribution) -> Tensor:
    """Return one draw, which shows a distribution's dtype and device. No random stream moves."""
    # Drawing on a CUDA device moves that device's generator, and the device is not known yet.
    with torch.random.fork_rng(devices=range(torch.cuda.device_count())), borrowed_globals(0, torch.device("cpu")):
        try:
            return distribution.sample()
        except NotImplementedError:
            raise InputError("The prior must be able to draw samples: give it a sample method.") from None


def fixed_draws(distribution: Distribution, count: int, device: torch.device) -> Tensor:
    """Draw from a fixed seed, and leave the global generators as they were."""
    with borrowed_globals(0, device), torch.no_grad():
        return distribution.sample(torch.Size([count]))


@dataclass(frozen=True)
class Density:
    """A distribution's log density, as a function from ``(n, dim)`` to ``(n,)`` in float64.

    Attributes:
        dtype: what ``log_prob`` is called with. It is float64 unless a user's own class cannot take that.
        support: the density is zero outside it, whatever ``log_prob`` says.
    """

    distribution: Distribution
    dtype: torch.dtype = torch.float64
    support: Constraint | None = None

    def __call__(self, values: Tensor) -> Tensor:
        try:
            total = sum_rows(self.terms(values))
        except ValueError:
            # The distribution validates its argument, and refuses a whole batch for one row.
            if len(values) == 1:
                return values.new_full((1,), -math.inf, dtype=torch.float64)
            return torch.cat([self(half) for half in values.chunk(2)])
        inside = total.isfinite()
        if self.support is not None:
            inside &= sum_rows(~self.support.check(values)) == 0
        return total.where(inside, -math.inf)

    def terms(self, values: Tensor) -> Tensor:
        """Return what ``log_prob`` gives: a value for each row, or for each entry."""
        return self.distribution.log_prob(values.to(self.dtype)).double()


def working_copy(distribution: Distribution, device: torch.device, dtype: torch.dtype | None) -> Distribution:
    """Copy a distribution with its tensors in ``dtype``, and confine each standard part to its support."""
    copies: dict[int, Any] = {}
    result = _copied(distribution, dtype, copies)
    for part in copies.values():
        if isinstance(part, Distribution) and has_standard_density(part):
            _confine(part, device)
    return result


def _copied(value: Any, dtype: torch.dtype | None, copies: dict[int, Any]) -> Any:
    """Copy what may hold a distribution's numbers or its random state, and share all else."""
    if id(value) in copies:
        return copies[id(value)]
    if isinstance(value, Tensor):
        return value.to(dtype) if dtype and value.is_floating_point() else value
    if type(value) in (list, tuple):
        return type(value)(_copied(item, dtype, copies) for item in value)
    if type(value) is dict:
        return {key: _copied(item, dtype, copies) for key, item in value.items()}
    if isinstance(value, torch.Generator):
        return value.clone_state()
    if isinstance(value, np.random.Generator | np.random.RandomState) or type(value) is random.Random:
        return copy.deepcopy(value)
    if not isinstance(value, Distribution | Transform | Constraint | nn.Module):
        return value
    twin = copies[id(value)] = object.__new__(type(value))
    vars(twin).update(_copied(vars(value), dtype, copies))
    if isinstance(twin, Transform) and not isinstance(vars(twin).get("_inv"), Transform):
        twin._inv = None  # Older versions of torch keep a weak reference here, to the original's inverse.
    return twin


def _confine(distribution: Distribution, device: torch.device) -> None:
    """Replace validation, which raises an error, by a density of zero."""
    distribution._validate_args = False
    inner = parts_of(distribution)[-1]
    if not has_standard_density(inner) and _keeps_to_its_support(inner, device):
        inner._validate_args = False
        vars(inner)["log_prob"] = _Confined(inner, declared_support(inner))
    support = standard_support(distribution)
    if isinstance(distribution, Independent | MixtureSameFamily) or support.is_discrete:
        return
    if region := region_of(distribution, device):
        low, high = region.limits()
        if low.isinf().all() and high.isinf().all():
            return
        support = constraints.interval(low, high)
    vars(distribution)["log_prob"] = _Confined(distribution, support)


def _keeps_to_its_support(distribution: Distribution, device: torch.device) -> bool:
    """Say whether a user's own class, as a part of one of torch's, declares a support that holds its draws."""
    support = declared_support(distribution)
    return support is not constraints.real and bool(support.check(fixed_draws(distribution, 256, device)).all())


@dataclass(frozen=True)
class _Confined:
    """A ``log_prob`` that is -inf outside a support, and passes no gradient from there."""

    distribution: Distribution
    support: Constraint

    def __call__(self, value: Tensor) -> Tensor:
        inside = self.support.check(value)
        events = len(self.distribution.event_shape)
        for _ in range(events - self.support.event_dim):
            inside = inside.all(-1)
        if value.requires_grad:
            value = value.where(inside[(..., *[None] * events)], value.detach())
        density = type(self.distribution).log_prob(self.distribution, value)
        return density.where(inside & ~density.isnan(), -math.inf)
