"""The Gaussian at an optimum, by differences as long as the posterior is wide, which cusps and noise do not upset."""

import math

import torch
from torch import Tensor

from nnmcmc.approx.gaussian import Mode, inverse_root
from nnmcmc.problem.target import Target
from nnmcmc.util.factors import Dense

# All are empirical.
SHAPE_FITS = 4  # At most, each along the axes of the last.
MINIMUM_CURVATURE = 0.04  # In units of the last fit's: an axis grows at most fivefold.
SETTLED = (0.07, 15.0)  # A fit is the last if its curvatures lie between these.
GRADIENT_STEP = 0.4  # In standard deviations.
STRETCHES = 10  # Attempts to scale an axis,
DROPS = (0.1, 2.5)  # until the log density falls by about so much along it.
STRETCH_LIMITS = (0.1, 5.0)  # Of one attempt.
SHRINK = 0.25  # For an axis at both of whose ends the density is zero.


def shape_at(target: Target, guess: Mode, autograd: bool, move: bool = True) -> Mode:
    """Fit a Gaussian along the axes of a guess, and with ``move`` take its Newton step if that gains.

    A fit takes dim + 1 gradients, or else dim (dim + 3) / 2 solves, which are as many as a quadratic has unknowns.
    """
    mode = guess
    for _ in range(SHAPE_FITS):
        axes, gradient, precision = (_from_gradients if autograd else _from_values)(target, mode)
        root = inverse_root(precision, MINIMUM_CURVATURE)
        factor = Dense(axes @ root)
        mode = Mode(mode.centre, factor, mode.misfit, mode.log_density)
        trial = target.evaluate(mode.centre + factor.colour(gradient[None] @ root)) if move else None
        if trial is not None and trial.log_density > mode.log_density:
            mode = Mode(trial.position[0], factor, float(trial.misfit), float(trial.log_density))
        curvatures = torch.linalg.eigvalsh(precision)
        if curvatures[0] > SETTLED[0] and curvatures[-1] < SETTLED[1]:
            break
    return mode


def _from_gradients(target: Target, mode: Mode) -> tuple[Tensor, Tensor, Tensor]:
    """Return axes, and the gradient and the precision along them. An axis that reaches too far is shortened."""
    axes = mode.factor.matrix.clone()
    gradient = target.gradients(mode.centre[None]).nan_to_num(0, 0, 0)
    changes = torch.empty_like(axes)
    todo = torch.ones_like(mode.centre, dtype=torch.bool)
    for attempt in range(STRETCHES):
        probes = mode.centre + GRADIENT_STEP * axes.T[todo]
        parts = [target.value_and_grad(part) for part in probes.split(target.batch)]
        slopes = torch.cat([slope.where(point.log_density.isfinite()[:, None], math.nan) for point, slope in parts])
        changes[todo] = (gradient - slopes) / GRADIENT_STEP
        curvatures = (changes * axes.T).sum(1).abs()
        todo = ~(curvatures < 2 * DROPS[1])
        if not todo.any() or attempt + 1 == STRETCHES:
            break
        # Where the model failed, the other side is tried.
        axes[:, todo] *= curvatures[todo].rsqrt().clamp(min=STRETCH_LIMITS[0]).nan_to_num(-SHRINK)
    precision = changes @ axes
    precision = precision.where(precision.isfinite(), torch.diag(torch.ones_like(mode.centre)))
    return axes, gradient[0] @ axes, (precision + precision.T) / 2


def _from_values(target: Target, mode: Mode) -> tuple[Tensor, Tensor, Tensor]:
    """Return axes, and the gradient and the precision along them."""
    axes, drops = _unit_axes(target, mode)
    halves = drops.nanmean(0).nan_to_num(0.5)  # Of the curvatures.
    gradient = ((drops[1] - drops[0]) / 2).nan_to_num(0.0)
    precision = torch.diag(2 * halves.abs())
    first, second = torch.triu_indices(len(axes), len(axes), 1, device=axes.device)
    if len(first):
        # Each axis is followed to its higher side, where the model is less likely to fail. Steps between two axes are
        # as long as those along one, so that a round peak has no correlation, whatever its profile.
        signs = 1 - 2 * drops.nan_to_num(math.inf).argmin(0)
        steps = (signs * axes).T / math.sqrt(2)
        alone = halves / 2 - signs * gradient / math.sqrt(2)
        cross = 2 * (_drops(target, mode, steps[first] + steps[second]) - alone[first] - alone[second])
        precision[first, second] = precision[second, first] = (signs[first] * signs[second] * cross).nan_to_num(0, 0, 0)
    return axes, gradient, precision


def _drops(target: Target, mode: Mode, steps: Tensor) -> Tensor:
    """Return how far the log density falls at ``(n, dim)`` steps from the centre; NaN where it is zero."""
    drops = mode.log_density - target.evaluate_many(mode.centre + steps).log_density
    return drops.where(drops.isfinite(), math.nan)


def _unit_axes(target: Target, mode: Mode) -> tuple[Tensor, Tensor]:
    """Stretch each axis until a step along it lowers the log density by about a half. Also return the drops."""
    axes = mode.factor.matrix.clone()
    drops = _drops(target, mode, torch.cat([axes.T, -axes.T])).view(2, -1)
    for _ in range(STRETCHES):
        size = drops.nanmean(0).abs()
        off = ~((size > DROPS[0]) & (size < DROPS[1]))
        if not off.any():
            break
        axes[:, off] *= (0.5 / size[off]).sqrt().nan_to_num(SHRINK).clamp(*STRETCH_LIMITS)
        drops[:, off] = _drops(target, mode, torch.cat([axes.T[off], -axes.T[off]])).view(2, -1)
    return axes, drops
