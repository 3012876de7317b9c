"""Figures that overlay runs. ``names`` are the runs', and a band is ``(3, n)``: medians, and 90% intervals."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from nnmcmc.plotting.chain_figures import parameter_panels
from nnmcmc.plotting.earth_figures import DEPTH, VELOCITY
from nnmcmc.plotting.names import plain, title
from nnmcmc.plotting.section import Section
from nnmcmc.plotting.section_figures import diverging, draw_maps, velocity_style

BINS = 40
COLUMNS = (0.25, 0.5, 0.75)  # Fractions of a section's length.
REACH = 2.0  # The shift at which its colours end, in standard deviations.


def sections(first: Section, names: list[str], values: np.ndarray, shifts: Sequence[np.ndarray]) -> Figure:
    """Draw each run's medians on one scale, and then the shifts. ``values`` is ``(runs, 3, nz, nx)``."""
    labels = _labels(names)
    style = velocity_style(first)
    shown = {f"{label}, {first.unit[0]}": (band[0], style) for label, band in zip(labels, values, strict=True)}
    shown |= {f"shift of {label}": (shift, diverging(REACH)) for label, shift in zip(labels[1:], shifts, strict=True)}
    return draw_maps(first, shown)[0]


def columns(first: Section, names: list[str], values: np.ndarray) -> Figure:
    figure = Figure((10, 5), layout="constrained")
    panels = figure.subplots(1, len(COLUMNS), sharex=True, sharey=True)
    for axes, fraction in zip(panels, COLUMNS, strict=True):
        column = int(fraction * len(first.x))
        for index, (label, band) in enumerate(zip(_labels(names), values[..., column], strict=True)):
            _steps(axes, first.depth_edges, band, index, label)
        axes.set(title=f"x = {first.x[column]:.7g} m", xlabel=f"velocity, {first.unit[0]}")
    depth = DEPTH if first.ground is None else "depth below the ground, m"
    panels[0].set(ylabel=depth, ylim=first.depth_edges[[-1, 0]])
    return _with_legend(figure, panels[0])


def profiles(
    names: list[str], layers: Sequence[tuple[np.ndarray, np.ndarray]], depths: np.ndarray, times: np.ndarray | None
) -> Figure:
    """Draw the runs' layers, each as its edges and its band, and any ``(runs, 3, depths)`` two-way times."""
    figure = Figure((10, 6.5), layout="constrained")
    whole, relative, *timed = figure.subplots(1, 2 + (times is not None), sharey=True)
    first_edges, first = layers[0]
    for index, (label, (edges, band)) in enumerate(zip(_labels(names), layers, strict=True)):
        _steps(whole, edges, band, index, label)
        both = np.union1d(edges, first_edges)
        both = both[(both >= max(edges[0], first_edges[0])) & (both <= min(edges[-1], first_edges[-1]))]
        own, reference = (np.searchsorted(some, both[:-1], side="right") - 1 for some in (edges, first_edges))
        _steps(relative, both, 100 * (band[:, own] / first[0, reference] - 1), index, label)
        if times is not None:
            _band(timed[0], depths, times[index] - times[0, 0], index, label)
            timed[0].set(xlabel="two-way time less the first run's, ms")
    every = np.concatenate([edges for edges, _ in layers])
    whole.set(xlabel=VELOCITY, ylabel=DEPTH, ylim=(every.max(), every.min()))
    relative.set(xlabel="velocity less the first run's, %")
    return _with_legend(figure, whole)


def densities(names: list[str], parameters: list[str], draws: Sequence[np.ndarray]) -> Figure:
    """Draw a histogram of each parameter for each run, from its ``(chains, draws, parameters)`` draws."""
    figure, panels = parameter_panels(len(parameters))
    for column, (axes, parameter) in enumerate(zip(panels, parameters, strict=True)):
        for index, (label, own) in enumerate(zip(_labels(names), draws, strict=True)):
            values = own[..., column].ravel()
            heights, edges = np.histogram(values, BINS, tuple(np.quantile(values, [0.001, 0.999])), density=True)
            axes.stairs(heights, edges, color=f"C{index}", linewidth=1.3, label=label)
            axes.stairs(heights, edges, color=f"C{index}", fill=True, alpha=0.15)
        axes.set(title=title(parameter, column + 1), yticks=[])
        axes.locator_params("x", nbins=4)
    return _with_legend(figure, panels[0])


def _labels(names: list[str]) -> list[str]:
    """Number the runs, so that names which are shortened, or which the font lacks, still differ."""
    return [f"{number}: {plain(name)}" for number, name in enumerate(names, 1)]


def _steps(axes: Any, edges: np.ndarray, band: np.ndarray, index: int, label: str) -> None:
    _band(axes, np.repeat(edges, 2)[1:-1], np.repeat(band, 2, axis=1), index, label)


def _band(axes: Any, depths: np.ndarray, band: np.ndarray, index: int, label: str) -> None:
    axes.fill_betweenx(depths, *band[1:], color=f"C{index}", alpha=0.25, linewidth=0, label=f"_{label}, 90% band")
    axes.plot(band[0], depths, f"C{index}", linewidth=1.2, label=label)


def _with_legend(figure: Figure, axes: Any) -> Figure:
    handles, labels = axes.get_legend_handles_labels()
    across = max(int(10 * figure.get_figwidth() // (max(map(len, labels)) + 8)), 1)
    figure.legend(handles, labels, loc="outside upper center", ncols=across, frameon=False)
    return figure
