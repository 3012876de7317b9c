"""Figures of a run on recorded data, which has no truth. ``setup`` is its constant_data group."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from xarray import Dataset

from nnmcmc.plotting.earth_figures import DEPTH, VELOCITY, layer_edges
from nnmcmc.plotting.names import plain


def profile(setup: Dataset, rows: list[dict[str, Any]]) -> Figure:
    """Draw the profile, and beside it the same as fractions of the median, where narrow intervals can be seen."""
    figure = Figure((9, 7), layout="constrained")
    whole, relative = figure.subplots(1, 2, sharey=True, width_ratios=(3, 2))
    edges = layer_edges(setup)
    median, low, high, logged = (
        np.array([row.get(key, np.nan) for row in rows]) for key in ("median", "hpd_low", "hpd_high", "log_velocity")
    )
    line: dict[str, Any] = {"edges": edges, "orientation": "horizontal", "baseline": None}
    if "log_velocity" in setup:
        name = plain(setup.attrs["log_name"])
        whole.plot(setup["log_velocity"], setup["log_depth"], color="0.7", linewidth=0.5, zorder=0, label=f" {name}")
    if "cell_velocity" in setup:
        cells = line | {"edges": np.append(setup["cell_top"], edges[-1])}
        whole.stairs(setup["cell_velocity"], color="C2", linewidth=0.9, label="roughness, best fit", **cells)
    for axes, origin, unit in ((whole, 0, 1), (relative, median, median / 100)):
        left, width = (low - origin) / unit, (high - low) / unit
        axes.barh(edges[:-1], width, np.diff(edges), left, align="edge", alpha=0.45, label="90% interval")
        axes.stairs((median - origin) / unit, color="k", label="median", **line)
        if np.isfinite(logged).any():
            axes.vlines((logged - origin) / unit, edges[:-1], edges[1:], "C1", linewidth=2, label="the log, blocked")
        axes.use_sticky_edges = False
    depth = f"depth, m ({plain(setup.attrs['depth_name'])})" if "depth_name" in setup.attrs else DEPTH
    whole.set(xlabel=VELOCITY, ylabel=depth, ylim=edges[[-1, 0]])
    relative.set(xlabel="difference from the median, %")
    figure.legend(*whole.get_legend_handles_labels(), loc="outside upper center", ncols=5, frameon=False)
    return figure


def pick_fit(setup: Dataset) -> Figure:
    figure = Figure((9, 6), layout="constrained")
    times, residuals = figure.subplots(1, 2, sharey=True)
    depth = setup["depth"].to_numpy()
    edges = layer_edges(setup)
    observed, fitted, error, rough = (
        1e3 * setup[key].to_numpy() for key in ("observed", "fitted", "error", "roughness")
    )
    times.plot(observed, depth, ".", markersize=5, label="picks")
    times.plot(
        fitted, depth, "k," if np.ptp(setup["offset"].to_numpy()) else "k", linewidth=0.7, label="the median model's"
    )
    times.set(xlabel="one-way time, ms", ylabel=DEPTH, ylim=(edges[-1] + np.ptp(edges) / 50, edges[0]))
    label = "one error, about the roughness" if rough.any() else "one error"
    residuals.fill_betweenx(depth, rough - error, rough + error, color="C1", alpha=0.35, linewidth=0, label=label)
    residuals.plot(observed - fitted, depth, ".", markersize=4)
    residuals.axvline(0, color="k", linewidth=0.7)
    for top in edges[1:-1]:
        residuals.axhline(top, color="0.8", linewidth=0.5, zorder=0)
    residuals.set(xlabel="picked - predicted, ms")
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    return figure


def wavelet_and_noise(setup: Dataset) -> Figure:
    figure = Figure((11, 3.8), layout="constrained")
    wavelet, spectra = figure.subplots(1, 2)
    shapes = setup["wavelet"].to_numpy()
    wavelet.plot(setup["lag"], shapes.T / (np.abs(shapes).max() or 1), "C0", linewidth=1.5 if len(shapes) == 1 else 0.6)
    wavelet.set(xlabel="time, s", ylabel="wavelet")
    lines = {"data": "C1", "residual": "C0", "noise": "k--"}
    for name, style in lines.items():
        if f"{name}_spectrum" in setup:
            label = "noise, as assumed" if name == "noise" else name
            spectra.semilogy(
                setup["frequency"], setup[f"{name}_spectrum"] / setup["data_spectrum"].max(), style, label=label
            )
    spectra.set(xlabel="frequency, Hz", ylabel="amplitude")
    spectra.legend(frameon=False)
    return figure
