"""The Gaussian at an optimum, by differences as long as the posterior is wide, which cusps and noise do not upset."""

import math
from dataclasses import replace
from typing import NamedTuple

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
SWEEPS = 4  # Over the coordinates, to get clear of a corner.


class Quadratic(NamedTuple):
    """The log density's gradient and precision along some axes.

    Attributes:
        walled: whether the model's failures left an axis too short to show any curvature.
    """

    axes: Tensor
    gradient: Tensor
    precision: Tensor
    walled: bool


def shape_at(target: Target, guess: Mode, autograd: bool, move: bool = True) -> Mode:
    """Fit a Gaussian along the axes of a guess, and with ``move`` take its Newton step if that gains.

    A fit takes dim + 1 gradients, or else dim (dim + 3) / 2 solves, which are as many as a quadratic has unknowns.

    In a corner of the region where the model works, a slanting axis leaves that region at both ends, however wide the
    posterior is. The shape is then fitted further inside, for about 100 more solves a parameter.
    """
    mode, walled = _fit(target, guess, autograd, move)
    if not walled:
        return mode
    inside = _middle_of_slice(target, replace(mode, factor=guess.factor))
    return replace(mode, factor=_fit(target, inside, autograd, move=False)[0].factor)


def _fit(target: Target, mode: Mode, autograd: bool, move: bool) -> tuple[Mode, bool]:
    """Refit until the axes settle. Also say whether any fit was walled in."""
    ever_walled = False
    for _ in range(SHAPE_FITS):
        axes, gradient, precision, walled = (_from_gradients if autograd else _from_values)(target, mode)
        ever_walled |= walled
        root = inverse_root(precision, MINIMUM_CURVATURE)
        factor = Dense(axes @ root)
        mode = Mode(mode.centre, factor, mode.misfit, mode.log_density)
        trial = target.evaluate(mode.centre + factor.colour(gradient[None] @ root)) if move else None
        if trial is not None and trial.log_density > mode.log_density:
            mode = Mode(trial.position[0], factor, float(trial.misfit), float(trial.log_density))
        curvatures = torch.linalg.eigvalsh(precision)
        if curvatures[0] > SETTLED[0] and curvatures[-1] < SETTLED[1]:
            break
    return mode, ever_walled


def _middle_of_slice(target: Target, peak: Mode) -> Mode:
    """Move along each coordinate in turn, to about the middle of the stretch that is as likely as a typical draw."""
    lowest = peak.log_density - target.dim / 2
    lengths = SHRINK ** torch.arange(-2, STRETCHES).to(peak.centre)
    lengths = torch.cat([lengths, -lengths])
    mode = peak
    for axis in torch.diag(peak.factor.matrix.norm(dim=1)).repeat(SWEEPS, 1):
        reached = lengths.where(target.evaluate_many(mode.centre + lengths[:, None] * axis).log_density > lowest, 0.0)
        middle = target.evaluate(mode.centre[None] + (reached.max() + reached.min()) / 2 * axis)
        if middle.log_density > lowest:
            mode = Mode(middle.position[0], peak.factor, float(middle.misfit), float(middle.log_density))
    return mode


def _from_gradients(target: Target, mode: Mode) -> Quadratic:
    """Fit by differences of gradients. An axis that reaches too far is shortened."""
    axes = mode.factor.matrix.clone()
    gradient = target.gradients(mode.centre[None]).nan_to_num(0, 0, 0)
    changes = torch.empty_like(axes)
    todo = torch.ones_like(mode.centre, dtype=torch.bool)
    failed = ~todo
    for attempt in range(STRETCHES):
        probes = mode.centre + GRADIENT_STEP * axes.T[todo]
        parts = [target.value_and_grad(part) for part in probes.split(target.batch)]
        slopes = torch.cat([slope.where(point.log_density.isfinite()[:, None], math.nan) for point, slope in parts])
        changes[todo] = (gradient - slopes) / GRADIENT_STEP
        curvatures = (changes * axes.T).sum(1).abs()
        failed |= curvatures.isnan()
        todo = ~(curvatures < 2 * DROPS[1])
        if not todo.any() or attempt + 1 == STRETCHES:
            break
        # Where the model failed, the other side is tried.
        axes[:, todo] *= curvatures[todo].rsqrt().clamp(min=STRETCH_LIMITS[0]).nan_to_num(-SHRINK)
    precision = changes @ axes
    precision = precision.where(precision.isfinite(), torch.diag(torch.ones_like(mode.centre)))
    walled = bool((failed & ~(curvatures > SETTLED[0])).any())
    return Quadratic(axes, gradient[0] @ axes, (precision + precision.T) / 2, walled)


def _from_values(target: Target, mode: Mode) -> Quadratic:
    """Fit by differences of the log density."""
    axes, drops, walled = _unit_axes(target, mode)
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
    return Quadratic(axes, gradient, precision, walled)


def _drops(target: Target, mode: Mode, steps: Tensor) -> Tensor:
    """Return how far the log density falls at ``(n, dim)`` steps from the centre; NaN where it is zero."""
    drops = mode.log_density - target.evaluate_many(mode.centre + steps).log_density
    return drops.where(drops.isfinite(), math.nan)


def _unit_axes(target: Target, mode: Mode) -> tuple[Tensor, Tensor, bool]:
    """Stretch each axis until a step along it lowers the log density by about a half.

    Also return the drops, and whether the model's failures kept an axis too short.
    """
    axes = mode.factor.matrix.clone()
    drops = _drops(target, mode, torch.cat([axes.T, -axes.T])).view(2, -1)
    failed = torch.zeros_like(mode.centre, dtype=torch.bool)
    for _ in range(STRETCHES):
        size = drops.nanmean(0).abs()
        failed |= size.isnan()
        off = ~((size > DROPS[0]) & (size < DROPS[1]))
        if not off.any():
            break
        axes[:, off] *= (0.5 / size[off]).sqrt().nan_to_num(SHRINK).clamp(*STRETCH_LIMITS)
        drops[:, off] = _drops(target, mode, torch.cat([axes.T[off], -axes.T[off]])).view(2, -1)
    return axes, drops, bool((failed & ~(drops.nanmean(0).abs() > DROPS[0])).any())
