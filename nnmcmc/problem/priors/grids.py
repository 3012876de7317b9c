"""Priors for an ``(nz, nx)`` grid, as torch distributions of its cells, row by row, in float64.

The Gaussian ones are diagonal in a basis of sines or cosines along each axis. They store an ``nz x nz`` and an
``nx x nx`` matrix, and no dense one over the cells.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import scipy.sparse
import torch
from torch import Tensor
from torch.distributions import Distribution, ExpTransform, TransformedDistribution, Uniform, constraints

from nnmcmc.util.arrays import free_cells, numbers, pair_of, shape_of
from nnmcmc.util.errors import InputError, require_positive
from nnmcmc.util.factors import Factor
from nnmcmc.util.serialisation import storable
from nnmcmc.util.sparse import compressed, times_rows

NUGGET = 1e-6  # The fraction of a Matern field's variance that is white. Without it, a smooth field has no density.
ROCK = 0.25  # A Matern smoothness like that of sonic logs; see docs/fwi.md.
MOST_LOG_SD = 20.0  # Beyond it, the variance is near overflow. It is most likely in the cells' own unit.


@storable("spectral factor")
@dataclass(frozen=True)
class Spectral(Factor):
    """``gain`` times a sum of waves. ``down`` and ``across`` hold one a column; ``amplitudes`` are ``(nx, nz)``."""

    down: Tensor
    across: Tensor
    amplitudes: Tensor
    gain: Tensor

    def colour(self, white: Tensor) -> Tensor:
        return self._cells(white * self.amplitudes.flatten()) * self.gain

    def pull(self, gradient: Tensor) -> Tensor:
        return self._waves(gradient * self.gain) * self.amplitudes.flatten()

    def whiten(self, offset: Tensor) -> Tensor:
        return self._waves(offset / self.gain) / self.amplitudes.flatten()

    def whiten_transposed(self, white: Tensor) -> Tensor:
        return self._cells(white / self.amplitudes.flatten()) / self.gain

    def variances(self) -> Tensor:
        return self.gain**2 * (self.down.square() @ self.amplitudes.T.square() @ self.across.square().T).flatten()

    def log_determinant(self) -> Tensor:
        return self.gain.log().sum() + self.amplitudes.log().sum()

    def _waves(self, cells: Tensor) -> Tensor:
        return _along_both(cells, self.across, self.down)

    def _cells(self, waves: Tensor) -> Tensor:
        return _along_both(waves, self.down.T, self.across.T)


def _along_both(flat: Tensor, inner: Tensor, outer: Tensor) -> Tensor:
    """Multiply each flat grid by a matrix along each axis, and transpose it. Two plain products beat a batch."""
    once = torch.mm(flat.reshape(-1, inner.shape[0]), inner).view(-1, outer.shape[0], inner.shape[0])
    return torch.mm(once.mT.reshape(-1, outer.shape[0]), outer).view(flat.shape)


class GaussianField(Distribution):
    """A Gaussian on a grid. With ``even``, every cell's standard deviation is ``sd``; otherwise their RMS is."""

    arg_constraints: ClassVar[dict[str, Any]] = {}
    support = constraints.real_vector
    has_rsample = True

    def __init__(self, down: Tensor, across: Tensor, amplitudes: Tensor, mean: Any, sd: Any, even: bool) -> None:
        self.shape = shape = len(down), len(across)
        self._mean = _on_cells("mean", mean, shape)
        device = self._mean.device
        sd = _on_cells("sd", sd, shape).to(device)
        if not (sd > 0).all():
            raise InputError("sd must be above zero everywhere.")
        down, across, amplitudes = (part.to(device) for part in (down, across, amplitudes))
        plain = Spectral(down, across, amplitudes.T.contiguous(), torch.ones_like(sd))
        self.factor = replace(plain, gain=sd / (plain.variances() if even else plain.variances().mean()).sqrt())
        self._peak = -float(self.factor.log_determinant()) - len(sd) * math.log(2 * math.pi) / 2
        super().__init__(event_shape=sd.shape, validate_args=False)

    @property
    def mean(self) -> Tensor:
        return self._mean

    @property
    def variance(self) -> Tensor:
        return self.factor.variances()

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        return self._mean + self.factor.colour(self._mean.new_empty(self._extended_shape(sample_shape)).normal_())

    def log_prob(self, value: Tensor) -> Tensor:
        return self._peak - self.factor.whiten(value - self._mean).square().sum(-1) / 2

    def log_prob_and_gradient(self, value: Tensor) -> tuple[Tensor, Tensor]:
        white = self.factor.whiten(self._mean - value)
        log_prob = torch.rsub(torch.linalg.vecdot(white, white), self._peak, alpha=0.5)
        return log_prob, self.factor.whiten_transposed(white)


class LaplacianPrior(GaussianField):
    """A Gaussian smoothness prior, with covariance proportional to (L^T L)^-1 for the five-point Laplacian L.

    It is a torch distribution over the cells, row by row, in float64. L takes the field to equal its mean one cell
    beyond the grid, so cells near an edge vary least.

    Args:
        shape: ``(nz, nx)``.
        mean: a number, or anything that broadcasts to the grid, in the parameters' unit.
        sd: the RMS, over the cells, of the prior's standard deviation.

    Example:
        >>> prior = nnmcmc.LaplacianPrior((30, 40), mean=2000.0, sd=300.0)
    """

    def __init__(self, shape: tuple[int, int], mean: Any, sd: float) -> None:
        require_positive("sd", sd)
        shape = shape_of(shape)
        bases, roughness = [], []
        for count in shape:
            places = torch.arange(1, count + 1, dtype=torch.float64, device="cpu")
            angles = math.pi * places / (count + 1)
            bases.append(math.sqrt(2 / (count + 1)) * torch.outer(places, angles).sin())
            roughness.append(2 - 2 * angles.cos())
        super().__init__(bases[0], bases[1], 1 / (roughness[0][:, None] + roughness[1]), mean, sd, even=False)
        second = (scipy.sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n)) for n in shape[::-1])
        laplacian = scipy.sparse.kronsum(*second)
        square = (laplacian @ laplacian).tocoo()
        places = torch.tensor(np.array(square.coords), device="cpu")
        values = -torch.tensor(square.data, device="cpu") / float(self.factor.gain[0]) ** 2
        hessian = torch.sparse_coo_tensor(places, values, laplacian.shape, check_invariants=True, device="cpu")
        self._hessian = compressed(hessian.to(self.mean.device))

    def log_prob_and_gradient(self, value: Tensor) -> tuple[Tensor, Tensor]:
        offset = value - self._mean
        gradient = times_rows(self._hessian, offset)
        return offset.mul_(gradient).sum(1).mul_(0.5).add_(self._peak), gradient


class MaternPrior(GaussianField):
    """A prior that is a Gaussian random field with Matern correlation.

    It is a torch distribution over the cells, row by row, in float64. It is mirrored at the edges, so correlations
    there are somewhat longer.

    Args:
        shape: ``(nz, nx)``.
        mean, sd: of each cell, in the parameters' unit: a number, or anything that broadcasts to the grid.
        length: the correlation length, usually in m: a number, or one for depth and one for x.
        spacing: of the cells, in the same unit: a number, or a pair likewise.
        smoothness: 0.5 is the exponential correlation, and ``math.inf`` the Gaussian, exp(-r^2 / (2 length^2)).

    Example:
        >>> prior = nnmcmc.MaternPrior((30, 40), mean=2000.0, sd=300.0, length=(50, 200), spacing=10)
    """

    def __init__(
        self, shape: tuple[int, int], mean: Any, sd: Any, length: Any, *, spacing: Any = 1.0, smoothness: float = 1.5
    ) -> None:
        if smoothness != math.inf:
            require_positive("smoothness", smoothness)
        cells = torch.tensor(pair_of("length", length), dtype=torch.float64, device="cpu")
        cells /= cells.new_tensor(pair_of("spacing", spacing))
        super().__init__(*matern_waves(shape_of(shape), cells, smoothness), mean, sd, even=True)


def matern_waves(shape: tuple[int, int], lengths: Tensor, smoothness: float) -> tuple[Tensor, Tensor, Tensor]:
    """Return a Matern field's cosines down and across, and their ``(nz, nx)`` amplitudes. ``lengths`` are in cells."""
    bases, squares = [], []
    for count, length in zip(shape, lengths, strict=True):
        places = torch.arange(count, dtype=torch.float64, device=lengths.device)
        basis = torch.outer(places + 0.5, math.pi * places / count).cos()
        bases.append(basis / basis.norm(dim=0))
        squares.append((math.pi * places / count * length) ** 2)
    half = (squares[0][:, None] + squares[1]) / 2
    power = (-half if smoothness == math.inf else -(smoothness + 1) * (half / smoothness).log1p()).exp()
    return bases[0], bases[1], (power + NUGGET * power.mean()).sqrt()


class LogMaternPrior(TransformedDistribution):
    """A prior of positive cells, such as velocities, whose logarithm is a ``MaternPrior``.

    It is a torch distribution over the cells, row by row, in float64. ``fit_prior`` can infer its scales. To keep water
    fixed, give the shape and the median of the rows below it.

    Args:
        shape: ``(nz, nx)``.
        median: of each cell, in the parameters' unit: a number, or anything that broadcasts to the grid.
        log_sd: the standard deviation of the logarithm, likewise. 0.1 is about 10%.
        length, spacing, smoothness: as for ``MaternPrior``. The default is rough, as rock is.

    Example:
        >>> prior = nnmcmc.LogMaternPrior((30, 40), median=2000.0, log_sd=0.1, length=(50, 200), spacing=10)
    """

    base_dist: MaternPrior

    def __init__(
        self,
        shape: tuple[int, int],
        median: Any,
        log_sd: Any,
        length: Any,
        *,
        spacing: Any = 1.0,
        smoothness: float = ROCK,
    ) -> None:
        self.shape = shape_of(shape)
        self.median, self.log_sd = _on_cells("median", median, self.shape), _on_cells("log_sd", log_sd, self.shape)
        for name in ("median", "log_sd"):
            if not (getattr(self, name) > 0).all():
                raise InputError(f"{name} must be above zero everywhere.")
        if not (largest := float(self.log_sd.max())) <= MOST_LOG_SD:
            raise InputError(f"log_sd is {largest:g}. It is that of the logarithm, so 0.1 is about 10%.")
        self.length, self.spacing = pair_of("length", length), pair_of("spacing", spacing)
        self.smoothness = smoothness
        field = MaternPrior(shape, self.median.log(), self.log_sd, length, spacing=spacing, smoothness=smoothness)
        super().__init__(field, ExpTransform(), validate_args=False)

    @property
    def mean(self) -> Tensor:
        return (self.base_dist.mean + self.base_dist.variance / 2).exp()

    @property
    def variance(self) -> Tensor:
        return self.mean.square() * self.base_dist.variance.expm1()


class DepthBoundsPrior(Uniform):
    """A prior of independent uniform cells, between bounds that vary with depth.

    It is a torch distribution over the cells, row by row, in float64.

    Args:
        shape: ``(nz, nx)``.
        low, high: a number, or ``(nz,)`` with one for each row, in the parameters' unit.
        fixed: an ``(nz, nx)`` boolean mask of cells to leave out, as ``AcousticGrid`` takes.

    Example:
        >>> prior = nnmcmc.DepthBoundsPrior((30, 40), low=1500.0, high=torch.linspace(2000, 4500, 30))
    """

    def __init__(self, shape: tuple[int, int], low: Any, high: Any, *, fixed: Any = None) -> None:
        shape = shape_of(shape)
        bounds = []
        for name, value in (("low", numbers("low", low)), ("high", numbers("high", high))):
            if value.shape not in ((), (shape[0],)):
                raise InputError(
                    f"{name} must be a number or one for each of {shape[0]} rows, not {tuple(value.shape)}."
                )
            bounds.append(_on_cells(name, value[..., None], shape))
        device = next((bound.device for bound in bounds if bound.device.type != "cpu"), bounds[0].device)
        low, high = (bound.to(device) for bound in bounds)
        free = free_cells(fixed, shape).to(device)
        for cell in free[low[free] >= high[free]][:1].tolist():
            raise InputError(f"low ({low[cell]:g}) must be below high ({high[cell]:g}) in row {cell // shape[1]}.")
        super().__init__(low[free], high[free], validate_args=False)


def _on_cells(name: str, value: Any, shape: tuple[int, int]) -> Tensor:
    values = numbers(name, value).detach().double()
    if not values.isfinite().all():
        raise InputError(f"{name} must be finite.")
    try:
        return (values.view(shape) if values.shape == (math.prod(shape),) else values.expand(shape)).flatten().clone()
    except RuntimeError:
        raise InputError(f"{name} has shape {tuple(values.shape)}, which does not broadcast to {shape}.") from None
