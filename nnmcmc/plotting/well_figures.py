"""Figures of a well's tables: the groups ``time_depth`` and ``predictions``."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from xarray import Dataset

from nnmcmc.plotting.earth_figures import VELOCITY


def time_depth(table: Dataset) -> Figure:
    figure = Figure((11, 7), layout="constrained")
    times, widths, speeds = figure.subplots(1, 3, sharey=True, width_ratios=(2, 2, 3))
    _band(times, table, "twt", "s", 1e3, "C0")
    times.set(xlabel="two-way time, ms")
    _band(widths, table, "twt", "s", 1e3, "C0", table["twt_s"].to_numpy())
    widths.set(xlabel="two-way time less its median, ms")
    for name, colour in (("local", "C7"), ("interval", "C0"), ("rms", "C1"), ("average", "C2")):
        _band(speeds, table, name, "m_s", 1, colour, label="RMS" if name == "rms" else name)
    local = table["local_m_s"].to_numpy()
    speeds.set(xlabel=VELOCITY, xlim=(0.7 * local.min(), 1.25 * np.quantile(local, 0.99)))
    _depth_axis(times, table)
    figure.legend(loc="outside upper center", ncols=4, frameon=False)
    return figure


def drift(table: Dataset) -> Figure:
    logged = np.flatnonzero(np.isfinite(table["drift_s"].to_numpy()))
    table = table.isel(row=slice(logged[0], logged[-1] + 1))
    figure = Figure((9, 7), layout="constrained")
    logs, drifts = figure.subplots(1, 2, sharey=True, width_ratios=(3, 2))
    logs.plot(table["sonic_m_s"], table["depth_m"], color="0.6", linewidth=0.6, label="sonic log")
    logs.plot(table["calibrated_m_s"], table["depth_m"], "C1", linewidth=0.6, label="calibrated")
    logs.plot(table["interval_m_s"], table["depth_m"], "k", linewidth=1.2, label="interval velocity")
    logs.set(xlabel=VELOCITY)
    _band(drifts, table, "drift", "s", 1e3, "C0", label="drift")
    drifts.axvline(0, color="k", linewidth=0.7)
    drifts.set(xlabel="seismic less sonic one-way time, ms")
    _depth_axis(logs, table)
    figure.legend(loc="outside upper center", ncols=4, frameon=False)
    return figure


def predictions(rows: Dataset) -> Figure:
    figure = Figure((9, 6.5), layout="constrained")
    times, residuals = figure.subplots(1, 2, sharey=True)
    depth, used, outlier = (rows[name].to_numpy() for name in ("depth_m", "used", "outlier"))
    time, predicted, low, high = (1e3 * rows[f"{name}_s"].to_numpy() for name in ("time", "predicted", "low", "high"))
    residuals.hlines(depth, low - predicted, high - predicted, "C0", alpha=0.3, label="90% band")
    groups = {"fitted": (used > outlier, "k."), "left out": (used == 0, "C1."), "outlier": (outlier > 0, "C3x")}
    for label, (chosen, style) in groups.items():
        if (chosen := chosen & (time > 0)).any():
            times.plot(time[chosen], depth[chosen], style, markersize=4, label=label)
            residuals.plot((time - predicted)[chosen], depth[chosen], style, markersize=4, label=f"_{label}")
    residuals.axvline(0, color="k", linewidth=0.7)
    shown = np.abs(time - predicted)[np.isfinite(time - predicted) & (time > 0) & (outlier == 0)]
    reach = 1.2 * max(np.quantile(shown, 0.99), 2 * np.nanmedian(high - low))
    residuals.set(xlabel="time less its prediction, ms", xlim=(-reach, reach))
    times.set(xlabel="one-way time, ms", ylabel="depth, m")
    times.invert_yaxis()
    figure.legend(loc="outside upper center", ncols=4, frameon=False)
    return figure


def aligned_waves(setup: Dataset) -> Figure:
    """Draw one shot's traces, each shifted by its time and scaled, beside the wavelet that is fitted to each."""
    figure = Figure((11, 6.5), layout="constrained")
    panels = figure.subplots(1, 3, sharey=True)
    order = setup["receiver_depth"].to_numpy().argsort()
    depths = setup["receiver_depth"].to_numpy()[order]
    observed, fitted = (setup[name].to_numpy()[order] for name in ("aligned", "aligned_fit"))
    clip = float(np.abs(fitted).max())
    for axes, title, gather in zip(
        panels,
        ("direct waves", "the attenuated wavelet", "difference"),
        (observed, fitted, observed - fitted),
        strict=True,
    ):
        axes.pcolormesh(1e3 * setup["lag"], depths, gather, cmap="RdBu_r", vmin=-clip, vmax=clip, shading="nearest")
        axes.set(title=title, xlabel="time after the arrival, ms")
    bad = depths[setup["bad"].to_numpy()[order] > 0]
    panels[0].plot(np.full(len(bad), 1e3 * float(setup["lag"][0])), bad, "k>", clip_on=False)
    panels[0].set(ylabel="depth, m")
    panels[0].invert_yaxis()
    return figure


def _band(
    axes: Any, table: Dataset, name: str, unit: str, scale: float, colour: str, origin: Any = 0.0, label: str = ""
) -> None:
    median, low, high = (scale * (table[f"{name}{side}_{unit}"].to_numpy() - origin) for side in ("", "_low", "_high"))
    axes.fill_betweenx(table["depth_m"], low, high, color=colour, alpha=0.3, linewidth=0, label=f"_{label} 90% band")
    axes.plot(median, table["depth_m"], colour, linewidth=0.6 if name == "local" else 1.3, label=label or "_median")


def _depth_axis(axes: Any, table: Dataset) -> None:
    axes.set(ylabel=f"depth below {table.attrs['datum']}, m", ylim=table["depth_m"].to_numpy()[[-1, 0]])
