"""Where the chains of a preconditioned method start, and with what covariance."""

import math
from typing import Any, NamedTuple

import torch
from torch import Generator, Tensor

from nnmcmc.approx.hessians.curvature import curvature_in, curvature_of, dense_covariance, low_rank_covariance
from nnmcmc.approx.hessians.spectrum import laplace_at, laplace_of
from nnmcmc.approx.laplace import LaplaceApproximation
from nnmcmc.approx.mode import find_mode, scatter, start_chains
from nnmcmc.approx.optimisers.lbfgs import climb
from nnmcmc.problem.target import Target
from nnmcmc.util.arrays import numbers
from nnmcmc.util.errors import InputError, require_choice
from nnmcmc.util.factors import Dense, Diagonal, Factor, Identity
from nnmcmc.util.randomness import normal

LAPLACE = "laplace"
KINDS = ("auto", "dense", "diagonal", "low-rank", LAPLACE, "prior", "none")
FEW = 50  # Up to this many parameters, the mode search is that of the other methods, from several starts.
DENSE = 2000  # Up to this many, "auto" is dense.
RANK = 100
PRESSED = 6.0  # A logit that is within 0.25% of a bound.


class Outset(NamedTuple):
    """``position`` has a row for each chain. ``centre`` and ``shape`` are the best guess at the posterior."""

    position: Tensor
    factor: Factor
    kind: str
    centre: Tensor
    shape: Factor


def check_kind(kind: Any) -> None:
    if isinstance(kind, str):
        require_choice("preconditioner", kind, KINDS)


def prepare(
    target: Target, kind: Any, rank: int | None, search: bool, needs_gradient: bool, chains: int, generator: Generator
) -> Outset:
    """``kind`` is one of ``KINDS``, a covariance or a Laplace approximation.

    Without ``search``, the chains begin at the posterior's start. There may be no chains.
    """
    dim, ready = target.dim, kind if isinstance(kind, LaplaceApproximation) else None
    given, kind = (None, kind) if isinstance(kind, str) else (_given(kind, target), LAPLACE if ready else "given")
    centre, prior = target.prior.gaussian(generator)
    starts = centre[None] if target.start is None else target.prior.to_free(target.start)
    several = search and dim <= FEW and not target.is_gaussian and not ready
    with target.context.phase("mode search"):
        lack = target.lacks_gradient(starts[:1]) if needs_gradient or not (several or ready) else None
    if lack and (needs_gradient or not chains):
        raise lack
    if kind == "auto":
        kind = "prior" if lack else "dense" if dim <= DENSE else "low-rank"
    if search and not several and not target.is_gaussian:
        target.warnings.append(
            f"{'With a given approximation' if ready else f'With over {FEW} parameters'} the chains start around one "
            "point, so any other mode would go unnoticed. To check, run again from another start."
        )
    fitted = kind in ("dense", "diagonal", "low-rank", LAPLACE) and not ready
    if fitted and not search and target.prior.bounds() and (pressed := int((starts[0].abs() > PRESSED).sum())):
        target.warnings.append(
            f"The start lies on a bound in {pressed:,} parameter{'s' * (pressed > 1)}. A Gaussian that is fitted there "
            "is far too narrow in them. Set search to true."
        )
    if fitted and lack:
        raise InputError(
            f"A {kind} preconditioner needs the model's gradient here. Without one, it needs the mode search and at "
            f'most {FEW} parameters. Use the preconditioner "prior".'
        )

    def fit(position: Tensor) -> Factor:
        if kind == LAPLACE:
            target.laplace = None  # Its memory is needed.
            target.laplace = laplace_at(target, position, prior, rank, generator)
            return target.laplace._factor
        product = curvature_in(target, position, prior)
        if kind == "low-rank" or (kind == "diagonal" and dim > DENSE):
            return low_rank_covariance(product, prior, dim, rank or RANK, generator)
        return dense_covariance(product, prior, dim, centre.device)

    shape: Factor = given or prior
    position, peak = starts[torch.arange(chains, device=starts.device) % len(starts)], starts[0]
    if ready:
        target.laplace, peak = ready, ready._centre
    elif several:
        modes = find_mode(target, generator)
        peak, shape = modes[0].position, Dense(modes[0].factor)
        position = start_chains(target, modes, chains, generator).position if chains else position
        if kind == LAPLACE:
            target.laplace = laplace_of(target, peak, prior, shape, rank)
    elif not lack:
        with target.context.phase("mode search"):
            for _ in range(3):  # Again only if the Gaussian was fitted far from the mode.
                peak = climb(target, peak, shape)[0] if search else peak
                if not fitted:
                    break
                del shape
                shape = fit(peak)
                peak, gained = climb(target, peak, shape) if search else (peak, 0.0)
                if gained < dim:
                    break
            if target.laplace:
                peak = target.laplace._centre = _newton_step(target, peak, shape) if search else peak
    if search and chains and not several and not lack:
        heights = target.evaluate(peak[None]).log_density.expand(chains)
        centres = peak.expand(chains, dim)
        position = scatter(target, centres, heights, lambda: shape.colour(normal(generator, chains, dim))).position

    factor = {"none": Identity(), "prior": prior}.get(kind, shape) if given is None else given
    if target.laplace:
        factor = target.laplace._factor
        target.warnings += filter(None, [target.laplace._shortfall()])
    elif kind == "diagonal":
        draws = shape.matrix.T if isinstance(shape, Dense) else shape.colour(normal(generator, 400, dim)) / 20
        factor = Diagonal(draws.norm(dim=0))
    elif kind == "low-rank" and isinstance(shape, Dense):
        factor = low_rank_covariance(curvature_of(shape, prior), prior, dim, rank or RANK, generator)
    return Outset(position, factor, kind, centre if kind == "prior" else peak, shape)


def _newton_step(target: Target, position: Tensor, shape: Factor) -> Tensor:
    """On a Gaussian, it ends on the mode exactly."""
    point, gradient = target.value_and_grad(position[None])
    trial = target.evaluate(position + shape.colour(shape.pull(gradient)))
    return trial.where(trial.log_density >= point.log_density, point).position[0]


def _given(covariance: Any, target: Target) -> Factor:
    if isinstance(covariance, LaplaceApproximation):
        if not covariance._prior.has_coordinates_of(target.prior):
            raise InputError("This Laplace approximation was fitted under a prior of another size, bounds or device.")
        return covariance._factor
    values, dim = numbers("preconditioner", covariance).detach().to(target.prior.device, torch.float64), target.dim
    if values.shape == (dim,) and ((values > 0) & (values < math.inf)).all():
        return Diagonal(values.sqrt())
    if values.shape == (dim, dim) and (values - values.T).norm() <= 1e-5 * values.norm():
        matrix, failed = torch.linalg.cholesky_ex(values)
        if not failed:
            return Dense(matrix)
    raise InputError(
        f"A preconditioner must be {dim} variances above zero, or a symmetric, positive definite {dim} x {dim} "
        f"covariance. This one, of shape {tuple(values.shape)}, is neither."
    )
