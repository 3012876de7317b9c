"""A full-waveform experiment's forward model: a solver, for one parameterisation and one survey."""

from dataclasses import dataclass
from typing import Any
from warnings import catch_warnings, simplefilter

import numpy as np
import torch
from torch import Tensor

from nnmcmc.experiment.kinds.fwi.parameterisation import Mesh, Parameterisation
from nnmcmc.experiment.kinds.fwi.settings import Solver
from nnmcmc.experiment.kinds.fwi.survey import Survey
from nnmcmc.seismic.acoustic_grid import AcousticGrid
from nnmcmc.seismic.helmholtz_grid import BORDER, HelmholtzGrid
from nnmcmc.util.errors import InputError

Forward = AcousticGrid | HelmholtzGrid


def build_forward(
    solver: Solver, grid: Parameterisation, survey: Survey, device: torch.device, warnings: list[str]
) -> Forward:
    """Make the model from ``(n, dim)`` parameters to the survey's data. The default order is written to ``solver``."""
    options: dict[str, Any] = {key: value for key, value in vars(survey).items() if value is not None}
    options |= {"border": solver.border, "free_surface": solver.free_surface, "max_velocity": grid.max_velocity}
    options["fixed"] = np.broadcast_to(np.arange(grid.shape[0])[:, None] < grid.water, grid.shape).copy()
    velocity = torch.tensor(grid.start, device=device)
    with catch_warnings(record=True) as caught:
        simplefilter("always", UserWarning)
        if solver.kind == "helmholtz":
            peak = options.pop("frequency", None)
            forward: Forward = HelmholtzGrid(velocity, grid.spacing, peak_frequency=peak, **options)
        else:
            solver.order = solver.order or 8
            forward = AcousticGrid(velocity, grid.spacing, solver=solver.kind, order=solver.order, **options)
    warnings += [str(warning.message) for warning in caught if warning.category is UserWarning]
    return forward


@dataclass(frozen=True)
class Finer:
    """The same survey on a finer ``mesh`` than ``grid``, the inversion's."""

    grid: Parameterisation
    mesh: Mesh
    forward: Forward

    def parameters(self, grids: Tensor) -> Tensor:
        """Interpolate the inversion's ``(n, nz, nx)`` velocities to this model's ``(n, dim)`` parameters."""
        moved = self.grid.moved(grids.cpu().numpy(), self.mesh)
        return grids.new_tensor(moved[:, self.mesh.water :].reshape(len(moved), -1))


def build_finer(solver: Solver, grid: Parameterisation, mesh: Mesh, survey: Survey, own: Forward) -> Finer:
    """Make the model of a finer mesh, whose data must be those of the inversion's ``own`` model."""
    if solver.kind == "helmholtz" and not solver.border:  # Its default is in cells.
        solver = solver.model_copy(update={"border": BORDER * grid.spacing})
    forward = build_forward(solver, grid.on_spacing(mesh), survey, own._velocity.device, [])
    if forward.data_shape != own.data_shape:
        raise InputError("With data.spacing, both grids must record at the same times. Set survey.sample_interval.")
    return Finer(grid, mesh, forward)
