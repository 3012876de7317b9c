"""Figures of a refraction line. ``maps``, ``setup`` and the tables are groups of its posterior.nc."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter, ScalarFormatter
from xarray import Dataset

FADING = (0.5, 0.8)  # The fractions of the prior's standard deviation between which a cell fades out,
FAINTEST = 0.12  # to this opacity.


def section(maps: Dataset, setup: Dataset, rows: Dataset) -> Figure:
    figure, (top, bottom) = _panels(setup, 2)
    elevations = setup["ground"].to_numpy() - setup["level_depth"].to_numpy()[:, None]
    x = np.broadcast_to(setup["edge_x"], elevations.shape)
    median = maps["median"].to_numpy()
    opacity = np.interp(maps["sd_over_prior"].to_numpy()[..., None], FADING, [1, FAINTEST])
    scale = ScalarMappable(LogNorm(median.min(), max(median.max(), 1.01 * median.min())), "turbo")
    top.pcolormesh(x, elevations, 1 - opacity * (1 - scale.to_rgba(median)[..., :3]))
    bar = figure.colorbar(scale, ax=top, label="median velocity, m/s", pad=0.01)
    bar.ax.yaxis.set(major_locator=LogLocator(subs=(1, 2, 3, 5)), major_formatter=ScalarFormatter())
    bar.ax.yaxis.set_minor_formatter(NullFormatter())
    widths = 50 * (maps["hpd_high"] - maps["hpd_low"]).to_numpy() / median
    image = bottom.pcolormesh(x, elevations, widths, cmap="magma", vmin=0)
    figure.colorbar(image, ax=bottom, label="90% half-width, %", pad=0.01)
    for end, style, label in (("receiver", "k.", "geophones"), ("source", "r*", "shots")):
        ends = np.column_stack([rows[f"{end}_x_m"], rows[f"{end}_depth_m"]])[rows["used"].to_numpy() > 0]
        places, below = np.unique(ends, axis=0).T
        top.plot(
            places, np.interp(places, x[0], elevations[0]) - below, style, markersize=5, label=label, clip_on=False
        )
    figure.legend(loc="outside upper center", ncols=2, frameon=False)
    return figure


def horizons(table: Dataset, setup: Dataset) -> Figure:
    figure, (axes,) = _panels(setup, 1)
    thickness = float(setup["level_depth"][-1])
    axes.plot(setup["edge_x"], setup["ground"], "k", label="ground")
    axes.plot(setup["edge_x"], setup["ground"] - thickness, "k:", linewidth=0.7, label="base of the section")
    for at, (velocity, one) in enumerate(table.groupby("velocity_m_s")):
        ground = one["ground_m"].to_numpy()
        low, high = (ground - one[f"depth_{side}_m"].to_numpy().clip(max=thickness) for side in ("low", "high"))
        axes.fill_between(one["x_m"], low, high, color=f"C{at}", alpha=0.3, linewidth=0)
        axes.plot(one["x_m"], ground - one["depth_m"].to_numpy(), f"C{at}", label=f"{velocity:g} m/s")
    figure.legend(loc="outside upper center", ncols=6, frameon=False)
    return figure


def predictions(rows: Dataset, delays: list[dict[str, float]]) -> Figure:
    """Draw each shot's travel-time curve, the residuals against the time, and the shots' delays."""
    figure = Figure((11, 7.5), layout="constrained")
    panels = figure.subplot_mosaic("cc;rd" if delays else "c;r", height_ratios=(3, 2))
    source, x, used, outlier = (rows[name].to_numpy() for name in ("source_x_m", "receiver_x_m", "used", "outlier"))
    time, predicted, low, high = (1e3 * rows[f"{name}_s"].to_numpy() for name in ("time", "predicted", "low", "high"))
    shots = np.unique(source[np.isfinite(predicted)])
    for shot, colour in zip(shots, colormaps["tab10"](np.arange(len(shots)) % 10), strict=True):
        own = np.flatnonzero((source == shot) & np.isfinite(predicted))
        own = own[x[own].argsort()]
        panels["c"].fill_between(x[own], low[own], high[own], color=colour, alpha=0.2, linewidth=0)
        panels["c"].plot(x[own], predicted[own], color=colour, linewidth=0.8)
        own = own[(used > outlier)[own]]
        panels["c"].plot(x[own], time[own], ".", color=colour, markersize=3)
    panels["r"].vlines(predicted, low - predicted, high - predicted, "C0", alpha=0.15, label="90% band")
    groups = {"fitted": (used > outlier, "k."), "left out": (used == 0, "C1+"), "outlier": (outlier > 0, "C3x")}
    for label, (chosen, style) in groups.items():
        if (chosen := chosen & (time > 0) & np.isfinite(predicted)).any():
            panels["r"].plot(predicted[chosen], (time - predicted)[chosen], style, markersize=4, label=label)
            if label != "fitted":
                panels["c"].plot(x[chosen], time[chosen], style, markersize=4)
    panels["c"].set(xlabel="geophone's x, m", ylabel="time, ms", ylim=(0, 1.1 * np.nanmax(high)))
    reach = 3 * np.nanquantile(high - low, 0.9)
    panels["r"].set(xlabel="predicted time, ms", ylabel="pick less prediction, ms", ylim=(-reach, reach))
    if delays:
        places, median, low, high = np.array([[one[key] for one in delays] for key in ("x", "median", "low", "high")])
        panels["d"].errorbar(places, 1e3 * median, 1e3 * np.array([median - low, high - median]), fmt="k.")
        panels["d"].axhline(0, color="0.6", linewidth=0.7)
        panels["d"].set(xlabel="shot's x, m", ylabel="delay and its 90% interval, ms")
    figure.legend(loc="outside upper center", ncols=4, frameon=False)
    return figure


def _panels(setup: Dataset, count: int) -> tuple[Figure, Any]:
    """Make panels of x and elevation. A long, thin section is exaggerated in height."""
    ground, x = setup["ground"].to_numpy(), setup["edge_x"].to_numpy()
    base = ground.min() - float(setup["level_depth"][-1])
    tall = float(np.clip(9.5 * (ground.max() - base) / np.ptp(x), 2.2, 4.5))
    figure = Figure((11, count * (tall + 0.2) + 0.8), layout="constrained")
    panels = figure.subplots(count, sharex=True, squeeze=False)[:, 0]
    for axes in panels:
        axes.set(ylabel="elevation, m", xlim=x[[0, -1]], ylim=(base, ground.max() + 0.04 * (ground.max() - base)))
        axes.ticklabel_format(useOffset=False, style="plain")
    panels[-1].set_xlabel("x, m")
    return figure, panels
