"""The same survey on another mesh than the inversion's: a finer one for the data, or a coarser one for ``nnmcmc``."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from nnmcmc.experiment.kinds.fwi.forward import Forward, build_forward
from nnmcmc.experiment.kinds.fwi.parameterisation import Mesh, Parameterisation, build_mesh
from nnmcmc.experiment.kinds.fwi.settings import Settings
from nnmcmc.experiment.kinds.fwi.survey import Survey
from nnmcmc.experiment.parts.grids import on_nodes
from nnmcmc.problem.likelihoods import Function
from nnmcmc.seismic.grid import MIN_BORDER
from nnmcmc.seismic.helmholtz_grid import BORDER
from nnmcmc.seismic.velocity_grid import VelocityGrid
from nnmcmc.util.errors import InputError

RATIO = 1.25  # The least that two levels' spacings differ by.
COARSER = 2.0  # The default coarse spacing, as a multiple of the solver's.


@dataclass(frozen=True)
class Level:
    """A forward model of the inversion's parameters, whose ``forward`` solves on another mesh.

    Slowness is interpolated onto that mesh, or averaged, by the matrices ``down`` and ``across``. Autograd follows it.
    ``solve`` is a model that wraps ``forward``, and is called in its place.
    """

    own: VelocityGrid
    forward: VelocityGrid
    down: Tensor
    across: Tensor
    solve: Function | None = None

    def __call__(self, parameters: Tensor) -> Tensor:
        slowness = self.down @ self.own.to_grid(parameters).double().reciprocal() @ self.across
        return (self.solve or self.forward)(self.forward.to_parameters(slowness.reciprocal()))


def mesh_of(settings: Settings, mesh: Mesh, key: str) -> Mesh | None:
    """Return the mesh of ``data.spacing`` or ``coarse.spacing``; None if that is not set, or is the solver's."""
    spacing = getattr(settings, key).spacing
    if spacing is None or (key == "data" and spacing == mesh.spacing):
        return None
    if (mesh.spacing / spacing if key == "data" else spacing / mesh.spacing) < RATIO:
        limit = f"most {mesh.spacing / RATIO:g}" if key == "data" else f"least {mesh.spacing * RATIO:g}"
        raise InputError(
            f"{key}.spacing = {spacing:g} m must be at {limit} m, to differ clearly from solver.spacing = "
            f"{mesh.spacing:g} m. Or leave it out."
        )
    try:
        return build_mesh(settings, mesh.spacing * (np.array(mesh.shape) - 1.0), spacing, mesh.origin)
    except InputError as error:
        raise InputError(str(error).replace("solver.spacing", f"{key}.spacing")) from None


def build_level(settings: Settings, key: str, grid: Parameterisation, survey: Survey, own: Forward) -> Level | None:
    """Make the level of ``data.spacing`` or ``coarse.spacing``, if there is one. ``own`` is the inversion's model."""
    if (mesh := mesh_of(settings, grid, key)) is None:
        return None
    solver, device = settings.solver, own._velocity.device
    if solver.kind == "helmholtz":  # Its default border is in cells, and should be in metres the same.
        border = max(solver.border or BORDER * grid.spacing, MIN_BORDER * mesh.spacing)
        solver = solver.model_copy(update={"border": border})
    try:
        forward = build_forward(solver, grid.on_spacing(mesh), survey, device, [])
    except InputError as error:
        raise InputError(f"With {key}.spacing = {mesh.spacing:g} m: {error}") from None
    if forward.data_shape != own.data_shape:
        raise InputError(f"With {key}.spacing, both grids must record at the same times. Set survey.sample_interval.")
    return level_of(own, forward, grid, mesh)


def level_of(own: VelocityGrid, forward: VelocityGrid, grid: Mesh, mesh: Mesh) -> Level:
    """Make the level of a ``forward`` model on ``mesh``, for the inversion's ``own`` on ``grid``."""
    device = own._velocity.device
    down, across = (
        on_nodes(np.eye(count), np.array([grid.spacing, mesh.spacing]), (other, count), mesh.spacing)
        for count, other in zip(grid.shape, mesh.shape, strict=True)
    )
    return Level(own, forward, torch.tensor(down, device=device), torch.tensor(across.T, device=device))
