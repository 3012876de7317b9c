"""The support of a distribution that is built from torch's own parts, worked out from those parts.

What torch declares is often too loose. A ``TransformedDistribution`` declares all that its last transform could
reach, and a mixture declares only the values that every one of its components allows.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import (
    Distribution,
    Independent,
    MixtureSameFamily,
    TransformedDistribution,
    VonMises,
    constraints,
    transforms,
)
from torch.distributions.constraints import Constraint
from torch.distributions.transforms import Transform

Limits = tuple[Tensor, Tensor]  # Lower and upper bounds, which are infinite where there are none.


class Region(NamedTuple):
    """A union of intervals for each coordinate. The tensors are ``(pieces, *shape)``.

    Attributes:
        weight: each piece's fraction of the mass.
        joint: whether a draw lies in the same piece in all coordinates, as in a mixture of boxes.
    """

    low: Tensor
    high: Tensor
    weight: Tensor
    joint: bool = False

    @staticmethod
    def box(low: Tensor, high: Tensor) -> "Region":
        """Return the region that has one interval for each coordinate."""
        return Region(low[None], high[None], torch.ones_like(low)[None])

    def limits(self) -> Limits:
        """Return the smallest box that holds every piece with any mass."""
        used = self.weight > 0
        return self.low.where(used, math.inf).amin(0), self.high.where(used, -math.inf).amax(0)

    def has_gaps(self) -> bool:
        """Say whether some coordinate cannot take every value between its limits."""
        starts, order = self.low.sort(0)
        reached = self.high.gather(0, order).cummax(0).values
        return bool((starts[1:] > reached[:-1]).any())

    def boxes(self, most: int) -> list[Limits]:
        """List at most ``most`` boxes of a region of vectors.

        Independent coordinates have a box for every choice of their pieces. If those are too many, or the region is
        joint, each box takes the same piece in all coordinates, and the heaviest come first.
        """
        count, dim = self.low.shape
        order = self.weight.sum(1).argsort(descending=True, stable=True)
        if self.joint or count**dim > most:
            choices = order[:most, None].expand(-1, dim)
        else:
            choices = torch.cartesian_prod(*[order] * dim).view(-1, dim)
        choices = choices[self.weight.gather(0, choices).sum(1) > 0]
        return list(zip(self.low.gather(0, choices), self.high.gather(0, choices), strict=True))

    def box_around(self, point: Tensor) -> Limits:
        """Return the box of the pieces that are nearest to each coordinate of a point."""
        distance = torch.maximum(self.low - point, point - self.high).where(self.weight > 0, math.inf)
        choice = distance.argmin(0, keepdim=True)
        return self.low.gather(0, choice)[0], self.high.gather(0, choice)[0]


def is_standard(thing: object, *methods: str) -> bool:
    """Say whether these methods are torch's or this package's, and so are not a user's own."""
    owners = (next(kind for kind in type(thing).__mro__ if name in vars(kind)) for name in methods)
    return all(map(_is_standard_class, owners))


def has_standard_density(distribution: Distribution) -> bool:
    """Say whether a distribution's draws and density are known to agree, apart from those of its parts."""
    return is_standard(distribution, "log_prob", "sample", "rsample")


def is_plainly_transformed(distribution: Distribution) -> bool:
    """Say whether this is a base distribution and transforms, with no knowledge of its own support."""
    return has_standard_density(distribution) and _support_owner(distribution) is TransformedDistribution


def declared_support(distribution: Distribution) -> Constraint:
    """Return the support that a distribution declares, or the real line if it declares none."""
    try:
        support = distribution.support
    except NotImplementedError:
        return constraints.real
    return constraints.real if support is None or constraints.is_dependent(support) else support


def standard_support(distribution: Distribution) -> Constraint:
    """Return the support that goes with a standard density, whatever a subclass declares."""
    if isinstance(distribution, VonMises):  # Its density repeats for ever, and its draws cover one turn.
        return constraints.interval(-math.pi, math.pi)
    owner = _support_owner(distribution)
    if owner is Distribution:
        return declared_support(distribution)
    support = vars(owner)["support"]
    return support.__get__(distribution) if isinstance(support, property) else support


def innermost(support: Constraint) -> Constraint:
    """Strip a constraint of the wrappers that only regroup its axes."""
    while hasattr(support, "base_constraint"):
        support = support.base_constraint
    return support


def limits_of(support: Constraint, like: Tensor) -> Limits | None:
    """Return a constraint's bounds in the shape of ``like``, or None if it is not a box of that shape."""
    support = innermost(support)
    if isinstance(support, constraints.cat | constraints.stack):
        lengths = getattr(support, "lengths", [1] * len(support.cseq))
        if like.ndim != 1 or sum(lengths) != len(like):
            return None
        parts = [limits_of(part, some) for part, some in zip(support.cseq, like.split(lengths), strict=True)]
        known = [part for part in parts if part]
        if len(known) < len(parts):
            return None
        return torch.cat([part[0] for part in known]), torch.cat([part[1] for part in known])
    stated = hasattr(support, "lower_bound") or hasattr(support, "upper_bound")
    if not stated and not isinstance(support, type(constraints.real)):
        return None
    low = torch.as_tensor(getattr(support, "lower_bound", -math.inf), dtype=like.dtype, device=like.device)
    high = torch.as_tensor(getattr(support, "upper_bound", math.inf), dtype=like.dtype, device=like.device)
    try:
        return low.detach().expand_as(like), high.detach().expand_as(like)
    except RuntimeError:
        return None


def same_limits(first: Limits, second: Limits) -> bool:
    """Compare bounds to within rounding, since torch's sigmoid stops just short of 0 and 1."""
    return all(torch.allclose(a, b, rtol=1e-15, atol=1e-300) for a, b in zip(first, second, strict=True))


def parts_of(distribution: Distribution) -> list[Distribution]:
    """List a distribution and, in turn, the one that it wraps, mixes or transforms."""
    inner = getattr(distribution, "component_distribution", None) or getattr(distribution, "base_dist", None)
    wraps = isinstance(inner, Distribution) and has_standard_density(distribution)
    return [distribution, *parts_of(inner)] if inner is not None and wraps else [distribution]


def zeros_for(distribution: Distribution, device: torch.device) -> Tensor:
    """Return float64 zeros in the shape of one draw."""
    return torch.zeros(distribution.batch_shape + distribution.event_shape, dtype=torch.float64, device=device)


def region_of(distribution: Distribution, device: torch.device) -> Region | None:
    """Work out the support from a distribution's parts; None if a part is a user's own, or is not made of boxes."""
    if not has_standard_density(distribution):
        return None
    if isinstance(distribution, Independent):
        return region_of(distribution.base_dist, device)
    if isinstance(distribution, MixtureSameFamily):
        region = region_of(distribution.component_distribution, device)
        return region and _mixed(region, distribution)
    if isinstance(distribution, TransformedDistribution) and is_plainly_transformed(distribution):
        region = region_of(distribution.base_dist, device)
        for transform in steps_of(distribution.transforms):
            region = region and image_of(region, transform)
        return region
    limits = limits_of(standard_support(distribution), zeros_for(distribution, device))
    return limits and Region.box(*limits)


def steps_of(chain: list[Transform]) -> list[Transform]:
    """Flatten nested compositions of transforms."""
    nested = (steps_of(step.parts) if isinstance(step, transforms.ComposeTransform) else [step] for step in chain)
    return [step for steps in nested for step in steps]


def is_standard_bijection(transform: Transform) -> bool:
    """Say whether a transform, or the one that it inverts, is a bijection that torch provides."""
    standard = all(is_standard(way, "_call", "_inverse") for way in (transform, transform.inv))
    return standard and transform.bijective


def image_of(region: Region, transform: Transform) -> Region | None:
    """Map a region through a transform; None unless that acts on each coordinate alone, over the whole region."""
    plain = transform.base_transform if isinstance(transform, transforms.IndependentTransform) else transform
    separate = plain.domain.event_dim == 0 or isinstance(plain, transforms.AffineTransform)
    if not separate or not is_standard_bijection(transform) or not fits_domain(region, transform):
        return None
    ends = transform(region.low).detach(), transform(region.high).detach()  # A mirror swaps them.
    if ends[0].shape != region.low.shape or ends[0].isnan().any() or ends[1].isnan().any():
        return None
    return region._replace(low=torch.minimum(*ends), high=torch.maximum(*ends))


def fits_domain(region: Region, transform: Transform) -> bool:
    """Say whether a transform is defined over all of a region."""
    low, high = region.limits()
    domain = limits_of(transform.domain, low)
    return domain is not None and bool(((domain[0] <= low) & (high <= domain[1])).all())


def _mixed(components: Region, mixture: MixtureSameFamily) -> Region:
    """Turn the axis of a mixture's components into pieces."""
    events = len(mixture.event_shape)
    chances = mixture.mixture_distribution.probs.detach()[(..., *[None] * events)]
    parts = components.low, components.high, components.weight * chances
    low, high, weight = (part.movedim(-1 - events, 0).flatten(0, 1) for part in parts)
    if (low == low[0]).all() and (high == high[0]).all():
        return Region.box(low[0], high[0])
    return Region(low, high, weight, joint=events > 0 and (len(components.low) == 1 or components.joint))


def _is_standard_class(kind: type) -> bool:
    return kind.__module__.startswith(("torch.distributions.", "nnmcmc."))


def _support_owner(distribution: Distribution) -> type:
    return next(kind for kind in type(distribution).__mro__ if "support" in vars(kind) and _is_standard_class(kind))
