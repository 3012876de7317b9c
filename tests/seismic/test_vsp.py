from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import torch
from small_vsp import LAYERS, VELOCITIES, misfit, vsp

import nnmcmc
from nnmcmc.experiment.loading import load
from nnmcmc.experiment.resolve import resolve
from nnmcmc.seismic.grid import Axis
from nnmcmc.seismic.solvers.fine import Deepwave
from nnmcmc.seismic.solvers.upscaling_kernel import CompiledUpscaling
from nnmcmc.seismic.vsp import VSP


def test_one_shot_gives_all_twenty_of_midland():
    midland = resolve(load("midland"))
    layers = midland.earth.layers
    forward = partial(VSP, layers, 1024, midland.survey, midland.fine, Deepwave, midland.device)
    one, twenty = (forward(one_shot)(torch.tensor(layers.velocities)[None]) for one_shot in (True, False))
    assert one.shape[:3] == (1, 20, 512)
    assert misfit(one, twenty) < 1e-3


def test_one_shot_with_sources_between_nodes_and_on_both_sides_of_the_well():
    one, each = (vsp(one_shot=one_shot, well_x=100.0)(VELOCITIES) for one_shot in (True, False))
    assert misfit(one, each) < 1e-3


def test_interpolation_holds_at_five_points_a_wavelength():
    points = np.linspace(0, 100, 37)
    axis = Axis.covering(0, 100, points, 8.0)
    values = axis.weights(points) @ torch.sin(2 * np.pi * axis.positions / 40 + 1)
    np.testing.assert_allclose(values, np.sin(2 * np.pi * points / 40 + 1), atol=2e-3)


def test_data_are_continuous_as_an_interface_crosses_a_cell_edge():
    shallow, middle, deep = (
        vsp(layers=replace(LAYERS, tops=np.array([0, top, 170])))(VELOCITIES) for top in (75.8, 76.0, 76.2)
    )
    assert misfit(shallow, middle) == pytest.approx(misfit(deep, middle), rel=0.2)
    assert 0 < misfit(shallow, deep) < 0.005


@pytest.mark.parametrize("kind", [nnmcmc.GaussianLikelihood, nnmcmc.RelativeResidual])
def test_folding_leaves_the_likelihood_as_it_was(kind):
    fine = vsp()
    data = fine(VELOCITIES)[0]
    data += 0.003 * torch.randn(data.shape, generator=torch.Generator().manual_seed(0))
    likelihood, models = kind(fine, data, 0.05), VELOCITIES + torch.tensor([[0], [50]])
    folded = fine.fold(likelihood)
    assert folded.data.numel() < data.numel()
    np.testing.assert_allclose(folded(models), likelihood(models), rtol=1e-4)


def test_a_coarse_model_on_another_grid_folds_into_the_fine_basis():
    fine, coarse = vsp(), vsp(partial(CompiledUpscaling, block=2), 12.0)
    likelihood = nnmcmc.RelativeResidual(coarse, fine(VELOCITIES)[0], 0.05)
    np.testing.assert_allclose(coarse.fold(likelihood, fine)(VELOCITIES), likelihood(VELOCITIES), rtol=0.02)
