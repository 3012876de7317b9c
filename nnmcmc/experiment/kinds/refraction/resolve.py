"""A refraction experiment's line and cells, and the defaults that follow from them."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from nnmcmc.experiment import base
from nnmcmc.experiment.file_keys import reading
from nnmcmc.experiment.kinds.refraction.line import Line, read_line
from nnmcmc.experiment.kinds.refraction.settings import Settings
from nnmcmc.io.picks import PickReading
from nnmcmc.seismic.bent_rays import BentRays
from nnmcmc.seismic.first_arrivals.section import Section, section_under, usual_depth, usual_width
from nnmcmc.util.errors import InputError
from nnmcmc.util.memory import require

# All are empirical.
SWEEPS = 1  # Of the solver. What more would change is a tenth of its error.
LENGTHS = (0.28, 0.14)  # The prior's correlation lengths, as fractions of the section's depth and of its length.
POINTS = ((0.25, 0.1), (0.5, 0.25), (0.75, 0.5))  # For the report, as fractions of the length and the depth.


@dataclass(frozen=True)
class Experiment(base.Experiment):
    """A refraction experiment. ``rays`` gives the times of the rows of ``line.rays``."""

    settings: Settings
    line: Line
    section: Section
    rays: BentRays

    @property
    def points(self) -> list[int]:
        """The flat indices of the report's cells."""
        x, depth = np.array(self.settings.report.points).T
        places = np.searchsorted(self.section.levels, depth) - 1, np.searchsorted(self.section.edges, x) - 1
        cells = np.ravel_multi_index(places, self.section.shape, mode="clip")
        return list(dict.fromkeys(np.ravel(cells).tolist()))


def complete(common: base.Experiment) -> Experiment:
    settings = common.settings
    assert isinstance(settings, Settings)
    if not settings.data.file:
        raise InputError("A refraction experiment needs picks. Set data.file to a .sgt file or a table.")
    line = read_line(Path(settings.data.file), reading(PickReading, settings.data), common.warnings)
    rows = line.rays
    model = settings.model
    x = np.r_[rows.sources[:, 1], rows.receivers[:, 1]]
    model.cell = model.cell or usual_width(x, rows.receivers[:, 1])
    model.depth = model.depth or usual_depth(rows.sources, rows.receivers)
    _check_size(settings, line, np.ptp(x))
    section = section_under(x, rows.receivers[:, 1].min(), line.ground, model.cell, model.depth, model.rows)
    size = np.array([model.depth, np.ptp(section.edges)])
    settings.prior.length = settings.prior.length or [float(f"{length:.2g}") for length in LENGTHS * size]
    _complete_points(settings, section)
    rays = section.rays(rows.sources, rows.receivers, SWEEPS)
    earlier = common.earlier
    if earlier and earlier.draws.shape[1] == rays.dim + 1:  # The last is the pick error's factor.
        common = replace(common, earlier=earlier._replace(draws=earlier.draws[:, :-1]))
    return Experiment(**vars(common), line=line, section=section, rays=rays)


def _check_size(settings: Settings, line: Line, length: float) -> None:
    model = settings.model
    assert model.cell is not None
    assert model.depth is not None
    rows = line.rays
    if model.cell > length / 2:
        raise InputError(f"model.cell is {model.cell:g} m, and the line is {length:g} m long. Lower it.")
    deepest = max(rows.sources[:, 0].max(), rows.receivers[:, 0].max())
    if not (lowest := max(deepest, length / 1000)) <= model.depth <= 10 * length:
        raise InputError(f"model.depth must be from {lowest:g} to {10 * length:g} m for this line.")
    cells = model.rows * (length / model.cell + 2)
    require(32 * cells * (cells + len(rows.times)), f"The first fit, of {cells:,.0f} cells,", "Raise model.cell.")


def _complete_points(settings: Settings, section: Section) -> None:
    low, high = np.array([section.left, 0]), np.array([section.edges[-1], section.levels[-1]])
    settings.report.points = settings.report.points or (low + (high - low) * POINTS).round(6).tolist()
    for point in settings.report.points:
        if ((point < low) | (point > high * (1 + 1e-9 * np.sign(high)))).any():
            raise InputError(
                f"report.points has {point}, outside the section: x from {low[0]:g} to {high[0]:g} m, and depth below "
                f"the ground from 0 to {high[1]:g} m."
            )
