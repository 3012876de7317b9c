"""A full-waveform experiment's forward model: a solver, for one parameterisation and one survey."""

from typing import Any
from warnings import catch_warnings, simplefilter

import torch

from nnmcmc.experiment.kinds.fwi.parameterisation import Parameterisation
from nnmcmc.experiment.kinds.fwi.settings import Solver
from nnmcmc.experiment.kinds.fwi.survey import Survey
from nnmcmc.seismic.acoustic_grid import AcousticGrid
from nnmcmc.seismic.helmholtz_grid import HelmholtzGrid

Forward = AcousticGrid | HelmholtzGrid


def build_forward(
    solver: Solver, grid: Parameterisation, survey: Survey, device: torch.device, warnings: list[str]
) -> Forward:
    """Make the model from ``(n, dim)`` parameters to the survey's data. The default order is written to ``solver``."""
    options: dict[str, Any] = {key: value for key, value in vars(survey).items() if value is not None}
    options |= {"border": solver.border, "free_surface": bool(solver.free_surface)}
    options["max_velocity"] = grid.max_velocity
    options["fixed"] = grid.known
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
