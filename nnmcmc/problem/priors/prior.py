"""A torch distribution as a prior, with its map from unbounded ("free") coordinates."""

import copy
import math
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Generator, Tensor
from torch.distributions import Distribution, Independent, MultivariateNormal, Normal, Uniform, constraints

from nnmcmc.problem.layout import Layout
from nnmcmc.problem.priors.coordinates import Coordinates, coordinates_of
from nnmcmc.problem.priors.declared import declared_limits
from nnmcmc.problem.priors.density import example_of, fixed_draws
from nnmcmc.problem.priors.flat import improper_part, stand_in_log_density, stand_in_quantile
from nnmcmc.problem.priors.grids import GaussianField, LogMaternPrior
from nnmcmc.problem.priors.named import NamedPrior
from nnmcmc.problem.priors.rounding import spacing, values_spanned
from nnmcmc.problem.priors.support import declared_support, has_standard_density, limits_of
from nnmcmc.util.errors import InputError
from nnmcmc.util.factors import Dense, Diagonal, Factor
from nnmcmc.util.randomness import borrowed_globals, child_seed, uniform
from nnmcmc.util.serialisation import storable

# From a gradient by the parameters, and a weight for it, to its sum with the log prior's, in free coordinates.
ChainRule = Callable[[Tensor, Tensor | float], Tensor]

# The mode search takes differences over a thousandth of the prior's width, so that must hold a few numbers.
MINIMUM_VALUES = 4096
BEYOND = 0.01  # The fraction of draws that may lie where the prior is in doubt.
MOST_PIECES = 16  # The heaviest pieces of a support that each get a mode search of their own.
WIDTH_DRAWS = 256  # Enough for ``median_and_width``. Empirical.


@storable("prior")
class Prior:
    """A distribution with its free coordinates, in which samplers move so that they never leave the support.

    The support is the true one, whatever the distribution declares, and the density is worked out in float64.

    Attributes:
        dim: the number of parameters.
        free_dim: the number of free coordinates; one fewer for a simplex.
        own_dtype, device: those of the distribution's samples.
        dtype: what models are called with. It is ``own_dtype``, except in what ``in_float64`` returns.
        layout: the parameters' names and shapes, if the prior was given as a dict.
        proper: whether the density has a finite mass, as it has unless some part is an unbounded ``Flat``.
        open_sides: ``(free_dim,)``: how many ends of each free coordinate a ``Flat`` leaves without a bound.
        is_coarse: whether ``own_dtype`` may have too few numbers within the prior to search among.
        warnings: warnings about the prior, for a run's summary.
    """

    _origin: "Prior | None" = None  # What this is a changed copy of.
    _stand_in: tuple[Tensor, Tensor] | None = None  # The centre and the scale of ``with_stand_in``.

    def __init__(self, distribution: Distribution | Mapping[str, Distribution]) -> None:
        if isinstance(distribution, Mapping):
            distribution = NamedPrior(distribution)
        if not isinstance(distribution, Distribution):
            raise InputError(
                f"The prior must be a torch distribution, or a dict of them, not {type(distribution).__name__}."
            )
        shape = tuple(distribution.batch_shape + distribution.event_shape)
        if len(shape) != 1:
            raise InputError(
                f"The prior's samples have shape {shape}, and must have shape (dim,). Build it from "
                "vectors, as in Uniform(torch.zeros(3), torch.ones(3)), or give a dict of named priors."
            )
        example = example_of(distribution)
        self.distribution = distribution
        self.dim = shape[0]
        self.device = example.device
        self.dtype = self.own_dtype = example.dtype
        if isinstance(distribution, NamedPrior):
            self.layout: Layout | None = distribution.layout
            self.dtype = self.own_dtype = distribution.dtype
            self._take(distribution.coordinates)
            parts = [(part.distribution, part.coordinates, part.free) for part in distribution.parts]
        else:
            self.layout = None
            with torch.no_grad():
                self._take(coordinates_of(distribution, example.reshape(shape)))
            parts = [(distribution, self.coordinates, slice(None))]
        self.open_sides = torch.zeros(self.free_dim, dtype=torch.int64, device=self.device)
        self._proper_parts: list[tuple[Coordinates, slice]] = []
        self._stands_in = self.open_sides > 0
        for part, coordinates, free in parts:
            if flat := improper_part(part):
                self.open_sides[free] = flat.open_sides.flatten()
                self._stands_in[free] = True
            else:
                self._proper_parts.append((coordinates, free))
        self.proper = not self.open_sides.any()
        self.warnings = self._narrow_declaration()
        if self.coordinates.stray > BEYOND:
            self.warnings.append(
                f"The prior's density is zero at {self.coordinates.stray:.0%} of its own draws. The density was taken "
                "to be right, so those values are left out."
            )
        self.is_coarse = self.dtype != torch.float64 and not self.proper  # Its posterior may lie at any scale.
        if self.dtype != torch.float64 and self.proper:
            draws = fixed_draws(self.coordinates.density.distribution, 32, self.device)
            self.is_coarse = bool((values_spanned(draws, self.dtype) < MINIMUM_VALUES).any())

    def in_float64(self) -> "Prior":
        """Return the same prior, whose parameters are given to models in float64."""
        other = self._copy()
        other.dtype = torch.float64
        return other

    def in_declared_coordinates(self) -> "Prior":
        """Return the same prior in the coordinates of its declared support, for a file that was written in those."""
        if self.coordinates.declared:
            return self
        other = self._copy()
        other._take(self.coordinates.as_declared())
        return other

    def with_stand_in(self, centre: Tensor, scale: Tensor) -> "Prior":
        """Return the same prior, whose improper parts' draws are scaled and then shifted, in free coordinates."""
        other = self._copy()
        other._stand_in = centre, scale
        return other

    def stored(self) -> dict[str, Any]:
        """Describe a copy by how it differs from the posterior's own prior, which no checkpoint holds."""
        flags = {"float64": self.dtype != self.own_dtype, "declared": self.coordinates.declared}
        return {"origin": self._origin, **flags, "stand_in": self._stand_in}

    @staticmethod
    def restored(
        origin: "Prior", float64: bool, declared: bool, stand_in: tuple[Tensor, Tensor] | None = None
    ) -> "Prior":
        prior = origin.in_float64() if float64 else origin
        prior = prior.with_stand_in(*stand_in) if stand_in else prior
        return prior.in_declared_coordinates() if declared else prior

    def _copy(self) -> "Prior":
        other = copy.copy(self)
        other._origin = self._origin or self
        return other

    def suits_declared_coordinates(self) -> bool:
        """Say whether a chain in the declared support's coordinates can reach all of the true support."""
        return not self.has_gaps and not self._narrow_declaration()

    def _take(self, coordinates: Coordinates) -> None:
        self.coordinates, self.transform = coordinates, coordinates.transform
        self.free_dim = self.transform.inverse_shape(torch.Size([self.dim]))[0]
        stated = declared_limits(self.distribution, self.dim, self.device)
        self._true_limits = coordinates.region.limits() if coordinates.region else stated
        self._limits = stated if coordinates.declared else self._true_limits
        self.support = declared_support(coordinates.density.distribution)
        if not coordinates.declared and coordinates.region:
            self.support = constraints.interval(*self._limits)
        # The outermost numbers of the prior's own dtype that lie strictly within the limits.
        low, high = (side.to(self.own_dtype) for side in self._true_limits)
        self._inside = (
            low.where((low > self._true_limits[0]) | low.isinf(), low.nextafter(high)),
            high.where((high < self._true_limits[1]) | high.isinf(), high.nextafter(low)),
        )

    def _narrow_declaration(self) -> list[str]:
        """Warn if a user's class declares bounds that its draws pass, since they may be meant to truncate it."""
        low, high = self._true_limits
        support = declared_support(self.distribution)
        stated = None if hasattr(self.distribution, "component_distribution") else limits_of(support, low)
        if stated is None:
            return []
        slack = 4 * spacing(torch.stack(stated).nan_to_num(0, 0, 0), self.own_dtype).amax(0)
        if not ((low < stated[0] - slack) | (high > stated[1] + slack)).any():
            return []
        return [
            "The prior draws values outside the support that it declares, and its density is not zero there, so the "
            "declared support was ignored. To truncate the prior, make its log_prob return -inf outside."
        ]

    def faults_in(self, draws: Tensor, log_prior: Tensor) -> list[str]:
        """Return a sentence for each way in which the prior makes ``(chains, draws, dim)`` draws untrustworthy."""
        faults = []
        coordinates = self.coordinates
        if coordinates.drawn:
            low, high = (side.to(draws.device) for side in coordinates.drawn)
            beyond = sum(((chain < low) | (chain > high)).sum(0) for chain in draws) / draws[..., 0].numel()
            if (worst := float(torch.as_tensor(beyond).max())) > BEYOND:
                faults.append(
                    f"The prior's draws and density disagree: {worst:.0%} of the posterior lies where the prior never "
                    "draws, although its density is not zero there. Declare its support, or make log_prob return "
                    "-inf outside it. If the prior is meant to be flat, make its draws cover the posterior."
                )
        impossible = (log_prior == -math.inf).double().mean() > BEYOND
        if coordinates.declared and (impossible or not self.suits_declared_coordinates()):
            faults.append(
                "This run was begun by an earlier version, which mistook the prior's support. Start a new run."
            )
        return faults

    @property
    def has_gaps(self) -> bool:
        """Whether some parameter cannot take every value between its limits."""
        return self.coordinates.region is not None and self.coordinates.region.has_gaps()

    @property
    def has_diagonal_jacobian(self) -> bool:
        """Whether a small step in one free coordinate moves only its own parameter."""
        return self.dim == self.free_dim and (self.coordinates.declared or self.coordinates.region is not None)

    @property
    def is_elementwise(self) -> bool:
        """Whether each parameter is a monotonic function of its own free coordinate alone."""
        region = self.coordinates.region
        return self.has_diagonal_jacobian and (self.coordinates.declared or not (region and region.joint))

    def fixed(self) -> Tensor:
        """Say which of the ``(dim,)`` parameters can take only one value."""
        fixed = torch.zeros(self.dim, dtype=torch.bool, device=self.device)
        for part in self.distribution.parts if isinstance(self.distribution, NamedPrior) else ():
            if (count := part.free.stop - part.free.start) < part.columns.stop - part.columns.start:
                anywhere = torch.arange(2 * count, dtype=torch.float64, device=self.device).square().cos()
                first, second = part.coordinates.transform(anywhere.view(2, count))
                fixed[part.columns] = torch.isclose(first, second, rtol=1e-12, atol=0)
        return fixed

    def column_of(self, index: int) -> int:
        """Return the parameter that a free coordinate of a ``Flat`` prior sets."""
        parts = self.distribution.parts if isinstance(self.distribution, NamedPrior) else []
        return index + next((part.columns.start - part.free.start for part in parts if index < part.free.stop), 0)

    def to_parameters(self, position: Tensor) -> Tensor:
        """Map ``(n, free_dim)`` free coordinates to ``(n, dim)`` parameters in the user's units."""
        return self._rounded(self.transform(position))

    def _rounded(self, exact: Tensor) -> Tensor:
        """Cast parameters to ``dtype``, without letting them round onto a bound or past it."""
        if self.dtype == torch.float64:
            return exact
        rounded = exact.to(self.dtype)
        plain = rounded.detach()
        inside = plain.clamp(*self._inside)
        return rounded + (inside - plain).nan_to_num(0, 0, 0) if rounded.requires_grad else inside

    def to_free(self, parameters: Tensor) -> Tensor:
        """Map ``(n, dim)`` parameters to ``(n, free_dim)`` free coordinates."""
        return self.transform.inv(parameters.double())

    def log_prob(self, parameters: Tensor) -> Tensor:
        """Return the log density of ``(n, dim)`` parameters, in float64; -inf outside the support."""
        return self.coordinates.density(parameters)

    def evaluate(self, position: Tensor) -> tuple[Tensor, Tensor]:
        """Return the parameters at free coordinates, and the prior's log density there, Jacobian included."""
        exact, log_density = self.coordinates.evaluate(position)
        parameters = self._rounded(exact)
        if parameters is not exact:  # They may have overflowed.
            log_density = log_density.where(parameters.isfinite().all(1), -math.inf)
        return parameters, log_density

    def linearise(self, position: Tensor) -> tuple[Tensor, Tensor, ChainRule]:
        """Evaluate, and also return the chain rule for a gradient, which may be used once."""
        if isinstance(self.distribution, GaussianField) and has_standard_density(self.distribution):
            log_prior, own = self.distribution.log_prob_and_gradient(position)
            return position, log_prior, lambda gradient, weight: _add(own, gradient, weight)
        if isinstance(field := self._unwrapped(), LogMaternPrior):
            log_prior, own = field.base_dist.log_prob_and_gradient(position)
            values = position.exp()
            log_prior = log_prior.where(((values > 0) & values.isfinite()).all(1), -math.inf)
            return values, log_prior, lambda gradient, weight: _add(own, gradient * values, weight)
        leaf = position.detach().clone().requires_grad_()
        with torch.enable_grad():
            parameters, log_prior = self.evaluate(leaf)

        def chain_rule(gradient: Tensor, weight: Tensor | float) -> Tensor:
            with torch.enable_grad():
                return torch.autograd.grad(log_prior.sum() + (parameters * (weight * gradient)).sum(), leaf)[0]

        return parameters.detach(), log_prior.detach(), chain_rule

    def exact_gaussian(self) -> tuple[Tensor, Factor] | None:
        """Return the mean and covariance of a Gaussian prior."""
        inner = self._unwrapped()
        if isinstance(inner, NamedPrior):
            return inner.exact_gaussian()
        if isinstance(inner, GaussianField):
            return inner.mean, inner.factor
        if isinstance(inner, MultivariateNormal):
            return inner.mean.detach().double(), Dense(inner.scale_tril.detach().double())
        if isinstance(inner, Normal):
            return inner.mean.detach().double(), Diagonal(inner.stddev.detach().double())
        return None

    def free_gaussian(self) -> tuple[Tensor, Factor] | None:
        """Return the mean and covariance of a prior that is Gaussian in free coordinates."""
        if isinstance(inner := self._unwrapped(), LogMaternPrior):
            return inner.base_dist.mean, inner.base_dist.factor
        return self.exact_gaussian()

    def gaussian(self, generator: Generator) -> tuple[Tensor, Factor]:
        """Return a Gaussian of about the prior's place and width, in free coordinates."""
        if exact := self.free_gaussian():
            return exact
        if isinstance(self._unwrapped(), Uniform):  # Its logits are logistic.
            centre = torch.zeros(self.dim, dtype=torch.float64, device=self.device)
            return centre, Diagonal(centre + math.pi / math.sqrt(3))
        centre, scale = median_and_width(self.draw(256, generator))
        return centre, Diagonal(scale)

    def _unwrapped(self) -> Distribution | None:
        """Return the distribution inside an ``Independent``; None if a subclass has changed what its class means."""
        inner = self.distribution.base_dist if isinstance(self.distribution, Independent) else self.distribution
        return inner if has_standard_density(self.distribution) and has_standard_density(inner) else None

    def draw(self, count: int, generator: Generator) -> Tensor:
        """Draw ``(count, free_dim)`` points in free coordinates. An improper part draws from a proper stand-in."""
        source = self.coordinates.density.distribution if self.is_coarse else self.distribution
        with borrowed_globals(child_seed(generator), self.device):
            draws = source.sample(torch.Size([count]))
            if self.coordinates.stray:  # Possible draws stand in for the impossible ones.
                pool = torch.cat([draws, source.sample(torch.Size([8 * count]))])
                if len(pool := pool[self.log_prob(pool) > -math.inf]):
                    draws = pool[torch.arange(count, device=self.device) % len(pool)]
        position = self.to_free(draws)
        if self.proper:
            return position
        stand_in = stand_in_quantile(uniform(generator, count, self.free_dim), self.open_sides)
        centre, scale = self._stand_in or (0.0, 1.0)
        return (centre + scale * stand_in).where(self._stands_in, position)

    def log_density_of_draws(self, position: Tensor) -> Tensor:
        """Return the normalised ``(n,)`` log density of what ``draw`` draws from, at free coordinates."""
        if self.proper:
            return self.evaluate(position)[1]
        centre, scale = self._stand_in or (0.0, position.new_ones(()))
        terms = stand_in_log_density((position - centre) / scale, self.open_sides) - scale.log()
        total = terms[:, self._stands_in].sum(1)
        return sum((part.evaluate(position[:, free])[1] for part, free in self._proper_parts), total)

    def pieces(self) -> list["Prior"]:
        """Return the prior within each box of a support that has several; only the heaviest, if there are many."""
        region = self.coordinates.region
        if region is None or len(region.low) == 1 or self.coordinates.declared:
            return []
        return [self.within(*box) for box in region.boxes(MOST_PIECES)]

    def within(self, low: Tensor, high: Tensor) -> "Prior":
        """Return the same density, in coordinates that fill just one box."""
        piece = copy.copy(self)
        piece._take(self.coordinates.within(low, high))
        return piece

    def limits(self) -> tuple[Tensor, Tensor]:
        """Return ``(dim,)`` lower and upper bounds, infinite where the support has none."""
        return self._limits

    def bounds(self) -> tuple[Tensor, Tensor] | None:
        """Return ``limits``, if the support is a box."""
        low, high = self.limits()
        return (low, high) if (high - low).isfinite().all() else None

    def has_coordinates_of(self, other: "Prior") -> bool:
        """Say whether the same free coordinates mean the same parameters under both priors."""
        if (self.dim, self.free_dim, self.device) != (other.dim, other.free_dim, other.device):
            return False
        probes = torch.linspace(-3, 3, 12, dtype=torch.float64, device=self.device)[:, None].expand(-1, self.free_dim)
        same_map = torch.allclose(self.transform(probes), other.transform(probes), rtol=1e-12, atol=0)
        return same_map and all(map(torch.equal, self.limits(), other.limits()))


def _add(total: Tensor, values: Tensor, weight: Tensor | float) -> Tensor:
    return total.addcmul_(values, weight) if isinstance(weight, Tensor) else total.add_(values, alpha=weight)


def median_and_width(draws: Tensor) -> tuple[Tensor, Tensor]:
    """Return each column's median, and the standard deviation of a Gaussian with its quartiles."""
    low, median, high = draws.nanquantile(draws.new_tensor([0.25, 0.5, 0.75]), dim=0)
    width = (high - low) / 1.35
    return median, width.where(width.isfinite() & (width > 0), 1.0)  # A very vague prior's draws underflow.
