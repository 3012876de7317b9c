"""Leaving out the cells that a wave has not reached, or that cannot reach a receiver in time."""

from dataclasses import replace

import pytest
import torch
from small_grid import HIGHEST, SCHEMES, Waves

from nnmcmc.seismic.solvers.native import Native
from nnmcmc.seismic.solvers.solver import squared_courant

BOUND = 1e-4  # Of the largest value. Rounding alone gives up to 2e-5.
SURVEY = {
    "spacing": 8.0,
    "size": (1000.0, 1400.0),
    "sources": ((43.0, 61.0), (120.0, 1300.0)),
    "receivers": ((13.0, 203.5), (400.0, 400.0), (24.0, 1000.0)),
    "duration": 0.6,
}


def noise(*shape):
    return torch.randn(shape, generator=torch.Generator().manual_seed(0))


MODELS = {
    "fastest": HIGHEST,
    "rough": lambda z, _: (2000 + 1000 * noise(*z.shape)).clamp(1000, HIGHEST),
    "water-on-salt": lambda z, _: torch.where(z < 300, 1000.0, HIGHEST),
    "thin-fast-vein": lambda z, x: torch.where((z - x).abs() < 12, HIGHEST, 1200.0),
    "slow-round-the-source": lambda z, x: torch.where(z.hypot(x) < 250, 800.0, HIGHEST),
}


def data_and_gradient(solver, model):
    """The residual is white noise, up to the record's last sample."""
    model = model.clone().requires_grad_()
    data = solver(model)
    return data.detach(), torch.autograd.grad(data, model, noise(*data.shape))[0]


@pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
@pytest.mark.parametrize(
    ("order", "free_surface", "white"), [(4, False, False), (4, True, True), (8, True, False), (8, False, True)]
)
def test_skipping_changes_data_and_gradient_only_by_rounding(model, order, free_surface, white):
    """A white wavelet has the strongest precursors, and its gradient has no filter whose ringing widens the margin."""
    waves = Waves(SCHEMES[f"native-{order}"], free_surface=free_surface, **SURVEY)
    plan = replace(waves.plan, wavelet=noise(waves.plan.steps + 1).double()) if white else waves.plan
    solver, velocity = Native(plan), waves.model(model)
    skipped = data_and_gradient(solver, velocity)
    assert solver(velocity).equal(skipped[0])
    solver.propagator.skipping = False
    for ours, whole in zip(skipped, data_and_gradient(solver, velocity), strict=True):
        assert (ours - whole).abs().max() < BOUND * whole.abs().max()


def test_a_slower_model_leaves_out_more_and_its_batch_does_not_matter():
    waves = Waves(SCHEMES["native-4"], **SURVEY)
    models = torch.cat([waves.model(HIGHEST), waves.model(1500.0)])
    k = squared_courant(waves.plan, models, waves.plan.bordered_shape).numpy()
    fast, slow = (waves.solver.propagator.steps_computed(one, 0).mean() / waves.plan.steps for one in k)
    assert slow < 0.5 * fast < 0.4
    assert waves.solver(models)[1].equal(waves(1500.0))


def test_checkpoints_and_used_tapes_leave_the_gradient_as_it_is():
    """A tape keeps stale values wherever a shot does not reach."""
    waves = Waves(SCHEMES["native-4"], **SURVEY)
    model = waves.model(MODELS["water-on-salt"])
    fresh = data_and_gradient(waves.solver, model)[1]
    segmented = Native(replace(waves.plan, memory=0.7 * torch.get_num_threads() * waves.solver.tapes().size))
    data_and_gradient(segmented, waves.model(HIGHEST))
    assert segmented.tapes().segments > 1
    assert data_and_gradient(segmented, model)[1].equal(fresh)


def test_a_record_that_ends_before_any_arrival_is_silent():
    waves = Waves(SCHEMES["native-4"], 8.0, (80.0, 2400.0), ((40.0, 0.0),), ((40.0, 2400.0),))
    data, gradient = data_and_gradient(waves.solver, waves.model(2000.0))
    assert not data.any()
    assert not gradient.any()
