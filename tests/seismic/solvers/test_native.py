"""The native solver against deepwave, and its adjoint against its own differences."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from small_grid import HIGHEST, RECEIVERS, SCHEMES, Waves, lens
from small_vsp import misfit

from nnmcmc import InputError
from nnmcmc.seismic.solvers import native
from nnmcmc.seismic.solvers.native import Native

either_order = pytest.mark.parametrize("order", [4, 8])
either_top = pytest.mark.parametrize("free_surface", [False, True], ids=["border", "free-surface"])


def gradient(solver, model, data):
    model = model.clone().requires_grad_()
    return torch.autograd.grad((solver(model) - data).double().square().sum() / 2, model)[0]


def noisy(data):
    return data + data.std() * torch.randn(data.shape, generator=torch.Generator().manual_seed(0))


def with_memory(mode, order=4, free_surface=False):
    """Five shots, whose wavefields are all kept, or are run again whole, or are run again by segments."""
    options = {"spacing": 8.0, "sources": (*RECEIVERS, (43.0, 61.0)), "duration": 0.6, "free_surface": free_surface}
    whole = Waves(SCHEMES[f"native-{order}"], **options).solver.tapes().size
    memory = {"kept": 5, "recomputed": 1, "checkpointed": 0.7}[mode] * torch.get_num_threads() * whole
    waves = Waves(SCHEMES[f"native-{order}"], memory=memory, **options)
    tapes = waves.solver.tapes()
    assert (tapes.segments > 1, tapes.capacity >= 5) == (mode == "checkpointed", mode == "kept")
    return waves


@pytest.fixture
def two_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(before)


@either_order
@either_top
def test_data_and_gradient_match_deepwave_on_noisy_data(order, free_surface):
    ours, theirs = (Waves(SCHEMES[f"{name}-{order}"], free_surface=free_surface) for name in ("native", "deepwave"))
    assert misfit(ours(lens), theirs(lens)) < 0.01
    model, data = ours.model(3000.0), noisy(theirs(lens))
    # The edge cells also stand for the border, and the two borders differ.
    inner = (..., slice(1, -1), slice(1, -1))
    assert misfit(gradient(ours.solver, model, data)[inner], gradient(theirs.solver, model, data)[inner]) < 0.02


@either_order
@pytest.mark.parametrize("size", [(32.0, 32.0), (40.0, 200.0), (200.0, 72.0)])
@either_top
def test_a_grid_so_small_that_the_borders_strips_meet(order, size, free_surface):
    survey = {"spacing": 8.0, "size": size, "sources": ((16.0, 8.0),), "receivers": ((24.0, 32.0), (0.0, 0.0))}
    ours, theirs = (
        Waves(SCHEMES[f"{name}-{order}"], free_surface=free_surface, **survey)(2500.0)
        for name in ("native", "deepwave")
    )
    assert misfit(ours, theirs) < 0.01


@either_order
def test_a_free_surface_over_fewer_rows_than_the_stencil_reaches(order):
    survey = {"spacing": 8.0, "sources": ((8.0, 8.0),), "receivers": ((16.0, 32.0),), "free_surface": True}
    thin, thick = (Waves(SCHEMES[f"native-{order}"], size=(depth, 32.0), **survey)(2500.0) for depth in (16.0, 160.0))
    assert misfit(thin, thick) < 1e-3


def test_a_very_wide_border_is_narrowed_and_absorbs_as_well(monkeypatch):
    """The fastest wave runs 400 cells along the border."""
    survey = {"size": (40.0, 3200.0), "sources": ((0.0, 0.0),), "receivers": ((0.0, 80.0), (0.0, 3200.0))}
    narrowed = Waves(SCHEMES["native-4"], duration=1.0, border=1280.0, **survey)
    monkeypatch.setattr(native, "widest_useful", lambda _: 1000)
    whole = Waves(SCHEMES["native-4"], duration=1.0, border=1280.0, **survey)
    assert (narrowed.solver.plan.border, whole.solver.plan.border) == (64, 160)
    ours, reference = narrowed(HIGHEST), whole(HIGHEST)
    assert ((ours - reference).norm(dim=1) < 1e-4 * reference.norm(dim=1)).all()


@pytest.mark.usefixtures("two_threads")
@either_order
@either_top
@pytest.mark.parametrize("mode", ["kept", "recomputed", "checkpointed"])
def test_taylor_remainder_is_of_second_order(mode, order, free_surface):
    """The direction moves every cell, the edges too. Sampling a noisy residual leaves about 0.1% in the slope."""
    waves = with_memory(mode, order, free_surface)
    model, data = waves.model(3000.0), noisy(waves(lens))
    direction = (waves.model(lens) - 2600) / 1000
    slope = float((gradient(waves.solver, model, data) * direction).sum())
    here, *moved = (
        (waves.solver(model + h * direction) - data).double().square().sum() / 2 for h in (0, 64, 32, 16, 8, -8)
    )
    remainders = np.abs([there - here - h * slope for there, h in zip(moved, (64, 32, 16, 8), strict=False)])
    np.testing.assert_allclose(np.log2(remainders[:-1] / remainders[1:]), 2, atol=0.1)
    assert (moved[-2] - moved[-1]) / 16 == pytest.approx(slope, rel=3e-3)


@pytest.mark.usefixtures("two_threads")
def test_the_gradient_depends_on_neither_memory_nor_threads():
    waves = with_memory("kept")
    model, data = waves.model(3000.0), waves(lens)
    kept = gradient(waves.solver, model, data)
    for mode in ("recomputed", "checkpointed"):
        assert gradient(with_memory(mode).solver, model, data).equal(kept)
    torch.set_num_threads(1)
    assert gradient(waves.solver, model, data).equal(kept)


def test_sampling_at_the_nyquist_rate_changes_little_even_with_noise():
    waves = Waves(SCHEMES["native-4"], duration=0.4)
    model, data = waves.model(3000.0), noisy(waves(lens))
    assert waves.solver.propagator.interval > 4
    assert misfit(gradient(waves.solver, model, data), gradient(Native(waves.plan, 1), model, data)) < 0.005


def test_graphs_may_be_interleaved_and_gone_through_twice():
    waves = with_memory("recomputed")
    data = waves(lens)
    models = [waves.model(velocity).requires_grad_() for velocity in (2900.0, 3100.0)]
    losses = [(waves.solver(model) - data).double().square().sum() / 2 for model in models]
    for index in (0, 1, 0):
        (found,) = torch.autograd.grad(losses[index], models[index], retain_graph=True)
        assert found.equal(gradient(waves.solver, models[index].detach(), data))


def test_a_budget_too_small_says_what_is_needed():
    waves = Waves(SCHEMES["native-4"], memory=1e4)
    with pytest.raises(InputError, match=r"needs [\d.]+ MB .* budget is 0.01 MB"):
        waves.solver(waves.model(3000.0).requires_grad_())


def test_a_second_process_compiles_nothing():
    script = (
        "from small_grid import *; Waves(SCHEMES['native-4'])(3000.0);"
        "from nnmcmc.seismic.solvers.native_kernel import propagate; print(len(propagate.stats.cache_misses))"
    )
    Waves(SCHEMES["native-4"])(3000.0)
    variables = os.environ | {"PYTHONPATH": str(Path(__file__).parents[2])}
    assert subprocess.check_output([sys.executable, "-c", script], env=variables, text=True) == "0\n"
