"""A full-waveform experiment's true model, start and bounds, on the solver's nodes."""

import math
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from nnmcmc.experiment.file_keys import reading
from nnmcmc.experiment.kinds.fwi.settings import Settings
from nnmcmc.experiment.parts import datasets
from nnmcmc.experiment.parts.grids import on_nodes, read_grid
from nnmcmc.io.velocity_model import ModelReading, read_velocity_model
from nnmcmc.seismic.velocity_grid import LEAST_NODES
from nnmcmc.util.errors import InputError
from nnmcmc.util.memory import require

SLOWER, FASTER = 0.6, 1.5  # The default bounds, as multiples of the start's least and greatest velocity.


@dataclass(frozen=True)
class Earth:
    """Grids are ``(nz, nx)`` in m/s, and the first ``water`` rows are known. ``low`` and ``high`` are ``(nz, 1)``.

    ``width`` is that of the model as it was given. The nodes may reach a little further.
    """

    name: str
    spacing: float
    width: float
    water: int
    truth: np.ndarray
    start: np.ndarray
    low: np.ndarray
    high: np.ndarray

    def nodes(self, axis: int) -> np.ndarray:
        return self.spacing * np.arange(self.truth.shape[axis])

    def free(self, grid: np.ndarray) -> np.ndarray:
        """The unknown cells, row by row."""
        return np.broadcast_to(grid, self.truth.shape)[self.water :].ravel()


def build_earth(settings: Settings, warnings: list[str], last: Earth | None = None) -> Earth:
    """What was derived is written into the settings. A stage takes its start from the ``last`` one's earth."""
    name, given, steps = _true_model(settings, warnings)
    spacing = settings.solver.spacing = settings.solver.spacing or float(steps.min())
    size = steps * (np.array(given.shape) - 1)
    nz, nx = (math.ceil(length / spacing - 1e-6) + 1 for length in size)
    if min(nz, nx) < LEAST_NODES:
        raise InputError(
            f"The model is {size[0]:g} m deep and {size[1]:g} m wide, which gives {nz} x {nx} nodes at solver.spacing "
            f"= {spacing:g} m. At least {LEAST_NODES} a side are needed."
        )
    require(2e3 * nz * nx, f"A grid of {nz * nx:.3g} cells", "Raise solver.spacing.")
    depths, floor = spacing * np.arange(nz), (settings.model.water or 0.0) * (1 - 1e-9)
    if (water := int((depths < floor).sum())) >= nz - 1:
        raise InputError(f"model.water = {floor:g} m leaves no rock. It is the sea floor's depth, in metres.")
    truth = 1 / on_nodes(1 / given, steps, (nz, nx), spacing)
    if water:  # Rock is not averaged into the known cells.
        truth[:water] = 1 / on_nodes(1 / given[: max(math.ceil(floor / steps[0]), 1)], steps, (water, nx), spacing)
    if last:
        start: np.ndarray | None = 1 / on_nodes(1 / last.start, np.full(2, last.spacing), (nz, nx), spacing)
    else:
        start = _start(settings, truth, given.shape, steps, warnings)
    low, high = _bounds(settings, depths, start)
    start = np.array(np.broadcast_to((low + high) / 2, truth.shape) if start is None else start)
    start[:water] = truth[:water]
    earth = Earth(name, spacing, float(size[1]), water, truth, start, low, high)
    if settings.prior.kind == "gaussian":  # Its bounds are only the MAP search's.
        return earth
    for what, grid in (("start", start), ("true model", truth)):
        if outside := earth.free((grid < low * (1 - 1e-6)) | (grid > high * (1 + 1e-6))).sum():
            warnings.append(
                f"The {what} is outside prior.low and prior.high in {outside:,} of {earth.free(grid).size:,} cells"
                + (", and is moved within them." if grid is start else ", which cannot be recovered.")
            )
    margin = 1e-3 * (high - low)
    start[water:] = start.clip(low + margin, high - margin)[water:]
    return earth


def _true_model(settings: Settings, warnings: list[str]) -> tuple[str, np.ndarray, np.ndarray]:
    model = settings.model
    if bool(model.name) == bool(model.file):
        raise InputError(
            f"Give {'only one of' if model.name else 'the true model, as'} model.name ({', '.join(datasets.MODELS)}) "
            "or model.file."
        )
    if model.file:
        return Path(model.file).name, *read_grid(model, warnings)[:2]
    dataset = datasets.by_name(str(model.name))
    if ignored := [f"model.{key}" for key, value in vars(reading(ModelReading, model)).items() if value]:
        warnings.append(f"A named model has no use for {', '.join(ignored)}; ignored. solver.spacing sets the grid.")
    grid = read_velocity_model(datasets.fetch(dataset), dataset.reading, [])
    return dataset.credit, grid.velocity, np.array(grid.spacing)


def _start(
    settings: Settings, truth: np.ndarray, given: tuple[int, ...], steps: np.ndarray, warnings: list[str]
) -> np.ndarray | None:
    """A file's model, or else the truth; then smoothed and averaged along x, as asked."""
    from scipy.ndimage import gaussian_filter

    table, spacing, start = settings.start, settings.solver.spacing or 1.0, truth
    if table.file:
        grid = read_velocity_model(
            Path(table.file), replace(reading(ModelReading, settings.model), unit=None), warnings
        )
        shape = grid.velocity.shape
        own = np.full(2, spacing) if shape == truth.shape else steps if shape in (given, (given[0], 1)) else None
        if own is None:
            raise InputError(
                f"start.file has shape {shape}. It must have the true model's, {given}, or the solver's, {truth.shape}."
            )
        start = 1 / on_nodes(1 / grid.velocity, own, truth.shape, spacing)
    elif not (table.smoothing or table.lateral):
        return None
    if table.smoothing:
        start = gaussian_filter(start, min(table.smoothing / spacing, max(truth.shape)), mode="nearest")
    return np.broadcast_to(start.mean(1, keepdims=True), truth.shape) if table.lateral else start


def _bounds(settings: Settings, depths: np.ndarray, start: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    prior = settings.prior
    if start is None and (prior.kind == "gaussian" or not (prior.low and prior.high)):
        need = "A gaussian prior is centred on the start" if prior.kind == "gaussian" else "There is no start"
        other = "" if prior.kind == "gaussian" else ", or give prior.low and prior.high"
        raise InputError(f"{need}. Set start.file or start.smoothing{other}.")
    if prior.kind == "gaussian" and not prior.sd:
        raise InputError("A gaussian prior needs prior.sd, in m/s.")
    if prior.kind == "uniform" and prior.sd:
        raise InputError('prior.sd is for prior.kind = "gaussian". Set that, or leave it out.')
    if start is not None:
        prior.low = prior.low or float(f"{SLOWER * start.min():.2g}")
        prior.high = prior.high or float(f"{FASTER * start.max():.2g}")
    sides = []
    for key in ("low", "high"):
        bound = getattr(prior, key)
        pairs = np.array(bound if isinstance(bound, list) else [[0.0, bound]])
        if (np.diff(pairs[:, 0]) <= 0).any() or (pairs[:, 1] < 100).any():
            raise InputError(f"prior.{key} must be in m/s, at least 100, with depths that rise; not {bound}.")
        sides.append(np.interp(depths, *pairs.T)[:, None])
    for row in np.flatnonzero(sides[1] - sides[0] < 1)[:1]:
        raise InputError(
            f"prior.high must be at least 1 m/s above prior.low. At a depth of {depths[row]:g} m it is not."
        )
    return sides[0], sides[1]
