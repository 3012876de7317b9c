"""The flat prior, and the proper distribution that supplies its starts."""

import math
from collections.abc import Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints
from torch.nn.functional import logsigmoid, softplus

from nnmcmc.problem.priors.support import parts_of
from nnmcmc.util.arrays import numbers
from nnmcmc.util.errors import InputError, require_count


class Flat(Distribution):
    """A prior of constant density. It is improper unless it has both bounds, so the data must confine the parameter.

    Its ``sample`` gives only starting points, from a Cauchy distribution. An improper prior has no evidence. See
    docs/priors.md.

    Args:
        low, high: the bounds, if there are any: numbers, or tensors that may hold infinities.
        shape: of a vector or a matrix. By default that of the bounds.

    Example:
        >>> prior = {"shift": nnmcmc.Flat(), "beta": nnmcmc.Flat(shape=5), "sd": nnmcmc.Flat(low=0)}
    """

    arg_constraints: ClassVar[dict[str, Any]] = {}

    def __init__(self, low: Any = None, high: Any = None, shape: int | Sequence[int] = ()) -> None:
        sizes = tuple(shape) if isinstance(shape, Sequence) else (shape,)
        for size in sizes:
            require_count("Each side of a Flat prior's shape", size)
        given = [side for side in (low, high) if isinstance(side, Tensor)]
        device = given[0].device if given else torch.get_default_device()
        lower = numbers("low", -math.inf if low is None else low).detach().to(device, torch.float64)
        upper = numbers("high", math.inf if high is None else high).detach().to(device, torch.float64)
        try:
            whole = torch.broadcast_shapes(lower.shape, upper.shape, sizes)
        except RuntimeError:
            raise InputError(
                f"A Flat prior's low, high and shape do not broadcast: {tuple(lower.shape)}, {tuple(upper.shape)} "
                f"and {sizes}."
            ) from None
        if not (lower < upper).all():
            raise InputError("A Flat prior's low must be below its high. For a vector, write Flat(shape=5).")
        self.low = lower.expand(whole)
        self.high = upper.expand(whole)
        # An empty tensor, so that the dtype of the draws changes with a copy's tensors. The bounds keep all digits.
        wide = any(side.dtype == torch.float64 for side in given)
        self._like = torch.empty(0, dtype=torch.float64 if wide else torch.get_default_dtype(), device=device)
        super().__init__(whole, validate_args=False)

    def __repr__(self) -> str:
        return f"Flat(low={self.low}, high={self.high})"

    @property
    def support(self) -> constraints.Constraint:
        if self.high.isinf().all():
            return constraints.real if self.low.isinf().all() else constraints.greater_than(self.low)
        return constraints.less_than(self.high) if self.low.isinf().all() else constraints.interval(self.low, self.high)

    @property
    def open_sides(self) -> Tensor:
        """How many of its two bounds each entry lacks."""
        return self.low.isinf().long() + self.high.isinf().long()

    def expand(self, batch_shape: Any, _instance: Any = None) -> "Flat":
        other = Flat(self.low, self.high, tuple(batch_shape))
        other._like = self._like
        return other

    def log_prob(self, value: Tensor) -> Tensor:
        width = self.high - self.low
        height = -width.log().where(width.isfinite(), 0.0).to(value.dtype)
        # The product keeps the result in autograd's graph, with a gradient of zero.
        return (height + 0 * value).where((self.low <= value) & (value <= self.high) & value.isfinite(), -math.inf)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        chances = torch.rand(self._extended_shape(sample_shape), dtype=torch.float64, device=self.low.device)
        free = stand_in_quantile(chances, self.open_sides)
        one_sided = (self.low + free.exp()).where(self.low.isfinite(), self.high - free.exp())
        bounded = (self.low + (self.high - self.low) * chances).where(self.open_sides == 0, one_sided)
        return free.where(self.open_sides == 2, bounded).to(self._like.dtype)


def improper_part(distribution: Distribution) -> Flat | None:
    """Return the improper ``Flat`` that a distribution is, wraps or transforms, if there is one."""
    *outer, inner = parts_of(distribution)
    if not isinstance(inner, Flat) or not inner.open_sides.any():
        return None
    if any(hasattr(part, "component_distribution") for part in outer):
        raise InputError("A mixture cannot have an improper Flat component, whose weight would mean nothing.")
    return inner


def stand_in_quantile(chances: Tensor, open_sides: Tensor) -> Tensor:
    """Return the quantiles of the distribution that stands in for a flat prior, in free coordinates.

    It is a Cauchy on the whole line, the logarithm of a half-Cauchy beside one bound, and between two bounds the logit
    of a uniform, which is the prior itself.
    """
    chances = chances.clamp(min=torch.finfo(torch.float64).eps)
    bounded = (math.pi / 2 * chances).tan().log().where(open_sides == 1, chances.logit())
    return (math.pi * (chances - 0.5)).tan().where(open_sides == 2, bounded)


def stand_in_log_density(position: Tensor, open_sides: Tensor) -> Tensor:
    """Return the log density of each entry under the distribution of ``stand_in_quantile``."""
    cauchy = -math.log(math.pi) - position.square().log1p()
    half_cauchy = math.log(2 / math.pi) + position - softplus(2 * position, threshold=40)
    return cauchy.where(
        open_sides == 2, half_cauchy.where(open_sides == 1, logsigmoid(position) + logsigmoid(-position))
    )
