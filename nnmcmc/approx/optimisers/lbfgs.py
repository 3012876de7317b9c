"""L-BFGS from one start, on gradients: the mode search for many parameters."""

import math
from collections.abc import Callable

import numpy as np
import torch
from scipy.optimize import Bounds, minimize
from threadpoolctl import threadpool_limits
from torch import Tensor

from nnmcmc.problem.target import Target
from nnmcmc.util.factors import Factor

ITERATIONS = 100
ARRIVED = 0.05  # The gain in log density, from one iteration to the next, that is not worth another.
FIRST_STEP = 0.05  # Within a box, L-BFGS-B would begin with the whole gradient. It moves no coordinate by more.

Height = Callable[[Tensor], tuple[float, Tensor]]  # From a ``(dim,)`` step to a log density and its gradient.


def maximise(target: Target, start: Tensor, factor: Factor) -> tuple[Tensor, float]:
    """The best ``(dim,)`` position reached, and the log density gained. Steps are in ``factor``'s white space."""

    def height(step: Tensor) -> tuple[float, Tensor]:
        point, gradient = target.value_and_grad(start + factor.colour(step[None]))
        return float(point.log_density), factor.pull(gradient)[0]

    step, heights = ascend(height, torch.zeros_like(start), ITERATIONS)
    return start + factor.colour(step[None])[0], max(heights) - heights[0] if heights else 0.0


def ascend(
    height: Height, origin: Tensor, iterations: int, box: tuple[Tensor, Tensor] | None = None
) -> tuple[Tensor, list[float]]:
    """The best step, and every finite height that was seen."""
    best, unit = origin, 1.0
    heights: list[float] = []

    def objective(values: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal best, unit
        step = torch.tensor(values, device=origin.device)
        value, gradient = height(step)
        if not math.isfinite(value):  # A high plateau makes the line search back off.
            return (1e3 - min(heights, default=0.0)) / unit, np.zeros_like(values)
        slope = gradient.nan_to_num(0, 0, 0).cpu().numpy()
        if box and not heights:
            unit = max(1.0, np.abs(slope).max() / FIRST_STEP)
        if value > max(heights, default=-math.inf):
            best = step
        heights.append(value)
        return -value / unit, -slope / unit

    def stop_when_level(_: np.ndarray) -> None:
        if len(heights) > 5 and max(heights) - max(heights[:-5]) < 5 * ARRIVED:
            raise StopIteration

    options = {"maxiter": iterations, "maxfun": 2 * iterations, "ftol": 0, "gtol": 0 if box else 1e-3}
    bounds = box and Bounds(*(side.cpu().numpy() for side in box))
    first = origin.cpu().numpy()
    with threadpool_limits({"libscipy_openblas": 1}):  # Its threads would spin on the cores that the solver needs.
        minimize(
            objective, first, jac=True, method="L-BFGS-B", bounds=bounds, options=options, callback=stop_when_level
        )
    return best, heights
