"""Which figures each kind of run gets, and their captions."""

from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from nnmcmc.plotting import tables

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from xarray import Dataset

Plan = Iterator[tuple[str, Callable[[], "Figure | None"]]]  # Each figure's name, and a function that draws it.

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
    "depth_density": ("Velocity against depth", "Each depth's histogram of the draws. The interfaces are sought too."),
    "parameters": ("Densities", "Each parameter's marginal posterior, from all chains."),
    "fit": ("Data fit", "The data in their order, and what the posterior median predicts."),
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
    "marginals": ("Marginals at the chosen points", "Where the exact posterior is known, an ellipse holds 90% of it."),
    "time_fit": (
        "Data fit",
        "The times of the mean model, against the picks and their stated errors. Where the rays constrain many "
        "cells, it fits part of the noise, so an RMS under 1 is to be expected.",
    ),
    "sections": ("The models", "The data were simulated from the true one. It is used for nothing else but scores."),
    "velocity_moments": ("Moments of the velocity", "From all draws, before thinning."),
    "errors": (
        "Uncertainty against error",
        "Where the deviations are right, nine cells in ten have an error of under 1.64 of them.",
    ),
    "columns": ("90% intervals down the model", "Those of the draws are the shortest that hold 90% of them."),
    "subsets": (
        "Subsets of the shots against all",
        "The MAP model's density on 100 random subsets. A Metropolis test sees the right-hand figure, and is sound "
        "only where that is within about 1 of zero.",
    ),
    "misfits": ("Misfit", "Noise alone gives 1. A method that takes subsets shows the score of its subset."),
    "line": ("Marginals down a line", "Each depth's histogram of the draws, and those at the chosen points."),
    "descent": (
        "Misfit against iteration",
        "The particles' mean. With minibatches, it is that of the iteration's rows, so it scatters.",
    ),
    "spectra": ("Data fit", "The real part of one source's data."),
    "gathers": ("Data fit", "One source's gather. A mean of several modes may fit worse than any draw."),
    "spectrum": (
        "The Hessian's spectrum",
        "Of the data's Hessian, in units of the prior. The rank is enough if the curve ends below the line.",
    ),
    "costs": ("Where the time and the solves went", "Every phase is counted."),
}


def plans_for(summary: dict[str, Any], groups: dict[str, "Dataset"]) -> list[Plan]:
    """That of the run's kind, and that of all runs."""
    figures = _grid_figures if "maps" in groups else _figures if "truth" in groups["constant_data"] else _field_figures
    figures = _fwi_figures if "fwi" in summary else _custom_figures if summary.get("kind") == "custom" else figures
    return [figures(summary, groups), _common_figures(summary, groups)]


def _custom_figures(summary: dict[str, Any], groups: dict[str, "Dataset"]) -> Plan:
    from nnmcmc.plotting import chain_figures

    setup, rows = groups["constant_data"], summary["parameters"][:MOST_PANELS]
    draws = groups["posterior"]["parameters"].to_numpy()[..., :MOST_PANELS]
    yield "parameters", lambda: chain_figures.densities(draws, rows, "")
    yield "fit", lambda: chain_figures.plain_fit(setup) if "fitted" in setup else None
    yield "filter", lambda: chain_figures.filter_fit(groups["sample_stats"], summary["misfit_name"])
    yield "traces", lambda: chain_figures.traces(draws, rows, "", summary["thin"])


def _figures(summary: dict[str, Any], groups: dict[str, "Dataset"]) -> Plan:
    from nnmcmc.plotting import chain_figures, earth_figures, interface_figures

    setup, rows = groups["constant_data"], summary["parameters"]
    draws = groups["posterior"]["parameters"].to_numpy()
    median, low, high = (np.array([row[key] for row in rows]) for key in ("median", "hpd_low", "hpd_high"))
    layers = setup.isel(parameter=slice(setup["layer_top"].size))
    yield "log", lambda: earth_figures.blocked_log(layers)
    yield "survey", lambda: earth_figures.survey(layers)
    if "layer" in setup.dims:
        label = "velocity v, m/s; depth z of a layer's top, m"
        yield "depth_density", lambda: interface_figures.density(setup, draws)
        yield "parameters", lambda: chain_figures.densities(draws, rows, label)
    else:
        label = earth_figures.VELOCITY
        yield "models", lambda: earth_figures.models(setup, median)
        yield "densities", lambda: chain_figures.densities(draws, rows)
        yield "intervals", lambda: earth_figures.intervals(setup, median, low, high)
    yield "filter", lambda: chain_figures.filter_fit(groups["sample_stats"], summary["misfit_name"])
    yield "traces", lambda: chain_figures.traces(draws, rows, label, summary.get("thin", 1))
    yield "data_fit", lambda: earth_figures.data_fit(setup) if "fitted" in setup else None


def _field_figures(summary: dict[str, Any], groups: dict[str, "Dataset"]) -> Plan:
    from nnmcmc.plotting import chain_figures, earth_figures, field_figures

    setup, rows = groups["constant_data"], summary["parameters"]
    draws = groups["posterior"]["parameters"].to_numpy()[..., :MOST_PANELS]
    yield "profile", lambda: field_figures.profile(setup, rows)
    if "fitted" in setup and setup.attrs["kind"] == "checkshot":
        yield "pick_fit", lambda: field_figures.pick_fit(setup)
    elif "fitted" in setup:
        yield "data_fit", lambda: earth_figures.data_fit(setup)
        yield "wavelet", lambda: field_figures.wavelet_and_noise(setup)
    yield "densities", lambda: chain_figures.densities(draws, rows[:MOST_PANELS])
    yield "filter", lambda: chain_figures.filter_fit(groups["sample_stats"], summary["misfit_name"])
    yield "traces", lambda: chain_figures.traces(draws, rows[:MOST_PANELS], thin=summary.get("thin", 1))


def _grid_figures(summary: dict[str, Any], groups: dict[str, "Dataset"]) -> Plan:
    from nnmcmc.plotting import chain_figures, grid_figures

    maps, setup, rows = groups["maps"], groups["constant_data"], summary["points"]
    draws = groups["posterior"]["parameters"].to_numpy()[..., setup["cell"].to_numpy()]
    unit, scale = tables.slowness_unit(float(maps["mean"].median()))
    yield "velocity", lambda: grid_figures.velocity(maps, setup)
    yield "moments", lambda: grid_figures.moments(maps)
    yield "marginals", lambda: grid_figures.marginals(draws, rows, maps, setup, f"slowness, {unit}", scale)
    yield "time_fit", lambda: grid_figures.time_fit(setup) if "fitted" in setup else None
    yield "traces", lambda: chain_figures.traces(scale * draws, rows, f"slowness, {unit}", summary["thin"])


def _fwi_figures(summary: dict[str, Any], groups: dict[str, "Dataset"]) -> Plan:
    from nnmcmc.plotting import chain_figures, fwi_figures, grid_figures, particle_figures

    maps, setup, rows = groups["maps"], groups["constant_data"], summary["points"]
    draws = groups["posterior"]["parameters"].to_numpy()[..., setup["cell"].to_numpy()]
    yield "sections", lambda: fwi_figures.models(maps, setup)
    yield "velocity_moments", lambda: fwi_figures.moments(maps)
    yield "errors", lambda: fwi_figures.errors(maps)
    yield "columns", lambda: fwi_figures.columns(maps, setup)
    if "particles" in summary:
        yield "line", lambda: particle_figures.line(groups["posterior"]["parameters"].to_numpy(), rows, maps, setup)
    yield "marginals", lambda: grid_figures.marginals(draws, rows, maps, setup, "velocity, m/s", 1)
    if "fitted" in setup:
        name, draw = ("gathers", fwi_figures.gathers) if "time" in setup else ("spectra", fwi_figures.spectra)
        yield name, lambda: draw(setup)
    if "map_misfit" in setup or summary["draws"] > 1:
        yield "misfits", lambda: fwi_figures.misfits(setup, groups["sample_stats"])
    if "subsets" in summary["fwi"]:
        yield "subsets", lambda: fwi_figures.subsets(setup, summary["fwi"]["subsets"])
    yield "traces", lambda: chain_figures.traces(draws, rows, thin=summary["thin"])


def _common_figures(summary: dict[str, Any], groups: dict[str, "Dataset"]) -> Plan:
    from nnmcmc.plotting import chain_figures, particle_figures

    yield "descent", lambda: particle_figures.descent(summary) if "particles" in summary else None
    yield "spectrum", lambda: chain_figures.spectrum(groups.get("laplace"))
    yield "costs", lambda: chain_figures.costs(summary["phases"])
