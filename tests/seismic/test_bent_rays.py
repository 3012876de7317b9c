"""The eikonal solver against closed forms, and its adjoint against its own differences."""

import pickle

import numpy as np
import pytest
import torch

from nnmcmc import BentRays, InputError
from nnmcmc.seismic.solvers import eikonal_native
from nnmcmc.seismic.solvers.eikonal_torch import TorchEikonal

OFFSETS = np.arange(7.3, 96, 4)


def line(rows, slowness_at):
    """The times of a shot over a section of 100 by 25 m, of so many rows."""
    cell = 25 / rows
    rays = BentRays((rows, 4 * rows), cell, source_x=2.2, source_depth=0, receiver_x=2.2 + OFFSETS, receiver_depth=0)
    slowness = slowness_at(cell * (np.arange(rows) + 0.5)).repeat(4 * rows)
    return rays(torch.tensor(slowness)[None])[0].numpy()


@pytest.mark.parametrize(
    ("slowness_at", "exact"),
    [
        (lambda z: 1 / (1000 + 20 * z), np.arcsinh(20 * OFFSETS / 2000) / 10),
        (
            lambda z: np.where(z < 5, 1 / 600, 1 / 2000),
            np.minimum(OFFSETS / 600, OFFSETS / 2000 + 10 * np.sqrt(600**-2 - 2000**-2)),
        ),
    ],
    ids=["gradient", "head wave"],
)
def test_the_error_against_a_closed_form_falls_with_the_cell(slowness_at, exact):
    errors = [np.abs(line(rows, slowness_at) / exact - 1).max() for rows in (20, 40, 80)]
    assert errors[2] < 0.01
    assert errors[2] < 0.4 * errors[0]


def survey(shots=19, **options):
    """Sensors anywhere under a hill, with more shots than a vector has lanes."""
    random = np.random.default_rng(0)
    surface = 2 + 1.5 * np.cos(np.linspace(0, 2 * np.pi, 25))
    ends = {}
    for end, count in (("source", shots), ("receiver", 3 * shots)):
        x = np.resize(random.uniform(0, 48, count), 3 * shots)
        below = np.resize(random.uniform(-3, 9, count).clip(min=0), 3 * shots)
        ends |= {f"{end}_x": x, f"{end}_depth": np.interp(x, 2 * np.arange(25), surface) + below}
    return BentRays((7, 24), 2, surface=surface, heights=np.linspace(0.8, 2.5, 7), **ends, **options), ends


def rough(count):
    scatter = torch.randn(count, 7, 24, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    return (0.25 * scatter - torch.linspace(6.5, 7.5, 7)[:, None]).exp().flatten(1)


def test_a_uniform_medium_gives_straight_lines_between_any_points():
    random = np.random.default_rng(1)
    x, z = random.uniform(0, 30, (2, 40)), random.uniform(0, 12, (2, 40))
    rays = BentRays((8, 10), (1.5, 3), source_x=x[0], source_depth=z[0], receiver_x=x[1], receiver_depth=z[1])
    times = rays(torch.full((1, 80), 1 / 1500))[0]
    errors = np.abs(1500 * times.numpy() / np.hypot(*np.diff([x, z], axis=1)[:, 0]) - 1)
    assert np.median(errors) < 1e-5
    assert errors.max() < 0.02  # The factoring is limited beside a source that is close to a long edge.


def test_a_wave_goes_round_a_valley():
    surface = 10 - np.abs(np.linspace(-10, 10, 81))
    rays = BentRays((20, 80), 0.5, surface=surface, source_x=0, source_depth=0, receiver_x=40, receiver_depth=0)
    assert float(rays(torch.ones(1, 1600))) == pytest.approx(2 * np.hypot(20, 10), rel=0.01)


@pytest.mark.parametrize("sweeps", [None, 1])
def test_the_adjoint_passes_the_dot_test(sweeps):
    rays, _ = survey(sweeps=sweeps)
    generator = torch.Generator().manual_seed(1)
    slowness = rough(1).requires_grad_()
    weights = torch.randn(57, generator=generator, dtype=torch.float64)
    times = rays(slowness)[0]
    (pulled,) = torch.autograd.grad(times @ weights, slowness)
    # Times are homogeneous in the slowness, so J s is known without the adjoint.
    assert float(pulled[0] @ slowness[0].detach()) == pytest.approx(float(times.detach() @ weights), rel=1e-4)
    lengths = rays.lengths(slowness[0])
    torch.testing.assert_close(lengths @ slowness[0].detach(), times.detach(), rtol=1e-4, atol=0)
    torch.testing.assert_close(weights @ lengths, pulled[0], rtol=1e-4, atol=1e-4)


def test_the_taylor_remainder_is_of_second_order():
    """In float64, where steps are short enough for no ray to change its path."""
    solver = TorchEikonal(survey(3)[0]._plan, torch.device("cpu"))
    slowness, other = rough(2).split(1)
    times, pull = solver.linearise(slowness, True)
    slope = (pull(torch.ones_like(times)) * (other - slowness)).sum()
    rest = [
        float((solver.linearise(slowness.lerp(other, step), False)[0] - times).sum() - step * slope)
        for step in (2e-4, 1e-4)
    ]
    assert rest[0] / rest[1] == pytest.approx(4, rel=0.05)


def test_the_kernel_agrees_with_plain_torch():
    rays, _ = survey()
    slowness = rough(2)
    found, expected = rays._linearise(slowness), TorchEikonal(rays._plan, slowness.device).linearise(slowness, True)
    torch.testing.assert_close(found[0], expected[0], rtol=1e-4, atol=0)
    weights = torch.linspace(-1, 2, 2 * 57, dtype=torch.float64).view(2, 57)
    assert (found[1](weights) - expected[1](weights)).norm() < 0.01 * expected[1](weights).norm()


def test_a_batch_is_its_rows_with_or_without_tapes(monkeypatch):
    rays, _ = survey()
    slowness = rough(3)
    slowness[1, 5] = -1
    times, pull = rays._linearise(slowness)
    assert times.isnan().all(1).tolist() == [False, True, False]
    assert torch.equal(times[2, [4, 0]], rays(slowness[2:], [4, 0])[0])
    monkeypatch.setattr(eikonal_native, "KEPT", 0)
    again = pickle.loads(pickle.dumps(rays))._linearise(slowness)[1](torch.ones_like(times))
    torch.testing.assert_close(again, pull(torch.ones_like(times)), rtol=0, atol=0, equal_nan=True)


def test_the_coarser_level_takes_the_same_parameters():
    rays, _ = survey()
    slowness = (1 / torch.linspace(1000, 1500, 7)).repeat_interleave(24)[None].requires_grad_()
    times = rays.coarser()(slowness)
    torch.testing.assert_close(times, rays(slowness), rtol=0.1, atol=0)
    (gradient,) = torch.autograd.grad(times.sum(), slowness)
    torch.testing.assert_close((gradient * slowness).sum(), times.sum().float(), rtol=1e-4, atol=0)
    torch.testing.assert_close(rays.coarser(1)(slowness), rays(slowness))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"source_depth": -1}, "above the ground"),
        ({"receiver_depth": 9}, "depths run from 0 to 4"),
        ({"receiver_x": 11}, "runs from 0 to 10"),
        ({"surface": [0, 1]}, "surface must be 6 finite numbers"),
        ({"heights": [1, 0]}, "above zero"),
        ({"sweeps": 0}, "sweeps"),
    ],
)
def test_bad_geometry_is_named(options, message):
    ends = {"source_x": 0, "source_depth": 0, "receiver_x": 5, "receiver_depth": 1}
    with pytest.raises(InputError, match=message):
        BentRays((2, 5), 2, **ends | options)
