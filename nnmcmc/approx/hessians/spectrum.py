"""The leading eigenpairs of the data's Hessian, in units of the prior, by a randomised method."""

import torch
from torch import Generator, Tensor

from nnmcmc.approx.hessians.curvature import (
    OVERSAMPLING,
    Product,
    curvature_in,
    curvature_of,
    probes_for,
    ranked_part,
)
from nnmcmc.approx.hessians.products import gauss_newton_at, has_gauss_newton
from nnmcmc.approx.laplace import LaplaceApproximation
from nnmcmc.problem.target import Target
from nnmcmc.util.factors import Dense, Factor
from nnmcmc.util.memory import require

# All are empirical.
RANKS = (100, 200, 400, 800)  # Tried in turn, where none is given.
NEGLIGIBLE = 0.1  # An eigenvalue that needs no higher rank.
COPIES = 4  # About how many times the directions are held while they are found,
SMALL_COPIES = 3  # and a matrix of rank x rank.
SHIFTS = (1e-7, 1e-9)  # Of the Nystrom method, at least: relative to the largest curvature, and absolute.
SHIFT_GROWTH = 4  # While the shifted matrix is not positive definite.


def laplace_at(
    target: Target, position: Tensor, base: Factor, rank: int | None, generator: Generator
) -> LaplaceApproximation:
    """Fit a low-rank Laplace approximation at a position. ``base`` is the prior's covariance.

    It uses the Gauss-Newton Hessian if the likelihood has a residual, and else the whole one.
    """
    dim = target.dim
    check_room(rank or RANKS[-1], dim, position.device)
    with target.context.phase("Hessian"):
        if by_residual := has_gauss_newton(target):
            product = gauss_newton_at(target, position, base)
        else:
            product = curvature_in(target, position, base)
        for tried in RANKS if rank is None else (rank,):
            probes = [probes_for(tried + OVERSAMPLING, dim, generator)]  # In a list, so that they can be freed.
            directions, values = (_nystrom if by_residual else _beyond_prior)(product, probes.pop())
            whole = len(values) == dim
            if whole or values[:tried].abs().min() < NEGLIGIBLE:
                break
        kept = slice(None if whole and rank is None else tried)
        return LaplaceApproximation(target.prior, position, base, directions[kept], values[kept])


def laplace_of(target: Target, position: Tensor, base: Factor, known: Dense, rank: int | None) -> LaplaceApproximation:
    """Make a low-rank Laplace approximation from a dense covariance."""
    axes = torch.diag(known.matrix.new_ones(len(known.matrix)))
    directions, values = _beyond_prior(curvature_of(known, base), axes)
    return LaplaceApproximation(target.prior, position, base, directions[:rank], values[:rank])


def peak_bytes(rank: int, dim: int) -> float:
    """Estimate the memory that a fit of this rank takes."""
    rank = dim if 2 * rank >= dim else rank
    return torch.float64.itemsize * rank * (COPIES * dim + SMALL_COPIES * rank)


def check_room(rank: int, dim: int, device: torch.device) -> None:
    """Refuse a rank that cannot fit in memory."""
    require(peak_bytes(rank, dim), f"A rank of {rank:,} over {dim:,} parameters", "Lower the rank.", device)


def _nystrom(product: Product, basis: Tensor) -> tuple[Tensor, Tensor]:
    """Return the leading eigenpairs of a positive semidefinite product (Halko, Martinsson and Tropp, 2011, 5.4)."""
    if len(basis) == basis.shape[1]:
        within = product(basis)
        values, vectors = torch.linalg.eigh(within.add(within.T).div_(2))
        return vectors.T.flip(0), values.flip(0).clamp(min=0)
    basis = product(basis)
    basis = torch.linalg.qr(basis.T)[0].T
    image = product(basis)
    within = image @ basis.T
    # The shift lifts the spectrum clear of the product's own errors, which its asymmetry shows.
    shift = float((within - within.T).norm() + SHIFTS[0] * within.diagonal().max()) + SHIFTS[1]
    within = within.add(within.T).div_(2)
    while (factors := torch.linalg.cholesky_ex(within + torch.diag(within.new_full(within.shape[:1], shift))))[1]:
        shift *= SHIFT_GROWTH
    image = torch.linalg.solve_triangular(factors[0], image.add_(basis, alpha=shift), upper=False)
    del basis, within, factors
    values, vectors = (part.flip(-1) for part in torch.linalg.eigh(image @ image.T))
    return (vectors * values.rsqrt()).T @ image, (values - shift).clamp(min=0)


def _beyond_prior(product: Product, probes: Tensor) -> tuple[Tensor, Tensor]:
    """Return the eigenpairs of the posterior's curvature less the prior's. They may be negative."""
    directions, values = ranked_part(product, probes)
    return directions, values - 1
