"""An experiment's survey and grids, with whatever was left out filled in from the model."""

import math

import numpy as np

from nnmcmc.errors import InputError
from nnmcmc.experiment.settings import Settings
from nnmcmc.seismic.layers import Layers
from nnmcmc.seismic.solvers import fine, upscaling
from nnmcmc.seismic.solvers.plan import stable_step
from nnmcmc.seismic.survey import BANDWIDTH, DELAY, Survey
from nnmcmc.seismic.vsp import Discretisation

LEAST_POINTS = 5  # Nodes in the shortest wavelength. The fourth-order scheme is then 1.2% slow at worst.
LEAST_BORDER = 5  # Cells.
COARSE_POINTS = 6  # The same for the default coarse grid, whose spacing is 1, 1.5, 2, ... times the fine one.
COARSE_BORDER = 5  # Blocks, and at least ten cells. Its echoes are far below the error of upscaling.


def build_survey(settings: Settings, layers: Layers, cautions: list[str]) -> Survey:
    given, width, thickness = settings.survey, settings.model.width, layers.thickness
    well_x = width / 64 if given.well_x is None else given.well_x
    sources, receivers = given.sources, given.receivers
    if isinstance(sources, int):
        sources = (np.linspace(4, 61, sources) * width / 64).tolist() if sources > 1 else [width / 2]
    if isinstance(receivers, int):
        receivers = ((np.arange(receivers) + 0.5) * thickness / receivers).tolist()
    _inside("survey.sources", "a source at x =", sources, width, "model.width")
    _inside("survey.source_depth", "the sources at a depth of", [given.source_depth], thickness, "model.thickness")
    _inside("survey.well_x", "the well at x =", [well_x], width, "model.width")
    _inside("survey.receivers", "a receiver at a depth of", receivers, thickness, "model.thickness")

    interval, longest = given.sample_interval or 0.1 / given.frequency, 0.5 / (BANDWIDTH * given.frequency)
    if interval > longest * (1 + 1e-9):
        raise InputError(
            f"survey.sample_interval = {interval:g} s aliases a {given.frequency:g} Hz wavelet. "
            f"Use at most {longest:.3g} s."
        )
    offset = max(abs(x - well_x) for x in sources)
    needed = _last_arrival(layers, given.source_depth, receivers, offset) + 2 * DELAY / given.frequency
    duration = given.duration or needed
    if duration < 2 * DELAY / given.frequency:
        raise InputError(f"survey.duration = {duration:g} s is shorter than the wavelet. Use {needed:.2g} s.")
    if duration < 0.9 * needed:
        cautions.append(f"The record ends before the last direct arrival. Set survey.duration to {needed:.2g} s.")
    samples = math.ceil(duration / interval - 1e-6) + 1
    return Survey(tuple(sources), given.source_depth, well_x, tuple(receivers), given.frequency, interval, samples)


def _inside(key: str, what: str, positions: list[float], length: float, size_key: str) -> None:
    for position in positions:
        if not 0 <= position <= length:
            raise InputError(
                f"{key} puts {what} {position:g} m, outside the model. Positions run from 0 to {length:g} m, "
                f"measured from the model's top left corner. Move it, or raise {size_key}."
            )


def _last_arrival(layers: Layers, source_depth: float, receivers: list[float], offset: float) -> float:
    """The longest time along a straight ray, which no first arrival exceeds."""
    vertical = np.r_[0.0, np.cumsum(np.diff(layers.edges) / layers.velocities)]
    depths = np.array(receivers)
    rise = np.abs(depths - source_depth)
    time = np.abs(np.interp(depths, layers.edges, vertical) - np.interp(source_depth, layers.edges, vertical))
    level = 1 / layers.velocities[np.searchsorted(layers.tops, source_depth, side="right") - 1]
    return float((np.hypot(offset, rise) * np.where(rise > 1e-6, time / rise.clip(min=1e-6), level)).max())


def points_per_wavelength(layers: Layers, survey: Survey, spacing: float) -> float:
    """In the slowest layer, at the highest frequency that matters."""
    return float(layers.velocities.min()) / (BANDWIDTH * survey.frequency * spacing)


def build_grids(
    settings: Settings, layers: Layers, survey: Survey, max_velocity: float, cautions: list[str]
) -> tuple[Discretisation, Discretisation]:
    """The fine solver's, then the coarse solver's."""
    solver, smallest = settings.solver, min(layers.thickness, settings.model.width)
    points = points_per_wavelength(layers, survey, solver.spacing)
    widening = min(points / COARSE_POINTS, smallest / 16 / solver.spacing)
    coarse_spacing = settings.coarse.spacing or solver.spacing * max(1, math.floor(2 * widening) / 2)
    for key, spacing in (("solver.spacing", solver.spacing), ("coarse.spacing", coarse_spacing)):
        if spacing > smallest / 4:
            raise InputError(f"{key} = {spacing:g} m leaves under four cells across the model. Lower it.")
    if coarse_spacing < solver.spacing:
        raise InputError(
            f"coarse.spacing ({coarse_spacing:g} m) is finer than solver.spacing ({solver.spacing:g} m), so the "
            "coarse solver would save nothing. Raise it, or leave it out."
        )
    if solver.border < LEAST_BORDER * solver.spacing:
        cautions.append(
            f"The absorbing border is under {LEAST_BORDER} cells wide, so it will reflect. "
            f"Set solver.border to {2 * LEAST_BORDER * solver.spacing:g} m or more."
        )
    if settings.coarse.block > 16:
        raise InputError(f"coarse.block = {settings.coarse.block} is over 16. Raise coarse.spacing instead.")
    if points < LEAST_POINTS:
        enough = solver.spacing * points / LEAST_POINTS
        digit = 10.0 ** min(0, math.floor(math.log10(enough / 2)))
        cautions.append(
            f"The grid is too coarse for the {survey.frequency:g} Hz wavelet: {points:.1f} points a wavelength in "
            f"the slowest layer, where {LEAST_POINTS} are needed. The waves will disperse. "
            f"Set solver.spacing to {math.floor(enough / digit) * digit:g} m or less."
        )
    limit = stable_step(solver.spacing, max_velocity, fine.COURANT)
    if solver.time_step is not None and solver.time_step > limit:
        raise InputError(
            f"solver.time_step = {solver.time_step:g} s is unstable at {max_velocity:g} m/s on a "
            f"{solver.spacing:g} m grid. Use at most {0.995 * limit:.3g} s, or leave it out."
        )

    def grid(spacing: float, border: float, step: float) -> Discretisation:
        return Discretisation(spacing, border, math.ceil(survey.sample_interval / step - 1e-6), max_velocity)

    coarse_limit = stable_step(coarse_spacing, max_velocity, upscaling.COURANT)
    return (
        grid(solver.spacing, solver.border, solver.time_step or limit),
        grid(
            coarse_spacing,
            min(solver.border, COARSE_BORDER * coarse_spacing * max(settings.coarse.block, 2)),
            coarse_limit,
        ),
    )
