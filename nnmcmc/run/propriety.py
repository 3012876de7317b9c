"""Whether the data confine the parameters whose prior is improper.

Chains can mix well about a peak although the density levels off beyond it, and so has no finite mass. No statistic of
the draws shows that. So the density is followed outwards from the best draw: along each improper coordinate, along
the direction that its gradients are blind to, and along that in which the draws vary most together.
"""

import math
import time
from contextlib import suppress

import torch
from torch import Tensor

from nnmcmc.problem.priors import median_and_width
from nnmcmc.problem.target import Target
from nnmcmc.util.errors import ModelError, listed

# All are empirical.
DECADES = 20  # That a ray is followed for, at most. Two usually settle it.
LEVEL = 0.01  # A fall in the log of the mass in a decade, below which there is none.
SLOW = 5.0  # Seconds by which a solve outlasts ten at the origin, that end a ray. A stiff solver only gets slower.
EXTREME = 1e30  # Beyond this, and below its inverse, a model that has no answer has overflowed.
STEADY = 0.9  # A fall that is this fraction of the one before is that of a power law, or of a lighter tail.
AS_ZERO = 1e9  # A log density so far below the best is taken for zero, which programs often write as -1e30.
RIDGE = 30.0  # Widths of the draws. So far out, a Cauchy's log density has fallen by 7,
RIDGE_FALL = 3.0  # and a ridge's by less than this.
NULL_REACH = 1e8  # Conditional widths. A proper posterior so long has a precision that is singular in float64.
USED_DRAWS = 2000
MOST_RAYS = 100  # Coordinates that are followed, evenly chosen.
NAMED = 10


def improper_at(target: Target, names: list[str], position: Tensor, misfit: Tensor, ridges: bool = False) -> list[str]:
    """Return a sentence if the posterior seems to have no finite mass, seen from ``(n, dim)`` positions.

    Args:
        ridges: whether to follow the positions' principal axis too, which means something only if they are draws.
    """
    prior = target.prior
    if prior.proper:
        return []
    log_density = target.point(position, prior.evaluate(position)[1], misfit).log_density
    open_ended = prior.open_sides.nonzero()[:, 0]
    loose = open_ended.tolist()  # If no position is finite, the chains have run off.
    doubt = ""
    if (usable := log_density.isfinite()).any():
        position = position[usable]
        rays = _Rays(target, position[log_density[usable].argmax()], median_and_width(position)[1])
        chosen = loose[:: math.ceil(len(loose) / MOST_RAYS)]
        loose = [index for index in chosen if rays.levels_off(index, 1) or rays.levels_off(index, -1)]
        loose = loose or rays.null_direction((prior.open_sides == 2).nonzero()[:, 0])
        if ridges and not loose:
            loose = rays.ridge(position, open_ended)
            doubt = ", or is far wider than the draws"
    if not loose:
        return []
    return [
        f"The posterior seems to be improper{doubt}: its density does not die away along "
        f"{listed([names[prior.column_of(index)] for index in loose], NAMED)}, where the prior is flat. Give a proper "
        "prior there, or both bounds."
    ]


def improper_draws(target: Target, names: list[str], draws: Tensor, misfits: Tensor) -> list[str]:
    """Do the same from ``(chains, draws, dim)`` draws and their misfits."""
    if target.prior.proper:
        return []
    stride = math.ceil(misfits.numel() / USED_DRAWS)
    position = target.prior.to_free(draws[:, ::stride].flatten(0, 1).to(target.prior.device))
    return improper_at(target, names, position, misfits[:, ::stride].flatten(), ridges=True)


class _Rays:
    """The density along straight lines from a position. ``width`` is that of the draws."""

    def __init__(self, target: Target, origin: Tensor, width: Tensor) -> None:
        self._target = target
        self._origin = origin
        self._width = width
        began = time.perf_counter()
        self._top = self._log_density(origin)
        self._patience = 10 * (time.perf_counter() - began) + SLOW

    def levels_off(self, index: int, side: int) -> bool:
        """Say whether the mass in each decade of one parameter stops falling, on the lower (-1) or upper (1) side."""
        is_logarithm = self._target.prior.open_sides[index] == 1
        size = max(float(self._width[index]), abs(float(self._origin[index])))
        before, last_fall = self._top, math.inf
        for decade in range(1, DECADES + 1):
            position = self._origin.clone()
            position[index] += side * (decade * math.log(10) if is_logarithm else size * 10.0**decade)
            began = time.perf_counter()
            mass = self._log_density(position) + (0 if is_logarithm else decade * math.log(10))
            if mass == -math.inf:  # The chains may have gone on until the numbers ran out.
                return abs(float(position[index])) > (math.log(EXTREME) if is_logarithm else EXTREME)
            fall = before - mass
            if mass < self._top - AS_ZERO or (fall > LEVEL and fall >= STEADY * last_fall > 0):
                return False
            before, last_fall = mass, fall
            if time.perf_counter() - began > self._patience:
                break
        return last_fall <= LEVEL

    def null_direction(self, among: Tensor) -> list[int]:
        """Return the coordinates of a direction that the density does not depend on, as with collinear predictors.

        Every gradient is at right angles to such a direction, so a few of them give it to within rounding.
        """
        if not self._target.fine.differentiable or not 2 <= len(among) <= MOST_RAYS:
            return []
        steps = torch.diag(self._width)[among]
        gradients = self._target.gradients(self._origin + torch.cat([steps, -steps[:1]]))[:, among]
        sizes = gradients.abs().amax(0)
        if not (sizes.isfinite() & (sizes > 0)).all():
            return []
        axis = torch.linalg.svd(gradients / sizes, full_matrices=False)[2][-1]
        # Each coordinate's width, when the others are fixed, is about the root of its step over its gradient.
        lengths = (self._width[among] / sizes).sqrt()
        direction = axis / sizes
        step = direction * NULL_REACH / (direction / lengths).norm()
        return self._still_high(among, step, axis)

    def ridge(self, positions: Tensor, among: Tensor) -> list[int]:
        """Return the coordinates of the draws' principal axis, if the density is still high far out along it."""
        if len(among) < 2:
            return []
        offsets = positions[:, among] - positions[:, among].mean(0)
        spread = offsets.square().mean(0).sqrt()
        if not (spread.isfinite() & (spread > 0)).all():
            return []
        _, values, axes = torch.linalg.svd(offsets / spread / math.sqrt(len(offsets)), full_matrices=False)
        return self._still_high(among, RIDGE * values[0] * axes[0] * spread, axes[0])

    def _still_high(self, among: Tensor, step: Tensor, axis: Tensor) -> list[int]:
        """Return the main coordinates of ``axis`` if the density has hardly fallen after a step either way."""
        step = torch.zeros_like(self._origin).index_put((among,), step)
        if not any(self._log_density(self._origin + side * step) > self._top - RIDGE_FALL for side in (1, -1)):
            return []
        return among[axis.abs() >= axis.abs().max() / 2].tolist()

    def _log_density(self, position: Tensor) -> float:
        """Return the log density, or minus infinity if the model has no answer so far from the posterior."""
        parameters, log_prior = self._target.prior.evaluate(position[None])
        with suppress(ModelError):
            if log_prior.isfinite() and (misfit := self._target.fine.attempt(parameters)) is not None:
                return float((log_prior + self._target.likelihood.from_misfit(misfit)).nan_to_num(-math.inf))
        return -math.inf
