"""A full-waveform experiment's survey, as a forward model."""

from typing import Any
from warnings import catch_warnings, simplefilter

import numpy as np
import torch

from nnmcmc.experiment.kinds.fwi.earth import Earth
from nnmcmc.experiment.kinds.fwi.settings import Settings
from nnmcmc.seismic.acoustic_grid import AcousticGrid
from nnmcmc.seismic.helmholtz_grid import HelmholtzGrid
from nnmcmc.seismic.survey import DELAY
from nnmcmc.util.errors import InputError

Survey = AcousticGrid | HelmholtzGrid


def positions(settings: Settings, earth: Earth, what: str) -> np.ndarray:
    """The x of each ``"source"`` or ``"receiver"``."""
    given, span = (getattr(settings.survey, key) for key in (f"{what}s", f"{what}_span"))
    if isinstance(given, int):
        if given > 1e6:
            raise InputError(f"survey.{what}s = {given:,} is over a million.")
        first, last = span or (0, earth.width)
        given = np.linspace(first, last, given) if given > 1 else [(first + last) / 2]
    require_inside(f"survey.{what}s", given, earth, 1, f" Check survey.{what}_span too." * bool(span))
    return np.array(given)


def require_inside(key: str, places: Any, earth: Earth, axis: int, advice: str = "") -> None:
    last = earth.nodes(axis)[-1]
    for place in places:
        if not 0 <= place <= last * (1 + 1e-9):
            name = ("depth", "x")[axis]
            raise InputError(
                f"{key} has {name} = {place:g} m, outside the model, which runs from 0 to {last:g} m.{advice}"
            )


def build_survey(settings: Settings, earth: Earth, device: torch.device, warnings: list[str]) -> Survey:
    """It knows the start and the water, and nothing else of the truth."""
    table, solver = settings.survey, settings.solver
    spectral = solver.kind == "helmholtz"
    options: dict[str, Any] = {"border": solver.border, "free_surface": solver.free_surface}
    for what in ("source", "receiver"):
        if getattr(table, key := f"{what}_depth") is None:
            setattr(table, key, earth.spacing)
        require_inside(f"survey.{key}", [getattr(table, key)], earth, 0)
        options |= {key: getattr(table, key), f"{what}_x": positions(settings, earth, what)}
    options["fixed"] = np.broadcast_to(np.arange(len(earth.start))[:, None] < earth.water, earth.start.shape).copy()
    options["max_velocity"] = fastest = max(float(earth.high.max()), float(earth.start.max()))
    unused: dict[str, Any] = {"survey.duration": table.duration, "survey.sample_interval": table.sample_interval}
    unused = unused | {"solver.order": solver.order} if spectral else {"survey.frequencies": table.frequencies}
    if ignored := [key for key, value in unused.items() if value]:
        warnings.append(f"The {solver.kind} solver has no use for {', '.join(ignored)}; ignored.")
    if spectral and not table.frequencies:
        raise InputError("The helmholtz solver needs survey.frequencies, a list in Hz.")
    if not spectral:
        if not table.frequency:
            raise InputError(f"The {solver.kind} solver needs survey.frequency, its Ricker wavelet's peak in Hz.")
        if earth.truth.max() > fastest * (1 + 1e-6):
            raise InputError(
                f"The time step is made for prior.high, {fastest:g} m/s, and the true model is faster. Raise it."
            )
        across = np.hypot(earth.width, 2 * earth.nodes(0)[-1]) * np.mean(1 / earth.start)
        lowest = min([table.frequency, *(settings.stages.frequency or ())])
        table.duration = table.duration or float(f"{across + 2 * DELAY / lowest:.2g}")
        solver.order = solver.order or 8
        options |= table.model_dump(include={"frequency", "duration", "sample_interval"})
    velocity = torch.tensor(earth.start, device=device)
    with catch_warnings(record=True) as caught:
        simplefilter("always", UserWarning)
        if spectral:
            options |= {"frequencies": table.frequencies, "peak_frequency": table.frequency}
            survey: Survey = HelmholtzGrid(velocity, earth.spacing, **options)
        else:
            survey = AcousticGrid(velocity, earth.spacing, solver=solver.kind, order=solver.order or 8, **options)
    warnings += [str(warning.message) for warning in caught if warning.category is UserWarning]
    return survey
