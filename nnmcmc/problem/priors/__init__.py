"""A torch distribution as a prior: its true support, its density in float64, and unbounded coordinates for it."""

from nnmcmc.problem.priors.prior import Prior, median_and_width

__all__ = ["Prior", "median_and_width"]
