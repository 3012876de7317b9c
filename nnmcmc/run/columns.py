"""The columns of a run's draws: the prior's parameters, and then the noise level if that is inferred."""

import numpy as np
import torch
from torch import Generator, Tensor

from nnmcmc.problem.layout import Layout
from nnmcmc.problem.likelihoods import InferredNoise
from nnmcmc.problem.likelihoods.noise import SIGMA
from nnmcmc.problem.posterior import Posterior
from nnmcmc.problem.priors import Prior
from nnmcmc.problem.target import Point
from nnmcmc.util.randomness import uniform


class Columns:
    """Turns the chains' points into draws.

    Attributes:
        names: of each column.
        layout: of the last columns, which a result gives by name: all of them under a dict of priors.
        fixed: whether the prior allows a column only one value, as above the diagonal of a Cholesky factor.
    """

    def __init__(self, posterior: Posterior) -> None:
        self._noise = posterior.likelihood if isinstance(posterior.likelihood, InferredNoise) else None
        added: dict[str, tuple[int, ...]] = {SIGMA: ()} if self._noise else {}
        shapes = (posterior.space.layout.shapes if posterior.space.layout else {}) | added
        self.names = [*posterior.names, *added]
        self.layout = Layout(shapes) if shapes else None
        self.fixed = np.pad(posterior.space.fixed().cpu().numpy(), (0, len(added)))

    def to_store(self, point: Point, generator: Generator) -> Point:
        """Append to a point's position what ``to_draws`` needs for the noise level: the misfit and a uniform number."""
        if self._noise is None:
            return point
        position = torch.column_stack([point.position, point.misfit, uniform(generator, len(point.misfit))])
        return Point(position, point.misfit, point.log_density)

    def to_draws(self, prior: Prior, stored: Tensor) -> Tensor:
        """Turn the positions of ``to_store`` into ``(n, columns)`` draws, in the user's units."""
        if self._noise is None:
            return prior.to_parameters(stored)
        parameters = prior.to_parameters(stored[:, :-2])
        sigma = self._noise.sigma_at(stored[:, -2], stored[:, -1])
        return torch.column_stack([parameters, sigma.to(parameters.dtype)])

    def to_judge(self, draws: np.ndarray) -> np.ndarray:
        """Return the draws with a free column in each fixed one's place, which would look like a stuck chain."""
        if not self.fixed.any():
            return draws
        return draws[..., np.where(self.fixed, self.fixed.argmin(), np.arange(len(self.fixed)))]
