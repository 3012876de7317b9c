"""The local searches: Gauss-Newton on a residual, and else BFGS."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from nnmcmc.approx.gaussian import Mode
from nnmcmc.approx.mode.residuals import ITERATIONS, residual_modes
from nnmcmc.approx.mode.shape import shape_at
from nnmcmc.approx.optimisers.bfgs import BFGS, Watch
from nnmcmc.approx.optimisers.gauss_newton import GaussNewton
from nnmcmc.problem.likelihoods import ResidualLikelihood
from nnmcmc.problem.target import Point, Target
from nnmcmc.util.factors import Dense

# All are empirical.
JACOBIAN_DIM = 20  # Above so many parameters, a residual's Jacobian costs more than the gradients that it saves.
WITHIN = 0.3  # Standard deviations of the optimum, where Gauss-Newton ends: near enough to tell two optima apart.
REFITS = 3  # At most so many times, a descent goes on from the Gaussian that was fitted at its end,
MOVED = 1.0  # if the fit's own step gained this much in log density.


class Descents:
    """Leads starts to optima, and fits the Gaussian at an optimum. Starts and ends are rough ``Mode`` records.

    Args:
        scale: ``(dim,)`` the prior's width in free coordinates.
        position: ``(dim,)``, where the model is tested for a gradient.

    Attributes:
        autograd: whether the descents follow the model's own gradient.
        together: how many descents are worth running in lockstep.
        solves: what ``descend`` has cost so far, with a gradient counted as two.
    """

    def __init__(self, target: Target, scale: Tensor, position: Tensor) -> None:
        self.target = target
        self.scale = scale
        self._residual = isinstance(target.likelihood, ResidualLikelihood)
        wants_gradient = not self._residual or target.dim > JACOBIAN_DIM
        self.autograd = wants_gradient and not target.lacks_gradient(position[None])
        self._jacobians = self._residual and not self.autograd
        self.together = target.batch if self.autograd else 1
        self.solves = 0

    def starts_at(self, point: Point) -> list[Mode]:
        """Return a start at each row, with the prior's width as the guess at its covariance."""
        factor = Dense(torch.diag(self.scale))
        rows = zip(point.position, point.misfit.tolist(), point.log_density.tolist(), strict=True)
        return [Mode(position, factor, misfit, log_density) for position, misfit, log_density in rows]

    def from_coarse(self, start: Mode) -> Mode:
        """Return the coarse model's optimum from a start, if the fine model prefers it, and else the start."""
        if not self.target.coarse:
            return start
        if self._residual and self.target.coarse_matches:
            ends = residual_modes(self.target, start.centre[None], self.scale)[0]
            return max(ends, key=lambda end: end.log_density)
        coarse = Descents(self.target.levels[1], self.scale, start.centre)
        first = coarse.starts_at(coarse.target.evaluate(start.centre[None]))
        if first[0].log_density == -math.inf:
            return start
        (end,) = coarse.descend(first)
        (moved,) = self.starts_at(self.target.evaluate(end.centre[None]))
        return replace(moved, factor=end.factor) if moved.log_density > start.log_density else start

    def descend(self, starts: list[Mode], watch: Watch | None = None, top: float = -math.inf) -> list[Mode]:
        """Return where each start leads, or where ``watch`` abandoned it. ``top`` is the log density expected there."""
        if self._jacobians:
            return [self._gauss_newton(start, watch) for start in starts]
        optimiser = BFGS(self.target, self.scale, self.autograd)
        ends = optimiser.descend(starts, watch, top)
        self.solves += optimiser.solves
        return ends

    def mode_at(self, end: Mode) -> Mode:
        """Return the mode at the end of a descent."""
        if self._residual:
            return self._gauss_newton(end, None)
        mode = shape_at(self.target, end, self.autograd)
        for _ in range(REFITS):
            if mode.log_density < end.log_density + MOVED:
                break
            (end,) = self.descend([mode])
            if end.log_density < mode.log_density + MOVED:
                return replace(end, factor=mode.factor)
            mode = shape_at(self.target, end, self.autograd)
        return mode

    def _gauss_newton(self, start: Mode, watch: Watch | None) -> Mode:
        if start.stencil is not None:  # Gauss-Newton has already ended there.
            return start
        search = GaussNewton(self.target, self.scale, None)
        fit = search.fit(start.centre, self.target.fine.residual)
        if fit is None or fit.log_density == -math.inf:
            return start
        return search.descend(fit, self._counted_residual, ITERATIONS, rough=False, watch=watch, within=WITHIN)[1]

    def _counted_residual(self, parameters: Tensor) -> Tensor:
        self.solves += len(parameters)
        return self.target.fine.residual(parameters)
