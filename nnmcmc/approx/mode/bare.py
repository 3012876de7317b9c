"""The modes of a bare log-likelihood, by L-BFGS, and their shapes, by differences. It need have no gradient."""

import math
from contextlib import suppress

import torch
from torch import Tensor

from nnmcmc.approx.gaussian import Mode, inverse_root
from nnmcmc.approx.mode.secondary import LOG_MASS_RANGE
from nnmcmc.approx.optimisers.lbfgs import lbfgs
from nnmcmc.problem.evaluator import NoGradient
from nnmcmc.problem.target import Target
from nnmcmc.util.factors import Dense

# All are empirical. Lengths are in prior widths.
PROBES = (1e-3, 1e-5)  # The step of a gradient by differences, in float32 and in float64.
SAME_START = 1e-2  # Starts that are this near in every coordinate are one.
LOG_WIDTH_RATIO = 3.0  # A mode whose width is not yet known may be e^3 times as wide as the best, along every axis.
PATH = (0, 0.2, 0.4, 0.6, 0.8, 1)  # Where along a straight line a valley is looked for,
VALLEY = 1.0  # which is a fall of this much in log density.
FIRST_AXIS = 0.3
SHAPE_FITS = 4  # At most, each along the axes of the last.
MINIMUM_CURVATURE = 0.04  # In units of the last fit's: an axis grows at most fivefold.
SETTLED = (0.5, 0.1)  # A fit is the last if it gains less than this in log density, and all curvatures are above this.
STRETCHES = 10  # Attempts to scale an axis,
DROPS = (0.2, 2.0)  # until the log density falls by about so much along it.
STRETCH_LIMITS = (0.1, 3.0)  # Of one attempt.
SHRINK = 0.25  # For an axis at both of whose ends the density is zero.


def bare_modes(target: Target, starts: Tensor, scale: Tensor, known: list[Mode]) -> list[Mode]:
    """Return ``known``, and the other modes that ``(n, dim)`` starts lead to. ``scale`` is the prior's width."""
    optimiser = Optimiser(target, scale)
    peaks: list[Tensor] = []
    for index, start in enumerate(starts):
        if all(((start - other) / scale).abs().max() > SAME_START for other in starts[:index]):
            peaks.append(optimiser.maximise(start))
    values = target.evaluate_many(torch.stack(peaks)).log_density
    modes = list(known)
    for index in values.argsort(descending=True).tolist():
        may_matter = not modes or values[index] > modes[0].log_density - LOG_MASS_RANGE - LOG_WIDTH_RATIO * target.dim
        if may_matter and not any(mode.contains(peaks[index]) for mode in modes):
            modes.append(shape_at(target, peaks[index], scale))
    return modes


def coarse_optima(target: Target, starts: Tensor, scale: Tensor) -> Tensor:
    """Move each start to the coarse model's optimum, unless the fine model has a valley on the way."""
    if not target.coarse:
        return starts
    optimiser = Optimiser(target.levels[1], scale)
    moved = []
    for start in starts:
        end = optimiser.maximise(start)
        moved.append(end if is_uphill(target, start, end) else start)
    return torch.stack(moved)


def is_uphill(target: Target, start: Tensor, end: Tensor) -> bool:
    """Say whether the straight line from ``start`` to ``end`` crosses no valley of the density."""
    line = start + start.new_tensor(PATH)[:, None] * (end - start)
    return bool((target.evaluate_many(line).log_density.diff() > -VALLEY).all())


class Optimiser:
    """L-BFGS in units of ``scale``. It takes gradients from autograd if it can, and else from differences."""

    def __init__(self, target: Target, scale: Tensor) -> None:
        self._target = target
        self._scale = scale
        self._autograd = True

    def maximise(self, start: Tensor) -> Tensor:
        """Return the best position reached from ``start``."""

        def value_and_grad(step: Tensor) -> tuple[float, Tensor]:
            value, gradient = self._value_and_grad(start + self._scale * step)
            return value, gradient * self._scale

        return start + self._scale * lbfgs(value_and_grad, torch.zeros_like(start), thorough=True)[0]

    def _value_and_grad(self, position: Tensor) -> tuple[float, Tensor]:
        if self._autograd:
            with suppress(NoGradient):
                point, gradient = self._target.value_and_grad(position[None])
                return float(point.log_density), gradient[0]
            self._autograd = False
        steps = PROBES[self._target.prior.dtype != torch.float32] * self._scale
        values = self._target.evaluate_many(torch.cat([position[None], position + torch.diag(steps)])).log_density
        return float(values[0]), (values[1:] - values[0]) / steps


def shape_at(target: Target, position: Tensor, scale: Tensor) -> Mode:
    """Fit a Gaussian by differences as long as the posterior is wide, which cusps and noise do not upset."""
    centre = target.evaluate(position[None])
    axes = torch.diag(FIRST_AXIS * scale)
    first, second = torch.triu_indices(len(scale), len(scale), 1, device=scale.device)
    for _ in range(SHAPE_FITS):
        position, top = centre.position[0], centre.log_density[0]
        axes, drops = _unit_axes(target, position, top, axes)
        precision = torch.diag(2 * drops.nanmean(0).abs().nan_to_num(1.0))
        if len(first):
            both = _drops(target, position, top, (axes[:, first] + axes[:, second]).T).sum(0)
            cross = ((both - drops.sum(0)[first] - drops.sum(0)[second]) / 2).nan_to_num(0.0)
            precision[first, second] = precision[second, first] = cross
        root = inverse_root(precision, MINIMUM_CURVATURE)
        step = root @ (root.T @ ((drops[1] - drops[0]) / 2).nan_to_num(0.0))
        trial = target.evaluate((position + axes @ step)[None])
        centre = trial.where(trial.log_density > top, centre)
        axes = axes @ root
        if centre.log_density <= top + SETTLED[0] and torch.linalg.eigvalsh(precision)[0] > SETTLED[1]:
            break
    return Mode(centre.position[0], Dense(axes), float(centre.misfit), float(centre.log_density))


def _drops(target: Target, position: Tensor, top: Tensor, steps: Tensor) -> Tensor:
    """Return ``(2, n)``: how far the log density falls a step forward and a step back; NaN where it is zero."""
    drops = top - target.evaluate_many(position + torch.cat([steps, -steps])).log_density
    return drops.where(drops.isfinite(), math.nan).reshape(2, -1)


def _unit_axes(target: Target, position: Tensor, top: Tensor, axes: Tensor) -> tuple[Tensor, Tensor]:
    """Stretch each column of ``axes`` until a step along it lowers the log density by about a half."""
    axes = axes.clone()
    drops = _drops(target, position, top, axes.T)
    for _ in range(STRETCHES):
        size = drops.nanmean(0).abs()
        off = ~((size > DROPS[0]) & (size < DROPS[1]))
        if not off.any():
            break
        axes[:, off] *= (0.5 / size[off]).sqrt().nan_to_num(SHRINK).clamp(*STRETCH_LIMITS)
        drops[:, off] = _drops(target, position, top, axes[:, off].T)
    return axes, drops
