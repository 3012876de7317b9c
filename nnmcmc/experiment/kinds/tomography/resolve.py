"""A tomography experiment's rays, grid and times, and the defaults that follow from them."""

import math
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import torch

from nnmcmc.experiment import base
from nnmcmc.experiment.file_keys import reading
from nnmcmc.experiment.kinds.tomography.settings import Settings
from nnmcmc.experiment.parts.grids import averaged, read_grid
from nnmcmc.io.picks import PickFile, PickReading, Picks, read_pick_file
from nnmcmc.seismic.bent_rays import BentRays
from nnmcmc.seismic.rays import StraightRays
from nnmcmc.util.errors import InputError
from nnmcmc.util.memory import require

MOST_RAYS = 5_000_000  # Of a simulated survey.
CELLS = 900  # About how many the default cell size gives.
MARGIN = 0.15  # Of a file's width: the room for bent rays. They sag so far where the velocity doubles in 0.75 widths.
# The defaults of a simulated survey.
SIZE = 3000.0  # m
SOURCES = 15
RECEIVERS = 25
ERROR = 0.001  # s
STORED = 60e6  # Bytes of draws that the default thinning keeps.
POINTS = ((0.5, 0.3), (0.5, 0.4), (0.2, 0.8))  # For the report, as fractions of the width and the thickness.


@dataclass(frozen=True)
class Experiment(base.Experiment):
    """A tomography experiment. Pairs are a depth and an x; ``corner`` is the top left, and ``truth`` is in s/m.

    Attributes:
        rows: every row of the file, or every simulated pick. Those that are ``used`` are the ``picks``.
    """

    settings: Settings
    picks: Picks
    rows: Picks
    used: np.ndarray
    corner: np.ndarray
    cell: np.ndarray
    rays: StraightRays | BentRays
    truth: np.ndarray | None

    @property
    def is_bent(self) -> bool:
        return isinstance(self.rays, BentRays)

    def rays_of(self, picks: Picks, bent: bool) -> StraightRays | BentRays:
        """Return the model of other picks, or of the other kind of ray, on the same cells."""
        return _rays(picks, bent, self.corner, self.rays.shape, self.cell, self.device)

    def centres(self, axis: int) -> np.ndarray:
        return self.corner[axis] + self.cell[axis] * (np.arange(self.rays.shape[axis]) + 0.5)

    @property
    def points(self) -> list[int]:
        """The flat indices of the report's cells."""
        places = (np.array(self.settings.report.points)[:, ::-1] - self.corner) // self.cell
        rows, columns = places.astype(int).T
        return list(dict.fromkeys(np.ravel_multi_index((rows, columns), self.rays.shape, mode="clip").tolist()))


def complete(common: base.Experiment) -> Experiment:
    settings = common.settings
    warnings = common.warnings
    assert isinstance(settings, Settings)
    model = settings.model
    data = settings.data
    grid = _true_grid(settings, warnings) if model.file and not data.file else None
    file = _read(settings, warnings) if data.file else None
    picks, corner, size = _field_survey(settings, file.picks) if file else _simulated_survey(settings)
    model.cell = model.cell or float(f"{math.sqrt(size.prod() / CELLS):.2g}")
    counts = np.maximum(1, np.round(size / model.cell))
    require(1e3 * counts.prod() + 32 * (counts**2).sum(), f"A grid of {counts.prod():.3g} cells", "Raise model.cell.")
    shape = (int(counts[0]), int(counts[1]))
    cell = size / counts
    rays = _rays(picks, model.rays == "bent", corner, shape, cell, common.device)
    truth = None
    if not data.file:
        fractions = np.meshgrid(*((np.arange(count) + 0.5) / count for count in shape), indexing="ij")
        truth = 1 / _velocity(*fractions) if grid is None else averaged(*grid, shape, cell)
        clean = rays(torch.tensor(truth, device=common.device).view(1, -1))[0].cpu().numpy()
        if picks.errors[0] > clean.max():
            raise InputError(f"data.error is {data.error:g} s, and the longest time {clean.max():.3g} s. Give seconds.")
        picks = replace(picks, times=clean + picks.errors * np.random.default_rng(data.seed).normal(size=len(clean)))
    _complete_prior(settings, picks, size, warnings)
    _complete_points(settings, corner, size)
    table = settings.sampler
    if table.thin is None and (steps := table.draws or table.max_draws):
        table.thin = math.ceil(8 * steps * table.chains * rays.dim / STORED) if steps > 1000 else 1
        table.thin = min(table.thin, math.ceil(steps / 1000))
    rows, used = (file.rows, file.used) if file else (picks, np.ones(len(picks.times), bool))
    grid_keys = {"corner": corner, "cell": cell}
    return Experiment(**vars(common), picks=picks, rows=rows, used=used, **grid_keys, rays=rays, truth=truth)


def _rays(
    picks: Picks, bent: bool, corner: np.ndarray, shape: tuple[int, int], cell: np.ndarray, device: torch.device
) -> StraightRays | BentRays:
    ends = torch.tensor(np.hstack([picks.sources - corner, picks.receivers - corner]), device=device).T
    model = BentRays if bent else StraightRays
    return model(shape, cell, source_depth=ends[0], source_x=ends[1], receiver_depth=ends[2], receiver_x=ends[3])


def _read(settings: Settings, warnings: list[str]) -> PickFile:
    data = settings.data
    for table, keys in (("model", ("width", "thickness", "file")), ("survey", ("sources", "receivers"))):
        for key in keys:
            if getattr(getattr(settings, table), key) is not None:
                warnings.append(f"{table}.{key} is ignored, since data.file gives the geometry.")
    file = read_pick_file(Path(str(data.file)), reading(PickReading, data), warnings)
    picks = file.picks
    if picks.wild.any():
        warnings.append(
            f"Some picks' apparent velocity is far from the rest: {picks.name(np.flatnonzero(picks.wild))}. One wrong "
            "pick can spoil the whole model, so check them."
        )
    return file


def _field_survey(settings: Settings, picks: Picks) -> tuple[Picks, np.ndarray, np.ndarray]:
    """Return the picks with the corner and the size of the box round their ends."""
    data = settings.data
    places = np.vstack([picks.sources, picks.receivers])
    size = np.ptp(places, axis=0)
    if size.min() <= 1e-3 * size.max():
        raise InputError(
            f"The sources and receivers in {data.file} all lie at one {'depth' if size[0] < size[1] else 'x'}, so "
            "straight rays between them cross no area. Tomography needs them on two or more sides of a section. For a "
            "line on the ground, use the experiment refraction."
        )
    corner = places.min(0)
    if settings.model.rays == "bent":  # They may dive below the sensors, or rise as far as the ground at depth 0.
        above = np.clip(corner[0], 0, MARGIN * size[1])
        corner[0] -= above
        size[0] += above + MARGIN * size[1]
    return picks, corner, size


def _true_grid(settings: Settings, warnings: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """Read the slownesses and the spacing of ``model.file``. The model is its top left part, by default all of it."""
    model = settings.model
    velocity, spacing, _ = read_grid(model, warnings)
    for key, length in zip(("thickness", "width"), (spacing * velocity.shape).tolist(), strict=True):
        setattr(model, key, getattr(model, key) or length)
        if getattr(model, key) > length * (1 + 1e-9):
            raise InputError(f"model.{key} is over the {length:g} m of {model.file}. Lower it, or check model.spacing.")
    return 1 / velocity, spacing


def _simulated_survey(settings: Settings) -> tuple[Picks, np.ndarray, np.ndarray]:
    """Place sources down the right side, half the receivers down the left side, and the rest along the top."""
    model = settings.model
    survey = settings.survey
    data = settings.data
    model.width, model.thickness, data.error = model.width or SIZE, model.thickness or SIZE, data.error or ERROR
    survey.sources, survey.receivers = survey.sources or SOURCES, survey.receivers or RECEIVERS
    count = survey.sources * survey.receivers
    size = np.array([model.thickness, model.width])
    if count > MOST_RAYS:
        raise InputError(f"survey.sources and survey.receivers make {count:,} rays, and the limit is {MOST_RAYS:,}.")
    require(1e3 * count, f"A survey of {count:,} rays", "Lower survey.sources or survey.receivers.")

    def spaced(count: int) -> np.ndarray:
        return (np.arange(count) + 0.5) / max(count, 1)

    down = spaced(survey.receivers // 2)[::-1]
    along = spaced(survey.receivers - survey.receivers // 2)
    sources = size * np.column_stack([spaced(survey.sources), np.ones(survey.sources)])
    receivers = size * np.vstack([np.column_stack([down, 0 * down]), np.column_stack([0 * along, along])])
    pairs = np.repeat(sources, len(receivers), axis=0), np.tile(receivers, (len(sources), 1))
    return Picks(*pairs, np.zeros(count), np.full(count, data.error)), np.zeros(2), size


def _velocity(z: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Return the truth at fractions of the thickness and width: a fast, dipping slab and a slow body in 2000 m/s."""
    along, across = 0.8 * (x - 0.45) + 0.6 * (z - 0.5), 0.8 * (z - 0.5) - 0.6 * (x - 0.45)
    slab = np.exp(-((along / 0.32) ** 4) - (across / 0.11) ** 2)
    return 2000 + 300 * slab - 250 * np.exp(-((z - 0.27) ** 2 + (x - 0.7) ** 2) / 0.13**2)


def _complete_prior(settings: Settings, picks: Picks, size: np.ndarray, warnings: list[str]) -> None:
    prior = settings.prior
    weights = ~picks.wild * picks.distances / picks.errors**2
    fitted = float(weights @ picks.distances / (weights @ picks.times))
    if not 0 < fitted < 3.1e8:
        raise InputError(f"The times give a velocity of {fitted:.3g} m/s. Check their unit, and data.error.")
    if prior.velocity and abs(fitted / prior.velocity - 1) > 3 * prior.spread:
        warnings.append(
            f"prior.velocity is {prior.velocity:g} m/s, but the times give {fitted:.4g} m/s. Check the units, or "
            "leave it out."
        )
    prior.velocity = prior.velocity or float(f"{fitted:.3g}")
    # The Laplacian prior pins the edges, which is where the boreholes of a real survey are.
    shaped = prior.length is not None or prior.smoothness is not None
    prior.kind = prior.kind or (
        "matern" if settings.data.file or shaped or settings.model.rays == "bent" else "laplacian"
    )
    if prior.kind == "matern":
        prior.length = prior.length or float(f"{math.sqrt(size.prod()) / 4:.2g}")
        prior.smoothness = prior.smoothness or 1.5
    elif shaped:
        warnings.append("The laplacian prior has no use for prior.length or prior.smoothness; ignored.")


def _complete_points(settings: Settings, corner: np.ndarray, size: np.ndarray) -> None:
    low, high = corner[::-1], (corner + size)[::-1]
    settings.report.points = settings.report.points or (low + (high - low) * POINTS).round(9).tolist()
    for point in settings.report.points:
        if ((point < low) | (point > high)).any():
            raise InputError(
                f"report.points has {point}, outside the grid: x from {low[0]:g} to {high[0]:g} m, and depth from "
                f"{low[1]:g} to {high[1]:g} m."
            )
