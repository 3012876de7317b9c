"""The choice of unbounded ("free") coordinates for a prior, from its true support."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.distributions import Distribution, Independent, TransformedDistribution, biject_to, constraints
from torch.distributions.transforms import ComposeTransform, Transform, identity_transform

from nnmcmc.problem.priors.declared import declared_transform
from nnmcmc.problem.priors.density import Density, sum_rows, working_copy
from nnmcmc.problem.priors.piecewise import Piecewise
from nnmcmc.problem.priors.probing import DISCRETE, probe
from nnmcmc.problem.priors.support import (
    Limits,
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
    same_limits,
    steps_of,
    zeros_for,
)
from nnmcmc.util.errors import InputError

UNDERFLOW = math.log(torch.finfo(torch.float64).tiny)


@dataclass(frozen=True)
class Coordinates:
    """A map from free coordinates to parameters, and the prior's density in both.

    A transformed distribution is sampled as its base. ``inward`` then leads to the base's values, whose density is
    ``base``, and ``onward`` leads from those to the parameters. No digits are lost in undoing a transform that way.

    Attributes:
        density: that of the parameters.
        region: the support, or None if it is not made of boxes.
        declared: whether these are the coordinates that torch gives the declared support.
        drawn: the ends at which the prior's draws stop although its density goes on, if there are any.
        stray: the fraction of the prior's draws at which its density is zero.
    """

    density: Density
    region: Region | None
    inward: Transform
    base: Density
    onward: Transform | None = None
    declared: bool = False
    drawn: Limits | None = None
    stray: float = 0.0

    @property
    def transform(self) -> Transform:
        """The whole map from free coordinates to parameters."""
        return self.inward if self.onward is None else ComposeTransform([self.inward, self.onward])

    def evaluate(self, position: Tensor) -> tuple[Tensor, Tensor]:
        """Return the parameters at free coordinates, and the log density there, Jacobian included."""
        if isinstance(self.inward, Piecewise):
            values, jacobian = self.inward.with_log_jacobian(position)
        else:
            values = self.inward(position)
            jacobian = self.inward.log_abs_det_jacobian(position, values)
        log_density = self.base(values) + sum_rows(jacobian)
        if self.onward is not None:
            values = self.onward(values)
            log_density = log_density.where(values.isfinite().all(1), -math.inf)
        if (far := position < UNDERFLOW).any() and values.shape == position.shape:  # A scale may have become zero.
            log_density = log_density.masked_fill((far & (values == 0)).any(1), -math.inf)
        return values, log_density.nan_to_num(-math.inf, -math.inf, -math.inf)

    def within(self, low: Tensor, high: Tensor) -> "Coordinates":
        """Return the same density in coordinates that reach only a box."""
        box = Region.box(low, high)
        return Coordinates(self.density, box, onto(box), self.density)

    def as_declared(self) -> "Coordinates":
        """Return the same density in the coordinates of the declared support."""
        inward = declared_transform(self.density.distribution)
        return replace(self, inward=inward, base=self.density, onward=None, declared=True)


def coordinates_of(distribution: Distribution, example: Tensor) -> Coordinates:
    """Find the true support of a distribution and coordinates for it. ``example`` is one of its draws."""
    require_continuous(distribution, example)
    found = _by_parts(distribution, example) or by_probing(distribution, example)
    return found.as_declared() if _is_declared_rightly(found) else found


def require_continuous(distribution: Distribution, example: Tensor) -> None:
    """Refuse a distribution that declares itself discrete."""
    if not example.is_floating_point() or any(declared_support(part).is_discrete for part in parts_of(distribution)):
        raise InputError(DISCRETE)


def _by_parts(distribution: Distribution, example: Tensor) -> Coordinates | None:
    """Find coordinates from how a distribution is built; None if that does not settle its support."""
    if not has_standard_density(distribution):
        return None
    density = Density(working_copy(distribution, example.device, torch.float64))
    if example.dtype != torch.float64 and not _takes_float64(density, example):
        return None
    inner = distribution
    while isinstance(inner, Independent) and has_standard_density(inner):
        inner = inner.base_dist
    if isinstance(inner, TransformedDistribution) and is_plainly_transformed(inner):
        return _through_base(inner, example)
    if region := region_of(density.distribution, example.device):
        return Coordinates(density, region, onto(region), density)
    parts = parts_of(density.distribution)
    if not has_standard_density(inner):
        return by_probing(inner, example)
    if not all(map(has_standard_density, parts)):
        return None
    return Coordinates(density, None, biject_to(constraints.simplex), density) if _is_simplex(parts[0]) else None


def _takes_float64(density: Density, example: Tensor) -> bool:
    """Say whether a density works in float64, as a few of torch's own do not."""
    try:
        density(example[None])
    except RuntimeError:
        return False
    return True


def _through_base(distribution: TransformedDistribution, example: Tensor) -> Coordinates | None:
    """Follow the coordinates of a base distribution by its transforms, if those are one to one over its support."""
    twin = working_copy(distribution, example.device, torch.float64)
    assert isinstance(twin, TransformedDistribution)
    steps = steps_of(twin.transforms)
    zeros = zeros_for(distribution.base_dist, example.device)
    standard = all(map(has_standard_density, parts_of(distribution))) and all(map(is_standard_bijection, steps))
    if zeros.ndim != 1 or not standard:
        return None
    base = coordinates_of(distribution.base_dist, zeros.to(example.dtype))
    region = base.region
    for step in steps:
        if region and not fits_domain(region, step):
            return None
        region = region and image_of(region, step)
    onward = ComposeTransform(steps if base.onward is None else [base.onward, *steps])
    return Coordinates(Density(twin), region, base.inward, base.base, onward)


def by_probing(distribution: Distribution, example: Tensor) -> Coordinates:
    """Find coordinates from a distribution's draws and density alone."""
    density, region, drawn, stray = probe(distribution, example)
    inward = onto(region) if region else declared_transform(density.distribution)
    return Coordinates(density, region, inward, density, declared=region is None, drawn=drawn, stray=stray)


def onto(region: Region) -> Transform:
    """Return a map from free coordinates onto a region."""
    low, high = region.limits()
    bounded = bool((high - low).isfinite().all())
    if len(region.low) > 1 and (bounded or region.has_gaps()):
        return Piecewise(region)
    if bounded:
        return biject_to(constraints.interval(low, high))
    if low.isinf().all() and high.isinf().all():
        return identity_transform
    if low.isfinite().all() and high.isinf().all():
        return biject_to(constraints.greater_than(low))
    if low.isinf().all() and high.isfinite().all():
        return biject_to(constraints.less_than(high))
    return Piecewise(Region.box(low, high))


def _is_declared_rightly(found: Coordinates) -> bool:
    """Say whether torch's own map for the declared support covers the true one, and no more."""
    distribution, region = found.density.distribution, found.region
    transform, support = declared_transform(distribution), declared_support(distribution)
    if region is None:
        # Transforms of the whole space, or none at all, reach everything that they declare.
        whole = found.inward is identity_transform or found.onward is None
        return found.declared or (whole and transform is not identity_transform and _is_simplex(distribution))
    low, high = region.limits()
    reached = limits_of(constraints.real if transform is identity_transform else support, low)
    if len(region.low) > 1 or reached is None or not same_limits(reached, (low, high)):
        return False
    # An interval with an infinite end is declared rightly, but torch cannot map onto it.
    return bool(transform(torch.zeros_like(low)[None]).isfinite().all())


def _is_simplex(distribution: Distribution) -> bool:
    return isinstance(innermost(declared_support(distribution)), type(constraints.simplex))
