"""Maximising a log density by L-BFGS (Liu and Nocedal, 1989), from one start."""

import math
from collections.abc import Callable

import numpy as np
import torch
from scipy.optimize import Bounds, minimize
from threadpoolctl import threadpool_limits
from torch import Tensor

from nnmcmc.problem.target import Target
from nnmcmc.util.factors import Factor

# All are empirical.
ITERATIONS = 100
WINDOW = 5  # The search has levelled off when so many evaluations
MINIMUM_GAIN = 0.05  # gain less than this in log density, each.
GRADIENT_TOLERANCE = 1e-3
THOROUGH = {"maxls": 10, "ftol": 1e-7, "gtol": 1e-2}  # SciPy's options for a search that does not stop when level.
FIRST_STEP = 0.05  # Within a box, L-BFGS-B would begin with the whole gradient. It moves no coordinate by more.
PENALTY = 1e3  # Where the density is zero, its log is given as this far below any seen, so the line search backs off.

ValueAndGrad = Callable[[Tensor], tuple[float, Tensor]]  # From a ``(dim,)`` point to a log density and its gradient.


def maximise(target: Target, start: Tensor, factor: Factor) -> tuple[Tensor, float]:
    """Return the best ``(dim,)`` position reached, and the log density gained. Steps are whitened by ``factor``."""

    def value_and_grad(step: Tensor) -> tuple[float, Tensor]:
        point, gradient = target.value_and_grad(start + factor.colour(step[None]))
        return float(point.log_density), factor.pull(gradient)[0]

    step, values = lbfgs(value_and_grad, torch.zeros_like(start))
    return start + factor.colour(step[None])[0], max(values) - values[0] if values else 0.0


def lbfgs(
    function: ValueAndGrad,
    origin: Tensor,
    iterations: int = ITERATIONS,
    box: tuple[Tensor, Tensor] | None = None,
    thorough: bool = False,
) -> tuple[Tensor, list[float]]:
    """Maximise a function, and return the best point and every finite value that was seen.

    It stops once the values level off or, if ``thorough``, only by SciPy's own tests.
    """
    best = origin
    unit = 1.0
    values: list[float] = []

    def objective(array: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal best, unit
        point = torch.tensor(array, device=origin.device)
        value, gradient = function(point)
        if not math.isfinite(value):
            return (PENALTY - min(values, default=0.0)) / unit, np.zeros_like(array)
        finite = gradient.nan_to_num(0, 0, 0).cpu().numpy()
        if box and not values:
            unit = max(1.0, np.abs(finite).max() / FIRST_STEP)
        if value > max(values, default=-math.inf):
            best = point
        values.append(value)
        return -value / unit, -finite / unit

    def stop(_: np.ndarray) -> None:
        if not thorough and len(values) > WINDOW and max(values) - max(values[:-WINDOW]) < WINDOW * MINIMUM_GAIN:
            raise StopIteration

    tolerances = THOROUGH if thorough else {"ftol": 0, "gtol": 0 if box else GRADIENT_TOLERANCE}
    options = {"maxiter": iterations, "maxfun": 2 * iterations, **tolerances}
    bounds = box and Bounds(*(side.cpu().numpy() for side in box))
    first = origin.cpu().numpy()
    with threadpool_limits({"libscipy_openblas": 1}):  # Its threads would spin on the cores that the solver needs.
        minimize(objective, first, jac=True, method="L-BFGS-B", bounds=bounds, options=options, callback=stop)
    return best, values
