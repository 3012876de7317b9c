"""Choosing the coordinates in which a Gaussian fits a posterior best, among the powers of ``WarpedPrior``."""

import math

import numpy as np
import torch
from scipy.optimize import minimize_scalar
from torch import Generator

from nnmcmc.approx.gaussian import Gaussian
from nnmcmc.problem.priors.warped import WarpedPrior
from nnmcmc.problem.target import Target

# All are empirical.
PAIRS = 4  # Of opposite draws.
REACH = 0.6  # The largest power that is tried, times the widest coordinate's standard deviation,
TOLERANCE = 0.03  # and the fraction of that to which the best is found.
WORTHWHILE = 3.0  # The gain in mean log density below which the plain coordinates are kept.


def straightened(target: Target, laplace: Gaussian, generator: Generator) -> Target:
    """Return the posterior in the coordinates, bent about the Gaussian's centre, in which its draws are most probable.

    That is the power with the least Kullback-Leibler divergence of the Gaussian from the posterior.
    """
    if target.is_gaussian or not (target.prior.proper and target.prior.has_diagonal_jacobian):
        return target
    draws = laplace.draw(PAIRS, generator)
    draws = torch.cat([draws, 2 * laplace.centre - draws])

    def warped(power: float) -> Target:
        return target.with_prior(WarpedPrior(target.prior, laplace.centre, power)) if power else target

    def divergence(power: float) -> float:
        return -float(warped(float(power)).evaluate_many(draws).log_density.mean())

    if not math.isfinite(plain := divergence(0.0)):
        return target
    largest = REACH / float(laplace.factor.variances().max().sqrt())
    with np.errstate(invalid="ignore"):  # Where the model fails, the search takes a step of the golden section.
        best = minimize_scalar(divergence, bounds=(-largest, largest), options={"xatol": TOLERANCE * largest})
    return warped(float(best.x)) if best.fun < plain - WORTHWHILE else target
