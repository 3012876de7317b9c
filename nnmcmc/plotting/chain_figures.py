"""Figures of the draws, the surrogate and the costs. ``draws`` is ``(chains, draws, dim)``."""

import math
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy.stats import gaussian_kde
from xarray import Dataset

from nnmcmc.plotting.names import title

MOST_POINTS = 2000  # In one line or density; longer runs are thinned for drawing.


def parameter_panels(count: int) -> tuple[Figure, list[Any]]:
    columns = min(count, 3 if count <= 12 else 5)
    rows = math.ceil(count / columns)
    figure = Figure((max(11 * min(columns / 3, 1), 5), 0.8 + 1.9 * rows), layout="constrained")
    panels = [figure.add_subplot(rows, columns, index + 1) for index in range(count)]
    for axes in panels:
        axes.ticklabel_format(useOffset=False)
    return figure, panels


def densities(draws: np.ndarray, rows: list[dict[str, Any]], label: str = "velocity, m/s") -> Figure:
    figure, panels = parameter_panels(len(rows))
    for index, (axes, row) in enumerate(zip(panels, rows, strict=True)):
        values = draws[:, :: math.ceil(draws.shape[1] / MOST_POINTS), index].ravel()
        if np.ptp(values) > 0:
            places = np.linspace(values.min(), values.max(), 200)
            density = gaussian_kde(values)(places)
            inside = (places >= row["hpd_low"]) & (places <= row["hpd_high"])
            axes.plot(places, density)
            axes.fill_between(places, density, where=inside, alpha=0.35, linewidth=0, label="90% interval")
        if "truth" in row:
            axes.axvline(row["truth"], color="C1", linewidth=2, label="true")
        axes.axvline(row["median"], color="k", linestyle="--", linewidth=1, label="median")
        axes.set(title=title(row["name"], index + 1), yticks=[], ylim=(0, None))
        axes.locator_params("x", nbins=4)
    figure.supxlabel(label, fontsize="medium")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False)
    return figure


def traces(draws: np.ndarray, rows: list[dict[str, Any]], label: str = "velocity, m/s", thin: int = 1) -> Figure | None:
    """Draw each parameter against the step, for each chain. None for one draw a chain."""
    if draws.shape[1] == 1:
        return None
    figure, panels = parameter_panels(len(rows))
    steps = np.arange(0, draws.shape[1], math.ceil(draws.shape[1] / MOST_POINTS))
    for index, (axes, row) in enumerate(zip(panels, rows, strict=True)):
        axes.plot(thin * steps, draws[:, steps, index].T, linewidth=0.6, alpha=0.8)
        axes.set_title(title(row["name"], index + 1))
    figure.supxlabel("draw", fontsize="medium")
    figure.supylabel(label, fontsize="medium")
    return figure


def surrogate_fit(stats: Dataset, name: str) -> Figure | None:
    """Draw the surrogate's misfits against the true ones. None for a method without a surrogate."""
    true, predicted = stats["proposal_misfit"].to_numpy(), stats["predicted_misfit"].to_numpy()
    both = np.isfinite(true) & np.isfinite(predicted)
    if not both.any():
        return None
    figure = Figure((5.5, 5.5), layout="constrained")
    axes = figure.subplots()
    accepted = stats["accepted"].to_numpy().astype(bool)
    for label, chosen, colour in (("accepted", both & accepted, "C0"), ("rejected", both & ~accepted, "C3")):
        axes.plot(
            true[chosen],
            predicted[chosen],
            ".",
            color=colour,
            markersize=4,
            label=f"{chosen.sum():,} {label}",
        )
    low, high = np.quantile(np.r_[true[both], predicted[both]], [0, 0.995])
    axes.axline((low, low), slope=1, color="k", linewidth=0.7)
    if high > low:
        limits = (low - 0.05 * (high - low), high + 0.05 * (high - low))
        axes.set(xlim=limits, ylim=limits)
    axes.set(xlabel=f"true {name} (fine solver)", ylabel=f"predicted {name} (surrogate)")
    axes.locator_params(nbins=4)
    axes.ticklabel_format(useOffset=False)  # An offset would overprint the label.
    axes.legend(frameon=False)
    return figure


def plain_fit(setup: Dataset) -> Figure:
    """Draw the fit to data of which nothing is known but their order."""
    step = math.ceil(setup["observed"].size / MOST_POINTS)
    observed, fitted = (setup[name].to_numpy()[::step] for name in ("observed", "fitted"))
    figure = Figure((11, 5), layout="constrained")
    places = 1 + step * np.arange(len(observed))
    above, below = figure.subplots(2, sharex=True, height_ratios=(2, 1))
    above.plot(places, observed, "k.", markersize=4, label="observed")
    above.plot(places, fitted, linewidth=1, label="fitted")
    above.legend(frameon=False)
    below.plot(places, observed - fitted, "k.", markersize=4)
    below.axhline(0, linewidth=1)
    below.set(xlabel="datum", ylabel="observed - fitted")
    return figure


def spectrum(laplace: Dataset) -> Figure:
    """Draw the eigenvalues of the Laplace approximation."""
    figure = Figure((7, 3.6), layout="constrained")
    values = laplace["eigenvalue"].to_numpy()
    axes = figure.subplots()
    axes.semilogy(1 + np.arange(len(values)), np.abs(values).clip(min=1e-6), ".-" if len(values) < 50 else "-")
    axes.axhline(1, color="k", linewidth=0.7, label="the data know as much as the prior")
    axes.set(xlabel="direction", ylabel="eigenvalue")
    axes.legend(frameon=False)
    return figure


def costs(phases: dict[str, dict[str, float]]) -> Figure:
    figure = Figure((11, 3.4), layout="constrained")
    levels = ("fine", "coarse") if any(phase["coarse_solves"] for phase in phases.values()) else ("fine",)
    time, *counters = figure.subplots(1, 1 + len(levels), sharey=True, width_ratios=(2, *(1 for _ in levels)))
    names = list(phases)

    def column(key: str) -> np.ndarray:
        return np.array([phase[key] for phase in phases.values()])

    solving = column("fine_seconds") + column("coarse_seconds")
    time.barh(names, column("fine_seconds"), label="fine solver")
    if "coarse" in levels:
        time.barh(names, column("coarse_seconds"), left=column("fine_seconds"), label="coarse solver")
    rest = time.barh(names, column("seconds") - solving, left=solving, color="0.7", label="all else")
    time.bar_label(rest, [f"{seconds:,.1f}" for seconds in column("seconds")], padding=3)
    time.set(xlabel="seconds", xlim=(0, 1.15 * column("seconds").max()))
    time.invert_yaxis()
    for axes, level, colour in zip(counters, levels, ("C0", "C1"), strict=False):
        counts = column(f"{level}_solves")
        axes.bar_label(axes.barh(names, counts, color=colour), fmt="{:,.0f}", padding=3)
        axes.set(xlabel=f"{level} solves", xlim=(0, 1.3 * max(counts.max(), 1)))
        axes.locator_params("x", nbins=3)
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    return figure
