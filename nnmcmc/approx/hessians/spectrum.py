"""The leading eigenpairs of the data's Hessian, in units of the prior, by a randomised method."""

import copy
import time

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
from nnmcmc.approx.laplace import LaplaceApproximation
from nnmcmc.approx.optimisers.gauss_newton import PROBE
from nnmcmc.problem.forward import Separable
from nnmcmc.problem.likelihoods import ResidualLikelihood
from nnmcmc.problem.target import Target
from nnmcmc.util.context import BATCH
from nnmcmc.util.errors import InputError
from nnmcmc.util.factors import Dense, Factor
from nnmcmc.util.memory import require

# All are empirical.
RANKS = (100, 200, 400, 800)  # Tried in turn, where none is given.
NEGLIGIBLE = 0.1  # An eigenvalue that needs no higher rank.
LONGEST = 0.1  # A difference step changes no whitened coordinate by more than this.
COPIES = 4  # About how many times the directions are held while they are found,
SMALL_COPIES = 3  # and a matrix of rank x rank.
STEP_TRIALS = 4  # Attempts to scale a difference step,
STEP_TOLERANCE = 0.7  # until it is within this many decades of the right one.
SHORTENING = 1e-3  # The limit of one attempt.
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
        if by_residual := isinstance(target.likelihood, ResidualLikelihood) and target.prior.has_diagonal_jacobian:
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


def gauss_newton_at(target: Target, position: Tensor, base: Factor) -> Product:
    """Return products with F^T J^T J F, for the weighted residual's Jacobian J, and the prior's covariance F F^T."""
    likelihood, prior = target.likelihood, target.prior
    assert isinstance(likelihood, ResidualLikelihood)
    parameters = prior.to_parameters(position[None])
    residual = target.fine.residual(parameters)
    if not (misfit := likelihood.misfit_of(residual)).isfinite():
        raise InputError("The model returns NaN where the Laplace approximation is to be fitted. Give another start.")
    weight = likelihood.weight(float(misfit), target.dim)
    with torch.enable_grad():
        leaf = position.clone().requires_grad_()
        (stretch,) = torch.autograd.grad(prior.transform(leaf).sum(), leaf)
    began = time.perf_counter()
    model = likelihood.forward
    own = model._normal_matrix(parameters[0], likelihood.scale) if isinstance(model, Separable) else None
    if own is None:
        differences = _Differences(target, position, residual, base)
        return lambda vectors: base.pull(differences(vectors).mul_(weight * stretch))
    target.context.count("fine", own[1], time.perf_counter() - began)

    def product(vectors: Tensor) -> Tensor:
        return base.pull(own[0](base.colour(vectors).mul_(stretch)).mul_(weight * stretch))

    return lambda vectors: target.context.cached("Hessian", (vectors, position), lambda: product(vectors))


class _Differences:
    """Products with J^T J, from gradients.

    Were the model's own prediction the data, the misfit's gradient a short step v away would be 2 J^T J v.
    """

    def __init__(self, target: Target, position: Tensor, residual: Tensor, base: Factor) -> None:
        fitted = copy.copy(target.likelihood)
        assert isinstance(fitted, ResidualLikelihood)
        fitted.data = fitted.data + residual[0] / fitted.scale
        fitted.remainder = 0.0
        self._model = target.fine.variant(fitted)
        self._target = target
        self._position = position
        self._base = base
        # Far above the rounding of a float32 model, and still linear.
        self._change = PROBE * max(float((fitted.data * fitted.scale).double().norm()), 1.0)
        self._step = position.new_tensor(LONGEST)

    def __call__(self, vectors: Tensor) -> Tensor:
        """Multiply ``(k, dim)`` vectors. The first few find the step that the rest begin with, on any workers."""
        first, self._step = self._some(vectors[:BATCH])
        rest = vectors[BATCH:].split(self._target.batch)
        return torch.cat([first, *(self._some(part)[0] for part in rest if len(part))])

    def _some(self, vectors: Tensor) -> tuple[Tensor, Tensor]:
        lengths = vectors.norm(dim=1)
        offsets = self._base.colour(vectors)
        longest = LONGEST / vectors.abs().amax(1)
        steps = (self._step / lengths).minimum(longest)
        products = torch.zeros_like(vectors)
        todo = torch.arange(len(vectors), device=vectors.device)
        for _ in range(STEP_TRIALS):
            probes = self._target.prior.to_parameters(self._position + steps[todo, None] * offsets[todo])
            misfit, gradient = self._model.value_and_grad(probes)
            products[todo] = gradient.nan_to_num(0, 0, 0) / (2 * steps[todo, None])
            better = (steps[todo] * (self._change / misfit.sqrt()).clamp(min=SHORTENING)).minimum(longest[todo])
            off = (better / steps[todo]).log10().abs() > STEP_TOLERANCE
            steps[todo] = better
            if not len(todo := todo[off]):
                break
        return products, (steps * lengths).median()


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
