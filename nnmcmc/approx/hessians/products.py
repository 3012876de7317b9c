"""Products with the Gauss-Newton Hessian: from a model's own linearisation, or from differences of its gradient."""

import copy
import time

import torch
from torch import Tensor

from nnmcmc.approx.hessians.curvature import Product
from nnmcmc.approx.optimisers.gauss_newton import PROBE
from nnmcmc.problem.adjoint import AdjointModel, normal_products
from nnmcmc.problem.forward import Separable
from nnmcmc.problem.likelihoods import ResidualLikelihood
from nnmcmc.problem.target import Target
from nnmcmc.util.context import BATCH
from nnmcmc.util.errors import InputError
from nnmcmc.util.factors import Factor

# All are empirical.
LONGEST = 0.1  # A difference step changes no whitened coordinate by more than this.
STEP_TRIALS = 4  # Attempts to scale a difference step,
STEP_TOLERANCE = 0.7  # until it is within this many decades of the right one.
SHORTENING = 1e-3  # The limit of one attempt.


def has_gauss_newton(target: Target) -> bool:
    """Say whether ``gauss_newton_at`` applies: the likelihood has a residual, and each parameter its own coordinate."""
    return isinstance(target.likelihood, ResidualLikelihood) and target.prior.has_diagonal_jacobian


def gauss_newton_at(target: Target, position: Tensor, base: Factor) -> Product:
    """Return products with F^T J^T J F, for the weighted residual's Jacobian J, and the prior's covariance F F^T."""
    likelihood, prior = target.likelihood, target.prior
    assert isinstance(likelihood, ResidualLikelihood)
    parameters = prior.to_parameters(position[None])
    residual = target.fine.residual(parameters)
    if not (misfit := likelihood.misfit_of(residual)).isfinite():
        raise InputError("The model returns NaN where its Hessian is to be taken. Give another start.")
    weight = likelihood.weight(float(misfit), target.dim)
    with torch.enable_grad():
        leaf = position.clone().requires_grad_()
        (stretch,) = torch.autograd.grad(prior.transform(leaf).sum(), leaf)
    began = time.perf_counter()
    model = likelihood.forward
    if isinstance(model, AdjointModel) and type(model).jvp is not AdjointModel.jvp:
        through = _through_adjoint(target, model, parameters[0])
        return lambda vectors: base.pull(through(base.colour(vectors) * stretch).mul_(weight * stretch))
    own = model._normal_matrix(parameters[0], likelihood.scale) if isinstance(model, Separable) else None
    if own is None:
        differences = _Differences(target, position, residual, base)
        return lambda vectors: base.pull(differences(vectors).mul_(weight * stretch))
    target.context.count("fine", own[1], time.perf_counter() - began)

    def product(vectors: Tensor) -> Tensor:
        return base.pull(own[0](base.colour(vectors).mul_(stretch)).mul_(weight * stretch))

    return lambda vectors: target.context.cached("Hessian", (vectors, position), lambda: product(vectors))


def _through_adjoint(target: Target, model: AdjointModel, parameters: Tensor) -> Product:
    """Return products with J^T J from a model's own ``jvp`` and ``vjp``, each of which counts as a solve."""
    likelihood = target.likelihood
    assert isinstance(likelihood, ResidualLikelihood)

    def some(vectors: Tensor) -> Tensor:
        began = time.perf_counter()
        products = normal_products(model, parameters, vectors, likelihood.scale.expand_as(likelihood.data))
        target.context.count("fine", 2 * len(vectors), time.perf_counter() - began)
        return products

    def cached(vectors: Tensor) -> Tensor:
        return target.context.cached("Hessian", (vectors, parameters), lambda: some(vectors))

    return lambda vectors: torch.cat([cached(part) for part in vectors.split(target.batch)])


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
