"""A dict of independent priors, as one distribution of vectors. Each keeps its own free coordinates."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import reduce
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution, Independent, MultivariateNormal, Normal, constraints
from torch.distributions.transforms import Transform

from nnmcmc.problem.layout import Layout
from nnmcmc.problem.priors.coordinates import Coordinates
from nnmcmc.problem.priors.declared import declared_limits
from nnmcmc.problem.priors.density import Density, example_of, sum_rows
from nnmcmc.problem.priors.shaped import coordinates_of_any
from nnmcmc.problem.priors.support import Limits, Region, has_standard_density
from nnmcmc.util.errors import InputError
from nnmcmc.util.factors import Dense, Diagonal, Factor

RESERVED = ("chain", "draw")  # ArviZ's names for the first two axes of every variable.


class Part(NamedTuple):
    """One prior of the dict. ``columns`` are its place among the parameters, and ``free`` among the coordinates."""

    distribution: Distribution
    coordinates: Coordinates
    columns: slice
    free: slice

    def limits(self, device: torch.device) -> Limits:
        """Return the bounds of its flattened draws, which are infinite where none is known."""
        if region := self.coordinates.region:
            return region.limits()
        return declared_limits(self.coordinates.density.distribution, self.columns.stop - self.columns.start, device)


class NamedPrior(Distribution):
    """Independent priors of any shapes, whose draws are laid end to end.

    Attributes:
        dtype: the widest of the parts' dtypes.
    """

    arg_constraints: ClassVar[dict[str, Any]] = {}

    def __init__(self, priors: Mapping[str, Distribution]) -> None:
        if not priors:
            raise InputError('The dict of priors is empty. Name each unknown, as in {"rate": LogNormal(0.0, 1.0)}.')
        examples, found = zip(*(_examined(name, prior) for name, prior in priors.items()), strict=True)
        self.layout = Layout({name: example.shape for name, example in zip(priors, examples, strict=True)})
        if len(set(labels := self.layout.labels())) < len(labels):
            raise InputError(f"Two priors name the same parameter, {max(labels, key=labels.count)}. Rename one.")
        if len(devices := {example.device for example in examples}) > 1:
            raise InputError(f"The priors are on {' and '.join(sorted(map(str, devices)))}. Build them all on one.")
        self._device = examples[0].device
        self.dtype = reduce(torch.promote_types, (example.dtype for example in examples))
        self.parts: list[Part] = []
        start = 0
        for prior, example, own, columns in zip(
            priors.values(), examples, found, self.layout.columns.values(), strict=True
        ):
            count = own.transform.inverse_shape(torch.Size([example.numel()]))[0]
            if not count:
                raise InputError(f"The prior {prior!r:.60} allows only one value. Put that in the model itself.")
            self.parts.append(Part(prior, own, columns, slice(start, start + count)))
            start += count
        super().__init__(event_shape=torch.Size([self.layout.dim]), validate_args=False)
        self._support = constraints.interval(*_end_to_end([part.limits(self._device) for part in self.parts]))
        density = Density(self)
        self.coordinates = _Joined(
            density,
            self._region(),
            _Blocks(self.parts),
            density,
            drawn=self._drawn(),
            stray=1 - math.prod(1 - own.stray for own in found),
            parts=tuple(self.parts),
        )

    @property
    def support(self) -> constraints.Constraint:
        return self._support

    def sample(self, sample_shape: Any = ()) -> Tensor:
        """Draw in float64, from the parts' working copies."""
        draws = [part.coordinates.density.distribution.sample(torch.Size(sample_shape)) for part in self.parts]
        return torch.cat([values.double().reshape(*sample_shape, -1) for values in draws], dim=-1)

    def log_prob(self, value: Tensor) -> Tensor:
        rows = value.reshape(-1, self.layout.dim)
        terms = [part.coordinates.density(rows[:, part.columns]) for part in self.parts]
        return torch.stack(terms).sum(0).reshape(value.shape[:-1])

    def exact_gaussian(self) -> tuple[Tensor, Factor] | None:
        """Return the mean and the covariance's factor, if every part is Gaussian."""
        inner = [part.distribution for part in self.parts]
        inner = [one.base_dist if type(one) is Independent else one for one in inner]
        if not all(isinstance(one, Normal | MultivariateNormal) and has_standard_density(one) for one in inner):
            return None
        mean = torch.cat([one.mean.detach().double().flatten() for one in inner])
        if all(isinstance(one, Normal) for one in inner):
            return mean, Diagonal(torch.cat([one.stddev.detach().double().flatten() for one in inner]))
        blocks: list[Tensor] = []
        for one in inner:
            root = one.scale_tril if isinstance(one, MultivariateNormal) else one.stddev[..., None, None]
            blocks += root.detach().double().reshape(-1, *root.shape[-2:]).unbind()
        return mean, Dense(torch.block_diag(*blocks))

    def _region(self) -> Region | None:
        """Join the parts' regions. One with fewer pieces than another repeats its first, without weight."""
        regions = [part.coordinates.region for part in self.parts if part.coordinates.region]
        if len(regions) < len(self.parts):
            return None
        pieces = torch.arange(max(len(region.low) for region in regions), device=self._device)
        padded = []
        for low, high, weight, _ in regions:
            own = pieces < len(low)
            padded.append((low[pieces * own], high[pieces * own], weight[pieces * own] * own[:, None]))
        low, high, weight = (torch.cat(sides, dim=1) for sides in zip(*padded, strict=True))
        return Region(low, high, weight, any(region.joint for region in regions))

    def _drawn(self) -> Limits | None:
        if not any(part.coordinates.drawn for part in self.parts):
            return None
        endless = torch.full((self.layout.dim,), math.inf, dtype=torch.float64, device=self._device)
        return _end_to_end([p.coordinates.drawn or (-endless[p.columns], endless[p.columns]) for p in self.parts])


def _examined(name: str, prior: Distribution) -> tuple[Tensor, Coordinates]:
    """Check one entry of the dict, and return a draw from it and its coordinates."""
    if not isinstance(name, str) or not name or name in RESERVED or "/" in name or not name.isprintable():
        raise InputError(f"A prior cannot be named {name!r}. Use text without a slash, other than chain and draw.")
    if not isinstance(prior, Distribution):
        advice = "Call it with its arguments." if isinstance(prior, type) else "Put a fixed value in the model itself."
        raise InputError(f"The prior of {name} must be a torch distribution, not {prior!r:.60}. {advice}")
    shape = prior.batch_shape + prior.event_shape
    if not shape.numel():
        raise InputError(f"The prior of {name} has shape {tuple(shape)}, which holds no numbers. Leave it out.")
    try:
        example = example_of(prior)
        if example.numel() != shape.numel():
            raise InputError(f"It draws shape {tuple(example.shape)}, and declares {tuple(shape)}.")
        with torch.no_grad():
            return example.reshape(shape), coordinates_of_any(prior, example.reshape(shape))
    except InputError as error:
        raise InputError(f"In the prior of {name}: {error}") from error.__cause__


def _end_to_end(limits: list[Limits]) -> Limits:
    return torch.cat([low for low, _ in limits]), torch.cat([high for _, high in limits])


@dataclass(frozen=True)
class _Joined(Coordinates):
    """The parts' coordinates side by side. Each works out its own density, so none loses digits."""

    parts: tuple[Part, ...] = ()

    def evaluate(self, position: Tensor) -> tuple[Tensor, Tensor]:
        values, terms = zip(*(part.coordinates.evaluate(position[:, part.free]) for part in self.parts), strict=True)
        return torch.cat(values, dim=1), reduce(torch.add, terms)


class _Blocks(Transform):
    """Each part's transform, on its own stretch of a vector. torch's ``CatTransform`` cannot change a length."""

    domain = constraints.real_vector
    codomain = constraints.real_vector
    bijective = True

    def __init__(self, parts: list[Part]) -> None:
        super().__init__()
        self._blocks = [(part.coordinates.transform, part.free, part.columns) for part in parts]

    def _call(self, x: Tensor) -> Tensor:
        return torch.cat([transform(x[..., free]) for transform, free, _ in self._blocks], dim=-1)

    def _inverse(self, y: Tensor) -> Tensor:
        return torch.cat([transform.inv(y[..., columns]) for transform, _, columns in self._blocks], dim=-1)

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        before, after = x.reshape(-1, x.shape[-1]), y.reshape(-1, y.shape[-1])
        terms = [
            sum_rows(transform.log_abs_det_jacobian(before[:, free], after[:, columns]))
            for transform, free, columns in self._blocks
        ]
        return reduce(torch.add, terms).reshape(x.shape[:-1])

    def forward_shape(self, shape: Any) -> torch.Size:
        return torch.Size([*shape[:-1], self._blocks[-1][2].stop])

    def inverse_shape(self, shape: Any) -> torch.Size:
        return torch.Size([*shape[:-1], self._blocks[-1][1].stop])
