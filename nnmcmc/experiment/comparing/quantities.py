"""The runs' results at the same places, so that they can be set against each other."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from nnmcmc.experiment.comparing.runs import LAYERS, SECTION, Run
from nnmcmc.plotting.section import Section
from nnmcmc.plotting.words import figures
from nnmcmc.util.errors import InputError, listed

DEPTHS = 200  # At which wells are compared, unless their layers are the same.
KEYS = ("median", "hpd_low", "hpd_high")
SIDES = ("", "_low", "_high")


class Quantity(NamedTuple):
    """Something that all runs estimate.

    Attributes:
        name: such as "the layers' velocities".
        unit: that of the ``values``, or nothing if they have no one unit.
        places: where each value is, in words.
        values: ``(runs, 3, places)``: the median, and the ends of the 90% interval.
        decides: whether a change in it counts as a change of the answer.
    """

    name: str
    unit: str
    places: Sequence[str]
    values: np.ndarray
    decides: bool = True


def quantities(runs: list[Run]) -> list[Quantity]:
    """Return what the runs have in common. Raises ``InputError`` if that is nothing."""
    if runs[0].form == SECTION:
        return _of_sections([run.section for run in runs if run.section])
    if runs[0].form == LAYERS:
        return _of_wells(runs)
    names = shared_names(runs)
    rows = [{row["name"]: row for row in run.summary["parameters"]} for run in runs]
    return [Quantity("the parameters", "", names, np.array([intervals([own[name] for name in names]) for own in rows]))]


def intervals(rows: Sequence[dict[str, Any]]) -> np.ndarray:
    """Return the ``(3, rows)`` medians and interval ends of a summary's rows."""
    return np.array([[row[key] for row in rows] for key in KEYS], float)


def shared_names(runs: list[Run]) -> list[str]:
    names = [[row["name"] for row in run.summary["parameters"]] for run in runs]
    if not (shared := set(names[0]).intersection(*names[1:])):
        each = "; ".join(f"{run.name} has {listed(own, 5)}" for run, own in zip(runs, names, strict=True))
        raise InputError(f"The runs cannot be compared: no parameter has the same name in all. {each}.")
    return [name for name in names[0] if name in shared]


def layers_of(run: Run) -> tuple[np.ndarray, np.ndarray]:
    """Return the edges of a run's layers, with any sought tops at their medians, and their ``intervals``."""
    setup = run.groups["constant_data"]
    edges = np.append(setup["layer_top"], setup.attrs["bottom"])
    rows, tops = np.split(intervals(run.summary["parameters"]), [len(edges) - 1], axis=1)
    edges[1 : 1 + tops.shape[1]] = tops[0]
    return edges, rows


def table_bands(runs: list[Run], name: str, unit: str, depths: np.ndarray) -> np.ndarray | None:
    """Return ``(runs, 3, depths)`` values of the time-depth tables, if all runs have one."""
    if not all("time_depth" in run.groups for run in runs):
        return None
    tables = [run.groups["time_depth"] for run in runs]
    return np.array(
        [[np.interp(depths, one["depth_m"], one[f"{name}{side}_{unit}"]) for side in SIDES] for one in tables]
    )


def shared_depths(runs: list[Run]) -> np.ndarray:
    edges = [layers_of(run)[0] for run in runs]
    top, bottom = max(one[0] for one in edges), min(one[-1] for one in edges)
    if top >= bottom:
        each = ", ".join(f"{run.name} from {one[0]:g} to {one[-1]:g} m" for run, one in zip(runs, edges, strict=True))
        raise InputError(f"The runs cannot be compared: they have no depth in common. They reach {each}.")
    return top + (bottom - top) * (np.arange(DEPTHS) + 0.5) / DEPTHS


def two_way_times(runs: list[Run], depths: np.ndarray) -> np.ndarray | None:
    """Return the bands of the times in ms, if all runs have them from one origin."""
    if len({run.summary.get("time_depth", {}).get("origin") for run in runs}) > 1:
        return None
    return None if (times := table_bands(runs, "twt", "s", depths)) is None else 1e3 * times


def _of_wells(runs: list[Run]) -> list[Quantity]:
    depths = shared_depths(runs)
    places = [f"{figures(depth, 4)} m deep" for depth in depths]
    layers = [layers_of(run) for run in runs]
    first = layers[0][0]
    if all(edges.shape == first.shape and np.allclose(edges, first) for edges, _ in layers):
        names = [row["name"] for row in runs[0].summary["parameters"][: len(first) - 1]]
        found = [Quantity("the layers' velocities", "m/s", names, np.array([values for _, values in layers]))]
    else:
        local = table_bands(runs, "local", "m_s", depths)
        name = "the velocities at each depth"
        if local is None:
            name += ", which are averages over different layers"
            local = np.array([values[:, np.searchsorted(edges, depths) - 1] for edges, values in layers])
        found = [Quantity(name, "m/s", places, local)]
    if (times := two_way_times(runs, depths)) is not None:
        found.append(Quantity("the two-way times", "ms", places, times))
    return found


def on_cells_of(first: Section, other: Section, values: np.ndarray) -> np.ndarray:
    """Return the values of ``other``'s cells that hold the centres of ``first``'s cells, and NaN where none does."""
    rows, columns = np.searchsorted(other.depth_edges, first.depth), np.searchsorted(other.x_edges, first.x)
    return np.pad(values.astype(float), 1, constant_values=np.nan)[np.ix_(rows, columns)]


def section_bands(sections: list[Section]) -> np.ndarray:
    """Return ``(runs, 3, nz, nx)`` velocities on the first section's cells, in the unit that it is shown in."""
    first = sections[0]
    maps = [[on_cells_of(first, one, values) for values in (one.median, one.low, one.high)] for one in sections]
    return first.unit[1] * np.array(maps)


def _of_sections(sections: list[Section]) -> list[Quantity]:
    first = sections[0]
    values = section_bands(sections)
    shared = np.isfinite(values).all((0, 1)) & np.all(
        [on_cells_of(first, one, one.is_sought) > 0 for one in sections], 0
    )
    if not shared.any():
        raise InputError("The runs cannot be compared: their sections have no cell in common.")
    # By any one run's measure, since a narrow prior leaves few cells that count as constrained.
    constrained = np.any([on_cells_of(first, one, one.is_constrained) > 0 for one in sections], 0)
    places = np.array(
        [[f"x = {figures(x, 7)} m, {figures(depth, 4)} m deep" for x in first.x] for depth in first.depth]
    )
    chosen = {"the velocities": shared}
    if (shared & constrained).any() and (shared & ~constrained).any():
        chosen = {"the cells that the data constrain": shared & constrained, "the other cells": shared & ~constrained}
    return [
        Quantity(name, first.unit[0], places[cells].tolist(), values[..., cells], decides=not index)
        for index, (name, cells) in enumerate(chosen.items())
    ]
