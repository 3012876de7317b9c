"""Straight-ray travel-time tomography: a linear model, so that a Gaussian prior gives a posterior in closed form."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, MultivariateNormal

from nnmcmc.problem.forward import Linear
from nnmcmc.problem.likelihoods import GaussianLikelihood
from nnmcmc.problem.priors import Prior
from nnmcmc.util.arrays import batch_of, indices, numbers, pair_of, shape_of
from nnmcmc.util.errors import InputError
from nnmcmc.util.memory import require
from nnmcmc.util.sparse import compressed, times_rows

ASIDE = 1e-9  # Cells. A ray along a line between cells is shared by those this far to either side.
CHUNK = 2_000_000  # Crossings worked on at once.


class StraightRays(Linear):
    """Compute travel times along straight rays through a grid of slownesses.

    Each ray's length in each cell is exact, and a ray along a line between cells is shared equally. Positions are in
    metres from the grid's top left corner. Each is a number, or a list with one entry for each ray. The model lives on
    their device.

    Args:
        shape: ``(nz, nx)`` cells.
        spacing: a cell's size in m: a number, or its height and width.
        source_x, source_depth, receiver_x, receiver_depth: the ends of the rays.

    Attributes:
        matrix: the sparse ``(rays, nz * nx)`` path lengths, in m.

    Example:
        >>> rays = nnmcmc.StraightRays((2, 4), 25, source_x=0, source_depth=10, receiver_x=100, receiver_depth=[10, 40])
        >>> rays(torch.full((1, 8), 1 / 2000))
        tensor([[0.0500, 0.0522]], dtype=torch.float64)
    """

    def __init__(
        self,
        shape: tuple[int, int],
        spacing: Any,
        *,
        source_x: Any,
        source_depth: Any,
        receiver_x: Any,
        receiver_depth: Any,
    ) -> None:
        self.shape = shape_of(shape)
        sizes = pair_of("spacing", spacing)
        given = {"source_depth": source_depth, "source_x": source_x}
        ends = _ends(given | {"receiver_depth": receiver_depth, "receiver_x": receiver_x}, self.shape, sizes)
        self.dim = math.prod(self.shape)
        self.data_shape = (len(ends),)
        require(100.0 * len(ends) * sum(self.shape), f"A survey of {len(ends):,} rays", "Use fewer rays or cells.")
        parts = [_lengths(some, self.shape, sizes) for some in ends.split(max(1, CHUNK // sum(self.shape)))]
        matrix = torch.cat(parts).coalesce()
        self.matrix = compressed(matrix)
        self._transposed = compressed(matrix.T)

    def __call__(self, parameters: Tensor, rays: Any = None) -> Tensor:
        """Compute the travel times.

        Args:
            parameters: ``(n, nz * nx)`` slownesses in s/m, row by row.
            rays: those to trace, by their index; by default all.

        Returns:
            The ``(n, rays)`` times in s, in float64.
        """
        parameters = batch_of(parameters, self.dim)
        if rays is not None:
            return self._some(parameters.double(), indices("rays", rays, len(self.matrix)).to(parameters.device))
        if parameters.requires_grad:
            return _Product.apply(parameters.double(), self.matrix, self._transposed)
        return times_rows(self.matrix, parameters.double())

    def transposed(self, data: Tensor) -> Tensor:
        """Multiply ``(n, rays)`` values by the transposed path lengths, which gives ``(n, nz * nx)``."""
        return times_rows(self._transposed, data.double())

    def exact_posterior(self, prior: Distribution, times: Any, sigma: Any) -> MultivariateNormal:
        """Compute the posterior in closed form, for a Gaussian prior and independent Gaussian noise.

        Args:
            prior: a Gaussian over the slownesses, in s/m.
            times: ``(rays,)`` observed travel times, in s.
            sigma: the noise's standard deviation in s: a number, or one for each ray.

        Returns:
            The posterior, as a ``MultivariateNormal`` with a dense covariance.

        Example:
            >>> rays = nnmcmc.StraightRays((2, 4), 25, source_x=0, source_depth=10, receiver_x=100, receiver_depth=40)
            >>> prior = nnmcmc.MaternPrior((2, 4), mean=1 / 2000, sd=0.1 / 2000, length=50, spacing=25)
            >>> rays.exact_posterior(prior, [0.05], sigma=1e-4).mean.shape
            torch.Size([8])
        """
        space = Prior(prior)
        likelihood = GaussianLikelihood(self, times, sigma)
        if (
            (gaussian := space.exact_gaussian()) is None
            or space.dim != self.dim
            or getattr(prior, "shape", self.shape) != self.shape
        ):
            raise InputError(f"The closed form needs a Gaussian prior on {self.shape} cells, such as LaplacianPrior.")
        require(48.0 * self.dim * (self.dim + len(self.matrix)), "The closed form", "Use fewer cells, or sample.")
        mean, factor = gaussian
        identity = torch.eye(self.dim, dtype=torch.float64, device=space.device)
        root = factor.colour(identity)
        white = self(root) * likelihood.scale
        spread = torch.linalg.solve_triangular(torch.linalg.cholesky(identity + white @ white.T), root, upper=False)
        covariance = spread.T @ spread
        pull = self.transposed(likelihood.residual(mean[None]) * likelihood.scale)[0]
        return MultivariateNormal(mean - covariance @ pull, covariance, validate_args=False)

    def _some(self, parameters: Tensor, rays: Tensor) -> Tensor:
        starts = self.matrix.crow_indices()
        counts = (starts[rays + 1] - starts[rays]).long()
        owners = torch.repeat_interleave(counts)
        entries = torch.arange(len(owners), device=rays.device) + (starts[rays] + counts - counts.cumsum(0))[owners]
        times = parameters.index_select(1, self.matrix.col_indices()[entries]) * self.matrix.values()[entries]
        return times.new_zeros(len(times), len(rays)).index_add(1, owners, times)


class _Product(torch.autograd.Function):
    """A sparse product. Autograd's own transposes the matrix anew for every gradient."""

    @staticmethod
    def forward(ctx: Any, rows: Tensor, matrix: Tensor, transposed: Tensor) -> Tensor:
        ctx.matrices = transposed, matrix
        return times_rows(matrix, rows)

    @staticmethod
    def backward(ctx: Any, outer: Tensor) -> tuple[Tensor, None, None]:
        return _Product.apply(outer, *ctx.matrices), None, None


def positions(given: dict[str, Any]) -> dict[str, Tensor]:
    """Return named positions, each a number or a list, as float64 ``(rays,)`` tensors on one device."""
    values = {name: torch.atleast_1d(numbers(name, value).detach().double()) for name, value in given.items()}
    lengths = {len(value) for value in values.values()}
    if any(value.ndim != 1 for value in values.values()) or len(lengths - {1}) > 1 or 0 in lengths:
        shapes = ", ".join(f"{name} {tuple(value.shape)}" for name, value in values.items())
        raise InputError(f"Each position must be a number, or a list with one for each ray. Their shapes are {shapes}.")
    device = next((value.device for value in values.values() if value.device.type != "cpu"), torch.device("cpu"))
    return {name: value.to(device).expand(max(lengths)) for name, value in values.items()}


def _ends(given: dict[str, Any], shape: tuple[int, int], sizes: tuple[float, float]) -> Tensor:
    """Return each source's and receiver's depth and x in cells, as ``(rays, 2, 2)``."""
    columns = []
    for (name, value), count, size in zip(positions(given).items(), 2 * shape, 2 * sizes, strict=True):
        for outside in value[~((value / size - count / 2).abs() <= count * (0.5 + 1e-7))][:1].tolist():
            raise InputError(f"{name} = {outside:g} m is outside the grid, which runs from 0 to {count * size:g} m.")
        columns.append((value / size).clamp(0, count))
    return torch.stack(columns, dim=1).view(-1, 2, 2)


def _lengths(ends: Tensor, shape: tuple[int, int], sizes: tuple[float, float]) -> Tensor:
    """Return sparse ``(rays, cells)`` lengths. Between two grid lines, a ray is in one cell (Siddon, 1985)."""
    start = ends[:, 0]
    span = ends[:, 1] - ends[:, 0]
    device = ends.device
    lines = [
        (torch.arange(shape[axis] + 1, device=device) - start[:, axis, None]) / span[:, axis, None] for axis in (0, 1)
    ]
    fractions = torch.cat([*lines, ends.new_tensor([0, 1]).expand(len(ends), 2)], 1).nan_to_num(0).clamp(0, 1).sort()[0]
    rays, pieces = (fractions.diff() > 1e-12).nonzero().T
    near, far = fractions[rays, pieces], fractions[rays, pieces + 1]
    middles = start[rays] + span[rays] * ((near + far) / 2)[:, None]
    lengths = (far - near) * (span * ends.new_tensor(sizes)).norm(dim=1)[rays]
    aside = ASIDE * (span[rays].abs() < ASIDE)
    last = ends.new_tensor(shape).long() - 1
    cells = torch.cat([middles - aside, middles + aside]).floor().long().clamp(min=0).minimum(last)
    places = torch.stack([rays.repeat(2), cells[:, 0] * shape[1] + cells[:, 1]])
    size = len(ends), math.prod(shape)
    return torch.sparse_coo_tensor(
        places, lengths.repeat(2) / 2, size, check_invariants=True, device=lengths.device
    ).coalesce()
