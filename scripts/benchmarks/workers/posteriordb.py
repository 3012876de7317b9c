"""A correlated Gaussian and six posteriors of posteriordb, each written once for ``xp``: torch or jax.numpy."""

import json
from collections.abc import Callable
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

FLAT = 1000.0  # The standard deviation of a normal prior that stands in for a flat one.
FIRST_KNOTS = (0, 0.002, 0.01, 0.04, 0.12, 0.25)  # Of the Runge-Kutta steps before the first measurement.


class Problem(NamedTuple):
    """``priors`` has a family, a size and the family's arguments for each block of the ``(..., dim)`` parameters.

    ``reported`` maps the parameters to the quantities that the reference describes.
    """

    priors: list[tuple[Any, ...]]
    log_likelihood: Callable[[Any], Any]
    reported: Callable[[Any], Any] = lambda m: m


def load(name: str, folder: Path | str, xp: Any) -> tuple[Problem, np.ndarray]:
    """Return a problem, and the reference mean and standard deviation of each reported quantity, ``(2, n)``."""
    if name == "gaussian":
        return gaussian(xp)
    stored = json.loads((Path(folder) / f"{name}.json").read_text())
    data = {key: xp.asarray(np.array(value, dtype=float)) for key, value in stored["data"].items()}
    reference = np.array([[row["mean"], row["sd"]] for row in stored["reference"].values()]).T
    return PROBLEMS[name](xp, data), reference


def gaussian(xp: Any, dim: int = 30) -> tuple[Problem, np.ndarray]:
    """Neighbours have a correlation of 0.9, and the standard deviations run from 0.1 to 10."""
    index, scales = np.arange(dim), np.logspace(-1, 1, dim)
    precision = np.linalg.inv(0.9 ** np.abs(index - index[:, None]) * scales * scales[:, None])
    beyond_prior = xp.asarray(precision - np.eye(dim) / 100**2)
    problem = Problem([("Normal", dim, 0.0, 100.0)], lambda m: -(m @ beyond_prior * m).sum(-1) / 2)
    return problem, np.stack([np.zeros(dim), scales])


def eight_schools(xp: Any, data: dict[str, Any]) -> Problem:
    def reported(m: Any) -> Any:
        return xp.concatenate([m[..., 8:9] + m[..., 9:] * m[..., :8], m[..., 8:]], axis=-1)

    priors = [("Normal", 8, 0.0, 1.0), ("Normal", 1, 0.0, 5.0), ("HalfCauchy", 1, 5.0)]
    return Problem(priors, lambda m: _normal(xp, data["y"] - reported(m)[..., :8], data["sigma"]), reported)


def autoregression(xp: Any, data: dict[str, Any]) -> Problem:
    y, order = data["y"], int(data["K"])
    lagged = xp.stack([xp.ones_like(y[order:]), *(y[order - lag : -lag] for lag in range(1, order + 1))])
    priors = [("Normal", order + 1, 0.0, 10.0), ("HalfCauchy", 1, 2.5)]
    return Problem(priors, lambda m: _normal(xp, y[order:] - m[..., :-1] @ lagged, m[..., -1:]))


def kid_iq(xp: Any, data: dict[str, Any]) -> Problem:
    priors = [("Normal", 2, 0.0, FLAT), ("HalfCauchy", 1, 2.5)]
    return Problem(
        priors, lambda m: _normal(xp, data["kid_score"] - m[..., :1] - m[..., 1:2] * data["mom_iq"], m[..., 2:])
    )


def gp_regression(xp: Any, data: dict[str, Any]) -> Problem:
    def log_likelihood(m: Any) -> Any:
        root = _kernel_root(xp, data["x"], m, m[..., 2, None, None])
        white = xp.linalg.solve(root, data["y"][:, None])[..., 0]
        return -(white**2 / 2 + xp.log(xp.einsum("...ii->...i", root))).sum(-1)

    return Problem([("Gamma", 1, 25.0, 4.0), ("HalfNormal", 1, 2.0), ("HalfNormal", 1, 1.0)], log_likelihood)


def gp_poisson(xp: Any, data: dict[str, Any]) -> Problem:
    def field(m: Any) -> Any:
        return (_kernel_root(xp, data["x"], m, 1e-10) @ m[..., 2:, None])[..., 0]

    def log_likelihood(m: Any) -> Any:
        log_rate = field(m)
        return (data["k"] * log_rate - xp.exp(log_rate)).sum(-1)

    priors = [("Gamma", 1, 25.0, 4.0), ("HalfNormal", 1, 2.0), ("Normal", len(data["x"]), 0.0, 1.0)]
    return Problem(priors, log_likelihood, lambda m: xp.concatenate([m[..., :2], field(m)], axis=-1))


def one_compartment(xp: Any, data: dict[str, Any]) -> Problem:
    """The dose absorbed is known in closed form. What is eliminated is integrated by fourth-order Runge-Kutta."""
    knots = [*FIRST_KNOTS, *data["times"].tolist()]
    stages = xp.asarray(np.interp(np.arange(2 * len(knots) - 1) / 2, np.arange(len(knots)), knots))

    def log_likelihood(m: Any) -> Any:
        absorbed = list(xp.moveaxis(-data["D"] / data["V"] * xp.expm1(-m[..., :1] * stages), -1, 0))
        half, fastest = m[..., 1], m[..., 2] / data["V"]

        def rate(level: Any) -> Any:
            return fastest * level / (half + level)

        eliminated, levels = 0.0, []
        for index, (before, after) in enumerate(pairwise(knots)):
            first, middle, last = (dose - eliminated for dose in absorbed[2 * index : 2 * index + 3])
            step = after - before
            a = rate(first)
            b = rate(middle - step / 2 * a)
            c = rate(middle - step / 2 * b)
            change = step / 6 * (a + 2 * (b + c) + rate(last - step * c))
            eliminated = eliminated + change
            levels.append(last - change)
        return _normal(xp, xp.log(data["C_hat"] / xp.stack(levels[len(FIRST_KNOTS) - 1 :], -1)), m[..., 3:])

    return Problem([("HalfCauchy", 4, 1.0)], log_likelihood)


def _normal(xp: Any, residual: Any, sigma: Any) -> Any:
    return -((residual / sigma) ** 2 / 2 + xp.log(sigma)).sum(-1)


def _kernel_root(xp: Any, x: Any, m: Any, nugget: Any) -> Any:
    """Return the Cholesky factor of the squared-exponential kernel, or NaN where it has none."""
    rho, alpha = m[..., 0, None, None], m[..., 1, None, None]
    covariance = alpha**2 * xp.exp(-(((x - x[:, None]) / rho) ** 2) / 2) + nugget * xp.diag(xp.ones_like(x))
    if not hasattr(xp.linalg, "cholesky_ex"):
        return xp.linalg.cholesky(covariance)
    root, failed = xp.linalg.cholesky_ex(covariance)
    return root.where(failed[..., None, None] == 0, xp.nan)


PROBLEMS = {
    problem.__name__: problem
    for problem in (eight_schools, autoregression, kid_iq, gp_regression, gp_poisson, one_compartment)
}
