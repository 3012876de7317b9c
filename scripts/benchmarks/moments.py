"""Moments of ``(chains, draws, dim)`` draws, each with its Monte Carlo error, and their effective number."""

import numpy as np
import xarray

from nnmcmc.run.diagnostics import arviz


def minimum_ess(draws: np.ndarray) -> float:
    """Return the lesser of the bulk and the tail ESS, of the worst parameter."""
    columns = np.moveaxis(draws, 2, 0)
    return min(min(arviz().ess(one), arviz().ess(one, method="tail", prob=(0.05, 0.95))) for one in columns)


def mean(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return draws.mean((0, 1)), draws.std((0, 1)) / np.sqrt(_ess(draws))


def log_deviation(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    variance, error = mean((draws - draws.mean((0, 1))) ** 2)
    return np.log(variance) / 2, error / variance / 2


def _ess(values: np.ndarray) -> np.ndarray:
    dataset = xarray.Dataset({"values": (("chain", "draw", "parameter"), values)})
    return arviz().ess(dataset, method="mean")["values"].to_numpy()
