"""How rock varies within flat layers, as a nuisance in a waveform fit.

Each layer is cut into cells, whose slownesses vary about the layer's own with a mean of zero. The layer's velocity
thus stays its thickness over its vertical time. Beds thinner than a cell are not resolved, so waves cannot tell on
which side of a top they lie. A further term at each top moves that much time across it.

Those terms share one Gaussian prior. A last one for each layer is the solver's own error in its slowness. All are
integrated out in Laplace's approximation: they follow the layers' slownesses along their linearised best fit.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag, null_space
from torch import Tensor

from nnmcmc.seismic.layers import Layers
from nnmcmc.seismic.pick_errors import EVIDENCE

MOST_CELLS = 64  # Beyond the layers themselves.
SIZES = np.geomspace(1e-3, 0.15, 30)  # The standard deviations of a cell's relative slowness that are tried.
UNRESOLVED = 6**-0.5  # The RMS of a Brownian bridge across a cell, over the standard deviation of the cell's own time.
SMOOTH = 1e-7  # The size that stands for uniform layers.
REACH = 0.3  # The standard deviation of a step in a layer's relative slowness.


@dataclass(frozen=True)
class Roughness:
    """The unknowns are each layer's slowness, relative to that of its ``reference`` velocity, and then the terms.

    Attributes:
        basis: takes the unknowns to the relative slownesses of the ``cells``.
        best: the unknowns that fit best.
        follow: ``(unknowns, layers)``: how they all move with the layers' own.
        error, size: the prior standard deviations of the solver's terms, and of the others.
    """

    reference: np.ndarray
    cells: Layers
    basis: np.ndarray
    best: np.ndarray
    follow: np.ndarray
    error: float
    size: float = SMOOTH

    @staticmethod
    def uniform(layers: Layers, error: float) -> "Roughness":
        """Make uniform layers, with the solver's terms alone."""
        return Roughness._at_rest(layers, layers, np.tile(np.eye(len(layers.tops)), 2), error)

    @staticmethod
    def in_cells_of(layers: Layers, error: float, cell: float, rim: float) -> "Roughness":
        """Divide layers into cells. One of ``rim`` metres at either end frees the ground that solvers copy outwards."""
        cell = max(cell, layers.thickness / MOST_CELLS)
        count = len(layers.tops)
        spans = zip(layers.tops, layers.edges[1:], strict=True)
        tops = np.concatenate([np.linspace(a, b, max(1, round((b - a) / cell)), endpoint=False) for a, b in spans])
        rims = [depth for depth in (rim, layers.thickness - rim) if abs(tops - depth).min() > rim / 2]
        tops = np.union1d(tops, rims)
        layer = np.searchsorted(layers.tops, tops, side="right") - 1
        cells = Layers(tops, layers.velocities[layer], layers.thickness)
        heights = np.diff(cells.edges)
        whole = np.eye(count)[layer]
        within = block_diag(*(null_space(heights[None, layer == index]) for index in range(count)))
        moved = np.eye(count, count + 1) - np.eye(count, count + 1, 1)
        across = whole @ (moved * UNRESOLVED * np.minimum(cell / np.diff(layers.edges), 1)[:, None])
        return Roughness._at_rest(layers, cells, np.hstack([whole, within, across, whole]), error)

    @staticmethod
    def _at_rest(layers: Layers, cells: Layers, basis: np.ndarray, error: float) -> "Roughness":
        count = basis.shape[1]
        return Roughness(layers.velocities, cells, basis, np.zeros(count), np.eye(count, len(layers.tops)), error)

    @property
    def found(self) -> float:
        """The size, or zero for uniform layers."""
        return self.size * (self.size > SMOOTH)

    @property
    def layers(self) -> int:
        return len(self.reference)

    @property
    def prior_sd(self) -> np.ndarray:
        """The standard deviations of the terms' prior."""
        return np.r_[np.full(len(self.best) - 2 * self.layers, self.size), np.full(self.layers, self.error)]

    @property
    def velocities(self) -> np.ndarray:
        """The layers' velocities at the best fit."""
        return self.reference / (1 + self.best[: self.layers])

    def unknowns(self, velocities: Tensor) -> Tensor:
        """Return the unknowns that go with ``(n, layers)`` velocities."""
        reference, best, follow = map(velocities.new_tensor, (self.reference, self.best, self.follow))
        return best + (reference / velocities - 1 - best[: self.layers]) @ follow.T

    def in_cells(self, unknowns: Tensor, highest: float) -> Tensor:
        """Return ``(n, cells)`` velocities, up to the ``highest`` that the solver can take."""
        slowness = (1 + unknowns @ unknowns.new_tensor(self.basis).T) / unknowns.new_tensor(self.cells.velocities)
        return 1 / slowness.clamp(min=(1 + 1e-9) / highest)

    def allows(self, unknowns: Tensor, highest: float) -> Tensor:
        """Whether each row's cells are all rock that ``in_cells`` leaves as it is."""
        relative = 1 + unknowns @ unknowns.new_tensor(self.basis).T
        return ((relative < 3) & (relative * highest >= unknowns.new_tensor(self.cells.velocities))).all(-1)

    def stepped(self, normal: np.ndarray, gradient: np.ndarray) -> tuple["Roughness", float]:
        """Take a Gauss-Newton step, and return the result with the fall in chi-square that it promises.

        ``normal`` and ``gradient`` are J'J and J'r of the whitened residual, in the cells' relative slownesses. The
        size is that of the greatest evidence, or ``SMOOTH`` if uniform layers do as well.
        """
        count = self.layers
        normal = self.basis.T @ normal @ self.basis
        here = np.r_[np.zeros(count), self.best[count:]]
        pull = normal @ here - self.basis.T @ gradient

        def precision(size: float) -> np.ndarray:
            return normal + np.diag(np.r_[np.full(count, REACH), replace(self, size=size).prior_sd] ** -2)

        def evidence(size: float) -> float:
            volume = np.linalg.slogdet(precision(size))[1] + 2 * np.log(replace(self, size=size).prior_sd).sum()
            return 0.5 * (pull @ np.linalg.solve(precision(size), pull) - volume)

        size = float(max(SIZES, key=evidence))
        size = size if evidence(size) > evidence(SMOOTH) + EVIDENCE else SMOOTH
        matrix = precision(size)
        step = np.linalg.solve(matrix, pull) - here
        follow = np.vstack([np.eye(count), -np.linalg.solve(matrix[count:, count:], matrix[count:, :count])])
        return replace(self, best=self.best + step, follow=follow, size=size), float(step @ matrix @ step)
