"""Likelihoods. Each is a function of one number a model, its *misfit*, which is what a surrogate learns.

For a residual likelihood the misfit is the squared norm of the weighted residual. Near the mode that is
almost a quadratic in the parameters, even where the log-likelihood has a cusp. For a bare callable it is
-2 log L. Log-likelihoods leave out their constant.
"""

from nnmcmc.problem.likelihoods.base import BareLikelihood, Function, Likelihood, Model
from nnmcmc.problem.likelihoods.noise import GaussianLikelihood, InferredNoise, RelativeResidual, UnknownNoise
from nnmcmc.problem.likelihoods.residual import ResidualLikelihood

__all__ = [
    "BareLikelihood",
    "Function",
    "GaussianLikelihood",
    "InferredNoise",
    "Likelihood",
    "Model",
    "RelativeResidual",
    "ResidualLikelihood",
    "UnknownNoise",
]
