"""A triangular transport map, which the checkpoints of release 0.1.0 may hold as their proposal."""

from dataclasses import dataclass

import torch
from torch import Generator, Tensor

from nnmcmc.util.randomness import quick_normal
from nnmcmc.util.serialisation import storable

# All are empirical.
FREEDOM = 6
REACH = 4.0  # Standard deviations. Beyond them, a coordinate bends the later ones no further.


@storable("transport map")
@dataclass(frozen=True)
class TransportMap:
    """A density in which each coordinate is a Student-t about a quadratic in the earlier ones.

    In standardised coordinates z, and with u = (1, z_1 ... z_k-1), the centre of z_k is u . bends[k] u.
    The log of its scale is log_scales[k] . u.
    """

    centre: Tensor
    spread: Tensor
    bends: Tensor
    log_scales: Tensor

    def draw(self, count: int, generator: Generator) -> Tensor:
        noise = quick_normal(generator, FREEDOM + 1, len(self.centre), count)
        z = noise[0] * noise[1:].square().mean(0).rsqrt()
        inputs = torch.ones_like(z)
        for k in range(len(z)):
            u = inputs[: k + 1]
            z[k] = z[k] * (self.log_scales[k, : k + 1] @ u).exp() + (self.bends[k, : k + 1, : k + 1] @ u * u).sum(0)
            inputs[k + 1 : k + 2] = z[k].clamp(-REACH, REACH)
        return self.centre + self.spread * z.T

    def log_prob(self, position: Tensor) -> Tensor:
        z = (position - self.centre) / self.spread
        u = _inputs(z)
        dim = z.shape[1]
        centres = ((u @ self.bends.flatten(0, 1).T).view(-1, dim, dim) @ u[..., None])[..., 0]
        log_scales = u @ self.log_scales.T
        standard = torch.distributions.StudentT(z.new_tensor(FREEDOM), z.new_zeros(()), z.new_ones(()), False)
        return (standard.log_prob((z - centres) / log_scales.exp()) - log_scales - self.spread.log()).sum(1)


def _inputs(z: Tensor) -> Tensor:
    return torch.cat([torch.ones_like(z[:, :1]), z[:, :-1].clamp(-REACH, REACH)], dim=1)
