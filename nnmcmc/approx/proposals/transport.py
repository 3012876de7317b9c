"""A triangular transport map: a density that bends as a curved posterior does, and is cheap to draw from."""

from dataclasses import dataclass

import torch
from torch import Generator, Tensor

from nnmcmc.util.randomness import quick_normal
from nnmcmc.util.serialisation import storable

FREEDOM = 6
REACH = 4.0  # Deviations. Beyond them, a coordinate bends the later ones no further.
WIDTH = 0.33  # The log of the scale over the median error.
RIDGE = 1e-3


@storable("transport map")
@dataclass(frozen=True)
class TransportMap:
    """In standardised coordinates z, and with u = (1, z_1 ... z_k-1), z_k is a Student-t about u . bends[k] u.

    The log of its scale is log_scales[k] . u.
    """

    centre: Tensor
    spread: Tensor
    bends: Tensor
    log_scales: Tensor

    @staticmethod
    def fit(position: Tensor) -> "TransportMap":
        """To ``(n, dim)`` draws, by one weighted regression for each centre and each scale."""
        centre, spread, dim = position.mean(0), position.std(0).clamp(min=1e-30), position.shape[1]
        z = (position - centre) / spread
        inputs, bends, log_scales = _inputs(z), z.new_zeros(dim, dim, dim), z.new_zeros(dim, dim)
        for k in range(dim):
            u, (first, second) = inputs[:, : k + 1], torch.triu_indices(k + 1, k + 1, device=z.device)
            terms, weights = u[:, first] * u[:, second], torch.ones_like(z[:, 0])
            for _ in range(3):
                bend = _regress(terms * weights[:, None], z[:, k] * weights)
                errors = (z[:, k] - terms @ bend).abs()
                slopes = _regress(u, (errors + 0.1 * errors.median()).log())
                slopes[0] += (errors / (u @ slopes).exp()).median().log() + WIDTH
                scale = (u @ slopes).exp()
                weights = (scale.square() + errors.square() / FREEDOM).rsqrt()  # So that strays count for little.
            bends[k, first, second], log_scales[k, : k + 1] = bend, slopes
        return TransportMap(centre, spread, bends, log_scales)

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
        u, dim = _inputs(z), z.shape[1]
        centres = ((u @ self.bends.flatten(0, 1).T).view(-1, dim, dim) @ u[..., None])[..., 0]
        log_scales = u @ self.log_scales.T
        standard = torch.distributions.StudentT(z.new_tensor(FREEDOM), z.new_zeros(()), z.new_ones(()), False)
        return (standard.log_prob((z - centres) / log_scales.exp()) - log_scales - self.spread.log()).sum(1)


def _inputs(z: Tensor) -> Tensor:
    return torch.cat([torch.ones_like(z[:, :1]), z[:, :-1].clamp(-REACH, REACH)], dim=1)


def _regress(terms: Tensor, values: Tensor) -> Tensor:
    normal = terms.T @ terms
    normal.diagonal()[1:] += RIDGE * len(terms)
    return torch.linalg.solve(normal, terms.T @ values)
