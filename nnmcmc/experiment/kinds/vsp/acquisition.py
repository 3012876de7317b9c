"""An experiment's survey and grids, with whatever was left out filled in from the model."""

import math

import numpy as np

from nnmcmc.experiment.kinds.vsp.settings import Settings
from nnmcmc.seismic.grid import MIN_BORDER, MIN_POINTS, Discretisation, steps_across
from nnmcmc.seismic.layers import Layers
from nnmcmc.seismic.solvers import upscaling
from nnmcmc.seismic.solvers.plan import Order
from nnmcmc.seismic.solvers.stencils import stable_step
from nnmcmc.seismic.survey import BANDWIDTH, DELAY, Recording, Survey, checked_recording
from nnmcmc.util.errors import InputError

# Nodes in the shortest wavelength, by order, for the default coarse grid: 1, 1.5, 2, ... times the fine spacing.
COARSE_POINTS = {upscaling.ORDER: 6.0, 4: 3.5, 8: 2.8}
COARSE_BORDER = 5  # Blocks, and at least ten cells. Its echoes are far below the coarse solver's own error.


def positions(settings: Settings) -> tuple[list[float], float, list[float]]:
    """Return the sources' x, the well's, and the receivers' depths."""
    given = settings.survey
    width = settings.model.width
    thickness = settings.model.thickness
    well_x = width / 64 if given.well_x is None else given.well_x
    sources, receivers = given.sources, given.receivers
    if isinstance(sources, int):
        sources = (np.linspace(4, 61, sources) * width / 64).tolist() if sources > 1 else [width / 2]
    if isinstance(receivers, int):
        receivers = ((np.arange(receivers) + 0.5) * thickness / receivers).tolist()
    return sources, well_x, receivers


def build_survey(settings: Settings, layers: Layers, warnings: list[str]) -> Survey:
    given = settings.survey
    width = settings.model.width
    thickness = layers.thickness
    sources, well_x, receivers = positions(settings)
    _inside("survey.sources", "a source at x =", sources, width, "model.width")
    _inside("survey.source_depth", "the sources at a depth of", [given.source_depth], thickness, "model.thickness")
    _inside("survey.well_x", "the well at x =", [well_x], width, "model.width")
    _inside("survey.receivers", "a receiver at a depth of", receivers, thickness, "model.thickness")

    if settings.solver.free_surface and (given.source_depth == 0 or not any(receivers)):
        key = "survey.source_depth" if given.source_depth == 0 else "survey.receivers"
        raise InputError(f"{key} is 0, on the free surface, where pressure is zero. Set it to a depth below that.")

    offset = max(abs(x - well_x) for x in sources)
    needed = _last_arrival(layers, given.source_depth, receivers, offset) + 2 * DELAY / given.frequency
    duration = given.duration or needed
    if duration < 2 * DELAY / given.frequency:
        raise InputError(f"survey.duration = {duration:g} s is shorter than the wavelet. Use {needed:.2g} s.")
    if duration < 0.9 * needed:
        warnings.append(f"The record ends before the last direct arrival. Set survey.duration to {needed:.2g} s.")
    return Survey(
        **vars(checked_recording(given.frequency, given.sample_interval, duration, "survey.")),
        source_x=tuple(sources),
        source_depth=given.source_depth,
        well_x=well_x,
        receiver_depths=tuple(receivers),
    )


def _inside(key: str, what: str, positions: list[float], length: float, size_key: str) -> None:
    for position in positions:
        if not 0 <= position <= length:
            raise InputError(
                f"{key} puts {what} {position:g} m, outside the model. Positions run from 0 to {length:g} m, "
                f"measured from the model's top left corner. Move it, or raise {size_key}."
            )


def _last_arrival(layers: Layers, source_depth: float, receivers: list[float], offset: float) -> float:
    """Return the longest time along a straight ray, which no first arrival exceeds."""
    vertical = np.r_[0.0, np.cumsum(np.diff(layers.edges) / layers.velocities)]
    depths = np.array(receivers)
    rise = np.abs(depths - source_depth)
    time = np.abs(np.interp(depths, layers.edges, vertical) - np.interp(source_depth, layers.edges, vertical))
    level = 1 / layers.velocities[np.searchsorted(layers.tops, source_depth, side="right") - 1]
    return float((np.hypot(offset, rise) * np.where(rise > 1e-6, time / rise.clip(min=1e-6), level)).max())


def points_per_wavelength(layers: Layers, frequency: float, spacing: float) -> float:
    """Count the nodes in a wavelength of the slowest layer, at the highest frequency that matters."""
    return float(layers.velocities.min()) / (BANDWIDTH * frequency * spacing)


def build_grids(
    settings: Settings, layers: Layers, survey: Recording, max_velocity: float, warnings: list[str]
) -> tuple[Discretisation, Discretisation]:
    """Make the fine solver's grid and the coarse solver's. What was derived is written into the settings."""
    solver = settings.solver
    smallest = min(layers.thickness, settings.model.width)
    points = points_per_wavelength(layers, survey.frequency, solver.spacing)
    upscaled = settings.coarse.kind == "upscaling"
    minimum = MIN_POINTS[solver.order]
    coarse_order, block = (upscaling.ORDER, settings.coarse.block) if upscaled else (solver.order, 1)
    widening = min(points / COARSE_POINTS[coarse_order], smallest / 16 / solver.spacing)
    coarse_spacing = settings.coarse.spacing or solver.spacing * max(1, math.floor(2 * widening) / 2)
    for key, spacing in (("solver.spacing", solver.spacing), ("coarse.spacing", coarse_spacing)):
        if spacing > smallest / 4:
            raise InputError(f"{key} = {spacing:g} m leaves under four cells across the model. Lower it.")
    if coarse_spacing < solver.spacing:
        raise InputError(
            f"coarse.spacing ({coarse_spacing:g} m) is finer than solver.spacing ({solver.spacing:g} m), so the "
            "coarse solver would save nothing. Raise it, or leave it out."
        )
    if solver.border < MIN_BORDER * solver.spacing:
        warnings.append(
            f"The absorbing border is under {MIN_BORDER} cells wide, so it will reflect. "
            f"Set solver.border to {2 * MIN_BORDER * solver.spacing:g} m or more."
        )
    if block > 16:
        raise InputError(f"coarse.block = {block} is over 16. Raise coarse.spacing instead.")
    if points < minimum:
        enough = solver.spacing * points / minimum
        digit = 10.0 ** min(0, math.floor(math.log10(enough / 2)))
        warnings.append(
            f"The grid is too coarse for waves of up to {BANDWIDTH * survey.frequency:.3g} Hz: {points:.1f} points a "
            f"wavelength in the slowest layer, where {minimum:g} are needed. The waves will disperse. "
            f"Set solver.spacing to {math.floor(enough / digit) * digit:g} m or less."
        )
    limit = stable_step(solver.spacing, max_velocity, solver.order)
    if solver.time_step is not None and solver.time_step > limit:
        raise InputError(
            f"solver.time_step = {solver.time_step:g} s is unstable at {max_velocity:g} m/s on a "
            f"{solver.spacing:g} m grid. Use at most {0.995 * limit:.3g} s, or leave it out."
        )

    def grid(spacing: float, border: float, order: Order, step: float | None) -> Discretisation:
        substeps = steps_across(survey.sample_interval, step or stable_step(spacing, max_velocity, order))
        return Discretisation(spacing, border, substeps, max_velocity, order, solver.free_surface)

    coarse_border = COARSE_BORDER * coarse_spacing * max(block, 2)
    fine = grid(solver.spacing, solver.border, solver.order, solver.time_step)
    solver.time_step = survey.sample_interval / fine.substeps
    settings.coarse.spacing = coarse_spacing
    return fine, grid(coarse_spacing, min(solver.border, coarse_border), coarse_order, None)
