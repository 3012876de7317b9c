"""The filter of ``nnmcmc``: a quadratic in whitened coordinates, and an MLP for what that misses."""

from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Generator, Tensor, nn

from nnmcmc.approx.surrogate.regression import Network, regress
from nnmcmc.problem.priors import Prior
from nnmcmc.problem.target import Point, Target
from nnmcmc.util.serialisation import storable

NETWORK = Network((64, 64), "SiLU", learning_rate=2e-2, batch_size=128, epochs=120, patience=40)
FULL_QUADRATIC = 40  # Above this many parameters, cross terms are too many to fit.


@storable("quadratic surrogate")
class QuadraticSurrogate(nn.Module):
    """Maps ``(n, dim)`` parameters to ``(n,)`` predicted misfits.

    With z the whitened parameters, it predicts ``base + unit * y(z)``, where y is in units of chi-squared:

        y = max(floor, coefficients . monomials(z) + amplitude * envelope(z) * network(z))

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

    def __init__(self, prior: Prior | None, network: nn.Module | None = None, **buffers: Tensor) -> None:
        """It works in the free coordinates of ``prior``, or without one in the parameters themselves."""
        super().__init__()
        self.prior, self.network = prior, network
        for name, value in buffers.items():
            self.register_buffer(name, value)

    def whiten(self, parameters: Tensor) -> Tensor:
        return ((self.prior.to_free(parameters) if self.prior else parameters.double()) - self.centre) @ self.whitening

    def stored(self) -> dict[str, Any]:
        return {"prior": self.prior, "network": self.network, **dict(self.named_buffers(recurse=False))}

    def non_gaussianity(self) -> float:
        """What the quadratic missed of the training points. Above 1, the posterior may have long, curved tails."""
        return float(self.amplitude) / (0.3 * len(self.centre) ** (1 / 3))

    def forward(self, parameters: Tensor) -> Tensor:
        z = self.whiten(parameters)
        distance = z.norm(dim=1)
        z = z * (self.radius / distance.clamp(min=self.radius))[:, None]
        y = monomials(z) @ self.coefficients
        if self.network is not None:
            y = y + self.amplitude * envelope(z) * self.network(z.float()).double().nan_to_num(0, 0, 0)
        return self.base + self.unit * (y.maximum(self.floor) + (distance**2 - self.radius**2).clamp(min=0))


def coordinates_for(prior: Prior) -> Prior | None:
    """Physics is smooth up to a box's walls, so a box is left as it is. Positive parameters go by their logs."""
    return None if prior.bounds() else prior


def whitening_of(points: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Their mean, the matrix that whitens their offsets from it, and their deviations."""
    deviation = points.std(0).clamp(min=1e-30)
    values, vectors = torch.linalg.eigh(torch.cov((points / deviation).T).reshape(len(deviation), -1))
    return points.mean(0), (vectors * values.clamp(min=1e-14).rsqrt()) @ vectors.T / deviation[:, None], deviation


def monomials(z: Tensor) -> Tensor:
    """1, each z_i, and each z_i z_j with i <= j (only the squares, above ``FULL_QUADRATIC`` parameters)."""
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
    return 1 + dim + (dim if dim > FULL_QUADRATIC else dim * (dim + 1) // 2)


def envelope(z: Tensor) -> Tensor:
    """The network's output grows like the quadratic. Any faster, and its errors dig false peaks in the tails."""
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
    fitted.register_buffer("radius", z.norm(dim=1).quantile(0.98))
    fitted.register_buffer("floor", y.min().clamp(max=0) - 0.02 * (y.median() - y.min()))
    terms = monomials(z)
    fitted.register_buffer("coefficients", _ridge(terms, y, weights))
    rest = (y - terms @ fitted.coefficients) / envelope(z)
    weights = weights * envelope(z) ** 2
    fitted.register_buffer("amplitude", ((weights * rest**2).sum() / weights.sum()).sqrt().clamp(min=1e-30))
    fitted.network = regress(z, rest / fitted.amplitude, weights, NETWORK, regressor, generator, target.context)
    return fitted


def refit_quadratic(target: Target, trained: QuadraticSurrogate, fine: Point) -> QuadraticSurrogate:
    """Move the quadratic toward the fine solves, as far as cross-validation supports."""
    usable = fine.log_density.isfinite()
    if usable.sum() < 8:
        return trained
    fine = Point(*(field[usable] for field in fine))
    z, y, weights = _examples(target, trained, fine)
    error = y - (trained(target.prior.to_parameters(fine.position)) - trained.base) / trained.unit
    coefficients, floor = trained.coefficients + _ridge(monomials(z), error, weights), trained.floor.minimum(y.min())
    buffers = dict(trained.named_buffers(recurse=False)) | {"coefficients": coefficients, "floor": floor}
    return QuadraticSurrogate(trained.prior, trained.network, **buffers)


def _examples(target: Target, frame: QuadraticSurrogate, examples: Point) -> tuple[Tensor, Tensor, Tensor]:
    """Whitened inputs, targets and weights. Accuracy matters less the further a point is below the peak."""
    usable = examples.log_density.isfinite()
    z = frame.whiten(target.prior.to_parameters(examples.position[usable]))
    y = (examples.misfit[usable] - frame.base) / frame.unit
    excess = (y - y.min()).maximum(z.square().sum(1)) / (target.dim + 3)
    return z, y, (1 + excess) ** -4


def _ridge(terms: Tensor, y: Tensor, weights: Tensor) -> Tensor:
    """Weighted ridge regression with the penalty that leave-one-out error prefers. Column 0 is the constant."""
    from sklearn.linear_model import RidgeCV

    model = RidgeCV(alphas=np.logspace(-6, 6, 25))
    model.fit(terms[:, 1:].cpu().numpy(), y.cpu().numpy(), (weights / weights.mean()).cpu().numpy())
    return y.new_tensor([float(model.intercept_), *model.coef_])
