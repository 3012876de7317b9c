"""Figures of SVGD's particles."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatter
from xarray import Dataset

BINS = 40


def descent(summary: dict[str, Any]) -> Figure:
    stages = [(f"{stage['frequency']:g} Hz", stage["misfit"]) for stage in summary.get("stages", [])]
    figure, first = Figure((8, 3.4), layout="constrained"), 0
    axes = figure.subplots()
    for index, (label, misfits) in enumerate([*stages, ("", summary["particles"]["misfit"])]):
        axes.plot(
            first + np.arange(len(misfits)), misfits, label=f"stage {index + 1}, {label}" if label else "last stage"
        )
        first += len(misfits) - 1
    if axes.dataLim.ymin > 0 and axes.dataLim.ymax > 5 * axes.dataLim.ymin:
        axes.set_yscale("log")
        axes.yaxis.set_minor_formatter(LogFormatter())
        axes.yaxis.set_major_formatter("{x:g}")
    axes.set(xlabel="iteration", ylabel=summary["misfit_name"])
    if stages:
        axes.legend(frameon=False)
    return figure


def line(draws: np.ndarray, rows: list[dict[str, Any]], maps: Dataset, setup: Dataset) -> Figure:
    """``draws`` is ``(chains, draws, dim)``. The line runs through the first of the chosen points."""
    cells, width, water = setup["cell"].to_numpy(), maps.sizes["x"], maps.attrs["water_rows"]
    column = maps.isel(x=cells[0] % width, depth=slice(water, None))
    values, depth = draws[..., cells[0] % width :: width].reshape(-1, column.sizes["depth"]), column["depth"].to_numpy()
    reach = np.concatenate([values.ravel(), column["prior_low"], column["prior_high"]])
    edges = np.linspace(reach.min(), reach.max(), 2 * BINS + 1)
    shares = np.array([np.histogram(level, edges)[0] for level in values.T]) / len(values)
    figure = Figure((9, 6.5), layout="constrained")
    grid = figure.add_gridspec(len(cells), 2, width_ratios=(1.3, 1))
    axes = figure.add_subplot(grid[:, 0])
    image = axes.pcolormesh(
        (edges[1:] + edges[:-1]) / 2, depth, shares, cmap="Blues", vmax=np.quantile(shares.max(1), 0.7)
    )
    figure.colorbar(image, ax=axes, label="share of the draws", extend="max")
    axes.plot(column["truth"], depth, "C3", linewidth=1.2, label="true")
    axes.plot(column["mean"], depth, "k", linewidth=0.8, label="mean")
    axes.plot(column["prior_low"], depth, "k:", linewidth=1, label="bounds")
    axes.plot(column["prior_high"], depth, "k:", linewidth=1)
    axes.set(title=f"x = {float(column['x']):g} m", xlabel="velocity, m/s", ylabel="depth, m")
    axes.invert_yaxis()
    for index, (cell, row) in enumerate(zip(cells, rows, strict=True)):
        panel = figure.add_subplot(grid[index, 1])
        panel.hist(draws[..., cell].ravel(), edges[::2].tolist())
        panel.axvline(row["truth"], color="C3")
        panel.set(yticks=[], xlim=edges[[0, -1]])
        panel.set_title(row["name"], fontsize="medium")
    panel.set_xlabel("velocity, m/s")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False)
    return figure
