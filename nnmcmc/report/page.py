"""report.html and figures/, drawn from a run's folder alone."""

import base64
from collections.abc import Iterator
from importlib.resources import files
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from nnmcmc.report import tables

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from xarray import Dataset

MOST_PANELS = 40  # Layers whose densities and traces are drawn, from the top.
CAPTIONS = {
    "log": ("The log and its blocking", "The layers are the truth that the data were simulated from."),
    "survey": ("The survey", "Sources and receivers over the true model."),
    "models": ("Start, true and median models", "The interfaces are known; the velocities are sought."),
    "profile": (
        "Velocities and their 90% HPD intervals",
        "A layer's velocity is its thickness over the time through it. The intervals take the tops as known.",
    ),
    "pick_fit": (
        "Data fit",
        "The picks against the median model. Lines mark the tops. Roughness is what the rock's variation within "
        "the layers adds to the times.",
    ),
    "wavelet": (
        "The wavelet and the noise",
        "The source that fits the median model, as a line source within the band; and the spectra of all traces.",
    ),
    "densities": ("Densities by layer", "Each layer's marginal posterior, from all chains."),
    "intervals": ("90% HPD intervals by layer", "The shortest intervals that hold 90% of the draws."),
    "filter": (
        "Predicted against true residual",
        "Proposals that reached the fine solver after the filter was frozen, so it was trained on none of them. "
        "Scatter costs speed, never exactness.",
    ),
    "traces": ("Traces", "One colour a chain, warm-up left out. Converged chains overlap and show no trend."),
    "data_fit": ("Data fit", "One source's gather, and what the posterior median predicts."),
    "velocity": ("Velocity and its uncertainty", "The velocity is one over the posterior's mean slowness."),
    "moments": (
        "Moments of the slowness",
        "From all draws, before thinning. The exact posterior is Gaussian, so its skewness is zero.",
    ),
    "marginals": ("Marginals at the chosen points", "An ellipse holds 90% of the exact posterior."),
    "time_fit": (
        "Data fit",
        "The times of the mean model, against the picks and their stated errors. Where the rays constrain many "
        "cells, it fits part of the noise, so an RMS under 1 is to be expected.",
    ),
    "costs": ("Where the time and the solves went", "Every phase is counted."),
}


def draw_report(folder: Path, summary: dict[str, Any], groups: dict[str, "Dataset"]) -> str:
    """Write the figures, and return the page, which embeds them."""
    import jinja2

    (folder / "figures").mkdir(exist_ok=True)
    figures = _grid_figures if "maps" in groups else _figures if "truth" in groups["constant_data"] else _field_figures
    sections = []
    for name in CAPTIONS:  # A run of another kind may have been here.
        (folder / "figures" / f"{name}.png").unlink(missing_ok=True)
    for name, figure in figures(summary, groups):
        path = folder / "figures" / f"{name}.png"
        if figure is None:
            continue
        figure.savefig(path, dpi=100)
        sections.append((*CAPTIONS[name], base64.b64encode(path.read_bytes()).decode()))
    template = files(__package__).joinpath("page.html").read_text(encoding="utf-8")
    return jinja2.Template(template, autoescape=True).render(
        name=folder.resolve().name,
        summary=summary,
        findings=tables.findings(summary),
        verdict=tables.verdict(summary),
        spending=tables.spending(summary),
        tables=filter(None, (tables.parameters(summary), tables.comparison(summary))),
        data_name=groups["constant_data"].attrs.get("data_name"),
        solvers=groups["constant_data"].attrs.get("solvers", ""),
        calibrated=groups["constant_data"].attrs["likelihood"] == "gaussian",
        sections=sections,
    )


def _figures(summary: dict[str, Any], groups: dict[str, "Dataset"]) -> Iterator[tuple[str, "Figure | None"]]:
    from nnmcmc.report import chain_figures, earth_figures

    setup, rows = groups["constant_data"], summary["parameters"]
    draws = groups["posterior"]["parameters"].to_numpy()
    median, low, high = (np.array([row[key] for row in rows]) for key in ("median", "hpd_low", "hpd_high"))
    yield "log", earth_figures.blocked_log(setup)
    yield "survey", earth_figures.survey(setup)
    yield "models", earth_figures.models(setup, median)
    yield "densities", chain_figures.densities(draws, rows)
    yield "intervals", earth_figures.intervals(setup, median, low, high)
    yield "filter", chain_figures.filter_fit(groups["sample_stats"], summary["misfit_name"])
    yield "traces", chain_figures.traces(draws, rows, thin=summary.get("thin", 1))
    yield "data_fit", earth_figures.data_fit(setup) if "fitted" in setup else None
    yield "costs", chain_figures.costs(summary["phases"])


def _field_figures(summary: dict[str, Any], groups: dict[str, "Dataset"]) -> Iterator[tuple[str, "Figure | None"]]:
    from nnmcmc.report import chain_figures, earth_figures, field_figures

    setup, rows = groups["constant_data"], summary["parameters"]
    draws = groups["posterior"]["parameters"].to_numpy()[..., :MOST_PANELS]
    yield "profile", field_figures.profile(setup, rows)
    if "fitted" in setup and setup.attrs["kind"] == "checkshot":
        yield "pick_fit", field_figures.pick_fit(setup)
    elif "fitted" in setup:
        yield "data_fit", earth_figures.data_fit(setup)
        yield "wavelet", field_figures.wavelet_and_noise(setup)
    yield "densities", chain_figures.densities(draws, rows[:MOST_PANELS])
    yield "filter", chain_figures.filter_fit(groups["sample_stats"], summary["misfit_name"])
    yield "traces", chain_figures.traces(draws, rows[:MOST_PANELS], thin=summary.get("thin", 1))
    yield "costs", chain_figures.costs(summary["phases"])


def _grid_figures(summary: dict[str, Any], groups: dict[str, "Dataset"]) -> Iterator[tuple[str, "Figure | None"]]:
    from nnmcmc.report import chain_figures, grid_figures

    maps, setup, rows = groups["maps"], groups["constant_data"], summary["points"]
    draws = groups["posterior"]["parameters"].to_numpy()[..., setup["cell"].to_numpy()]
    unit, scale = tables.slowness_unit(float(maps["mean"].median()))
    yield "velocity", grid_figures.velocity(maps, setup)
    yield "moments", grid_figures.moments(maps)
    yield "marginals", grid_figures.marginals(draws, [row["name"] for row in rows], maps, setup)
    yield "time_fit", grid_figures.time_fit(setup) if "fitted" in setup else None
    yield "traces", chain_figures.traces(scale * draws, rows, f"slowness, {unit}", summary["thin"])
    yield "costs", chain_figures.costs(summary["phases"])
