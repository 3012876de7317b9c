"""Free coordinates for a distribution of numbers or matrices, which samplers see as one of vectors."""

import math
from contextlib import suppress
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.distributions import Distribution, Independent, TransformedDistribution, biject_to, constraints
from torch.distributions.constraints import Constraint
from torch.distributions.transforms import ComposeTransform, Transform

from nnmcmc.problem.priors.coordinates import Coordinates, by_probing, coordinates_of, onto, require_continuous
from nnmcmc.problem.priors.density import Density, sum_rows, working_copy
from nnmcmc.problem.priors.support import (
    Region,
    declared_support,
    fits_domain,
    has_standard_density,
    image_of,
    innermost,
    is_plainly_transformed,
    is_standard_bijection,
    limits_of,
    parts_of,
    region_of,
    steps_of,
    zeros_for,
)
from nnmcmc.util.errors import InputError


class Flattened(Distribution):
    """A distribution whose draws are laid out row by row, as vectors."""

    arg_constraints: ClassVar[dict[str, Any]] = {}

    def __init__(self, whole: Distribution, device: torch.device) -> None:
        self.whole = whole
        zeros = zeros_for(whole, device)
        self._shape = zeros.shape
        limits = limits_of(declared_support(whole), zeros)
        self._support = constraints.interval(*(side.flatten() for side in limits)) if limits else constraints.real
        super().__init__(event_shape=torch.Size([zeros.numel()]), validate_args=False)

    @property
    def support(self) -> Constraint:
        return self._support

    def sample(self, sample_shape: Any = ()) -> Tensor:
        return self.whole.sample(torch.Size(sample_shape)).reshape(*sample_shape, -1)

    def log_prob(self, value: Tensor) -> Tensor:
        return sum_rows(self.whole.log_prob(value.reshape(len(value), *self._shape)))


class _Reshaped(Transform):
    """A bijection between arrays, as one between the vectors that hold them. ``shape`` is that of its results."""

    domain = constraints.real_vector
    codomain = constraints.real_vector
    bijective = True

    def __init__(self, inner: Transform, shape: torch.Size) -> None:
        super().__init__()
        self._inner = inner
        self._shape = shape
        self._free = torch.Size(inner.inverse_shape(shape))

    def _call(self, x: Tensor) -> Tensor:
        return self._inner(x.reshape(-1, *self._free)).reshape(self.forward_shape(x.shape))

    def _inverse(self, y: Tensor) -> Tensor:
        return self._inner.inv(y.reshape(-1, *self._shape)).reshape(self.inverse_shape(y.shape))

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        terms = self._inner.log_abs_det_jacobian(x.reshape(-1, *self._free), y.reshape(-1, *self._shape))
        return sum_rows(terms).reshape(x.shape[:-1])

    def forward_shape(self, shape: Any) -> torch.Size:
        return torch.Size([*shape[:-1], self._shape.numel()])

    def inverse_shape(self, shape: Any) -> torch.Size:
        return torch.Size([*shape[:-1], self._free.numel()])


class _LogCholesky(Transform):
    """A positive definite matrix from the lower triangle of its Cholesky factor, whose diagonal is in logarithms."""

    domain = constraints.real_vector
    codomain = constraints.positive_definite
    bijective = True

    def __init__(self, size: int, device: torch.device) -> None:
        super().__init__()
        self._size = size
        self._rows, self._columns = torch.tril_indices(size, size, device=device)
        self._diagonal = self._rows == self._columns

    def _call(self, x: Tensor) -> Tensor:
        factor = x.new_zeros(*x.shape[:-1], self._size, self._size)
        factor[..., self._rows, self._columns] = (x * self._diagonal).exp().where(self._diagonal, x)
        product = factor @ factor.mT
        return (product + product.mT) / 2

    def _inverse(self, y: Tensor) -> Tensor:
        factor, failed = torch.linalg.cholesky_ex(y)
        entries = factor[..., self._rows, self._columns]
        logarithms = entries.where(self._diagonal, 1.0).log()
        return logarithms.where(self._diagonal, entries).where(failed[..., None] == 0, math.nan)

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        return self._size * math.log(2) + (x * self._diagonal * (self._size + 1 - self._rows)).sum(-1)

    def forward_shape(self, shape: Any) -> torch.Size:
        return torch.Size([*shape[:-1], self._size, self._size])

    def inverse_shape(self, shape: Any) -> torch.Size:
        return torch.Size([*shape[:-2], len(self._rows)])


def coordinates_of_any(distribution: Distribution, example: Tensor) -> Coordinates:
    """Find coordinates for a distribution of any shape, whose draws are flattened. ``example`` is one of them."""
    if example.ndim == 1:
        return coordinates_of(distribution, example)
    require_continuous(distribution, example)
    device = example.device
    twin = working_copy(distribution, device, torch.float64)
    density = Density(Flattened(twin, device))
    if all(map(has_standard_density, parts_of(distribution))):
        with suppress(RuntimeError):  # A few of torch's own densities do not work in float64.
            density(example.reshape(1, -1))
            region = _flattened(region_of(twin, device))
            if found := _through_base(twin, density, region, device):
                return found
            if region:
                return Coordinates(density, region, onto(region), density)
    support = innermost(declared_support(distribution))
    if limits_of(support, example.double()):
        return by_probing(Flattened(distribution, device), example.flatten())
    return Coordinates(density, None, _Reshaped(_bijection_to(support, example), example.shape), density)


def _flattened(region: Region | None) -> Region | None:
    if region is None:
        return None
    low, high, weight = (part.reshape(len(part), -1) for part in (region.low, region.high, region.weight))
    return Region(low, high, weight, region.joint)


def _through_base(
    twin: Distribution, density: Density, region: Region | None, device: torch.device
) -> Coordinates | None:
    """Follow the coordinates of a base distribution by its transforms, if those are one to one over its support."""
    while isinstance(twin, Independent):
        twin = twin.base_dist
    if not isinstance(twin, TransformedDistribution) or not is_plainly_transformed(twin):
        return None
    steps = steps_of(twin.transforms)
    reached = region_of(twin.base_dist, device)
    for step in steps:
        if not is_standard_bijection(step) or (reached and not fits_domain(reached, step)):
            return None
        reached = reached and image_of(reached, step)
    base = coordinates_of_any(twin.base_dist, zeros_for(twin.base_dist, device))
    onward = _Reshaped(ComposeTransform(steps), twin.batch_shape + twin.event_shape)
    whole = onward if base.onward is None else ComposeTransform([base.onward, onward])
    return Coordinates(density, region, base.inward, base.base, whole)


def _bijection_to(support: Constraint, example: Tensor) -> Transform:
    if isinstance(support, type(constraints.positive_definite)):
        return _LogCholesky(example.shape[-1], example.device)
    try:
        return biject_to(support)
    except NotImplementedError:
        raise InputError(
            f"There is no map from unbounded numbers onto the prior's support, {support}. Put priors on unconstrained "
            "numbers, and build the constrained ones in the model."
        ) from None
