"""The surrogate of ``nnmcmc``: a quadratic in whitened coordinates, and an MLP for what that misses."""

from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Generator, Tensor

from nnmcmc.approx.surrogate.regression import Network, Surrogate, regress
from nnmcmc.problem.priors import Prior
from nnmcmc.problem.target import Point, Target
from nnmcmc.util.arrays import TINY
from nnmcmc.util.serialisation import storable

# All are empirical.
NETWORK = Network((64, 64), "SiLU", learning_rate=2e-2, batch_size=128, epochs=120, patience=40)
FULL_QUADRATIC = 40  # Above this many parameters, cross terms are too many to fit.
RADIUS_QUANTILE = 0.98  # Of the examples' distances from the centre.
FLOOR_MARGIN = 0.02  # Below the best example, as a fraction of the way from that to the median one.
EXTRA_DIMENSIONS = 3  # An example's weight falls once its chi-squared passes dim plus this,
WEIGHT_POWER = 4  # as this power.
PENALTIES = np.logspace(-6, 6, 25)  # Of ridge regression.
MINIMUM_REFIT = 8  # Fine solves.
MINIMUM_EIGENVALUE = 1e-14  # Of a correlation matrix, in float64.
USUAL_AMPLITUDE = (0.3, 1 / 3)  # On a nearly Gaussian posterior, the amplitude is under this, times dim to this power.


@storable("quadratic surrogate")
class QuadraticSurrogate(Surrogate):
    """Maps ``(n, dim)`` parameters to ``(n,)`` predicted misfits.

    With z the whitened parameters, it predicts ``base + unit * y(z)``, where y is in units of chi-squared:

        y = max(floor, coefficients . monomials(z) + amplitude * growth(z) * network(z))

    It is bounded where it has seen nothing. The floor forbids peaks much higher than any training point.
    Beyond ``radius``, y keeps its value on that sphere and rises by |z|^2 - radius^2.
    """

    centre: Tensor
    whitening: Tensor
    radius: Tensor
    base: Tensor
    unit: Tensor
    floor: Tensor
    coefficients: Tensor
    amplitude: Tensor

    def whiten(self, parameters: Tensor) -> Tensor:
        return (self.coordinates(parameters) - self.centre) @ self.whitening

    def non_gaussianity(self) -> float:
        """Return how much the quadratic missed. Above 1, the posterior may have long, curved tails."""
        return float(self.amplitude) / (USUAL_AMPLITUDE[0] * len(self.centre) ** USUAL_AMPLITUDE[1])

    def forward(self, parameters: Tensor) -> Tensor:
        z = self.whiten(parameters)
        distance = z.norm(dim=1)
        z = z * (self.radius / distance.clamp(min=self.radius))[:, None]
        y = monomials(z) @ self.coefficients
        if self.network is not None:
            y = y + self.amplitude * growth(z) * self.network(z.float()).double().nan_to_num(0, 0, 0)
        return self.base + self.unit * (y.maximum(self.floor) + (distance**2 - self.radius**2).clamp(min=0))


def coordinates_for(prior: Prior) -> Prior | None:
    """Return the prior whose free coordinates a surrogate works in. None for a box: physics is smooth to its walls."""
    return None if prior.bounds() else prior


def whitening_of(points: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the points' mean, the matrix that whitens their offsets from it, and their standard deviations."""
    sd = points.std(0).clamp(min=TINY)
    values, vectors = torch.linalg.eigh(torch.cov((points / sd).T).reshape(len(sd), -1))
    return points.mean(0), (vectors * values.clamp(min=MINIMUM_EIGENVALUE).rsqrt()) @ vectors.T / sd[:, None], sd


def monomials(z: Tensor) -> Tensor:
    """Return 1, each z_i, and each z_i z_j with i <= j (only the squares, above ``FULL_QUADRATIC`` parameters)."""
    if z.shape[1] > FULL_QUADRATIC:
        products = z * z
    else:
        first, second = _pairs(z.shape[1], z.device)
        products = (z.T.index_select(0, first) * z.T.index_select(0, second)).T
    return torch.cat([torch.ones_like(z[:, :1]), z, products], dim=1)


@cache
def _pairs(dim: int, device: torch.device) -> tuple[Tensor, ...]:
    return torch.triu_indices(dim, dim, device=device).unbind()


def monomial_count(dim: int) -> int:
    """Return the number of a quadratic's coefficients."""
    return 1 + dim + (dim if dim > FULL_QUADRATIC else dim * (dim + 1) // 2)


def growth(z: Tensor) -> Tensor:
    """Return the factor on the network's output. Were it to outgrow the quadratic, errors would dig false peaks."""
    return 0.5 + 0.5 * z.square().mean(1)


def fit_quadratic_surrogate(
    target: Target,
    examples: Point,
    typical: Tensor,
    minimum_misfit: float,
    regressor: Any,
    generator: Generator,
) -> QuadraticSurrogate:
    """Fit to solved examples. ``typical`` holds free coordinates spread as the posterior is thought to be."""
    prior = coordinates_for(target.prior)
    centre, whitening, _ = whitening_of(typical if prior else target.prior.transform(typical))
    one = centre.new_ones(())
    fitted = QuadraticSurrogate(
        prior,
        centre=centre,
        whitening=whitening,
        base=minimum_misfit * one,
        unit=one / target.likelihood.weight(minimum_misfit, target.dim),
    )
    z, y, weights = _examples(target, fitted, examples)
    fitted.register_buffer("radius", _radius(z))
    fitted.register_buffer("floor", y.min().clamp(max=0) - FLOOR_MARGIN * (y.median() - y.min()))
    terms = monomials(z)
    fitted.register_buffer("coefficients", _ridge(terms, y, weights))
    rest = (y - terms @ fitted.coefficients) / growth(z)
    weights = weights * growth(z) ** 2
    fitted.register_buffer("amplitude", ((weights * rest**2).sum() / weights.sum()).sqrt().clamp(min=TINY))
    fitted.network = regress(z, rest / fitted.amplitude, weights, NETWORK, regressor, generator, target.context)
    return fitted


def refit_quadratic(target: Target, trained: QuadraticSurrogate, fine: Point) -> QuadraticSurrogate:
    """Move the quadratic toward the fine solves, as far as cross-validation supports."""
    usable = fine.log_density.isfinite()
    if usable.sum() < MINIMUM_REFIT:
        return trained
    fine = Point(*(field[usable] for field in fine))
    z, y, weights = _examples(target, trained, fine)
    error = y - (trained(target.prior.to_parameters(fine.position)) - trained.base) / trained.unit
    coefficients = trained.coefficients + _ridge(monomials(z), error, weights)
    floor = trained.floor.minimum(y.min())
    buffers = dict(trained.named_buffers(recurse=False)) | {"coefficients": coefficients, "floor": floor}
    return QuadraticSurrogate(trained.prior, trained.network, **buffers)


def _radius(z: Tensor) -> Tensor:
    return z.norm(dim=1).quantile(RADIUS_QUANTILE)


def _examples(target: Target, frame: QuadraticSurrogate, examples: Point) -> tuple[Tensor, Tensor, Tensor]:
    """Return whitened inputs, targets and weights. Accuracy matters less the further a point is below the peak."""
    usable = examples.log_density.isfinite()
    z = frame.whiten(target.prior.to_parameters(examples.position[usable]))
    y = (examples.misfit[usable] - frame.base) / frame.unit
    excess = (y - y.min()).maximum(z.square().sum(1)) / (target.dim + EXTRA_DIMENSIONS)
    return z, y, (1 + excess) ** -WEIGHT_POWER


def _ridge(terms: Tensor, y: Tensor, weights: Tensor) -> Tensor:
    """Fit a weighted ridge regression, with the penalty that leave-one-out error prefers. Column 0 is the constant."""
    from sklearn.linear_model import RidgeCV

    model = RidgeCV(alphas=PENALTIES)
    model.fit(terms[:, 1:].cpu().numpy(), y.cpu().numpy(), (weights / weights.mean()).cpu().numpy())
    return y.new_tensor([float(model.intercept_), *model.coef_])
