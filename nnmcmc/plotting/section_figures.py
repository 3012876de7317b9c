"""The figures that every posterior of a section has: its velocities, what the data add, and its correlations."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.ticker import LogLocator, NullFormatter, ScalarFormatter

from nnmcmc.plotting.section import Section

WIDTH = 10.0  # Inches.
FADING = 0.3  # Beyond the standard deviation of a constrained cell, a cell fades out over this fraction of the prior's,
FAINTEST = 0.15  # to this opacity.
STRONG = 0.6  # The correlation at which its colours end.
STATIONS = {"sources": "r*", "shots": "r*", "receivers": "k.", "geophones": "k."}
Map = tuple[np.ndarray, dict[str, Any]]  # Values, and how to colour them.


def velocities(section: Section) -> Figure:
    """Draw the median, faded where the data add little, above the half-width of its interval."""
    unit, scale = section.unit
    style = velocity_style(section)
    limits = section.constrained, section.constrained + FADING
    opacity = np.interp(np.nan_to_num(section.sd_over_prior), limits, [1, FAINTEST])
    widths = np.where(section.is_sought, (section.high - section.low) / 2, np.nan)
    is_relative = isinstance(style["norm"], LogNorm)
    widths *= 100 / section.median if is_relative else scale
    spread = f"half-width of the 90% interval, {'%' if is_relative else unit}"
    shown = {
        f"median velocity, {unit}": (scale * section.median, style),
        spread: (widths, {"cmap": "magma", "vmin": 0, "vmax": _most(widths)}),
    }
    if section.truth is not None:
        shown[f"true velocity, {unit}"] = scale * section.truth, style
    figure, panels = draw_maps(section, shown)
    mesh = panels[0].collections[0]  # It is painted over, since cells that are transparent show their seams.
    colours = mesh.to_rgba(mesh.get_array())
    faded = 1 - opacity[..., None] * colours[..., 3:] * (1 - colours[..., :3])
    panels[0].pcolormesh(*np.moveaxis(mesh.get_coordinates(), -1, 0), faded)
    for name, places in section.stations.items():
        marks = {"markersize": 5 if len(places) < 100 else 2, "label": name, "clip_on": False}
        panels[0].plot(*_on_page(section, *places.T), STATIONS[name], **marks)
    points = np.array([section.place_of(cell) for cell in section.points.values()])
    panels[1].plot(*_on_page(section, *points.T), "c+", markersize=8, label="the table's points")
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    return figure


def prior_and_posterior(section: Section) -> Figure | None:
    """Draw both medians on one scale, the change, and the ratio of the standard deviations."""
    if not np.isfinite(section.sd_over_prior).any():
        return None
    unit, scale = section.unit
    style = velocity_style(section)
    change = np.where(section.is_sought, 100 * (section.median / section.prior_median - 1), np.nan)
    shown = {
        f"prior median, {unit}": (scale * section.prior_median, style),
        f"posterior median, {unit}": (scale * section.median, style),
        "change of the median, %": (change, diverging(_most(np.abs(change)))),
        "sd over the prior's sd": (section.sd_over_prior, {"cmap": "viridis", "vmin": 0, "vmax": 1}),
    }
    return draw_maps(section, shown)[0]


def correlations(section: Section) -> Figure:
    """Draw the correlation of every cell with each chosen one."""
    shown = {f"with {name}": (values, diverging(STRONG)) for name, values in section.correlations().items()}
    figure, panels = draw_maps(section, shown)
    for axes, cell in zip(panels, section.points.values(), strict=True):
        place = _on_page(section, *np.array(section.place_of(cell))[:, None])
        axes.plot(*place, "k+", markersize=9)
    return figure


def velocity_style(*sections: Section) -> dict[str, Any]:
    """Return a colour scale that spans the sections' medians. It is logarithmic for ground that they vary widely in."""
    values = np.concatenate([(one.median if one.truth is None else one.truth).ravel() for one in sections])
    low, high = sections[0].unit[1] * np.nanquantile(values, [0.001, 0.999])
    return {"cmap": "turbo", "norm": (LogNorm if high > 5 * low > 0 else Normalize)(low, max(high, 1.001 * low))}


def diverging(reach: float) -> dict[str, Any]:
    return {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach}


def draw_maps(section: Section, shown: Mapping[str, Map]) -> tuple[Figure, list[Any]]:
    """Draw maps on a section's cells, by title, in panels that share their axes."""
    x, y = _on_page(section, *np.meshgrid(section.x_edges, section.depth_edges))
    bottom, top = (y.max(), y.min()) if section.ground is None else (y.min(), y.max() + 0.04 * np.ptp(y))
    figure, panels = _panels(len(shown), abs(top - bottom) / np.ptp(x))
    for axes, (title, (values, style)) in zip(panels, shown.items(), strict=True):
        mesh = axes.pcolormesh(x, y, np.ma.masked_invalid(values), **style)
        bar = figure.colorbar(mesh, cax=axes.inset_axes((1.02, 0, 0.03, 1))).ax
        if isinstance(mesh.norm, LogNorm):
            bar.yaxis.set(major_locator=LogLocator(subs=(1, 2, 3, 5)), minor_formatter=NullFormatter())
        bar.yaxis.set_major_formatter(ScalarFormatter(useOffset=False))
        axes.set_title(title, fontsize="medium")
        axes.ticklabel_format(useOffset=False, style="plain")
        axes.locator_params("x", nbins=3 if np.abs(x).max() > 1e5 else "auto")
        if axes.get_subplotspec().is_first_col():
            axes.set_ylabel("depth, m" if section.ground is None else "elevation, m")
    panels[0].set(ylim=(bottom, top))
    return figure, panels


def _panels(count: int, aspect: float) -> tuple[Figure, list[Any]]:
    """Make panels whose height over their width is the section's ``aspect``, unless that is extreme."""
    if aspect > 1.3:
        columns = math.ceil(count / math.ceil(count / 4))
    elif aspect * count < 0.95 or count == 1:
        columns = 1
    else:
        columns = 3 if count == 3 and aspect > 0.6 else 2
    rows = math.ceil(count / columns)
    aspect = float(np.clip(aspect, 0.2 * columns**0.5, 3))
    height = min(aspect * (0.9 * WIDTH / columns - 0.6), 5.5)
    width = min(columns * max(height / aspect + 1.1, 2.9) + 0.6, WIDTH)
    figure = Figure((width, rows * (height + 0.45) + 0.8), layout=ConstrainedLayoutEngine(w_pad=0.1))
    panels = list(figure.subplots(rows, columns, sharex=True, sharey=True, squeeze=False).flat)
    for axes in panels[count:]:
        axes.remove()
    for axes in panels[:count]:
        axes.set_box_aspect(aspect)
    for axes in panels[count - columns : count]:
        axes.set_xlabel("x, m")
        axes.tick_params(labelbottom=True)
    return figure, panels[:count]


def _on_page(section: Section, x: np.ndarray, depth: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return x, depth if section.ground is None else section.heights(x, depth)


def _most(values: np.ndarray) -> float:
    """Return the end of a colour scale, which a few extreme cells do not set."""
    finite = values[np.isfinite(values)]
    return float(np.quantile(finite, 0.99)) or 1.0 if len(finite) else 1.0
