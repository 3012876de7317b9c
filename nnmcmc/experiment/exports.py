"""A stored run's results in the formats that other programs take: SEG-Y, and CSV for layers."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from nnmcmc.experiment import folder as run_folder
from nnmcmc.experiment.outputs import Outputs
from nnmcmc.io.layer_table import write_layers
from nnmcmc.io.segy_writer import write_section

if TYPE_CHECKING:
    from xarray import Dataset

SAMPLES = 1000  # A layered model is sampled at least this finely, at a power of ten.


def write_exports(outputs: Outputs, summary: dict[str, Any], groups: dict[str, "Dataset"]) -> None:
    if summary.get("kind") == "custom":
        return
    if "maps" in groups:
        maps = groups["maps"]
        sections = {name: maps[name].to_numpy() for name in run_folder.SECTIONS if name in maps}
        if maps.attrs["units"] == "s/m":
            velocity = np.divide(1, sections["mean"], np.zeros_like(sections["mean"]), where=sections["mean"] > 0)
            sections = {"mean": velocity, "sd": sections["sd"] * velocity**2}
        top, step, x = float(maps["depth"][0]), float(maps.attrs["cell"][0]), maps["x"].to_numpy()
        outputs.remove(run_folder.LAYERS)
    else:
        setup, rows = groups["constant_data"], summary["parameters"]
        edges = np.append(setup["layer_top"], setup.attrs["bottom"])
        rows, interfaces = rows[: len(edges) - 1], rows[len(edges) - 1 :]
        edges[1 : 1 + len(interfaces)] = [row["median"] for row in interfaces]
        with outputs.writing(run_folder.LAYERS) as partial:
            write_layers(partial, rows, edges, setup.attrs.get("data_name", ""), setup.attrs.get("log_name", ""))
        top, step, x = edges[0], 10.0 ** math.floor(math.log10(np.ptp(edges) / SAMPLES)), np.zeros(1)
        depths = top + step * np.arange(int(np.ptp(edges) / step) + 1)
        layer = np.searchsorted(edges[:-1], depths, side="right") - 1
        sections = {name: np.array([row[name] or 0.0 for row in rows])[layer, None] for name in ("mean", "sd")}
        if interfaces:
            from nnmcmc.plotting.interface_figures import at_depths

            profiles = at_depths(groups["posterior"]["parameters"].to_numpy(), depths)
            sections = {"mean": profiles.mean(0)[:, None], "sd": profiles.std(0)[:, None]}
    for name, values in sections.items():
        with outputs.writing(f"{name}.sgy") as partial:
            write_section(partial, values, top, step, x, run_folder.SECTIONS[name])
