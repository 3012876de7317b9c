"""The log posterior's curvature, from differences of its gradient. So a model needs only first derivatives."""

from collections.abc import Callable
from typing import Protocol

import torch
from torch import Generator, Tensor

from nnmcmc.approx.gaussian import inverse_root
from nnmcmc.approx.optimisers.gauss_newton import MINIMUM_CURVATURE
from nnmcmc.util.factors import Dense, Factor, LowRank
from nnmcmc.util.randomness import normal

PROBE = 0.1  # A difference step, in standard deviations: far above float32's noise, and nearly linear. Empirical.
POWER_ITERATIONS = 40  # At most,
POWER_TOLERANCE = 1e-3  # and until the eigenvalue changes by this fraction. Both are empirical.
OVERSAMPLING = 10  # Extra directions for the randomised eigensolver (Halko, Martinsson and Tropp, 2011).

# Minus the Hessian, in a factor's whitened coordinates, times ``(..., k, dim)`` vectors.
Product = Callable[[Tensor], Tensor]


class Differentiable(Protocol):
    """A density with gradients, such as a ``Target``."""

    def gradients(self, position: Tensor) -> Tensor: ...


def curvature_at(
    target: Differentiable, position: Tensor, whitened_gradient: Tensor, factor: Factor, ruler: Factor | None = None
) -> Product:
    """Return the curvature at a position, in ``factor``'s whitened coordinates.

    Args:
        position, whitened_gradient: ``(dim,)`` or ``(n, dim)``.
        ruler: the covariance that the difference steps are measured by, where ``factor`` has no such meaning.
    """

    def product(vectors: Tensor) -> Tensor:
        offsets = factor.colour(vectors)
        steps = PROBE / (vectors if ruler is None else ruler.whiten(offsets)).norm(dim=-1, keepdim=True)
        probes = position[..., None, :] + steps * offsets
        gradients = target.gradients(probes.flatten(0, -2)).view(probes.shape)
        return ((whitened_gradient[..., None, :] - factor.pull(gradients)) / steps).nan_to_num(0, 0, 0)

    return product


def curvature_in(target: Differentiable, position: Tensor, base: Factor) -> Product:
    """Return the curvature at one ``(dim,)`` position, whose gradient is not yet known."""
    return curvature_at(target, position, base.pull(target.gradients(position[None]))[0], base)


def curvature_of(covariance: Dense, base: Factor) -> Product:
    """Return the curvature of a Gaussian, in ``base``'s whitened coordinates."""
    white = torch.linalg.inv(base.whiten(covariance.matrix.T))
    return lambda vectors: vectors @ white @ white.T


def largest_eigenvalue(product: Product, start: Tensor) -> Tensor:
    """Return the largest absolute eigenvalue, by power iteration from each ``(..., 1, dim)`` start."""
    vectors = start
    value = start.new_zeros(())
    for _ in range(POWER_ITERATIONS):
        before = value
        vectors = product(vectors / vectors.norm(dim=-1, keepdim=True))
        value = vectors.norm(dim=-1)[..., 0]
        if ((value - before).abs() <= POWER_TOLERANCE * value).all():
            break
    return value


def leading_part(product: Product, probes: Tensor) -> tuple[Tensor, Tensor]:
    """Return the orthonormal directions in which the curvature is furthest from 1, and the curvature along each.

    There are as many as ``(..., k, dim)`` has probes. With ``dim`` of them, they must be orthonormal.
    """
    basis = probes
    if probes.shape[-2] < probes.shape[-1]:
        basis = torch.linalg.qr((product(probes) - probes).mT)[0].mT
    within = product(basis) @ basis.mT
    values, vectors = torch.linalg.eigh((within + within.mT) / 2)
    return vectors.mT @ basis, values


def ranked_part(product: Product, probes: Tensor, rank: int | None = None) -> tuple[Tensor, Tensor]:
    """Return the ``rank`` directions whose curvatures, kept positive, are furthest from 1, and those curvatures."""
    directions, values = leading_part(product, probes)
    values = values.clamp(min=MINIMUM_CURVATURE)
    kept = values.log().abs().argsort(descending=True)[:rank]
    return directions[kept], values[kept]


def probes_for(rank: int, dim: int, generator: Generator) -> Tensor:
    """Return ``rank`` random vectors to probe a curvature with, or all the axes where those cost no more."""
    if 2 * rank >= dim:
        return torch.eye(dim, dtype=torch.float64, device=generator.device)
    return normal(generator, rank, dim)


def dense_covariance(product: Product, base: Factor, dim: int, device: torch.device) -> Dense:
    """Invert a curvature that is in ``base``'s whitened coordinates."""
    precision = product(torch.eye(dim, dtype=torch.float64, device=device))
    return Dense(base.colour(inverse_root((precision + precision.T) / 2, MINIMUM_CURVATURE).T).T.contiguous())


def low_rank_covariance(product: Product, base: Factor, dim: int, rank: int, generator: Generator) -> LowRank:
    """Invert a curvature in the ``rank`` directions where it differs most from ``base``, and keep that elsewhere."""
    directions, values = ranked_part(product, probes_for(rank + OVERSAMPLING, dim, generator), rank)
    return LowRank(base, directions, values.rsqrt())
