"""Figures of the earth model, the survey and the data. ``setup`` is a run's constant_data group."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from xarray import Dataset

from nnmcmc.plotting.names import plain

VELOCITY = "velocity, m/s"
DEPTH = "depth, m"


def layer_edges(setup: Dataset) -> np.ndarray:
    return np.append(setup["layer_top"], setup.attrs["bottom"])


def _section(axes: Any, setup: Dataset, velocities: Any, **limits: float) -> Any:
    axes.set(xlabel="x, m", aspect="equal")
    return axes.pcolormesh([0, setup.attrs["width"]], layer_edges(setup), np.asarray(velocities)[:, None], **limits)


def blocked_log(setup: Dataset) -> Figure:
    figure = Figure((5, 6), layout="constrained")
    axes = figure.subplots()
    axes.plot(setup["log_velocity"], setup["log_depth"], linewidth=0.7, label=f" {plain(setup.attrs['log_name'])}")
    axes.stairs(
        setup["truth"], layer_edges(setup), orientation="horizontal", baseline=None, linewidth=2, color="C1",
        label="blocked", zorder=3,
    )  # fmt: skip
    axes.set(xlabel=VELOCITY, ylabel=DEPTH, ylim=layer_edges(setup)[[-1, 0]])
    figure.legend(loc="outside upper center", ncols=2, frameon=False)
    return figure


def survey(setup: Dataset) -> Figure:
    figure = Figure((7, 6), layout="constrained")
    axes = figure.subplots()
    top, bottom = layer_edges(setup)[[0, -1]]
    width = setup.attrs["width"]
    border = setup.attrs["border"]
    above = 0 if setup.attrs.get("free_surface") else border
    corner = (-border, top - above)
    size = (width + 2 * border, bottom - top + above + border)
    axes.add_patch(Rectangle(corner, *size, color="0.9", zorder=0, label="absorbing border"))
    figure.colorbar(_section(axes, setup, setup["truth"]), label=VELOCITY, shrink=0.8)
    sources, receivers = setup["source_x"].to_numpy(), setup["receiver_depth"].to_numpy()
    axes.plot(sources, 0 * sources + setup.attrs["source_depth"], "rx", label=f"sources: {len(sources)}")
    well = 0 * receivers + setup.attrs["well_x"]
    axes.plot(well, receivers, "v", color="C1", markersize=3, label=f"receivers: {len(receivers)}")
    if not above:
        axes.axhline(top, color="k", label="free surface")
    axes.set(xlim=(-border, width + border), ylim=(bottom + border, top - (above or border / 8)), ylabel=DEPTH)
    figure.legend(loc="outside upper center", ncols=4, frameon=False)
    return figure


def models(setup: Dataset, median: np.ndarray) -> Figure:
    figure = Figure((11, 3.8), layout="constrained")
    panels = figure.subplots(1, 3, sharey=True)
    shown = {
        "start": setup["start"].to_numpy(),
        "true": setup["truth"].to_numpy(),
        "posterior median": median,
    }
    everything = np.concatenate(list(shown.values()))
    for axes, (title, velocities) in zip(panels, shown.items(), strict=True):
        mesh = _section(axes, setup, velocities, vmin=everything.min(), vmax=everything.max())
        axes.hlines(setup["layer_top"][1:], 0, setup.attrs["width"], "k", "dashed", linewidth=0.5)
        axes.set_title(title)
    panels[0].set(ylabel=DEPTH, ylim=layer_edges(setup)[[-1, 0]])
    figure.colorbar(mesh, ax=panels, label=VELOCITY)
    return figure


def intervals(setup: Dataset, median: np.ndarray, low: np.ndarray, high: np.ndarray) -> Figure:
    """Draw the profile, and beside it the same less the truth, where narrow intervals can be seen."""
    figure = Figure((9, 6), layout="constrained")
    panels = figure.subplots(1, 2, sharey=True)
    edges = layer_edges(setup)
    truth = setup["truth"].to_numpy()
    line: dict[str, Any] = {"edges": edges, "orientation": "horizontal", "baseline": None}
    for axes, origin in zip(panels, (0 * truth, truth), strict=True):
        axes.barh(edges[:-1], high - low, np.diff(edges), low - origin, align="edge", alpha=0.35, label="90% interval")
        axes.stairs(truth - origin, color="C1", linewidth=2, label="true", **line)
        axes.stairs(median - origin, color="k", linestyle="--", label="median", **line)
        axes.use_sticky_edges = False
    panels[0].stairs(setup["start"], color="0.5", linestyle=":", label="start", **line)
    panels[0].set(xlabel=VELOCITY, ylabel=DEPTH, ylim=edges[[-1, 0]])
    panels[1].set(xlabel="difference from the truth, m/s")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=4, frameon=False)
    return figure


def data_fit(setup: Dataset) -> Figure:
    figure = Figure((11, 6.5), layout="constrained")
    panels = figure.subplot_mosaic("abc;ddd", height_ratios=(2, 1))
    level = "receiver_x" in setup and np.ptp(setup["receiver_x"].to_numpy()) > np.ptp(
        setup["receiver_depth"].to_numpy()
    )
    along = setup["receiver_x" if level else "receiver_depth"].to_numpy()
    order = along.argsort()
    depths = along[order]
    time = setup["time"].to_numpy()
    observed, fitted = setup["observed"].to_numpy()[order], setup["fitted"].to_numpy()[order]
    time_edges = np.append(time, time[-1] + time[1] - time[0]) - (time[1] - time[0]) / 2
    margin = max(np.diff(depths).min(initial=np.ptp(layer_edges(setup)) / 20) / 2, 1e-3)
    depth_edges = np.r_[depths[0] - margin, (depths[1:] + depths[:-1]) / 2, depths[-1] + margin]
    residual = observed - fitted
    clip = float(np.abs(observed).max())
    gain = 10 ** int(np.log10(clip / max(np.abs(residual).max(), 1e-6 * clip)).clip(min=0))
    shown = {
        f"data, source at x = {setup.attrs['shown_source_x']:g} m": observed,
        "the median model's": fitted,
        f"difference \N{MULTIPLICATION SIGN} {gain:,}": gain * residual,
    }
    for key, (title, gather) in zip("abc", shown.items(), strict=True):
        panels[key].pcolormesh(time_edges, depth_edges, gather, cmap="RdBu_r", vmin=-clip, vmax=clip)
        panels[key].locator_params("x", nbins=5)
        panels[key].set(title=title, xlabel="time, s", ylim=(depth_edges if level else layer_edges(setup))[[-1, 0]])
    panels["a"].set_ylabel("x, m" if level else DEPTH)
    middle = len(depths) // 2
    panels["d"].plot(time, observed[middle], color="C1", linewidth=2, label="data")
    panels["d"].plot(time, fitted[middle], "k--", linewidth=1, label="the median model's")
    panels["d"].set(title=f"receiver at {depths[middle]:.0f} m", xlabel="time, s", ylabel="amplitude")
    panels["d"].legend(frameon=False)
    return figure
