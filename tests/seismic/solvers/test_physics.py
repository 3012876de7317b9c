"""Every solver against the wave equation itself."""

import math
from functools import partial

import numpy as np
import pytest
import torch
from small_vsp import SURVEY, VELOCITIES, misfit, vsp

from nnmcmc.seismic.solvers.fine import Deepwave
from nnmcmc.seismic.solvers.upscaling import Upscaling
from nnmcmc.seismic.solvers.upscaling_kernel import CompiledUpscaling
from nnmcmc.seismic.survey import ricker

SOLVERS = {"deepwave": (Deepwave, 8.0), "upscaling": (partial(CompiledUpscaling, block=2), 2.0)}
every_solver = pytest.mark.parametrize(("solver", "spacing"), SOLVERS.values(), ids=SOLVERS)


@every_solver
def test_uniform_medium_matches_the_analytic_solution(solver, spacing):
    """p(r, t) is the integral over s > 0 of wavelet(t - r cosh(s) / v) / (2 pi). Nothing is on a node."""
    offsets = torch.tensor(SURVEY.source_x)[:, None] - SURVEY.well_x
    distance = torch.hypot(offsets, torch.tensor(SURVEY.receiver_depths).float() - SURVEY.source_depth)
    times, s = SURVEY.sample_interval * torch.arange(SURVEY.samples), torch.arange(0.005, 4, 0.01)
    delays = distance[..., None, None] * s.cosh() / 3000
    exact = ricker(times[:, None] - delays, SURVEY.frequency).sum(-1) * 0.01 / (2 * math.pi)
    assert misfit(vsp(solver, spacing)(torch.full((1, 3), 3000.0))[0], exact) < 0.01


@every_solver
def test_reciprocity(solver, spacing):
    down = vsp(solver, spacing, source_depth=21.0, receiver_depths=(203.0,))(VELOCITIES)
    up = vsp(solver, spacing, source_depth=203.0, receiver_depths=(21.0,))(VELOCITIES)
    assert misfit(down, up) < 1e-3


@every_solver
def test_the_border_absorbs(solver, spacing):
    spacing = max(spacing, 4.0)
    unbounded = vsp(solver, spacing, border=640.0)(VELOCITIES)
    assert misfit(vsp(solver, spacing)(VELOCITIES), unbounded) < 0.01


@every_solver
def test_a_model_does_not_depend_on_its_batch(solver, spacing):
    forward = vsp(solver)
    batch = torch.cat([VELOCITIES + 400, VELOCITIES * torch.nan, VELOCITIES, 2 * VELOCITIES])
    together = forward.compact(batch)
    assert misfit(together[2], forward.compact(VELOCITIES)[0]) < 1e-6
    assert together.isnan().flatten(1).all(1).tolist() == [False, True, False, True]


@pytest.mark.parametrize("solver", [Deepwave, partial(Upscaling, block=2)])
def test_autograd_matches_differences(solver):
    forward = vsp(solver)
    data = forward(VELOCITIES)

    def loss(velocities):
        return (forward(velocities) - data).double().square().sum((1, 2, 3))

    point = (VELOCITIES + torch.tensor([60, -90, 120])).requires_grad_()
    (gradient,) = torch.autograd.grad(loss(point).sum(), point)
    steps = 2 * torch.eye(3)
    differences = (loss(point.detach() + steps) - loss(point.detach() - steps)) / 4
    np.testing.assert_allclose(gradient[0], differences, atol=2e-3 * float(differences.abs().max()))
