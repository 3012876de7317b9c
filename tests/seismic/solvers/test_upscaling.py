from functools import partial
from itertools import pairwise

import numpy as np
import pytest
import torch
from small_grid import SCHEMES, Waves, rough
from small_vsp import VELOCITIES, misfit, vsp

from nnmcmc.seismic.solvers.upscaling import Upscaling
from nnmcmc.seismic.solvers.upscaling_kernel import CompiledUpscaling


# 184 m makes a row of exactly 64 cells, so its blocks fill whole vectors. At 24 m the border's strips meet.
@pytest.mark.parametrize(("block", "width"), [(1, 256), (2, 256), (2, 184), (2, 24), (3, 256), (4, 184)])
@pytest.mark.parametrize("free_surface", [False, True])
def test_kernel_agrees_with_torch(block, width, free_surface, monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    points = {"sources": ((43.0, 8.0), (16.0, 24.0)), "receivers": ((5.0, 0.0), (200.0, width))}
    plan = Waves(SCHEMES["upscaling"], 8.0, (240.0, width), free_surface=free_surface, **points).plan
    models = rough(plan, 3)
    assert misfit(CompiledUpscaling(plan, block)(models), Upscaling(plan, block)(models)) < 2e-5


@pytest.mark.parametrize("solver", [Upscaling, CompiledUpscaling])
def test_a_block_of_one_cell_is_the_five_point_scheme(solver):
    """Against the second-order equation, written out here, until the border is heard."""
    points = {"sources": ((400.0, 400.0),), "receivers": ((360.0, 440.0),)}
    plan = Waves(SCHEMES["upscaling"], 8.0, (800.0, 800.0), duration=0.1, **points).plan
    model = rough(plan)
    k = (model[0].double().numpy() * plan.time_step / plan.spacing) ** 2
    before = now = np.zeros(plan.shape)
    expected = []
    for amplitude in plan.wavelet.tolist():
        expected.append(now[45, 55])
        force = sum(np.roll(now, shift, axis) for shift in (-1, 1) for axis in (0, 1)) - 4 * now
        force[50, 50] += amplitude
        before, now = now, 2 * now - before + k * force
    assert misfit(solver(plan, 1)(model)[0, 0, :, 0], torch.tensor(expected[:: plan.substeps])) < 1e-5


def test_error_falls_at_second_order_in_the_block_size():
    exact, *upscaled = (vsp(partial(CompiledUpscaling, block=block), 2.0)(VELOCITIES) for block in (1, 2, 4, 8))
    errors = [misfit(data, exact) for data in upscaled]
    # A mean over b cells has the error of a variance, which goes as b^2 - 1.
    constants = [error / (block**2 - 1) for error, block in zip(errors, (2, 4, 8), strict=True)]
    assert errors[0] > 1e-4
    assert all(larger == pytest.approx(smaller, rel=0.15) for smaller, larger in pairwise(constants))
