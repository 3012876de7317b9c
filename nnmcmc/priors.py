"""A torch distribution as a prior, with its map from unbounded ("free") coordinates."""

import math
from collections.abc import Callable

import torch
from torch import Generator, Tensor
from torch.distributions import Distribution, Independent, MultivariateNormal, Normal, Uniform, biject_to, constraints
from torch.distributions.transforms import Transform, identity_transform

from nnmcmc.errors import InputError
from nnmcmc.factors import Dense, Diagonal, Factor
from nnmcmc.grid_priors import GaussianField
from nnmcmc.randomness import borrowed_globals, child_seed

# From a gradient by the parameters, and a weight for it, to its sum with the log prior's, in free coordinates.
ChainRule = Callable[[Tensor, Tensor | float], Tensor]


def _sum_rows(values: Tensor) -> Tensor:
    return values if values.ndim == 1 else values.flatten(1).sum(1)


class Prior:
    """Samplers move in free coordinates, so that they never propose outside the support.

    Attributes:
        dim: the number of parameters.
        free_dim: the number of free coordinates; one fewer for a simplex.
        dtype, device: those of the distribution's samples, which is what models are called with.
    """

    def __init__(self, distribution: Distribution) -> None:
        if not isinstance(distribution, Distribution):
            raise InputError(f"The prior must be a torch distribution, not {type(distribution).__name__}.")
        shape = tuple(distribution.batch_shape + distribution.event_shape)
        if len(shape) != 1:
            raise InputError(
                f"The prior's samples have shape {shape}, and must have shape (dim,). Build it from "
                "vectors, as in Uniform(torch.zeros(3), torch.ones(3))."
            )
        self.distribution = distribution
        self.support = _support(distribution)
        if self.support.is_discrete:
            raise InputError("The prior is discrete. These samplers need continuous parameters.")
        self.transform = _transform(self.support)
        # Drawing on a CUDA device moves that device's generator, and the device is not known yet.
        with torch.random.fork_rng(devices=range(torch.cuda.device_count())):
            try:
                example = distribution.sample()
            except NotImplementedError:
                raise InputError("The prior must be able to draw samples: give it a sample method.") from None
        self.dim, self.dtype, self.device = shape[0], example.dtype, example.device
        self.free_dim = self.transform.inverse_shape(torch.Size(shape))[0]

    def to_parameters(self, position: Tensor) -> Tensor:
        """``(n, free_dim)`` free coordinates to ``(n, dim)`` parameters in the user's units."""
        return self.transform(position).to(self.dtype)

    def to_free(self, parameters: Tensor) -> Tensor:
        return self.transform.inv(parameters.double())

    def log_prob(self, parameters: Tensor) -> Tensor:
        """``(n, dim)`` to ``(n,)`` in float64; -inf outside the support."""
        try:
            value = _sum_rows(self.distribution.log_prob(parameters).double())
        except ValueError:
            # The distribution validates its argument, and refuses a whole batch for one row.
            if len(parameters) == 1:
                return torch.full((1,), -math.inf, dtype=torch.float64, device=self.device)
            return torch.cat([self.log_prob(half) for half in parameters.chunk(2)])
        inside = _sum_rows(~self.support.check(parameters)) == 0
        return value.where(inside & value.isfinite(), -math.inf)

    def evaluate(self, position: Tensor) -> tuple[Tensor, Tensor]:
        """The parameters at free coordinates, and the prior's log density there, Jacobian included."""
        exact = self.transform(position)
        parameters = exact.to(self.dtype)
        jacobian = _sum_rows(self.transform.log_abs_det_jacobian(position, exact))
        return parameters, (self.log_prob(parameters) + jacobian).nan_to_num(-math.inf, -math.inf, -math.inf)

    def linearise(self, position: Tensor) -> tuple[Tensor, Tensor, ChainRule]:
        """``evaluate``, with the rule for the gradient. That may be used once."""
        if isinstance(self.distribution, GaussianField):
            log_prior, own = self.distribution.log_prob_and_gradient(position)
            return position, log_prior, lambda gradient, weight: _add(own, gradient, weight)
        leaf = position.detach().clone().requires_grad_()
        with torch.enable_grad():
            parameters, log_prior = self.evaluate(leaf)

        def chain_rule(gradient: Tensor, weight: Tensor | float) -> Tensor:
            with torch.enable_grad():
                return torch.autograd.grad(log_prior.sum() + (parameters * (weight * gradient)).sum(), leaf)[0]

        return parameters.detach(), log_prior.detach(), chain_rule

    def exact_gaussian(self) -> tuple[Tensor, Factor] | None:
        """The mean and covariance of a Gaussian prior."""
        inner = self._unwrapped()
        if isinstance(inner, GaussianField):
            return inner.mean, inner.factor
        if isinstance(inner, MultivariateNormal):
            return inner.mean.detach().double(), Dense(inner.scale_tril.detach().double())
        if isinstance(inner, Normal):
            return inner.mean.detach().double(), Diagonal(inner.stddev.detach().double())
        return None

    def gaussian(self, generator: Generator) -> tuple[Tensor, Factor]:
        """A Gaussian of about the prior's place and width, in free coordinates."""
        if exact := self.exact_gaussian():
            return exact
        if isinstance(self._unwrapped(), Uniform):  # Its logits are logistic.
            centre = torch.zeros(self.dim, dtype=torch.float64, device=self.device)
            return centre, Diagonal(centre + math.pi / math.sqrt(3))
        centre, scale = median_and_width(self.draw(256, generator))
        return centre, Diagonal(scale)

    def _unwrapped(self) -> Distribution:
        return self.distribution.base_dist if isinstance(self.distribution, Independent) else self.distribution

    def draw(self, count: int, generator: Generator) -> Tensor:
        """``(count, free_dim)`` draws in free coordinates."""
        with borrowed_globals(child_seed(generator), self.device):
            return self.to_free(self.distribution.sample((count,)))

    def limits(self) -> tuple[Tensor, Tensor]:
        """``(dim,)`` lower and upper bounds, infinite where the support states none."""
        box = _innermost(self.support)
        low, high = (
            torch.as_tensor(getattr(box, name, unbounded), dtype=torch.float64, device=self.device)
            for name, unbounded in (("lower_bound", -math.inf), ("upper_bound", math.inf))
        )
        if max(low.ndim, high.ndim) > 1:  # A mixture, with a box for each part.
            low, high = low.new_tensor(-math.inf), low.new_tensor(math.inf)
        return low.expand(self.dim), high.expand(self.dim)

    def bounds(self) -> tuple[Tensor, Tensor] | None:
        """``limits``, if the support is a box."""
        low, high = self.limits()
        return (low, high) if (high - low).isfinite().all() else None

    def has_coordinates_of(self, other: "Prior") -> bool:
        alike = (self.dim, self.free_dim, self.device) == (other.dim, other.free_dim, other.device)
        return alike and all(map(torch.equal, self.limits(), other.limits()))


def _add(total: Tensor, values: Tensor, weight: Tensor | float) -> Tensor:
    return total.addcmul_(values, weight) if isinstance(weight, Tensor) else total.add_(values, alpha=weight)


def median_and_width(draws: Tensor) -> tuple[Tensor, Tensor]:
    """Of each column. The width is the deviation of a Gaussian with the same quartiles."""
    low, median, high = draws.nanquantile(draws.new_tensor([0.25, 0.5, 0.75]), dim=0)
    width = (high - low) / 1.35
    return median, width.where(width.isfinite() & (width > 0), 1.0)  # A very vague prior's draws underflow.


def _support(distribution: Distribution) -> constraints.Constraint:
    try:
        return distribution.support or constraints.real
    except NotImplementedError:
        return constraints.real


def _innermost(support: constraints.Constraint) -> constraints.Constraint:
    while hasattr(support, "base_constraint"):
        support = support.base_constraint
    return support


def _transform(support: constraints.Constraint) -> Transform:
    try:
        return biject_to(support)
    except NotImplementedError:
        return identity_transform  # Still exact: a proposal outside the support is rejected.
