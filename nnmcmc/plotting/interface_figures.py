"""The figure of a run whose interfaces are sought."""

import math

import numpy as np
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure
from xarray import Dataset

from nnmcmc.plotting.earth_figures import DEPTH, VELOCITY, layer_edges

MOST_DRAWS = 4000
DEPTHS = 1000
BINS = 160


def at_depths(draws: np.ndarray, depths: np.ndarray) -> np.ndarray:
    """Return the ``(n, depths)`` velocities of up to ``MOST_DRAWS`` draws, each of velocities and then interfaces."""
    models = draws.reshape(-1, draws.shape[-1])
    velocities, interfaces = np.split(
        models[:: math.ceil(len(models) / MOST_DRAWS)], [(models.shape[1] + 1) // 2], axis=1
    )
    return np.stack(
        [own[np.searchsorted(tops, depths, side="right")] for own, tops in zip(velocities, interfaces, strict=True)]
    )


def density(setup: Dataset, draws: np.ndarray) -> Figure:
    edges = layer_edges(setup)
    depths = np.linspace(edges[0], edges[-1], DEPTHS + 1)
    profiles = at_depths(draws, (depths[1:] + depths[:-1]) / 2)
    truth = setup["truth"].to_numpy()[: len(edges) - 1]
    low, high = min(profiles.min(), truth.min()), max(profiles.max(), truth.max())
    bins = np.linspace(low - 0.03 * (high - low) - 1, high + 0.03 * (high - low) + 1, BINS + 1)
    fractions = np.stack([np.histogram(column, bins)[0] for column in profiles.T]) / len(profiles)
    figure = Figure((8, 8), layout="constrained")
    axes = figure.subplots()
    mesh = axes.pcolormesh(bins, depths, fractions, cmap="Blues", norm=PowerNorm(0.5))
    axes.stairs(truth, edges, orientation="horizontal", baseline=None, color="C1", linewidth=1, label="true")
    axes.set(xlabel=VELOCITY, ylabel=DEPTH, ylim=edges[[-1, 0]])
    axes.legend(frameon=False, loc="lower right")
    figure.colorbar(mesh, label=f"fraction of the draws within {bins[1] - bins[0]:.0f} m/s", shrink=0.7)
    return figure
