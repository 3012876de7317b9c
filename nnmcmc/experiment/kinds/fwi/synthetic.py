"""A full-waveform experiment's true model, and what is made from it: the start, and synthetic data."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import torch

from nnmcmc.experiment.file_keys import reading
from nnmcmc.experiment.kinds.fwi.levels import mesh_of
from nnmcmc.experiment.kinds.fwi.parameterisation import (
    Mesh,
    Parameterisation,
    VelocityModel,
    build_mesh,
    parameterise,
    with_water,
)
from nnmcmc.experiment.kinds.fwi.settings import Data, Settings, Start
from nnmcmc.experiment.parts import datasets
from nnmcmc.experiment.parts.data import Synthetic, rms, simulate, white_noise
from nnmcmc.experiment.parts.grids import read_grid
from nnmcmc.io.velocity_model import ModelReading, read_velocity_model
from nnmcmc.run.context import RunContext
from nnmcmc.seismic.velocity_grid import VelocityGrid
from nnmcmc.util.errors import InputError


@dataclass(frozen=True)
class Simulation:
    """The source of synthetic data. ``truth`` is the ``(dim,)`` parameters of the model called ``name``.

    ``finer_truth`` is the same on the grid of ``data.spacing``, if there is one.
    """

    name: str
    truth: np.ndarray
    table: Data
    device: torch.device
    finer_truth: np.ndarray | None = None

    def observe(self, forward: VelocityGrid, context: RunContext, stream: int = 0) -> Synthetic:
        """Solve for the true model on the grid of ``forward``, and add noise. Each ``stream`` has its own noise."""
        truth = self.truth if forward.dim == len(self.truth) else self.finer_truth
        clean = simulate(forward, torch.tensor(truth, dtype=torch.float32, device=self.device), context)
        if not clean.isfinite().all():
            raise InputError(
                "The true model has under two nodes in a wavelength. Lower solver.spacing, or the frequencies."
            )
        size = rms(clean) if self.table.noise_of == "rms" else float(clean.flatten(2).abs().amax(2).mean())
        if not size > 1e-25:
            raise InputError("No wave reaches the receivers. Check survey.frequency and survey.duration.")
        sigma = self.table.noise * size
        noise = sigma * white_noise(clean.shape, self.table.seed + stream).to(clean.device)
        return Synthetic(clean + noise, sigma, f"simulated from {self.name}", self.truth)


def from_true_model(
    settings: Settings, device: torch.device, warnings: list[str]
) -> tuple[Parameterisation, Simulation]:
    """Parameterise the true model's section, and keep the model itself apart. It gives the size and the water."""
    name, whole = _read(settings, warnings)
    model = whole.window(settings.model.span, settings.model.bottom)
    settings.solver.spacing = settings.solver.spacing or float(model.steps.min())
    mesh = build_mesh(settings, model.size, settings.solver.spacing)
    sea = model.above(settings.model.water or 0.0)
    truth = with_water(model.resampled(mesh.shape, mesh.spacing), mesh, sea)
    grid = parameterise(settings.prior, mesh, sea, _start(settings, mesh, whole, truth, warnings), warnings)
    if settings.prior.kind == "uniform" and (outside := grid.outside(truth)):
        warnings.append(f"The true model is {outside}, which cannot be recovered.")
    if settings.solver.kind != "helmholtz" and truth.max() > grid.max_velocity * (1 + 1e-6):
        raise InputError(
            f"The time step is made for prior.high, {grid.max_velocity:g} m/s, and the true model is faster. Raise it."
        )
    finer_truth = None
    if finer := mesh_of(settings, mesh, "data"):
        finer_truth = finer.free(model.resampled(finer.shape, finer.spacing))
    return grid, Simulation(name, mesh.free(truth), settings.data, device, finer_truth)


def _read(settings: Settings, warnings: list[str]) -> tuple[str, VelocityModel]:
    model = settings.model
    if bool(model.name) == bool(model.file):
        raise InputError(
            f"Give {'only one of' if model.name else 'the true model, as'} model.name ({', '.join(datasets.MODELS)}) "
            "or model.file." + " For recorded shots, give data.file." * (not model.name)
        )
    if model.file:
        return Path(model.file).name, VelocityModel(*read_grid(model, warnings)[:2])
    dataset = datasets.by_name(str(model.name))
    if ignored := [f"model.{key}" for key, value in vars(reading(ModelReading, model)).items() if value]:
        warnings.append(f"A named model has no use for {', '.join(ignored)}; ignored. solver.spacing sets the grid.")
    grid = read_velocity_model(datasets.fetch(dataset), dataset.reading, [])
    return dataset.credit, VelocityModel(grid.velocity, np.array(grid.spacing))


def _start(
    settings: Settings, mesh: Mesh, model: VelocityModel, truth: np.ndarray, warnings: list[str]
) -> np.ndarray | None:
    """Return a file's model, or else the truth, smoothed and averaged along x as asked. None if nothing is asked."""
    table = settings.start
    start = truth
    if table.file:
        options = replace(reading(ModelReading, settings.model), unit=None)
        velocity = read_velocity_model(Path(table.file), options, warnings).velocity
        given = model.velocity.shape
        if velocity.shape not in (mesh.shape, given, (given[0], 1)):
            raise InputError(
                f"start.file has shape {velocity.shape}. It must have the true model's, {given}, or the solver's, "
                f"{mesh.shape}."
            )
        if velocity.shape == mesh.shape:
            own = VelocityModel(velocity, np.full(2, mesh.spacing))
        else:
            span = settings.model.span if velocity.shape == given else None
            own = VelocityModel(velocity, model.steps).window(span, settings.model.bottom)
        start = own.resampled(mesh.shape, mesh.spacing)
    elif not (table.smoothing or table.lateral):
        return None
    return smoothed(table, start, mesh.spacing)


def smoothed(table: Start, start: np.ndarray, spacing: float) -> np.ndarray:
    """Smooth a grid, and average it along x, as the table asks."""
    from scipy.ndimage import gaussian_filter

    if table.smoothing:
        start = gaussian_filter(start, min(table.smoothing / spacing, max(start.shape)), mode="nearest")
    return np.broadcast_to(start.mean(1, keepdims=True), start.shape) if table.lateral else start
