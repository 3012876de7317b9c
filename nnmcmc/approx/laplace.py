"""The low-rank Laplace approximation, as a torch distribution."""

import math
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from nnmcmc.approx.gaussian import Gaussian
from nnmcmc.problem.priors import Prior
from nnmcmc.util.errors import InputError
from nnmcmc.util.factors import Factor, LowRank
from nnmcmc.util.serialisation import storable

ENOUGH = 1.0  # Above this eigenvalue, the data know more of a direction than the prior does.
NODES = 40  # Of the quadrature for a bounded parameter's moments. Empirical.


@storable("laplace approximation")
class LaplaceApproximation(Distribution):
    """A Gaussian about the posterior's mode, in unbounded coordinates, as a distribution of the parameters.

    With the prior's covariance F F^T, its precision is F^-T (I + V diag(eigenvalues) V^T) F^-1. ``fit_laplace`` makes
    it. ``sample``, ``log_prob``, ``mean``, ``variance`` and ``icdf`` are exact for it; the last three are by parameter.

    Attributes:
        eigenvalues: ``(rank,)``, from the largest: how much more the data know of a direction than the prior does.
    """

    arg_constraints: ClassVar[dict[str, Any]] = {}
    has_rsample = True

    def __init__(self, prior: Prior, centre: Tensor, base: Factor, directions: Tensor, eigenvalues: Tensor) -> None:
        self.eigenvalues = eigenvalues
        self._prior = prior
        self._centre = centre
        self._factor = LowRank(base, directions, (1 + eigenvalues).rsqrt())
        super().__init__(event_shape=torch.Size([prior.dim]), validate_args=False)

    @property
    def support(self) -> constraints.Constraint:
        support = self._prior.support
        return support if support.event_dim else constraints.independent(support, 1)

    @property
    def mean(self) -> Tensor:
        return self._moments[0]

    @property
    def variance(self) -> Tensor:
        return self._moments[1]

    @property
    def median(self) -> Tensor:
        """The centre. Under a Gaussian prior it is the mode."""
        return self._prior.to_parameters(self._centre[None])[0]

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        white = self._centre.new_empty(math.prod(sample_shape), len(self._centre)).normal_()
        return self._prior.to_parameters(self._centre + self._factor.colour(white)).view(*sample_shape, -1)

    def log_prob(self, value: Tensor) -> Tensor:
        if value.shape[-1:] != self.event_shape:
            raise InputError(f"The parameters must be (..., {self._prior.dim}), not {tuple(value.shape)}.")
        parameters = value.reshape(-1, self._prior.dim).double()
        dim = len(self._centre)
        position = self._prior.to_free(parameters)
        stretch = self._prior.transform.log_abs_det_jacobian(position, parameters).reshape(len(position), -1).sum(1)
        squares = self._factor.whiten(position - self._centre).square().sum(1)
        density = -(squares + dim * math.log(2 * math.pi)) / 2 - self._factor.log_determinant() - stretch
        inside = self.support.check(parameters)
        if not self._prior.coordinates.declared:  # The support may have gaps.
            inside &= self._prior.log_prob(parameters) > -math.inf
        return density.where(inside, -math.inf).view(value.shape[:-1])

    def icdf(self, value: Any) -> Tensor:
        """Return each parameter's quantile: ``icdf(0.05)`` and ``icdf(0.95)`` bound a 90% interval."""
        scores = torch.special.ndtri(torch.as_tensor(value, dtype=torch.float64, device=self._centre.device))
        sign = (self._at(torch.ones_like(scores)) - self._at(torch.zeros_like(scores))).sign()
        return self._at(sign * scores)

    def stored(self) -> dict[str, Any]:
        base, directions = self._factor.base, self._factor.directions
        shape = {"base": base, "directions": directions, "eigenvalues": self.eigenvalues}
        return {"prior": self._prior, "centre": self._centre, **shape}

    @property
    def _gaussian(self) -> Gaussian:
        return Gaussian(self._centre, self._factor)

    def _centred_at(self, centre: Tensor) -> "LaplaceApproximation":
        return LaplaceApproximation(self._prior, centre, self._factor.base, self._factor.directions, self.eigenvalues)

    def _shortfall(self) -> str | None:
        """Return a warning if the rank is too low."""
        rank = len(self.eigenvalues)
        last = float(self.eigenvalues[-1])
        if last <= ENOUGH or rank == len(self._centre):
            return None
        return (
            f"The Laplace approximation's rank, {rank:,}, is too low: its last eigenvalue is {last:.3g}, where under "
            f"{ENOUGH:g} is wanted. It is too wide in the directions that it leaves out. Raise the rank."
        )

    def _at(self, scores: Tensor) -> Tensor:
        if not self._prior.is_elementwise:
            raise NotImplementedError(
                "On a simplex, or another support that couples the parameters, take moments and quantiles from draws."
            )
        return self._prior.transform(self._centre + scores * self._sd)

    @cached_property
    def _sd(self) -> Tensor:
        return self._factor.variances().sqrt()

    @cached_property
    def _moments(self) -> tuple[Tensor, Tensor]:
        scores, weights = (self._centre.new_tensor(part) for part in np.polynomial.hermite_e.hermegauss(NODES))
        values = self._at(scores[:, None])
        weights = weights / weights.sum()
        mean = weights @ values
        return mean, weights @ (values - mean).square()
