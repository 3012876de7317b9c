"""Figures of a full-waveform run. ``maps`` and ``setup`` are groups of its posterior.nc."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from xarray import DataArray, Dataset

from nnmcmc.plotting.grid_figures import draw_map, map_panels

MOST_FREQUENCIES = 4  # That are drawn.
BINS = 40


def _rock(maps: Dataset, values: DataArray) -> DataArray:
    return values.where(maps["depth"] >= maps["depth"][maps.attrs["water_rows"]])


def _draw_all(maps: Dataset, shown: dict[str, tuple[DataArray, dict[str, Any]]]) -> tuple[Figure, Any]:
    figure, panels = map_panels(maps, (len(shown) + 1) // 2, 2, across=2)
    for axes, (title, (values, style)) in zip(panels.flat, shown.items(), strict=False):
        draw_map(axes, maps, values, title, **style)
    if len(shown) % 2:
        panels[-1, -1].set_visible(False)
        if len(panels) > 1:
            panels[-2, -1].tick_params(labelbottom=True)
    return figure, panels


def _up_to(values: DataArray) -> dict[str, Any]:
    low, high = values.quantile([0.02, 0.995]).to_numpy()
    return {"cmap": "magma", "vmin": low if low > high / 2 else 0, "vmax": high or 1}


def models(maps: Dataset, setup: Dataset) -> Figure:
    reference = maps["truth" if "truth" in maps else "mean"]
    style = {"cmap": "turbo", "vmin": float(reference.min()), "vmax": float(reference.max())}
    titles = {
        "truth": "true",
        "start": "start",
        "map": "MAP",
        "staged": "mean before the last stage",
        "mean": "mean of the draws",
    }
    shown = {f"{title}, m/s": (maps[name], style) for name, title in titles.items() if name in maps}
    figure, panels = _draw_all(maps, shown)
    for what, marks in (("receiver", {"marker": ".", "color": "0.6"}), ("source", {"marker": "x", "color": "r"})):
        x = setup[f"{what}_x"]
        depth = setup[f"{what}_depth"] if f"{what}_depth" in setup else setup.attrs[f"{what}_depth"]
        panels[0, 1].plot(x, depth + 0 * x, linestyle="", markersize=3, label=f"{len(x)} {what}s", **marks)
    panels[0, 0].plot(*_chosen_points(maps, setup), "k+", markersize=8, label="chosen points")
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    return figure


def moments(maps: Dataset) -> Figure:
    variance, sd = _rock(maps, maps["variance"]), _rock(maps, maps["sd"])
    shown = {
        "mean, m/s": (maps["mean"], {"cmap": "turbo"}),
        "variance, (m/s)\N{SUPERSCRIPT TWO}": (variance, _up_to(variance)),
        "skewness": (_rock(maps, maps["skewness"]), {"cmap": "RdBu_r", "vmin": -2, "vmax": 2}),
        "standard deviation, m/s": (sd, _up_to(sd)),
    }
    if (size := maps["ess"].clip(max=maps.get("ess_tail", np.inf))).notnull().any():
        shown["ESS"] = size, {"cmap": "cividis", "vmin": 0, "vmax": float(size.max())}
    return _draw_all(maps, shown)[0]


def _chosen_points(maps: Dataset, setup: Dataset) -> tuple[np.ndarray, np.ndarray]:
    rows, columns = np.divmod(setup["cell"].to_numpy(), maps.sizes["x"])
    return maps["x"].to_numpy()[columns], maps["depth"].to_numpy()[rows + maps.attrs["water_rows"]]


def errors(maps: Dataset) -> Figure:
    shown = {}
    style = {"cmap": "RdBu_r", "vmin": -4, "vmax": 4}
    for title, centre, name in (
        ("draws", "mean", "sd"),
        ("Laplace", "laplace_median", "laplace_sd"),
    ):
        if name in maps:
            sd = _rock(maps, maps[name])
            shown[f"{title}: standard deviation, m/s"] = sd, _up_to(sd)
            shown[f"{title}: error / standard deviation"] = (maps[centre] - maps["truth"]) / sd.where(sd > 0), style
    return _draw_all(maps, shown)[0]


def columns(maps: Dataset, setup: Dataset) -> Figure:
    places = setup["column_x"].to_numpy()
    figure = Figure((min(11, 2 + 3 * len(places)), 5.5), layout="constrained")
    panels = figure.subplots(1, len(places), sharex=True, sharey=True, squeeze=False)[0]
    for axes, x in zip(panels, places, strict=True):
        column = maps.sel(x=x, method="nearest")
        depth = maps["depth"]
        centre = "map" if "map" in maps and "laplace_sd" in maps else "median"
        if "laplace_sd" in maps:
            axes.fill_betweenx(depth, column["laplace_low"], column["laplace_high"], color="0.8", label="90%, Laplace")
        axes.fill_betweenx(depth, column["hpd_low"], column["hpd_high"], alpha=0.45, linewidth=0, label="90%, draws")
        axes.plot(column["start"], depth, "k:", linewidth=1, label="start")
        axes.plot(column[centre], depth, "k", linewidth=1, label=centre.replace("map", "MAP"))
        if "truth" in maps:
            axes.plot(column["truth"], depth, "C3", linewidth=1.2, label="true")
        axes.set(title=f"x = {float(column['x']):g} m", xlabel="velocity, m/s", ylim=(depth[-1], depth[0]))
    panels[0].set_ylabel("depth, m")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=5, frameon=False)
    return figure


def subsets(setup: Dataset, scores: dict[str, Any]) -> Figure:
    figure = Figure((11, 3.2), layout="constrained")
    densities = setup["subset_log_density"].to_numpy()
    whole = scores["log_density"]
    shown = (densities / whole, 1, "log p(subset) / log p(all)"), (densities - whole, 0, "log(p(subset) / p(all))")
    for axes, (values, level, label) in zip(figure.subplots(1, 2), shown, strict=True):
        axes.plot(values, ".")
        axes.axhline(level, color="k", linewidth=0.7)
        axes.set(xlabel=f"subset ({scores['shots']} of the {scores['of']} shots)", ylabel=label)
    return figure


def misfits(setup: Dataset, stats: Dataset) -> Figure:
    figure = Figure((11, 3.4), layout="constrained")
    *search, chain = figure.subplots(1, 1 + ("map_misfit" in setup), squeeze=False)[0]
    for axes in search:
        stages = setup["map_stage"].to_numpy()
        for stage in np.unique(stages):
            label = "all data" if stage == stages.max() else f"band {stage + 1}"
            axes.semilogy(np.flatnonzero(stages == stage), setup["map_misfit"][stages == stage], label=label)
        axes.axhline(1, color="k", linewidth=0.7)
        axes.set(xlabel="evaluation of the MAP search")
        axes.legend(frameon=False, ncols=3, fontsize="small")
    chain.plot(stats["draw"], stats["misfit"].T, linewidth=0.8)
    chain.set(xlabel="draw")
    chain.ticklabel_format(useOffset=False)
    figure.supylabel("RMS residual / sigma", fontsize="medium")
    return figure


def spectra(setup: Dataset) -> Figure:
    count = setup.sizes["frequency"]
    x = setup["receiver_x"]
    chosen = np.unique(np.linspace(0, count - 1, MOST_FREQUENCIES).round().astype(int))
    figure = Figure((11, 1 + 1.5 * len(chosen)), layout="constrained")
    panels = figure.subplots(len(chosen), sharex=True, squeeze=False)[:, 0]
    for axes, index in zip(panels, chosen, strict=True):
        real = setup.isel(frequency=index, part=0).sortby(x)
        axes.plot(real["receiver_x"], real["observed"], ".", color="0.4", markersize=3, label="observed")
        axes.plot(real["receiver_x"], real["fitted"], linewidth=1, label="mean model")
        axes.plot(real["receiver_x"], real["observed"] - real["fitted"], "C3", linewidth=0.7, label="difference")
        axes.set_ylabel(f"{float(real['frequency']):g} Hz")
    panels[-1].set_xlabel(f"receiver x, m; the source is at {float(setup['source_x'][int(setup['shot'])]):g} m")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False)
    return figure


def gathers(setup: Dataset) -> Figure:
    figure = Figure((11, 5), layout="constrained")
    observed = setup["observed"]
    shown = {"observed": observed, "a draw": setup["drawn"], "observed - draw": observed - setup["drawn"]}
    shown["observed - mean model"] = observed - setup["fitted"]
    reach = float(abs(observed).quantile(0.96))
    extent = (0.5, len(observed) + 0.5, float(setup["time"][-1]), 0)
    for axes, (title, values) in zip(figure.subplots(1, 4, sharey=True), shown.items(), strict=True):
        axes.imshow(values.T, extent=extent, aspect="auto", cmap="RdBu_r", vmin=-reach, vmax=reach)
        axes.set_title(title, fontsize="medium")
    figure.supxlabel(
        f"receiver; the source is at {float(setup['source_x'][int(setup['shot'])]):g} m", fontsize="medium"
    )
    figure.supylabel("time, s", fontsize="medium")
    return figure


def line(draws: np.ndarray, rows: list[dict[str, Any]], maps: Dataset, setup: Dataset) -> Figure:
    """Draw the marginals down the line through the first chosen point. ``draws`` is ``(chains, draws, dim)``."""
    cells = setup["cell"].to_numpy()
    width = maps.sizes["x"]
    water = maps.attrs["water_rows"]
    column = maps.isel(x=cells[0] % width, depth=slice(water, None))
    values = draws[..., cells[0] % width :: width].reshape(-1, column.sizes["depth"])
    depth = column["depth"].to_numpy()
    reach = np.concatenate([values.ravel(), column["prior_low"], column["prior_high"]])
    edges = np.linspace(reach.min(), reach.max(), 2 * BINS + 1)
    fractions = np.array([np.histogram(level, edges)[0] for level in values.T]) / len(values)
    figure = Figure((9, 6.5), layout="constrained")
    grid = figure.add_gridspec(len(cells), 2, width_ratios=(1.3, 1))
    axes = figure.add_subplot(grid[:, 0])
    image = axes.pcolormesh(
        (edges[1:] + edges[:-1]) / 2, depth, fractions, cmap="Blues", vmax=np.quantile(fractions.max(1), 0.7)
    )
    figure.colorbar(image, ax=axes, label="fraction of the draws", extend="max")
    if "truth" in maps:
        axes.plot(column["truth"], depth, "C3", linewidth=1.2, label="true")
    axes.plot(column["mean"], depth, "k", linewidth=0.8, label="mean")
    axes.plot(column["prior_low"], depth, "k:", linewidth=1, label="bounds")
    axes.plot(column["prior_high"], depth, "k:", linewidth=1)
    axes.set(title=f"x = {float(column['x']):g} m", xlabel="velocity, m/s", ylabel="depth, m")
    axes.invert_yaxis()
    for index, (cell, row) in enumerate(zip(cells, rows, strict=True)):
        panel = figure.add_subplot(grid[index, 1])
        panel.hist(draws[..., cell].ravel(), edges[::2].tolist())
        if "truth" in row:
            panel.axvline(row["truth"], color="C3")
        panel.set(yticks=[], xlim=edges[[0, -1]])
        panel.set_title(row["name"], fontsize="medium")
    panel.set_xlabel("velocity, m/s")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False)
    return figure
