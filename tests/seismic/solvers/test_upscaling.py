from functools import partial
from itertools import pairwise

import numpy as np
import pytest
import torch
from small_vsp import VELOCITIES, misfit, vsp

from nnmcmc.seismic.solvers.upscaling import Upscaling
from nnmcmc.seismic.solvers.upscaling_kernel import CompiledUpscaling


def rough_models(plan, count):
    return 2500 + 1500 * torch.rand(count, *plan.shape, generator=torch.Generator().manual_seed(0))


# 184 m makes a row of exactly 64 cells, so its blocks fill whole vectors.
@pytest.mark.parametrize(("block", "width"), [(1, 256), (2, 256), (2, 184), (3, 256), (4, 184)])
def test_kernel_agrees_with_torch(block, width, monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    plan = vsp(width=width, one_shot=False, source_x=(56.0, 123.0)).plan
    models = rough_models(plan, 3)
    assert misfit(CompiledUpscaling(plan, block)(models), Upscaling(plan, block)(models)) < 2e-5


@pytest.mark.parametrize("solver", [Upscaling, CompiledUpscaling])
def test_a_block_of_one_cell_is_the_five_point_scheme(solver):
    """Against the second-order equation, written out here, until the border is heard."""
    plan = vsp(width=800.0, well_x=400.0, source_x=(440.0,), source_depth=128.0, samples=22).plan
    plan = type(plan)(
        **vars(plan) | {"shape": (101, 101), "source_nodes": torch.tensor([[[50, 50]]]), "rows": torch.arange(45, 55)}
    )
    model = rough_models(plan, 1)
    k = (model[0].double().numpy() * plan.time_step / plan.spacing) ** 2
    before = now = np.zeros(plan.shape)
    expected = []
    for amplitude in plan.wavelet.tolist():
        expected.append(now[plan.rows, int(plan.columns)])
        force = sum(np.roll(now, shift, axis) for shift in (-1, 1) for axis in (0, 1)) - 4 * now
        force[50, 50] += amplitude
        before, now = now, 2 * now - before + k * force
    assert misfit(solver(plan, 1)(model)[0, 0, :, 0], torch.tensor(np.array(expected[:: plan.substeps]))) < 1e-5


def test_error_falls_at_second_order_in_the_block_size():
    exact, *upscaled = (vsp(partial(CompiledUpscaling, block=block), 2.0)(VELOCITIES) for block in (1, 2, 4, 8))
    errors = [misfit(data, exact) for data in upscaled]
    # A mean over b cells has the error of a variance, which goes as b^2 - 1.
    constants = [error / (block**2 - 1) for error, block in zip(errors, (2, 4, 8), strict=True)]
    assert errors[0] > 1e-4
    assert all(larger == pytest.approx(smaller, rel=0.15) for smaller, larger in pairwise(constants))
