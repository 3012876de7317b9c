"""A full-waveform experiment on recorded shots, checked as a whole."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from nnmcmc.experiment import base
from nnmcmc.experiment.kinds.fwi.inversion import Inversion, complete_method, complete_report, draws_on_grid
from nnmcmc.experiment.kinds.fwi.levels import mesh_of
from nnmcmc.experiment.kinds.fwi.parameterisation import Parameterisation
from nnmcmc.experiment.kinds.fwi.recorded.line import positions, spread_of
from nnmcmc.experiment.kinds.fwi.recorded.start import parameterisation_of, read_start
from nnmcmc.experiment.kinds.fwi.recorded.traces import Traces, read_traces
from nnmcmc.experiment.kinds.fwi.settings import Settings
from nnmcmc.experiment.kinds.fwi.synthetic import from_true_model
from nnmcmc.io.units import FASTEST, hertz
from nnmcmc.seismic.helmholtz_grid import BORDER, NODE_BYTES
from nnmcmc.seismic.shots.errors import ErrorModel
from nnmcmc.seismic.shots.green import GreensFunctions, Medium
from nnmcmc.seismic.shots.neighbours import Balance
from nnmcmc.seismic.shots.spread import Spread
from nnmcmc.seismic.shots.transform import Window, chosen_frequencies
from nnmcmc.seismic.solvers.nine_point import MIN_POINTS
from nnmcmc.util.errors import InputError
from nnmcmc.util.memory import require

# All are empirical.
DAMPING = 1.5  # The default, times the record's length. It leaves less of the waves that come after the record's end.
STRONGEST = 20.0  # The same, beyond which the late samples are lost to rounding.
FINE = 12.0  # Points in the shortest wavelength, from which a grid is called needlessly fine.
SIMULATED = ("survey.sources", "survey.receivers", "data.noise", "data.noise_of", "data.seed")  # These have defaults.
UNUSED = ("survey.frequency", "survey.duration", "survey.sample_interval", "solver.order", "stages.frequency")


@dataclass(frozen=True)
class Shots:
    """Some shots, with their ``(shots, channels, frequencies)`` spectra: plain, and gained by the root of time."""

    spread: Spread
    plain: Tensor
    gained: Tensor

    def corrected(self, correction: str) -> tuple[Tensor, Tensor | float]:
        """Return the spectra under a correction from 3-D to 2-D, and what it does to each trace's noise."""
        if correction == "distance":
            distances = self.spread.distances
            gain = torch.tensor(np.sqrt(distances / distances.max()).clip(min=1e-3), device=self.plain.device)[
                ..., None
            ]
            return self.plain * gain, gain
        return (self.gained if correction == "time" else self.plain), 1.0


@dataclass(frozen=True)
class Experiment(Inversion):
    """An inversion of the ``fitted`` shots. ``forward`` is their model in the simplest medium that the keys allow.

    ``truth`` is the ``(dim,)`` velocities of ``model.name`` or ``model.file``, which serve only for scores.
    """

    forward: GreensFunctions
    traces: Traces
    fitted: Shots
    held_out: Shots | None
    start_name: str
    truth: np.ndarray | None

    @property
    def frequencies(self) -> list[float]:
        return self.settings.survey.frequencies or []

    @property
    def highest_frequency(self) -> float:
        return max(self.frequencies)

    @property
    def is_radar(self) -> bool:
        return _is_radar(self.grid)

    def balance(self, shots: Shots, correction: str) -> Balance | None:
        """Return the balancing of some shots' amplitudes, unless those are fitted."""
        if self.settings.data.amplitudes:
            return None
        return Balance.to(self.error_model(shots.spread).neighbours, shots.corrected(correction)[0])

    def green(self, spread: Spread, medium: Medium, reference: Tensor) -> GreensFunctions:
        """Make the model of some shots in a medium. ``reference`` is the ``(dim,)`` velocities that it is exact at."""
        return green_on(self.grid, self.forward.to_grid(reference), self.settings, spread, medium)

    def error_model(self, spread: Spread) -> ErrorModel:
        """Make the form of some shots' errors, for the wavelengths at their receivers."""
        cells = np.round(spread.receivers[spread.live] / self.grid.spacing).astype(int)
        velocity = float(np.median(self.grid.start[cells[:, 0], cells[:, 1]]))
        return ErrorModel(spread, velocity / np.array(self.frequencies), self.device)


def green_on(
    grid: Parameterisation, velocity: Tensor, settings: Settings, spread: Spread, medium: Medium
) -> GreensFunctions:
    frequencies = settings.survey.frequencies or []
    return GreensFunctions(velocity, grid.spacing, grid.known, spread, frequencies, medium, settings.solver.border)


def complete(common: base.Experiment) -> Experiment:
    settings = common.settings
    warnings = common.warnings
    assert isinstance(settings, Settings)
    _check_keys(settings, warnings)
    traces = read_traces(settings.data, warnings)
    grid, ends, start_name, truth = _section(common, settings, traces)
    if settings.solver.free_surface and grid.origin[0]:
        raise InputError(
            f"A free surface is at depth 0, but the start begins at {grid.origin[0]:g} m. Check start.origin."
        )
    if settings.data.amplitudes is None:  # Those of radar follow the conductivity, which varies and is not sought.
        settings.data.amplitudes = not _is_radar(grid)
    frequencies = settings.survey.frequencies = _frequencies(settings, traces, grid, warnings)
    last = grid.spacing * (np.array(grid.shape) - 1)
    sources, receivers = ((end - grid.origin).clip(0, last) for end in ends)
    spread, fitted = spread_of(traces, settings.data, (sources, receivers), grid.spacing, grid.start.max(), warnings)
    border = 2 * (settings.solver.border / grid.spacing if settings.solver.border else BORDER)
    nodes = float(np.prod(np.array(grid.shape) + border))
    needed = len(frequencies) * (nodes * NODE_BYTES + 300 * spread.traces.size + 8 * spread.traces.shape[1] ** 2)
    advice = "Raise solver.spacing, or use fewer frequencies or shots."
    require(
        needed,
        f"A grid of {nodes:.3g} nodes with its border, at {len(frequencies)} frequencies,",
        advice,
        common.device,
    )
    near = float(np.median(grid.start[tuple(np.round(spread.sources / grid.spacing).astype(int).T)]))
    spectra = [
        np.where(spread.live[..., None], each[spread.traces], 0)
        for each in traces.spectra(_window(settings, traces), frequencies, near)
    ]
    if not np.abs(spectra[0][fitted]).any((0, 1)).all():
        raise InputError(
            "The mutes leave nothing of the traces. data.mute and data.end_mute are in metres and seconds."
        )

    def shots(chosen: np.ndarray) -> Shots:
        scaled = (each[chosen] / (np.abs(each).max() or 1) for each in spectra)
        return Shots(spread[chosen], *(torch.tensor(each, device=common.device) for each in scaled))

    medium = Medium(bool(settings.solver.free_surface), 1 / (settings.model.q or np.inf), settings.data.damping or 0.0)
    forward = green_on(grid, torch.tensor(grid.start, device=common.device), settings, spread[fitted], medium)
    complete_method(settings, common.sampler, forward)
    complete_report(settings, grid)
    if (coarse := mesh_of(settings, grid, "coarse")) and grid.start.min() / coarse.spacing <= 2.5 * frequencies[-1]:
        raise InputError(f"coarse.spacing = {coarse.spacing:g} m cannot carry {frequencies[-1]:g} Hz. Lower it.")
    continued = common.earlier and (settings.start.file or truth is not None)
    return Experiment(
        **vars(replace(common, earlier=None)),
        grid=grid,
        forward=forward,
        earlier_draws=draws_on_grid(common.earlier, grid) if common.earlier and continued else None,
        traces=traces,
        fitted=shots(fitted),
        held_out=None if fitted.all() else shots(~fitted),
        start_name=start_name,
        truth=truth,
    )


def _is_radar(grid: Parameterisation) -> bool:
    return bool(grid.start.min() > 10 * FASTEST)


def _check_keys(settings: Settings, warnings: list[str]) -> None:
    if settings.solver.kind not in ("helmholtz", "auto"):
        raise InputError(
            f"Recorded shots are fitted at chosen frequencies, and the {settings.solver.kind} solver works in time. "
            "Set solver.kind = helmholtz."
        )
    if settings.sampler.method in ("two-stage", "multilevel") and not settings.coarse.spacing:
        raise InputError(f"{settings.sampler.method} needs a coarse model. Set coarse.spacing, or use hmc.")
    usual = Settings()
    places = (f"survey.{end}_{what}" for end in ("source", "receiver") for what in ("span", "depth"))
    keys = (*SIMULATED, *places, *UNUSED, "data.spacing")
    if ignored := [key for key in keys if settings._value(key) not in (usual._value(key), [])]:
        warnings.append(f"Recorded shots have no use for {', '.join(ignored)}; ignored.")


def _section(
    common: base.Experiment, settings: Settings, traces: Traces
) -> tuple[Parameterisation, tuple[np.ndarray, np.ndarray], str, np.ndarray | None]:
    """Return the grid, the traces' positions, the start's name, and the true model if one is given."""
    warnings = common.warnings
    if not (settings.model.name or settings.model.file):
        start = read_start(settings, common.earlier, warnings)
        ends = positions(traces, start.span, warnings)
        highest = max(settings.survey.frequencies or [traces.band.fall])
        stations = np.vstack([end[traces.live] for end in ends])
        return parameterisation_of(settings, start, stations, highest, warnings), ends, start.name, None
    if not (settings.start.file or settings.start.smoothing or settings.start.lateral):
        raise InputError(
            "Beside data.file, model.file or model.name is the true model, which only scores the result. Give the "
            "starting model as start.file."
        )
    if settings.start.origin:
        raise InputError("start.origin cannot be used beside a true model, whose first node is at x = 0 and depth 0.")
    grid, source = from_true_model(settings, common.device, warnings)
    ends = positions(traces, (0.0, float(grid.size[1])), warnings)
    for axis in (0, 1):
        places = np.concatenate([end[traces.live, axis] for end in ends])
        grid.require_inside("data.file", [places.min(), places.max()], axis)
    return grid, ends, settings.start.file or f"{source.name}, smoothed", source.truth


def _frequencies(settings: Settings, traces: Traces, grid: Parameterisation, warnings: list[str]) -> list[float]:
    """Choose the frequencies that both the data and the grid hold, or check those that are given."""
    band = traces.band
    slowest = float(grid.start.min())
    limit = slowest / MIN_POINTS / grid.spacing
    carried = f"A grid of {grid.spacing:g} m carries up to {hertz(limit)} at {slowest:.4g} m/s"

    def advice(frequency: float) -> str:
        return f"solver.spacing = {0.98 * slowest / MIN_POINTS / frequency:.2g} would carry {hertz(frequency)}."

    if given := sorted(settings.survey.frequencies or ()):
        if given[-1] >= (nyquist := 0.5 / traces.interval):
            raise InputError(f"survey.frequencies has {given[-1]:g} Hz, but the traces hold only up to {nyquist:g} Hz.")
        if given[-1] > 1.25 * limit:
            raise InputError(f"The grid is too coarse for survey.frequencies. {carried}. {advice(given[-1])}")
        if len(set(given)) < len(given):
            raise InputError("survey.frequencies lists one twice, so its data would count twice.")
        if given[-1] > 1.01 * limit:
            warnings.append(f"{carried}, so the highest of survey.frequencies will disperse. {advice(given[-1])}")
        frequencies = given
    else:
        strong = f"the data are strong from {hertz(band.rise, band.fall)}"
        if limit < band.rise:
            raise InputError(
                f"The grid is too coarse for the band. {carried}, and {strong}. {advice(band.peak)} Or choose lower "
                "frequencies in survey.frequencies."
            )
        if limit < band.fall:
            warnings.append(f"{carried}, and {strong}. Only the lower part is fitted. {advice(band.fall)}")
        frequencies = chosen_frequencies(band.lowest, min(limit, band.fall), traces.duration)
    if (points := slowest / frequencies[-1] / grid.spacing) > FINE:
        warnings.append(
            f"The grid has {points:.0f} points in the shortest wavelength, and is slow. {advice(frequencies[-1])}"
        )
    return frequencies


def _window(settings: Settings, traces: Traces) -> Window:
    table = settings.data
    if table.damping is None:
        table.damping = float(f"{DAMPING / traces.duration:.2g}")
    if table.damping > (most := STRONGEST / np.abs([traces.ends.max(), traces.file.delays.min()]).max()):
        raise InputError(
            f"data.damping = {table.damping:g} leaves nothing of the late samples. Use at most {most:.2g}."
        )
    return Window(table.mute, table.end_mute, 1 / traces.band.peak, table.damping)
