"""Checking an experiment on recorded waveforms, and filling in from the data what it leaves out."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from nnmcmc.experiment import base
from nnmcmc.experiment.kinds.vsp.acquisition import build_grids
from nnmcmc.experiment.kinds.vsp.earth import log_profile, read_log, window_top
from nnmcmc.experiment.kinds.vsp.recorded.record import Record, read_record
from nnmcmc.experiment.kinds.vsp.recorded.start import along_rays, along_the_surface, choose_tops, pick
from nnmcmc.experiment.kinds.vsp.recorded.wavelet import known_wavelet, span_of
from nnmcmc.experiment.kinds.vsp.recorded.windows import fitted_windows, quiet_windows
from nnmcmc.experiment.kinds.vsp.resolve import Waves, checked_settings
from nnmcmc.experiment.kinds.vsp.settings import Likelihood, Settings
from nnmcmc.experiment.parts import layers as layered
from nnmcmc.io.units import FASTEST
from nnmcmc.io.wavelet import Wavelet
from nnmcmc.samplers import ClassicNNMCMC, TwoStage
from nnmcmc.seismic.grid import MIN_POINTS
from nnmcmc.seismic.layers import Layers
from nnmcmc.seismic.processing import Windows, frequencies_in
from nnmcmc.seismic.solvers.choice import kind_on
from nnmcmc.seismic.survey import BANDWIDTH, Recording
from nnmcmc.util.errors import InputError

POINTS = 1.3  # The default grid has this many times the minimum points a wavelength.
SOLVER_ERROR = 1e-3  # The bias of a velocity on that grid, at order 4, against data from far finer ones.
BORDER = 20  # Cells.
CELLS = 4  # Of roughness, in the shortest wavelength.
NEAR = 2  # Cells from the source, within which the grid cannot show its field.


@dataclass(frozen=True)
class Experiment(Waves):
    """A VSP with a file. ``layers`` has the start's velocities; ``times`` and ``spreading`` are along its rays.

    The ``wavelet`` is None if unknown. ``span`` is when it begins and ends, in s. ``quiet`` are the windows before
    the arrivals, for a run that measures its noise there.
    """

    record: Record
    layers: Layers
    times: np.ndarray
    spreading: np.ndarray
    wavelet: Wavelet | None
    span: tuple[float, float]
    windows: Windows
    quiet: Windows | None

    @property
    def uses_coarse(self) -> bool:
        """Whether a coarse level pays. Fitting the wavelet costs as much there, too much for the native solver."""
        native = kind_on(self.settings.solver.kind, self.device) == "native"
        return not native or isinstance(self.sampler, TwoStage | ClassicNNMCMC)

    @property
    def window(self) -> list[float]:
        """The first and the last time that is used, in s."""
        ticks = self.windows.first.min(), (self.windows.first + self.windows.length).max() - 1
        return [float(tick * self.record.band.interval) for tick in ticks]

    @property
    def solver_error(self) -> float:
        """The solver's error in a layer's velocity, as a fraction of it."""
        points = float(self.start.min()) / self.record.band.high / self.fine.spacing
        return SOLVER_ERROR * (POINTS * MIN_POINTS[4] / points) ** 2

    @property
    def cell(self) -> float:
        """The thickness, in m, of the cells in which the layers may vary."""
        return max(float(np.median(self.start)) / self.record.band.high / CELLS, 1.5 * self.fine.spacing)


def complete(common: base.Experiment) -> Experiment:
    settings = checked_settings(common)
    warnings = common.warnings
    model = settings.model
    _complete_likelihood(settings, warnings)
    record = _within_model(settings, read_record(settings, warnings), warnings)
    wavelet = known_wavelet(settings, record, warnings)
    sonic = read_log(model, warnings)
    top = window_top(model, sonic)
    if model.top is None and top and model.profile is None:
        warnings.append(f"Depth 0 in {record.name} is taken to be {top:g} m of the model. model.top settles it.")
    log = None if sonic is None else log_profile(model, sonic, top)

    picks = pick(record, None if wavelet is None else wavelet.centre, settings.data.window)
    tops = choose_tops(model, top, log, picks, warnings)
    guess, delay = picks.fit(tops)
    if guess.max() > FASTEST:
        guess = guess.clip(max=FASTEST)
        warnings.append(
            "The arrival times give velocities that no rock has, so the start is poor. Check that data.window holds "
            "the direct wave of every trace, and check the geometry."
        )
    prior = layered.complete_prior(settings.prior, len(tops), 0.75 * guess.min(), 1.25 * guess.max(), guess)
    layers = Layers(tops, prior["start"], model.thickness)
    band = record.band
    model.top = float(top)
    model.layers = len(tops)
    model.tops = (top + tops).tolist()

    _complete_grid(settings, record, layers)
    recording = Recording(band.high / BANDWIDTH, band.interval, 2)
    fine, coarse = build_grids(settings, layers, recording, float(prior["high"].max()), warnings)
    near = record.geometry.distance < NEAR * fine.spacing
    record = record.without(
        near, f"lie within {NEAR} cells of their source", "Lower solver.spacing to use them.", warnings
    )
    span = span_of(settings, record, wavelet, delay)
    times, spreading = along_rays(layers, record.geometry)
    windows = fitted_windows(settings, record, times + delay, times.max() + span[1] + 1 / band.peak, span[0])
    short = windows.length < 2 * windows.edge
    record = record.without(
        short, "have under a period in their window", "Check data.window, data.mute and wavelet.start.", warnings
    )
    times, spreading, windows = times[~short], spreading[~short], windows[~short]
    if len(frequencies_in(band, windows.size)) < 2:
        raise InputError(f"data.band, {settings.data.band} Hz, is too narrow for so short a window. Widen one of them.")
    onset = max(span[0], delay - 1.5 / band.peak)
    return Experiment(
        **vars(common), **prior, edges=top + layers.edges, log=log, fine=fine, coarse=coarse, record=record,
        layers=layers, times=times, spreading=spreading, wavelet=wavelet, span=span, windows=windows,
        quiet=quiet_windows(record, times + onset) if settings.likelihood.noise == "before" else None,
    )  # fmt: skip


def _complete_likelihood(settings: Settings, warnings: list[str]) -> None:
    table = settings.likelihood
    typed = set(table.model_fields_set)
    if "kind" not in typed or (table.noise and table.kind != "gaussian"):
        if "kind" in typed:
            warnings.append(
                "likelihood.noise needs the gaussian likelihood, which is used in place of relative-residual."
            )
        table.kind = "gaussian"
    if table.kind == "gaussian":
        table.noise = table.noise or ("unknown" if table.sigma == Likelihood().sigma else "sigma")
    elif settings.model.roughness:
        raise InputError("model.roughness needs likelihood.kind = gaussian.")
    if table.kind == "gaussian" and settings.model.roughness is None:
        settings.model.roughness = True


def _within_model(settings: Settings, record: Record, warnings: list[str]) -> Record:
    model = settings.model
    geometry = record.geometry
    deepest = np.maximum(geometry.source_depth, geometry.receiver_depth)
    if "thickness" not in model.model_fields_set:
        reach = max(deepest.max(), geometry.offset.max() / 4 * along_the_surface(geometry))
        model.thickness = _rounded(float(reach) or 1.0, math.ceil, 3)
    why = f"reach below the model's {model.thickness:g} m"
    record = record.without(
        deepest > model.thickness, why, f"Set model.thickness to {math.ceil(deepest.max())}.", warnings
    )
    record = record.without(record.geometry.distance == 0, "were recorded at their source", "", warnings)
    if settings.solver.free_surface:
        geometry = record.geometry
        pressure = settings.data.sensor != "vertical"
        silent = (geometry.source_depth == 0) | ((geometry.receiver_depth == 0) & pressure)
        why = "have an end on the free surface, where pressure is zero"
        record = record.without(silent, why, "Give their depths in data.positions.", warnings)
    return record


def _rounded(value: float, direction: Callable[[float], int], digits: int = 2) -> float:
    unit = 10.0 ** (math.floor(math.log10(value)) + 1 - digits)
    return round(direction(round(value / unit, 6)) * unit, 12)


def _complete_grid(settings: Settings, record: Record, layers: Layers) -> None:
    model = settings.model
    solver = settings.solver
    offset = float(record.geometry.offset.max())
    if "spacing" not in solver.model_fields_set:
        wavelength = layers.velocities.min() / record.band.high
        solver.spacing = _rounded(
            min(wavelength / (POINTS * MIN_POINTS[solver.order]), model.thickness / 16), math.floor
        )
    if "border" not in solver.model_fields_set:
        solver.border = round(BORDER * solver.spacing, 9)
    given = model.width if "width" in model.model_fields_set else model.thickness / 4
    model.width = max(given, _rounded(offset + 8 * solver.spacing, math.ceil, 3))
