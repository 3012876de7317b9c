"""The Gauss-Newton metric of a posterior of many parameters, to the rank that it needs.

In the prior's whitened coordinates the metric is I + H, where H is the data's Hessian, averaged over some positions.
H is found by the Nystrom method (Halko, Martinsson and Tropp, 2011), a block of random vectors at a time. Each block
works on what the earlier ones have left of H, so no product is made twice. Memory grows as parameters times rank.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from nnmcmc.approx.hessians.curvature import Product, curvature_at
from nnmcmc.approx.hessians.products import gauss_newton_at, has_gauss_newton
from nnmcmc.problem.target import Target
from nnmcmc.util.factors import Factor, LowRank, stretch
from nnmcmc.util.memory import require
from nnmcmc.util.randomness import normal

# The metric may leave out a part of H whose Frobenius norm is LEFT_OUT, so that each eigenvalue left out is below the
# prior's 1. It may also leave out the fraction VARIATION of what H varies by from one position to another.
LEFT_OUT = 1.0
VARIATION = 0.5  # This and the rest are empirical.
FIRST_BLOCK = 256
LARGEST_BLOCK = 1024  # Each later block doubles the vectors so far, up to this many at a time.
HELD_OUT = 8  # Vectors that measure what is left out.
ROUNDING = 1e-13  # Of a block's largest eigenvalue.
ORTHOGONAL = 1e-11  # Below this fraction of the largest, rounding would leave an eigenvector far from orthogonal.
TRIMMED = 0.5  # The norm of the smallest eigenvalues, which are dropped at the end.
COPIES = 4  # About how many times the directions are held while they are found,
MEMORY = 3e9  # and the bytes that they may take unless a rank is given.
DOMINANT = 2.0  # What Gauss-Newton leaves out matters if it is this many times what the Hessian varies by.


class Spectrum(NamedTuple):
    """Orthonormal ``(rank, dim)`` directions in a prior's whitened coordinates, and H's eigenvalues, largest first."""

    directions: Tensor
    eigenvalues: Tensor

    def covariance(self, base: Factor) -> LowRank:
        """Return the inverse of the metric, given the prior's covariance."""
        return LowRank(base, self.directions, (1 + self.eigenvalues).rsqrt())

    def narrowed(self, vectors: Tensor) -> Tensor:
        """Multiply ``(k, dim)`` vectors by the inverse root of I + H."""
        return stretch(vectors, self.directions, (1 + self.eigenvalues).rsqrt())


def fit_metric(
    target: Target,
    positions: Tensor,
    base: Factor,
    generator: Generator,
    rank: int | None = None,
    guess: Spectrum | None = None,
    whole: bool = False,
) -> Spectrum:
    """Find the mean of the data's Hessians at ``(n, dim)`` positions. ``base`` is the prior's covariance.

    Args:
        rank: the most directions to keep; by default ``most_rank``.
        whole: whether to take the whole Hessian, by differences, even where there is a Gauss-Newton one.
        guess: the metric somewhere near. The work is then done in its whitened coordinates, where the errors of
            products by differences are small beside every eigenvalue that matters. Several positions need one.
    """
    dim = target.dim
    rank = rank or most_rank(dim)
    guess = guess or Spectrum(positions[:0], positions[0, :0])
    with target.context.phase("Hessian"):
        products = [_data_hessian(target, position, base, guess, whole) for position in positions]
        tests = guess.narrowed(normal(generator, HELD_OUT, dim))
        images = torch.stack([product(tests) for product in products])
        allowed = max(LEFT_OUT, VARIATION * _norm(guess.narrowed(images - images.mean(0))))
        missed = images.mean(0)
        root = positions[:0]  # H is about root^T root.
        used = 0
        count = max(FIRST_BLOCK, len(guess.eigenvalues))
        at_noise = False
        while _norm(guess.narrowed(missed)) > allowed and not at_noise and len(root) < rank:
            count = min(count, rank + FIRST_BLOCK - used)
            _require_room(min(used + count, dim), dim, positions.device)
            if complete := used + count >= dim:
                root, missed, probes = root[:0], images.mean(0), torch.eye(dim, dtype=root.dtype, device=root.device)
            else:
                probes = normal(generator, count, dim)
            found = _next_rows(_mean_of(products), guess.narrowed(probes), root)
            missed = missed - tests @ found.T @ found
            root = torch.cat([root, found])
            at_noise = complete or len(found) < count
            used += count
            count = min(used, LARGEST_BLOCK)
            target.context.progress(note=f"rank {len(root):,}")
        del products
        directions, values = _eigenpairs(root)
    return Spectrum(directions[:rank], values[:rank])


def most_rank(dim: int) -> int:
    """Return the rank that a metric may grow to by default. It does not depend on the machine, so nor do the draws."""
    return min(dim, max(FIRST_BLOCK, int(MEMORY / (torch.float64.itemsize * COPIES * dim))))


def misses_curvature(target: Target, positions: Tensor, base: Factor, metric: Spectrum, generator: Generator) -> bool:
    """Say whether the Gauss-Newton Hessian is far from the whole one at all positions alike, as at a large residual."""
    with target.context.phase("Hessian"):
        tests = metric.narrowed(normal(generator, HELD_OUT, target.dim))
        whole, part = (
            metric.narrowed(torch.stack([_data_hessian(target, at, base, metric, each)(tests) for at in positions]))
            for each in (True, False)
        )
    return _norm((whole - part).mean(0)) > DOMINANT * max(LEFT_OUT, _norm(whole - whole.mean(0)))


def _data_hessian(target: Target, position: Tensor, base: Factor, guess: Spectrum, whole: bool) -> Product:
    """Return products with the Gauss-Newton Hessian or, without a residual, the whole curvature less the prior's."""
    if has_gauss_newton(target) and not whole:
        return gauss_newton_at(target, position, base)
    gradient = base.pull(target.gradients(position[None]))[0]
    curvature = curvature_at(target, position, gradient, base, guess.covariance(base))
    return lambda vectors: curvature(vectors) - vectors


def _mean_of(products: list[Product]) -> Callable[[Tensor], Tensor]:
    def mean(vectors: Tensor) -> Tensor:
        total = torch.zeros_like(vectors)
        for product in products:
            total.add_(product(vectors), alpha=1 / len(products))
        return total

    return mean


def _next_rows(product: Product, probes: Tensor, root: Tensor) -> Tensor:
    """Return the rows that a block of probes adds to a root of H. Those that the product's errors swamp are dropped."""
    image = product(probes).addmm_(probes @ root.T, root, alpha=-1)
    within = image @ probes.T
    values, vectors = torch.linalg.eigh((within + within.T) / 2)
    # Exact products would make that matrix symmetric, with no negative eigenvalue.
    errors = (within - within.T).norm() / len(probes) ** 0.5, -2 * values[0], ROUNDING * values[-1].abs()
    kept = values > max(errors)
    return (vectors[:, kept] * values[kept].rsqrt()).T @ image


def _eigenpairs(root: Tensor) -> tuple[Tensor, Tensor]:
    """Return the eigenpairs of root^T root, largest first, without the negligible ones."""
    values, vectors = torch.linalg.eigh(root @ root.T)
    kept = (values.square().cumsum(0) > TRIMMED**2) & (values > ORTHOGONAL * values[-1:])
    values, vectors = values[kept].flip(0), vectors[:, kept].flip(1)
    return (vectors * values.rsqrt()).T @ root, values


def _norm(images: Tensor) -> float:
    """Estimate a matrix's Frobenius norm from its products with standard normal vectors."""
    return float(images.square().sum(-1).mean().sqrt())


def _require_room(rank: int, dim: int, device: torch.device) -> None:
    what = f"A metric of rank {rank:,} over {dim:,} parameters"
    require(
        torch.float64.itemsize * COPIES * rank * dim,
        what,
        'Use hmc with preconditioner "gauss-newton", and a lower rank.',
        device,
    )
