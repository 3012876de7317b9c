"""How rock varies within flat layers, as a nuisance in a waveform fit.

Each layer is cut into cells, whose slownesses vary about the layer's own with a mean of zero. The layer's velocity
thus stays its thickness over its vertical time. Beds thinner than a cell are not resolved, so waves cannot tell on
which side of a top they lie. A further term at each top moves that much time across it.

All terms have one Gaussian prior. They are integrated out in Laplace's approximation: they follow the layers'
slownesses along their linearised best fit.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag, null_space
from torch import Tensor

from nnmcmc.seismic.layers import Layers
from nnmcmc.seismic.pick_errors import EVIDENCE

MOST_CELLS = 64  # Beyond the layers themselves.
SIZES = np.geomspace(1e-3, 0.15, 30)  # The deviations of a cell's relative slowness that are tried.
UNRESOLVED = 6**-0.5  # The RMS of a Brownian bridge across a cell, over the deviation of the cell's own time.
REACH = 0.3  # The deviation of a step in a layer's relative slowness.


@dataclass(frozen=True)
class Roughness:
    """The unknowns are each layer's slowness, relative to that of its ``reference`` velocity, and then the terms.

    Attributes:
        basis: takes the unknowns to the relative slownesses of the ``cells``.
        best: the unknowns that fit best.
        follow: ``(unknowns, layers)``: how they all move with the layers' own.
        size: the deviation of the terms' prior.
    """

    reference: np.ndarray
    cells: Layers
    basis: np.ndarray
    best: np.ndarray
    follow: np.ndarray
    size: float = 0.0

    @staticmethod
    def none(layers: Layers, cell: float, rim: float) -> "Roughness":
        """A cell of ``rim`` metres at either end frees the ground beyond the model, which solvers copy from it."""
        cell, count = max(cell, layers.thickness / MOST_CELLS), len(layers.tops)
        spans = zip(layers.tops, layers.edges[1:], strict=True)
        tops = np.concatenate([np.linspace(a, b, max(1, round((b - a) / cell)), endpoint=False) for a, b in spans])
        tops = np.union1d(tops, [depth for depth in (rim, layers.thickness - rim) if abs(tops - depth).min() > rim / 2])
        layer = np.searchsorted(layers.tops, tops, side="right") - 1
        cells = Layers(tops, layers.velocities[layer], layers.thickness)
        heights, whole = np.diff(cells.edges), np.eye(count)[layer]
        within = block_diag(*(null_space(heights[None, layer == index]) for index in range(count)))
        moved = np.eye(count, count + 1) - np.eye(count, count + 1, 1)
        across = whole @ (moved * UNRESOLVED * np.minimum(cell / np.diff(layers.edges), 1)[:, None])
        basis = np.hstack([whole, within, across])
        return Roughness(layers.velocities, cells, basis, np.zeros(basis.shape[1]), np.eye(basis.shape[1], count))

    @property
    def layers(self) -> int:
        return len(self.reference)

    @property
    def velocities(self) -> np.ndarray:
        """Of the layers, at the best fit."""
        return self.reference / (1 + self.best[: self.layers])

    def unknowns(self, velocities: Tensor) -> Tensor:
        """Of ``(n, layers)`` velocities."""
        reference, best, follow = map(velocities.new_tensor, (self.reference, self.best, self.follow))
        return best + (reference / velocities - 1 - best[: self.layers]) @ follow.T

    def in_cells(self, unknowns: Tensor, highest: float) -> Tensor:
        """``(n, cells)`` velocities, up to the ``highest`` that the solver can take."""
        slowness = (1 + unknowns @ unknowns.new_tensor(self.basis).T) / unknowns.new_tensor(self.cells.velocities)
        return 1 / slowness.clamp(min=(1 + 1e-9) / highest)

    def stepped(self, normal: np.ndarray, slope: np.ndarray) -> tuple["Roughness", float]:
        """After a Gauss-Newton step, and the fall in chi-square that it promises.

        ``normal`` and ``slope`` are J'J and J'r of the whitened residual, in the cells' relative slownesses. The size
        is that of the greatest evidence, or zero if uniform layers do as well.
        """
        count, terms = self.layers, len(self.best) - self.layers
        normal, here = self.basis.T @ normal @ self.basis, np.r_[np.zeros(count), self.best[count:]]
        pull = normal @ here - self.basis.T @ slope

        def precision(size: float) -> np.ndarray:
            return normal + np.diag(np.r_[np.full(count, REACH**-2), np.full(terms, size**-2)])

        def evidence(size: float) -> float:
            volume = np.linalg.slogdet(precision(size))[1] + 2 * terms * math.log(size)
            return 0.5 * (pull @ np.linalg.solve(precision(size), pull) - volume)

        size = float(max(SIZES, key=evidence))
        if evidence(size) < evidence(1e-7) + EVIDENCE:
            return replace(self, size=0.0), 0.0
        matrix = precision(size)
        step = np.linalg.solve(matrix, pull) - here
        follow = np.vstack([np.eye(count), -np.linalg.solve(matrix[count:, count:], matrix[count:, :count])])
        return replace(self, best=self.best + step, follow=follow, size=size), float(step @ matrix @ step)
