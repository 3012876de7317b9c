"""The errors of first arrivals: each pick's own, and a delay that the picks of a shot share."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor

from nnmcmc.problem.forward import Separable
from nnmcmc.seismic.bent_rays import BentRays


@dataclass(frozen=True)
class PickErrors:
    """Gaussian errors, in s, up to one factor that is common to them all.

    Attributes:
        own: each pick's standard deviation.
        shots: each pick's shot, counted from 0.
        delay: the standard deviation of a shot's delay.
        fitted: whether each pick counts. One that is left out or is an outlier does not, and is still predicted.
    """

    own: np.ndarray
    shots: np.ndarray
    delay: float
    fitted: np.ndarray

    @property
    def weights(self) -> np.ndarray:
        """The ``(shots, picks)`` weights of the picks in their shots: one over their errors, or zero."""
        return (self.shots == np.arange(self.shots.max() + 1)[:, None]) * self.fitted / self.own

    def draw_delays(self, residuals: np.ndarray, factors: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """Draw the ``(n, shots)`` delays, given ``(n, picks)`` picks less times, and the ``(n,)`` common factors."""
        precisions = self.weights**2
        variance = self.delay**2 / (1 + self.delay**2 * precisions.sum(1))
        mean = np.where(self.fitted, residuals, 0) @ precisions.T * variance
        return mean + factors[:, None] * np.sqrt(variance) * random.normal(size=mean.shape)


class WhitenedTimes(Separable):
    """From velocities to the times of the picks that count, whitened by their errors, delays included."""

    _rows_share_work = True

    def __init__(self, rays: BentRays, errors: PickErrors, device: torch.device) -> None:
        self.rays = rays
        self.data_shape = (int(errors.fitted.sum()),)
        weights = errors.weights[:, errors.fitted]
        # The inverse root of I + d^2 w w^T is I - c w w^T, for each shot's weights w.
        root = np.sqrt(1 + errors.delay**2 * (weights**2).sum(1, keepdims=True))
        self._shared = torch.tensor(weights * errors.delay / np.sqrt(root * (1 + root)), device=device)
        self._rows = torch.tensor(np.flatnonzero(errors.fitted), device=device)
        self._scale = torch.tensor(1 / errors.own[errors.fitted], device=device)

    def whiten(self, times: Tensor) -> Tensor:
        """Whiten the ``(n, picks)`` times of all picks."""
        scaled = times.index_select(1, self._rows) * self._scale
        return torch.addmm(scaled, scaled @ self._shared.T, self._shared, alpha=-1)

    def __call__(self, parameters: Tensor, rows: Tensor | None = None, /) -> Tensor:
        white = self._through(self.rays, parameters)
        return white if rows is None else white[:, rows]

    def coarser(self) -> Callable[[Tensor], Tensor]:
        """Return the same on cells of twice the size."""
        return partial(self._through, self.rays.coarser())

    def _through(self, rays: Separable, velocities: Tensor) -> Tensor:
        return self.whiten(rays(velocities.reciprocal()))

    def _pullback(self, parameters: Tensor) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
        slowness = parameters.detach().double().reciprocal()
        times, pull = self.rays._linearise(slowness)

        def whole(weights: Tensor) -> Tensor:
            scaled = torch.addmm(weights, weights @ self._shared.T, self._shared, alpha=-1).mul_(self._scale)
            return pull(torch.zeros_like(times).index_copy_(1, self._rows, scaled)).mul_(slowness.square()).neg_()

        return self.whiten(times), whole

    def _normal_matrix(self, parameters: Tensor, scale: Tensor) -> tuple[Callable[[Tensor], Tensor], float]:
        transposed = self.whiten(self.rays.lengths(1 / parameters).T) * scale / parameters[:, None] ** 2
        return lambda vectors: vectors @ transposed @ transposed.T, self.rays._jacobian_solves
