"""Figures of a refraction line. ``maps``, ``setup`` and the tables are groups of its posterior.nc."""

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure
from xarray import Dataset


def horizons(table: Dataset, setup: Dataset) -> Figure:
    """Draw the elevations at which velocities are reached. A long, thin section is exaggerated in height."""
    thickness = float(setup["level_depth"][-1])
    x = setup["edge_x"].to_numpy()
    top, base = float(setup["ground"].max()), float(setup["ground"].min()) - thickness
    figure = Figure((10, 1 + np.clip(8.5 * (top - base) / np.ptp(x), 2.2, 4.5)), layout="constrained")
    axes = figure.subplots()
    axes.set(xlabel="x, m", ylabel="elevation, m", xlim=x[[0, -1]], ylim=(base, top + 0.04 * (top - base)))
    axes.ticklabel_format(useOffset=False, style="plain")
    axes.plot(setup["edge_x"], setup["ground"], "k", label="ground")
    axes.plot(setup["edge_x"], setup["ground"] - thickness, "k:", linewidth=0.7, label="base of the section")
    for at, (velocity, one) in enumerate(table.groupby("velocity_m_s")):
        ground = one["ground_m"].to_numpy()
        low, high = (ground - one[f"depth_{side}_m"].to_numpy().clip(max=thickness) for side in ("low", "high"))
        axes.fill_between(one["x_m"], low, high, color=f"C{at}", alpha=0.3, linewidth=0, label="_90% band")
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
