"""A full-waveform experiment's survey: where the sources and receivers are, and what is recorded."""

from dataclasses import dataclass

import numpy as np

from nnmcmc.experiment.kinds.fwi.parameterisation import Mesh, Parameterisation
from nnmcmc.experiment.kinds.fwi.settings import Settings
from nnmcmc.seismic.survey import DELAY
from nnmcmc.util.errors import InputError


@dataclass(frozen=True)
class Survey:
    """Positions in metres, and a record of spectra at ``frequencies`` or, if that is None, of traces.

    ``frequency`` is the peak of the Ricker wavelet, in Hz. ``duration`` and ``sample_interval`` are those of traces.
    """

    source_x: np.ndarray
    source_depth: float
    receiver_x: np.ndarray
    receiver_depth: float
    frequency: float | None
    frequencies: list[float] | None
    duration: float | None
    sample_interval: float | None


def build_survey(settings: Settings, grid: Parameterisation, warnings: list[str]) -> Survey:
    """Check the table ``[survey]`` against the grid and the solver, and write the derived values into it."""
    table = settings.survey
    solver = settings.solver.kind
    places = *_places(settings, grid, "source"), *_places(settings, grid, "receiver")
    unused = ("duration", "sample_interval") if solver == "helmholtz" else ("frequencies",)
    ignored = [f"survey.{key}" for key in unused if getattr(table, key)]
    if ignored := ignored + ["solver.order"] * bool(solver == "helmholtz" and settings.solver.order):
        warnings.append(f"The {solver} solver has no use for {', '.join(ignored)}; ignored.")
    if solver == "helmholtz":
        if not table.frequencies:
            raise InputError("The helmholtz solver needs survey.frequencies, a list in Hz.")
        return Survey(*places, table.frequency, table.frequencies, None, None)
    if not table.frequency:
        raise InputError(f"The {solver} solver needs survey.frequency, its Ricker wavelet's peak in Hz.")
    across = np.hypot(grid.size[1], 2 * grid.nodes(0)[-1]) * np.mean(1 / grid.start)
    lowest = min([table.frequency, *(settings.stages.frequency or ())])
    table.duration = table.duration or float(f"{across + 2 * DELAY / lowest:.2g}")
    return Survey(*places, table.frequency, None, table.duration, table.sample_interval)


def _places(settings: Settings, mesh: Mesh, what: str) -> tuple[np.ndarray, float]:
    """Return the x of each ``"source"`` or ``"receiver"``, and their depth."""
    table = settings.survey
    if (depth := getattr(table, f"{what}_depth")) is None:
        setattr(table, f"{what}_depth", depth := mesh.spacing)
    mesh.require_inside(f"survey.{what}_depth", [depth], 0)
    given, span = (getattr(table, key) for key in (f"{what}s", f"{what}_span"))
    if isinstance(given, int):
        first, last = span or (0, float(mesh.size[1]))
        given = np.linspace(first, last, given) if given > 1 else [(first + last) / 2]
    mesh.require_inside(f"survey.{what}s", given, 1, f" Check survey.{what}_span too." * bool(span))
    return np.array(given), depth
