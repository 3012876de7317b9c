"""A VSP small enough to solve in a moment."""

from dataclasses import replace

import numpy as np
import torch

from nnmcmc.seismic.grid import Discretisation
from nnmcmc.seismic.layers import Layers
from nnmcmc.seismic.solvers.fine import Deepwave
from nnmcmc.seismic.survey import Survey
from nnmcmc.seismic.vsp import VSP

LAYERS = Layers(np.array([0.0, 75.0, 170.0]), np.array([3000.0, 3600.0, 3200.0]), 256.0)
VELOCITIES = torch.tensor(LAYERS.velocities)[None]
SURVEY = Survey(20.0, 0.005, 51, (61.0, 144.0, 230.5), 3.0, 16.0, tuple(np.linspace(9, 250, 50)))
# The same size of problem, as --set assignments to midland.
SMALL = [
    "model.thickness=256",
    "model.width=256",
    "model.layers=3",
    "survey.sources=4",
    "survey.receivers=32",
]


def vsp(solver=Deepwave, spacing=8.0, layers=LAYERS, width=256.0, border=160.0, one_shot=True, **survey):
    grid = Discretisation(spacing, border, round(48 / spacing), 4000.0)
    return VSP(layers, width, replace(SURVEY, **survey), grid, solver, torch.device("cpu"), one_shot)


def misfit(data, reference):
    return float((data - reference).norm() / reference.norm())
