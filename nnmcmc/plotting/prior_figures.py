"""Figures of a list of parameters: their prior beside their posterior, and their correlations."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from nnmcmc.plotting.chain_figures import parameter_panels
from nnmcmc.plotting.earth_figures import DEPTH, VELOCITY
from nnmcmc.plotting.names import title

BINS = 40
LABELLED = 10  # Up to so many parameters, each correlation is also written.


def histograms(prior: np.ndarray, draws: np.ndarray, rows: list[dict[str, Any]]) -> Figure:
    """Draw each parameter's prior and posterior, from ``(n, dim)`` draws of each, with their peaks at one height."""
    figure, panels = parameter_panels(len(rows))
    for index, (axes, row) in enumerate(zip(panels, rows, strict=True)):
        for label, values, colour in (
            ("prior", prior[:, index : index + 1], "0.75"),
            ("posterior", draws[:, index], "C0"),
        ):
            if len(values := values[np.isfinite(values)]):
                low, high = np.quantile(values, [0.002, 0.998])
                edges = np.linspace(low, high, (BINS // 2 if label == "prior" else BINS) + 1)
                counts = np.histogram(values, edges)[0]
                heights = counts / max(counts.max(), 1)
                axes.stairs(heights, edges, fill=True, color=colour, ec=colour, linewidth=1, alpha=0.8, label=label)
        axes.set(title=title(row["name"], index + 1), yticks=[], ylim=(0, 1.1))
        axes.locator_params("x", nbins=4)
    entries = max((axes.get_legend_handles_labels() for axes in panels), key=lambda pair: len(pair[0]))
    figure.legend(*entries, loc="outside upper center", ncols=2, frameon=False)
    return figure


def layer_bands(edges: np.ndarray, prior: np.ndarray, rows: list[dict[str, Any]]) -> Figure:
    """Draw the layers' ``(2, layers)`` prior intervals behind the posterior's, and the ratio of their widths."""
    figure = Figure((9, 5.5), layout="constrained")
    bands, ratios = figure.subplots(1, 2, sharey=True, width_ratios=(3, 2))
    posterior = np.array([[row[key] for row in rows] for key in ("hpd_low", "hpd_high")])
    for label, (low, high), colour in (("prior, 90%", prior, "0.85"), ("posterior, 90%", posterior, "C0")):
        style = {"color": colour, "edgecolor": colour, "linewidth": 0.8, "label": label}
        bands.barh(edges[:-1], high - low, np.diff(edges), low, align="edge", **style)
    fractions = 100 * np.ptp(posterior, axis=0) / np.ptp(prior, axis=0)
    ratios.stairs(fractions, edges, orientation="horizontal", baseline=None, linewidth=1.5, label="_width")
    bands.set(xlabel=VELOCITY, ylabel=DEPTH, ylim=edges[[-1, 0]], xlim=(0, None))
    ratios.set(xlabel="the posterior's width over the prior's, %", xlim=(0, None))
    figure.legend(loc="outside upper center", ncols=2, frameon=False)
    return figure


def correlation_matrix(matrix: np.ndarray, rows: list[dict[str, Any]]) -> Figure:
    names = [title(row["name"], number) for number, row in enumerate(rows, 1)]
    side = min(2.2 + 0.45 * len(names), 7) + 0.07 * max(map(len, names))
    figure = Figure((side + 1, side), layout="constrained")
    axes = figure.subplots()
    image = axes.imshow(matrix, cmap="RdBu_r", vmin=-1, vmax=1, aspect="auto")
    figure.colorbar(image, label="correlation", shrink=0.8)
    size = "medium" if len(names) <= 2 * LABELLED else "small"
    axes.set_xticks(range(len(names)), names, rotation=90, fontsize=size)
    axes.set_yticks(range(len(names)), names, fontsize=size)
    for (row, column), value in np.ndenumerate(matrix) if len(names) <= LABELLED else ():
        if row != column and np.isfinite(value):
            colour = "w" if abs(value) > 0.6 else "k"
            axes.text(column, row, f"{value:.2f}", ha="center", va="center", color=colour, fontsize="small")
    return figure
