"""What the reports of all grids share: the answer in words, the figures, and grid.csv and grid.vtk."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from nnmcmc.experiment.folder import GRID
from nnmcmc.experiment.kind import Exports
from nnmcmc.io.columns import write_columns
from nnmcmc.io.vtk import write_vtk
from nnmcmc.plotting.contents import ANSWER, CORRELATIONS, POSTERIOR, Groups, Plot, Summary
from nnmcmc.plotting.section import Section
from nnmcmc.plotting.words import figures, span


def common_fields(summary: Summary, groups: Groups) -> dict[str, Any]:
    """Return the fields of a ``Section`` that all kinds store alike. The maps are in the run's own unit."""
    maps = groups["maps"]
    cells = groups["constant_data"]["cell"].to_numpy().tolist()
    fields: dict[str, Any] = {
        "draws": groups["posterior"]["parameters"].to_numpy()[..., : maps["median"].size],  # Without a noise level.
        "points": {row["name"]: cell for row, cell in zip(summary["points"], cells, strict=True)},
    }
    fields |= {name.removeprefix("hpd_"): maps[name].to_numpy() for name in ("median", "sd", "hpd_low", "hpd_high")}
    for axis, name in enumerate(("depth", "x")):
        fields[name] = centres = maps[name].to_numpy()
        if "cell" in maps.attrs:
            size = maps.attrs["cell"][axis]
            fields[f"{name}_edges"] = np.append(centres, centres[-1] + size) - size / 2
    return fields


def section_answer(section: Section) -> list[str]:
    """Say what velocities a section has, and how well they are known."""
    unit, scale = section.unit
    sought = section.is_sought & np.isfinite(section.median)
    widths = (section.high - section.low) / 2
    if not (sought & np.isfinite(widths)).any():
        return ["No cell has a velocity."]
    below = "" if section.ground is None else " below the ground"
    sentences = [
        f"The section is {figures(np.ptp(section.x_edges))} m long, and reaches a depth of "
        f"{figures(section.depth_edges[-1])} m{below}. Its velocity ranges from "
        f"{span(scale * section.median[sought].min(), scale * section.median[sought].max(), unit)}."
    ]

    def known(cells: np.ndarray) -> str:
        width, fraction = (np.nanmedian(values[cells]) for values in (widths, widths / section.median))
        return f"\N{PLUS-MINUS SIGN}{figures(scale * width, 2)} {unit}, or {figures(100 * fraction, 2)}%"

    constrained = sought & section.is_constrained
    if not constrained.any() or constrained.sum() == sought.sum():
        return [*sentences, f"A typical cell is known to {known(sought)}, with 90% probability."]
    return [
        *sentences,
        f"The data constrain {constrained.sum() / sought.sum():.0%} of its cells. A typical one of those is known to "
        f"{known(constrained)}, with 90% probability. The rest, which are faded in the figure, lean on the prior, and "
        f"are known to {known(sought & ~constrained)}.",
    ]


def section_gain(section: Section) -> list[str]:
    """Say how much narrower than the prior the posterior is."""
    ratios = section.sd_over_prior[np.isfinite(section.sd_over_prior)]
    if not len(ratios):
        return []
    return [
        f"In a typical cell, the posterior's standard deviation is {np.median(ratios):.0%} of the prior's. A cell "
        f"counts as constrained where that is at most {section.constrained:.0%}, as "
        f"{np.mean(ratios <= section.constrained):.0%} of them are."
    ]


def section_plots(section: Section, name: str = "section") -> Iterator[Plot]:
    """Yield the figures that every section has. ``name`` is that of the first."""
    from nnmcmc.plotting import section_figures

    caption = "The median is faded where the data add little to the prior. The values are in grid.csv and grid.vtk."
    yield name, "The velocity and its uncertainty", caption, lambda: section_figures.velocities(section), ANSWER
    caption = "A ratio of standard deviations (sd) near 1 means that the data add little to the prior in that cell."
    yield "prior", "What the data add", caption, lambda: section_figures.prior_and_posterior(section), POSTERIOR
    caption = (
        "The correlation of each cell with the marked one. The patch around the mark shows what the survey cannot "
        "tell apart from that cell. Faint speckle is chance."
    )
    yield (
        "correlations",
        "Which cells vary together",
        caption,
        lambda: section_figures.correlations(section),
        CORRELATIONS,
    )


def section_exports(section: Section) -> Exports:
    """Export each cell's position and velocity, as grid.csv and grid.vtk."""
    x, depth = np.meshgrid(section.x, section.depth)
    places = {"x_m": x, "elevation_m": section.heights(x, depth), "depth_m": depth}
    if section.ground is None:
        del places["elevation_m"]
    values = {f"{name}_m_s": getattr(section, name) for name in ("median", "sd", "low", "high")}
    values["sd_over_prior"] = section.sd_over_prior
    corners = np.meshgrid(section.x_edges, section.depth_edges)
    return {
        f"{GRID}.csv": partial(write_columns, columns={name: each.ravel() for name, each in (places | values).items()}),
        f"{GRID}.vtk": partial(write_vtk, x=corners[0], up=section.heights(*corners), cells=values),
    }
