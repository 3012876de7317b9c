"""Every solver against the wave equation itself."""

import math
from functools import partial

import numpy as np
import pytest
import torch
from small_grid import FREQUENCY, HIGHEST, INTERVAL, RECEIVERS, SCHEMES, SOURCES, Waves, lens, rough
from small_vsp import VELOCITIES, misfit, vsp

from nnmcmc.seismic.solvers.fine import Deepwave
from nnmcmc.seismic.solvers.native import Native
from nnmcmc.seismic.solvers.upscaling import Upscaling
from nnmcmc.seismic.survey import ricker

every_solver = pytest.mark.parametrize("scheme", SCHEMES.values(), ids=SCHEMES)
either_top = pytest.mark.parametrize("free_surface", [False, True], ids=["border", "free-surface"])


def analytic(source, receivers, velocity, samples):
    """``(samples, receivers)``: the integral over s > 0 of wavelet(t - r cosh(s) / v) / (2 pi)."""
    distance = (torch.tensor(receivers) - torch.tensor(source)).double().norm(dim=1)
    times, s = INTERVAL * torch.arange(samples).double(), torch.arange(0.005, 4, 0.01)
    return ricker(times[:, None, None] - distance[:, None] * s.cosh() / velocity, FREQUENCY).sum(-1) * 0.005 / math.pi


def worst_trace(data, reference):
    return float(((data - reference).norm(dim=-2) / reference.norm(dim=-2)).max())


@every_solver
@either_top
def test_uniform_medium_matches_the_analytic_solution(scheme, free_surface):
    data = Waves(scheme, substeps=16, free_surface=free_surface)(3000.0)[0]
    (depth, x), samples = SOURCES[0], len(data)
    ghost = analytic((-depth, x), RECEIVERS, 3000, samples) if free_surface else 0
    assert misfit(data, analytic((depth, x), RECEIVERS, 3000, samples) - ghost) < 0.01


@every_solver
@either_top
def test_reciprocity(scheme, free_surface):
    data = Waves(scheme, 8.0, sources=RECEIVERS, free_surface=free_surface)(lens)
    assert misfit(data, data.permute(2, 1, 0)) < 1e-3


@every_solver
def test_order_of_convergence_in_space(scheme):
    """One time step serves all grids, so that its error cancels. The record ends before the border is heard.

    The middle grid's error must stay above float32's rounding, which is about 3e-5 here.
    """
    coarse = {2: 4.0, 4: 8.0, 8: 40 / 3}[scheme.order]
    survey = {"size": (480.0, 480.0), "sources": ((240.0, 160.0),), "receivers": ((240.0, 320.0),), "border": 40.0}
    data = [Waves(scheme, coarse / parts, duration=0.2, substeps=24, **survey)(2000.0) for parts in (1, 2, 4)]
    order = math.log2((data[0] - data[1]).norm() / (data[1] - data[2]).norm())
    assert order == pytest.approx(scheme.order, rel=0.15)


@every_solver
def test_second_order_in_time(scheme):
    data = [Waves(scheme, 10.0, substeps=substeps)(lens) for substeps in (3, 6, 12)]
    assert math.log2((data[0] - data[1]).norm() / (data[1] - data[2]).norm()) == pytest.approx(2, rel=0.15)


@every_solver
@pytest.mark.parametrize("velocity", [2000.0, HIGHEST])
def test_the_border_absorbs(scheme, velocity):
    bounded, unbounded = (Waves(scheme, 8.0, border=border)(velocity) for border in (160.0, 640.0))
    assert worst_trace(bounded, unbounded) < 0.01


@every_solver
@pytest.mark.parametrize("velocity", [2000.0, HIGHEST])
def test_the_border_absorbs_at_grazing_angles(scheme, velocity):
    """Source and receivers lie on the model's top row, up to 1,200 m apart. The reference has 800 m more all round.

    deepwave's border has a fixed strength, so it needs half the offset where the others need 20 cells.
    """
    border = 600.0 if scheme.factory is Deepwave else 160.0

    def data(margin):
        sources, receivers = ((margin, margin),), tuple((margin, margin + x) for x in (96.0, 400.0, 800.0, 1200.0))
        size = (96 + 2 * margin, 1200 + 2 * margin)
        return Waves(scheme, 8.0, size, sources, receivers, duration=1200 / velocity + 0.2, border=border)(velocity)

    assert worst_trace(data(0.0), data(800.0)) < 0.01


@every_solver
@either_top
def test_stable_at_the_highest_velocity_for_ten_records(scheme, free_surface):
    """The time step is the longest that the product would take."""
    limit = {2: 0.97 / math.sqrt(2), 4: 0.97 * math.sqrt(3 / 8), 8: 0.97 * 0.5546}[scheme.order]
    waves = Waves(scheme, HIGHEST * INTERVAL / 3 / limit, duration=2.5, substeps=3, free_surface=free_surface)
    fastest, scattering = waves.solver(torch.cat([waves.model(HIGHEST), rough(waves.plan)]))[:, 0].abs()
    assert fastest[-60:].max() < 1e-4 * fastest.max()
    assert scattering[-60:].max() < 1e-2 * scattering.max()


@every_solver
def test_a_model_does_not_depend_on_its_batch(scheme):
    waves = Waves(scheme, 8.0, sources=RECEIVERS[:2])
    model = waves.model(lens)
    together = waves.solver(torch.cat([rough(waves.plan), model * torch.nan, model, 2 * model]))
    assert misfit(together[2], waves(lens)) < 1e-6
    assert together.isnan().flatten(1).all(1).tolist() == [False, True, False, True]
    assert misfit(waves.solver(model, torch.tensor([1]))[0], together[2, 1:]) < 1e-6


@every_solver
@pytest.mark.parametrize("bad", [math.nan, math.inf, 0.0, -3000.0, HIGHEST + 1])
def test_one_bad_cell_keeps_a_model_from_the_kernel(scheme, bad, monkeypatch):
    waves = Waves(scheme, 8.0)
    monkeypatch.setattr(waves.solver, "solve", lambda *_: pytest.fail("The kernel was reached."))
    model = waves.model(lens)
    model[0, 7, 9] = bad
    assert waves.solver(model).isnan().all()


@pytest.mark.parametrize("solver", [Deepwave, Native, partial(Upscaling, block=2)])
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
