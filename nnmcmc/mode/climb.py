"""The mode of a posterior with many parameters: L-BFGS from one start, on gradients."""

import math

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor

from nnmcmc.factors import Factor
from nnmcmc.target import Target

ITERATIONS = 100
ARRIVED = 0.05  # The gain in log density, from one iteration to the next, that is not worth another.


def climb(target: Target, start: Tensor, factor: Factor) -> tuple[Tensor, float]:
    """The best ``(dim,)`` position reached, and the log density gained. Steps are in ``factor``'s white space."""
    best = start
    heights: list[float] = []

    def objective(step: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal best
        position = start + factor.colour(torch.as_tensor(step, device=start.device)[None])
        point, gradient = target.slope(position)
        height = float(point.log_density)
        if not math.isfinite(height):  # A high plateau makes the line search back off.
            return 1e3 - min(heights, default=0.0), np.zeros_like(step)
        if height > max(heights, default=-math.inf):
            best = position[0]
        heights.append(height)
        return -height, -factor.pull(gradient)[0].nan_to_num(0, 0, 0).cpu().numpy()

    def stop_when_level(_: np.ndarray) -> None:
        if len(heights) > 5 and max(heights) - max(heights[:-5]) < 5 * ARRIVED:
            raise StopIteration

    options = {"maxiter": ITERATIONS, "maxfun": 2 * ITERATIONS, "ftol": 0, "gtol": 1e-3}
    minimize(objective, np.zeros(len(start)), jac=True, method="L-BFGS-B", options=options, callback=stop_when_level)
    return best, max(heights) - heights[0] if heights else 0.0
