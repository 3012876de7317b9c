"""The Lotka-Volterra equations, fitted to the pelts that the Hudson's Bay Company bought from 1900 to 1920.

The model and its priors are those of Bob Carpenter's Stan case study of predator-prey dynamics
(stan-dev/example-models, knitr/lotka-volterra), which also tabulates the counts.
"""

import math
from functools import cache, partial

import numba
import numpy as np
import torch

from benchmarks.suite.answers import stored
from benchmarks.suite.priors import Blocks
from benchmarks.suite.problem import Problem
from nnmcmc import Posterior

# Thousands of pelts in each year.
HARE = [30, 47.2, 70.2, 77.4, 36.3, 20.6, 18.1, 21.4, 22, 25.4, 27.1, 40.3, 57, 76.6, 52.3, 19.5, 11.2, 7.6, 14.6, 16.2, 24.7]  # noqa: E501 # fmt: skip
LYNX = [4, 6.1, 9.8, 35.2, 59.4, 41.7, 19, 13, 8.3, 9.1, 7.4, 8, 12.3, 19.5, 45.7, 51.1, 29.7, 15.8, 9.7, 10.1, 8.6]
LOG_PELTS = np.log([HARE, LYNX]).T.copy()
STEPS = 10  # Of fourth-order Runge-Kutta, in a year.
NAMES = ["alpha", "beta", "gamma", "delta", "hare_1900", "lynx_1900", "sigma_hare", "sigma_lynx"]
PRIORS = [
    ("PositiveNormal", 4, [1.0, 0.05, 1.0, 0.05], [0.5, 0.05, 0.5, 0.05]),
    ("LogNormal", 4, [math.log(10), math.log(10), -1.0, -1.0], 1.0),
]


def problems() -> list[Problem]:
    return [Problem("lynx-hare", 8, {"no-gradient", "bare"}, posterior, partial(stored, "lynx-hare"))]


@cache
def posterior() -> Posterior:
    log_likelihood(np.ones((1, 8)))  # Compiled here, so that no run is charged for it.
    return Posterior(
        Blocks(PRIORS), lambda m: torch.from_numpy(log_likelihood(np.array(m.detach().numpy(), order="C"))), names=NAMES
    )


@numba.njit(error_model="numpy")
def log_likelihood(parameters: np.ndarray) -> np.ndarray:
    """The errors are log-normal. The logs of the populations are integrated, and an overflow has no likelihood."""
    values = np.zeros(len(parameters))
    step = 1 / STEPS
    for row in range(len(parameters)):
        alpha, beta, gamma, delta, hare, lynx, sigma_hare, sigma_lynx = parameters[row]
        u, v = np.log(hare), np.log(lynx)
        for year in range(len(LOG_PELTS)):
            for _ in range(STEPS if year else 0):
                du = dv = sum_u = sum_v = 0.0
                for ahead, weight in ((0.0, 1.0), (0.5, 2.0), (0.5, 2.0), (1.0, 1.0)):
                    du, dv = alpha - beta * np.exp(v + ahead * step * dv), delta * np.exp(u + ahead * step * du) - gamma
                    sum_u += weight * du
                    sum_v += weight * dv
                u += step / 6 * sum_u
                v += step / 6 * sum_v
            misfit = ((LOG_PELTS[year, 0] - u) / sigma_hare) ** 2 + ((LOG_PELTS[year, 1] - v) / sigma_lynx) ** 2
            values[row] -= misfit / 2 + np.log(sigma_hare * sigma_lynx)
    return np.where(np.isfinite(values), values, -np.inf)
