"""The mode and its shape for a bare log-likelihood, with a gradient or without one."""

import math
from contextlib import suppress

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor

from nnmcmc.approx.gaussian import Mode, inverse_root
from nnmcmc.problem.evaluator import Evaluator, NoGradient
from nnmcmc.problem.target import Target
from nnmcmc.util.factors import Dense


class QuasiNewton:
    """L-BFGS on one model. It takes gradients from autograd if it can, and else from differences."""

    def __init__(self, target: Target, model: Evaluator, scale: Tensor) -> None:
        self.target, self.model, self.scale = target, model, scale
        self._autograd = True
        self._probe = 1e-3 if target.prior.dtype == torch.float32 else 1e-5

    def climb(self, start: Tensor) -> Tensor:
        """The best position reached from ``start``."""
        best, best_value = start, -math.inf

        def objective(step: np.ndarray) -> tuple[float, np.ndarray]:
            nonlocal best, best_value
            position = start + self.scale * torch.as_tensor(step, device=start.device)
            value, gradient = self._value_and_gradient(position)
            if value > best_value:
                best, best_value = position, value
            if not math.isfinite(value):  # A high plateau makes the line search back off.
                return (1e3 - best_value if math.isfinite(best_value) else 0.0), np.zeros_like(step)
            return -value, -(gradient * self.scale).nan_to_num(0, 0, 0).cpu().numpy()

        options = {"maxiter": 100, "maxfun": 200, "maxls": 10, "ftol": 1e-7, "gtol": 1e-2}
        minimize(objective, np.zeros(len(start)), jac=True, method="L-BFGS-B", options=options)
        return best

    def _value_and_gradient(self, position: Tensor) -> tuple[float, Tensor]:
        if self._autograd:
            parameters, log_prior, chain_rule = self.target.prior.linearise(position[None])
            if log_prior == -math.inf:
                return -math.inf, position
            with suppress(NoGradient):
                (misfit, gradient), link = self.model.value_and_grad(parameters), self.model.likelihood
                slope = chain_rule(gradient.nan_to_num(0, 0, 0), link.slope(misfit))
                return float(log_prior + link.from_misfit(misfit)), slope[0]
            self._autograd = False
        steps = self._probe * self.scale
        points = torch.cat([position[None], position + torch.diag(steps)])
        values = self.target.with_surrogate(self._misfit).evaluate_many(points).log_density
        return float(values[0]), (values[1:] - values[0]) / steps

    def _misfit(self, parameters: Tensor) -> Tensor:
        return self.target.likelihood.to_misfit(self.model.likelihood.from_misfit(self.model.misfit(parameters)))


def shape_at(target: Target, position: Tensor, scale: Tensor) -> Mode:
    """Fit a Gaussian by differences as long as the posterior is wide, which cusps and noise do not upset."""
    centre = target.evaluate(position[None])
    axes = torch.diag(0.3 * scale)
    first, second = torch.triu_indices(len(scale), len(scale), 1, device=scale.device)
    for _ in range(4):
        position, top = centre.position[0], centre.log_density[0]
        axes, drops = _unit_axes(target, position, top, axes)
        diagonal = 2 * drops.nanmean(0).abs().nan_to_num(1.0)
        precision = torch.diag(diagonal)
        if len(first):
            both = _drops(target, position, top, (axes[:, first] + axes[:, second]).T).sum(0)
            cross = ((both - drops.sum(0)[first] - drops.sum(0)[second]) / 2).nan_to_num(0.0)
            precision[first, second] = precision[second, first] = cross
        root = inverse_root(precision, 0.04)
        step = root @ (root.T @ ((drops[1] - drops[0]) / 2).nan_to_num(0.0))
        trial = target.evaluate((position + axes @ step)[None])
        moved = bool(trial.log_density > top + 0.5)
        centre = trial.where(trial.log_density > top, centre)
        axes = axes @ root
        if not moved and float(torch.linalg.eigvalsh(precision)[0]) > 0.1:
            break
    return Mode(centre.position[0], Dense(axes), float(centre.misfit), float(centre.log_density))


def _drops(target: Target, position: Tensor, top: Tensor, steps: Tensor) -> Tensor:
    """``(2, n)``: how far the log density falls a step forward and a step back; NaN where it is zero."""
    drops = top - target.evaluate_many(position + torch.cat([steps, -steps])).log_density
    return drops.where(drops.isfinite(), math.nan).reshape(2, -1)


def _unit_axes(target: Target, position: Tensor, top: Tensor, axes: Tensor) -> tuple[Tensor, Tensor]:
    """Stretch each column of ``axes`` until a step along it lowers the log density by about a half."""
    axes = axes.clone()
    drops = _drops(target, position, top, axes.T)
    for _ in range(10):
        size = drops.nanmean(0).abs()
        off = ~((size > 0.2) & (size < 2.0))
        if not off.any():
            break
        axes[:, off] *= (0.5 / size[off]).sqrt().nan_to_num(0.25).clamp(0.1, 3.0)
        drops[:, off] = _drops(target, position, top, axes[:, off].T)
    return axes, drops
