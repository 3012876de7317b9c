"""A surrogate that release 0.1.0 trained, which its filters and checkpoints hold: a quadratic and an MLP."""

from torch import Tensor

from nnmcmc.approx.surrogate.network import monomials
from nnmcmc.approx.surrogate.regression import Surrogate
from nnmcmc.util.serialisation import storable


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

    def forward(self, parameters: Tensor) -> Tensor:
        z = self.whiten(parameters)
        distance = z.norm(dim=1)
        z = z * (self.radius / distance.clamp(min=self.radius))[:, None]
        y = monomials(z) @ self.coefficients
        if self.network is not None:
            y = y + self.amplitude * growth(z) * self.network(z.float()).double().nan_to_num(0, 0, 0)
        return self.base + self.unit * (y.maximum(self.floor) + (distance**2 - self.radius**2).clamp(min=0))


def growth(z: Tensor) -> Tensor:
    """Return the factor on the network's output. Were it to outgrow the quadratic, errors would dig false peaks."""
    return 0.5 + 0.5 * z.square().mean(1)
