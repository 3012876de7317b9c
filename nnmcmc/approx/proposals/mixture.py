"""A mixture of Student-t distributions, which can follow several modes, bends and funnels."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Generator, Tensor

from nnmcmc.approx.gaussian import Gaussian, Mode
from nnmcmc.approx.proposals.student import FREEDOM
from nnmcmc.util.factors import Dense
from nnmcmc.util.randomness import choose, quick_normal
from nnmcmc.util.serialisation import storable

# Both are empirical.
LOST = 1e-4  # A mode is lost where a mixture has under this fraction of the density that its own component would have.
RESTORED = 0.1  # The weight that lost modes are given.


@storable("student-t mixture")
@dataclass(frozen=True)
class Mixture:
    """A normalised density of k components in free coordinates.

    Attributes:
        log_weights: ``(k,)``.
        centres: ``(k, dim)``.
        factors: ``(k, dim, dim)``. A component's scale matrix is F F^T.
        freedom: the degrees of freedom, which all components share.
    """

    log_weights: Tensor
    centres: Tensor
    factors: Tensor
    freedom: int = FREEDOM

    @staticmethod
    def at_modes(modes: Sequence[Mode]) -> "Mixture":
        """Make the mixture with each mode's centre, scale and mass."""
        centres = torch.stack([mode.centre for mode in modes])
        masses = centres.new_tensor([mode.log_mass for mode in modes]).log_softmax(0)
        return Mixture(masses, centres, torch.stack([mode.factor.matrix for mode in modes]))

    def __len__(self) -> int:
        return len(self.centres)

    @property
    def heaviest(self) -> Gaussian:
        """The Gaussian with the centre and scale of the component of most weight."""
        index = int(self.log_weights.argmax())
        return Gaussian(self.centres[index], Dense(self.factors[index]))

    def only(self, components: Tensor) -> "Mixture":
        """Return the mixture of some components, given by their indices or by a mask."""
        weights = self.log_weights[components].log_softmax(0)
        return Mixture(weights, self.centres[components], self.factors[components], self.freedom)

    def joined(self, other: "Mixture", fraction: float) -> "Mixture":
        """Add the components of ``other``, with this fraction of the weight."""
        weights = torch.cat([self.log_weights + math.log1p(-fraction), other.log_weights + math.log(fraction)])
        centres, factors = torch.cat([self.centres, other.centres]), torch.cat([self.factors, other.factors])
        return replace(self, log_weights=weights, centres=centres, factors=factors)

    def covering(self, modes: Sequence[Mode]) -> "Mixture":
        """Add a component at each mode that the mixture has lost."""
        own = Mixture.at_modes(modes)
        peaks = own.log_joint(torch.zeros_like(own.log_weights)[None])[0] - own.log_weights
        lost = self.log_prob(own.centres) < peaks + math.log(LOST)
        return self.joined(own.only(lost), RESTORED) if lost.any() else self

    def whiten(self, position: Tensor) -> Tensor:
        """Return the ``(n, k, dim)`` offsets of ``(n, dim)`` positions from each component, in units of its scale."""
        matrix, shift = self._whitening
        return torch.addmm(shift, position - self.centres[0], matrix).view(len(position), *self.centres.shape)

    def distances(self, position: Tensor) -> Tensor:
        """Return the ``(n, k)`` squared Mahalanobis distances from each component."""
        return torch.linalg.vector_norm(self.whiten(position), dim=2).square()

    def log_joint(self, distances: Tensor) -> Tensor:
        """Return each component's log weight plus its log density, at squared ``distances`` of shape ``(n, k)``."""
        return self._constants - (self.freedom + self.centres.shape[1]) / 2 * (distances / self.freedom).log1p()

    def log_prob(self, position: Tensor) -> Tensor:
        joint = self.log_joint(self.distances(position))
        return joint[:, 0] if len(self) == 1 else joint.logsumexp(1)

    def draw(self, count: int, generator: Generator) -> Tensor:
        """Draw ``(count, dim)`` positions."""
        components = torch.multinomial(self.log_weights.exp(), count, True, generator=generator)
        stretch = quick_normal(generator, count, self.freedom).square_().mean(1, keepdim=True).rsqrt_()
        return self.centres[components] + stretch * self._noise(components, generator)

    def near(self, position: Tensor, size: Tensor, generator: Generator) -> Tensor:
        """Draw a Crank-Nicolson step from each position, of ``(n, 1)`` sizes up to 1. It is reversible for the mixture.

        The mixture is one of Gaussians, over the components and their scales. Both are first drawn given the position,
        and the step keeps that Gaussian (Cotter, Roberts, Stuart and White, 2013; Kamatani, 2018).
        """
        distances = self.distances(position)
        components = choose(self.log_joint(distances), generator)
        chi_squared = quick_normal(generator, len(position), self.freedom + position.shape[1]).square_().sum(1, True)
        stretch = ((self.freedom + distances.gather(1, components[:, None])) / chi_squared).sqrt_()
        centres = self.centres[components]
        noise = self._noise(components, generator)
        return centres + (1 - size**2).sqrt() * (position - centres) + size * stretch * noise

    def _noise(self, components: Tensor, generator: Generator) -> Tensor:
        """Draw a centred Gaussian vector with the scale of each of these components."""
        white = quick_normal(generator, len(components), self.centres.shape[1])
        coloured = (white @ self.factors.flatten(0, 1).T).view(len(white), *self.centres.shape)
        return coloured[torch.arange(len(white), device=white.device), components]

    @cached_property
    def _whitening(self) -> tuple[Tensor, Tensor]:
        inverses = torch.linalg.inv(self.factors)
        shift = inverses @ (self.centres[0] - self.centres)[..., None]
        return inverses.flatten(0, 1).T.contiguous(), shift.flatten()

    @cached_property
    def _constants(self) -> Tensor:
        dim, freedom = self.centres.shape[1], self.freedom
        gammas = math.lgamma((freedom + dim) / 2) - math.lgamma(freedom / 2)
        return self.log_weights + gammas - dim / 2 * math.log(freedom * math.pi) - torch.linalg.slogdet(self.factors)[1]
