"""The figures and the exported files that kinds with layers, or with grids, share."""

import math
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np

from nnmcmc.experiment.folder import LAYERS, SECTIONS
from nnmcmc.experiment.kind import Exports
from nnmcmc.io.layer_table import write_layers
from nnmcmc.io.segy_writer import write_section
from nnmcmc.plotting import contents, parameters, tables
from nnmcmc.plotting.contents import Groups, Plot, Summary

SAMPLES = 1000  # A layered model is sampled at least this finely, at a power of ten.
FEW_LAYERS = 12  # The densities of more of a profile's layers, all nearly Gaussian, are not worth their drawing time.
VELOCITY = "velocity, m/s"


def layer_table(summary: Summary) -> tables.Table:
    """Tabulate the layers' velocities, and their tops if those were sought."""
    if summary["parameters"][-1]["name"].startswith("z"):
        return tables.parameters(summary, "Layer velocities v, m/s, and tops z, m", "name")
    return tables.parameters(summary, "Layer velocities, m/s", "layer")


def layer_densities(draws: np.ndarray, rows: list[dict[str, Any]]) -> Plot:
    _, _, caption, draw, *_ = contents.densities(draws, rows, VELOCITY)
    return "densities", "Densities by layer", caption, draw, contents.POSTERIOR


def layer_prior(summary: Summary, groups: Groups) -> Plot:
    from nnmcmc.plotting import earth_figures, prior_figures

    setup = groups["constant_data"]
    edges = earth_figures.layer_edges(setup)
    count = len(edges) - 1

    def draw() -> Any:
        if "prior_band" in setup:
            band = setup["prior_band"].to_numpy()
        elif "prior_low" in setup:
            low, high = (setup[f"prior_{side}"].to_numpy()[:count] for side in ("low", "high"))
            band = low + np.array([[0.05], [0.95]]) * (high - low)
        else:
            return None
        return prior_figures.layer_bands(edges, band, summary["parameters"][:count])

    caption = "The intervals that hold 90% of each layer's prior, and of its posterior."
    return "prior", "What the data add", caption, draw, contents.POSTERIOR


def field_plots(summary: Summary, groups: Groups, own: list[Plot]) -> Iterator[Plot]:
    """Yield the figures of layers that were fitted to field data. The kind's ``own`` follow the profile."""
    from nnmcmc.plotting import field_figures

    setup = groups["constant_data"]
    yield (
        "profile",
        "Velocities and their 90% intervals",
        "A layer's velocity is its thickness over the time through it. The intervals take the tops as known.",
        lambda: field_figures.profile(setup, summary["parameters"]),
    )
    yield from own
    yield layer_prior(summary, groups)
    draws, rows = contents.first_parameters(summary, groups)
    if "sizes" not in groups or len(rows) <= FEW_LAYERS:
        yield layer_densities(draws, rows)
    yield parameters.correlation_plot(draws, rows)
    yield contents.surrogate_fit(summary, groups)
    if "sizes" in groups:  # They are what was sampled. The layers are drawn afresh for each of their draws.
        yield contents.traces(summary, groups["sizes"]["parameters"].to_numpy(), summary["sizes"], "")
    else:
        yield contents.traces(summary, draws, rows, VELOCITY)


def layer_exports(summary: Summary, groups: Groups) -> Exports:
    """Export layers as a table, and their mean and standard deviation as SEG-Y traces."""
    setup = groups["constant_data"]
    edges = np.append(setup["layer_top"], setup.attrs["bottom"])
    rows, interfaces = summary["parameters"][: len(edges) - 1], summary["parameters"][len(edges) - 1 :]
    edges[1 : 1 + len(interfaces)] = [row["median"] for row in interfaces]
    step = 10.0 ** math.floor(math.log10(np.ptp(edges) / SAMPLES))
    depths = edges[0] + step * np.arange(int(np.ptp(edges) / step) + 1)
    layer = np.searchsorted(edges[:-1], depths, side="right") - 1
    sections = {name: np.array([row[name] or 0.0 for row in rows])[layer, None] for name in ("mean", "sd")}
    if interfaces:
        from nnmcmc.plotting.interface_figures import at_depths

        profiles = at_depths(groups["posterior"]["parameters"].to_numpy(), depths)
        sections = {"mean": profiles.mean(0)[:, None], "sd": profiles.std(0)[:, None]}
    names = setup.attrs.get("data_name", ""), setup.attrs.get("log_name", "")
    table = {LAYERS: lambda path: write_layers(path, rows, edges, *names)}
    return {**table, **_segy_files(sections, edges[0], step, np.zeros(1))}


def point_draws(groups: Groups) -> np.ndarray:
    """Return the ``(chains, draws, points)`` draws of a grid's chosen cells."""
    return groups["posterior"]["parameters"].to_numpy()[..., groups["constant_data"]["cell"].to_numpy()]


def point_marginals(summary: Summary, groups: Groups, label: str, scale: float) -> Plot:
    from nnmcmc.plotting.grid_figures import marginals

    return (
        "marginals",
        "The table's points, alone and in pairs",
        "Each dot is a draw." + " An ellipse holds 90% of the exact posterior." * ("exact_mean" in groups["maps"]),
        lambda: marginals(
            point_draws(groups), summary["points"], groups["maps"], groups["constant_data"], label, scale
        ),
        contents.CORRELATIONS,
    )


def grid_exports(groups: Groups, sections: Mapping[str, np.ndarray]) -> Exports:
    """Export ``(nz, nx)`` sections of velocity as SEG-Y, on the grid of the run's maps."""
    maps = groups["maps"]
    return _segy_files(sections, float(maps["depth"][0]), float(maps.attrs["cell"][0]), maps["x"].to_numpy())


def _segy_files(sections: Mapping[str, np.ndarray], top: float, step: float, x: np.ndarray) -> Exports:
    def write(name: str, path: Any) -> None:
        write_section(path, sections[name], top, step, x, SECTIONS[name])

    return {f"{name}.sgy": partial(write, name) for name in sections}
