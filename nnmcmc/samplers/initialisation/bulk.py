"""Moving the chains from a mode that holds no mass, such as the neck of a hierarchical model's funnel."""

from dataclasses import replace

import torch
from torch import Generator, Tensor

from nnmcmc.approx.gaussian import Gaussian
from nnmcmc.approx.hessians.curvature import curvature_in, dense_covariance, low_rank_covariance
from nnmcmc.approx.laplace import LaplaceApproximation
from nnmcmc.problem.target import Target
from nnmcmc.samplers.initialisation.preconditioning import DENSE, RANK, Preconditioning
from nnmcmc.samplers.initialisation.start import Start, scatter
from nnmcmc.util.factors import Factor
from nnmcmc.util.randomness import normal

# Both are empirical.
FAR = 3.0  # In the prior's standard deviations: a coordinate of the mode that may have run away.
MARGIN = 3.0  # In log mass, by which another place must beat the mode.


def start_in_bulk(initialise: Preconditioning, target: Target, chains: int, generator: Generator) -> Start:
    """Initialise around the mode, unless the Laplace approximation finds far more mass at another place.

    The places tried are the mode with its far coordinates put back at the prior's centre, and the posterior's start.
    Each costs one solve, and a Hessian only if it could win.
    """
    start = initialise(target, chains, generator)
    target = start.target
    # Chains that are spread over several modes stay so.
    if not initialise.search or len(start.modes) > 1:
        return start
    if target.is_gaussian or isinstance(initialise.kind, LaplaceApproximation):
        return start
    prior = Gaussian(*target.prior.gaussian(generator))
    mode = start.guess.centre
    far = (mode - prior.centre).square() > FAR**2 * prior.factor.variances()
    first = prior.centre if target.start is None else target.prior.to_free(target.start)[0]
    places = torch.stack([mode, prior.centre.where(far, mode), first])
    with target.context.phase("mode search"):
        log_densities = target.evaluate_many(places).log_density
        to_beat = log_densities[0] + start.guess.factor.log_determinant() + MARGIN
        best = None
        for index in (1, 2) if far.any() else (2,):
            # No posterior is much wider than its prior.
            if log_densities[index] + prior.factor.log_determinant() > to_beat:
                shape = _covariance_at(target, places[index], prior.factor, initialise.rank or RANK, generator)
                if (mass := log_densities[index] + shape.log_determinant()) > to_beat:
                    best = index
                    to_beat = mass
    if best is None:
        return start
    restarted = replace(target, start=target.prior.to_parameters(places[best, None]))
    found = start
    start = replace(initialise, search=False)(restarted, chains, generator)
    centres = start.point.position
    point = scatter(
        target, centres, start.point.log_density, lambda: start.guess.factor.colour(normal(generator, *centres.shape))
    )
    return replace(start, target=target, point=point, searches=found.searches, agreed=found.agreed)


def _covariance_at(target: Target, position: Tensor, prior: Factor, rank: int, generator: Generator) -> Factor:
    product = curvature_in(target, position, prior)
    if target.dim <= DENSE:
        return dense_covariance(product, prior, target.dim, position.device)
    return low_rank_covariance(product, prior, target.dim, rank, generator)
