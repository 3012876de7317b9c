"""Figures of a run on a grid of slownesses. ``maps`` and ``setup`` are groups of its posterior.nc."""

from typing import Any

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.patches import Ellipse
from scipy.stats import norm
from xarray import Dataset

from nnmcmc.plotting.tables import slowness_unit
from nnmcmc.plotting.words import time_unit

MOST_RAYS = 1500  # That are drawn.


def map_panels(maps: Dataset, rows: int, columns: int, across: int = 3) -> tuple[Figure, Any]:
    """Make a figure with panels in the grid's proportions. ``across`` panels fill the page."""
    height, width = maps.attrs["cell"] * (maps.sizes["depth"], maps.sizes["x"])
    tall = float(np.clip((11 / max(columns, across) - 1.1) * height / width, 1.2, 4.5))
    figure = Figure((11 * min(columns / across, 1), rows * (tall + 0.55) + 0.5), layout="compressed")
    panels = figure.subplots(rows, columns, sharex=True, sharey=True, squeeze=False)
    for axes in panels[:, 0]:
        axes.set_ylabel("depth, m")
    for axes in panels[-1]:
        axes.set_xlabel("x, m")
    return figure, panels


def draw_map(axes: Any, maps: Dataset, values: Any, title: str, **style: Any) -> None:
    (top, bottom), (left, right) = (
        maps[name].to_numpy()[[0, -1]] + [-size / 2, size / 2]
        for name, size in zip(("depth", "x"), maps.attrs["cell"], strict=True)
    )
    aspect = "equal" if 0.15 < (bottom - top) / (right - left) < 5 else "auto"
    image = axes.imshow(values, extent=(left, right, bottom, top), aspect=aspect, interpolation="nearest", **style)
    axes.figure.colorbar(image, ax=axes).ax.ticklabel_format(useOffset=False)
    axes.ticklabel_format(useOffset=False, style="plain")
    axes.locator_params("x", nbins=2 if abs(right) > 1e5 else 4)
    axes.set_title(title, fontsize="medium")


def rays(maps: Dataset, setup: Dataset) -> Figure:
    """Draw straight lines between the sources and the receivers of the picks."""
    height, width = maps.attrs["cell"] * (maps.sizes["depth"], maps.sizes["x"])
    figure = Figure((float(np.clip(1 + 4 * width / height, 3.5, 10)), 4.8), layout="constrained")
    axes = figure.subplots()
    ends = np.stack([setup["source"], setup["receiver"]], axis=1)[..., ::-1]
    some = ends[np.random.default_rng(0).permutation(len(ends))[:MOST_RAYS]]
    axes.add_collection(LineCollection(list(some), colors="0.4", linewidths=0.15))
    axes.plot(*np.unique(ends[:, 0], axis=0).T, "r*", markersize=5, label="sources")
    axes.plot(*np.unique(ends[:, 1], axis=0).T, "k.", markersize=5, label="receivers")
    axes.set(xlabel="x, m", ylabel="depth, m")
    axes.invert_yaxis()
    axes.ticklabel_format(useOffset=False, style="plain")
    figure.legend(loc="outside upper center", ncols=2, frameon=False)
    return figure


def moments(maps: Dataset) -> Figure:
    exact = "exact_mean" in maps
    figure, panels = map_panels(maps, 1 + exact, 3)
    unit, scale = slowness_unit(float(maps["mean"].median()))
    for column, (name, power, colours) in enumerate((("mean", 1, "viridis_r"), ("variance", 2, "magma"))):
        shown = {name: maps[name] * scale**power}
        if exact:
            shown[f"exact {name}"] = (maps["exact_mean" if power == 1 else "exact_sd"] * scale) ** power
        low, high = np.min(list(shown.values())), np.max(list(shown.values()))
        for axes, (title, values) in zip(panels[:, column], shown.items(), strict=True):
            label = f"{title}, {unit}" if power == 1 else f"{title}, ({unit})\N{SUPERSCRIPT TWO}"
            draw_map(axes, maps, values, label, cmap=colours, vmin=low, vmax=high)
    reach = max(0.5, float(abs(maps["skewness"]).max()))
    draw_map(panels[0, 2], maps, maps["skewness"], "skewness", cmap="RdBu_r", vmin=-reach, vmax=reach)
    if exact:
        errors = 100 * (maps["sd"] / maps["exact_sd"] - 1)
        reach = max(10, float(abs(errors).max()))
        draw_map(panels[1, 2], maps, errors, "error of the sd, %", cmap="RdBu_r", vmin=-reach, vmax=reach)
    return figure


def marginals(
    draws: np.ndarray, rows: list[dict[str, Any]], maps: Dataset, setup: Dataset, label: str, scale: float
) -> Figure:
    """Draw a corner plot. ``draws`` is ``(chains, draws, points)``, and ``rows`` the summary's of those points."""
    names = [row["name"] for row in rows]
    values = scale * draws.reshape(-1, len(names))
    count = len(names)
    cells = setup["cell"].to_numpy()
    figure = Figure((2.2 + 2.3 * count, 1.6 + 2.1 * count), layout="constrained")
    panels = figure.subplots(count, count, sharex="col", squeeze=False)
    exact = "exact_mean" in maps
    dots = {"markersize": 2, "alpha": 0.3} if len(values) > 500 else {"markersize": 4}
    if exact:
        mean, covariance = (
            scale * maps["exact_mean"].to_numpy().ravel()[cells],
            scale**2 * setup["exact_covariance"].data,
        )
    for (row, column), axes in np.ndenumerate(panels):
        if column > row:
            axes.set_visible(False)
        elif column == row:
            axes.hist(values[:, row], bins=30, density=True, alpha=0.5, histtype="stepfilled", ec="C0", label="draws")
            axes.set_yticks([])
            if exact:
                places = mean[row] + np.sqrt(covariance[row, row]) * np.linspace(-4, 4, 200)
                axes.plot(places, norm.pdf(places, mean[row], np.sqrt(covariance[row, row])), "k", label="exact")
            if "truth" in rows[row]:
                axes.axvline(scale * rows[row]["truth"], color="C1", label="true")
        else:
            axes.plot(*values[:: 1 + len(values) // 4000, [column, row]].T, ".", **dots)
            axes.set_ylabel(names[row])
            if exact:
                axes.add_patch(_ellipse(mean[[column, row]], covariance[np.ix_([column, row], [column, row])]))
        axes.locator_params("x", nbins=4)
    for axes, name in zip(panels[-1], names, strict=True):
        axes.set_xlabel(name)
    figure.supxlabel(label, fontsize="medium")
    figure.legend(*panels[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False)
    return figure


def _ellipse(mean: np.ndarray, covariance: np.ndarray) -> Ellipse:
    """Make the ellipse that holds 90% of a Gaussian."""
    variances, axes = np.linalg.eigh(covariance)
    width, height = 2 * np.sqrt(-2 * np.log(0.1) * variances.clip(0))
    return Ellipse(tuple(mean), width, height, angle=np.degrees(np.arctan2(*axes[::-1, 0])), fill=False, zorder=3)


def time_fit(setup: Dataset) -> Figure:
    figure = Figure((11, 3.6), layout="constrained")
    times, along, spread = figure.subplots(1, 3, width_ratios=(1, 1.6, 1))
    observed, fitted, error = (setup[name].to_numpy() for name in ("observed", "fitted", "error"))
    unit, scale = time_unit(observed.max())
    times.plot(scale * observed, scale * fitted, ".", markersize=3)
    times.axline((scale * observed[0],) * 2, slope=1, color="k", linewidth=0.7)
    times.set(xlabel=f"picked time, {unit}", ylabel=f"predicted time, {unit}")
    along.fill_between(range(len(error)), -scale * error, scale * error, color="0.85", label="stated error")
    along.plot(scale * (observed - fitted), ".", markersize=3)
    along.set(xlabel="ray", ylabel=f"picked - predicted, {unit}")
    ratios = (observed - fitted) / error
    places = np.linspace(-4, 4, 200)
    spread.hist(ratios, bins=30, density=True, alpha=0.5)
    spread.plot(places, norm.pdf(places), "k", label="normal, of the stated error")
    spread.set(xlabel=f"residual / error (RMS {np.sqrt(np.mean(ratios**2)):.2f})", yticks=[])
    figure.legend(loc="outside upper center", ncols=2, frameon=False)
    return figure
