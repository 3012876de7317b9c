"""The frequency-domain solver: its physics, its gradients and its Hessian."""

import math

import numpy as np
import pytest
import torch
from scipy.optimize import brentq
from scipy.special import hankel2
from small_fwi import SPACING, velocity

import nnmcmc
from nnmcmc import AcousticGrid, HelmholtzGrid, InputError
from nnmcmc.seismic.solvers import born, helmholtz, nine_point

VELOCITY = velocity()
STATIONS = {
    "source_x": [30, 410.5, 800],
    "source_depth": 31,
    "receiver_x": np.linspace(0, 790, 9),
    "receiver_depth": 60,
}


def survey(model=VELOCITY, spacing=SPACING, **changes):
    return HelmholtzGrid(model, spacing, **STATIONS | {"frequencies": [4, 9], "fixed": model == 1500} | changes)


def spectra(model, grid):
    return torch.view_as_complex(model(model.to_parameters(grid)[None])[0]).numpy()


def error(values, expected):
    return float(np.linalg.norm(values - expected) / np.linalg.norm(expected))


def noise(*shape, seed=0):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


@pytest.mark.parametrize("free_surface", [False, True])
@pytest.mark.parametrize("points", [5, 8, 40])
def test_the_analytic_solution(points, free_surface):
    grid, frequency, angles = np.full((45, 61), 2000.0), 2000 / (10 * points), np.linspace(0, math.pi, 13)
    z, x = 83 + 250 * np.sin(angles), 304 + 250 * np.cos(angles)
    places = {"source_x": 304, "source_depth": 83, "receiver_x": x, "receiver_depth": z}
    model = survey(grid, 10, frequencies=frequency, free_surface=free_surface, **places)
    direct, mirrored = (-0.25j * hankel2(0, 2 * math.pi / (10 * points) * np.hypot(z - s, x - 304)) for s in (83, -83))
    expected = direct - free_surface * mirrored
    assert error(spectra(model, grid)[0, :, 0], expected) < 0.02


@pytest.mark.parametrize("free_surface", [False, True])
def test_the_fourier_transform_of_the_time_domain_data(free_surface):
    z, x = 10.0 * np.mgrid[:41, :81]
    grid, frequencies = 1800 + z + 300 * np.exp(-((z - 200) ** 2 + (x - 400) ** 2) / 80**2), np.array([5.0, 9.0, 14.0])
    shared = STATIONS | {"receiver_depth": 135, "free_surface": free_surface}
    waves = AcousticGrid(grid, 10, frequency=8, duration=3, max_velocity=2400, sample_interval=0.001, order=8, **shared)
    times = waves.times.numpy()
    transform = waves(waves.to_parameters(grid)[None])[0].numpy() @ np.exp(-2j * np.pi * times[:, None] * frequencies)
    found = spectra(survey(grid, 10, frequencies=frequencies, peak_frequency=8, **shared), grid)
    assert max(error(found[..., index], times[1] * transform[..., index]) for index in range(3)) < 0.03


def test_a_box_of_the_dissection_at_exact_resonance():
    grid = np.full((65, 65), 2000.0)
    for level in survey(grid)._solver.grid.levels[1:4]:
        wanted = nine_point.resonance(level.size)
        wavenumber = brentq(
            lambda k, q: nine_point.diagonal(torch.tensor(k, dtype=torch.float64)).item() - q, 0.01, 2, (wanted,)
        )
        frequency = 2000 * wavenumber / (2 * math.pi * SPACING)
        frequencies = frequency * (1 + np.array([1e-4, *np.linspace(-2e-7, 2e-7, 5)]))
        data = spectra(survey(grid, frequencies=frequencies), grid)
        assert error(data[..., 1:], data[..., :1].repeat(5, -1)) < 0.002


@pytest.mark.parametrize("free_surface", [False, True])
@pytest.mark.parametrize("way", ["every device", "for a box that magnifies"])
def test_the_cpu_kernel_agrees_with_plain_torch(way, free_surface, monkeypatch):
    """Eleven shots and nine matrices fill neither kind of vector."""
    model = survey(source_x=np.linspace(5, 795, 11), frequencies=[4, 6.5, 9], free_surface=free_surface)
    start = model.to_parameters(VELOCITY)
    models = start * (1 + 0.05 * torch.randn(3, model.dim, generator=torch.Generator().manual_seed(0)))
    likelihood = nnmcmc.GaussianLikelihood(model, model(start[None])[0], 1e-3)

    def results():
        return model(models), model(models, [9, 2]), likelihood.misfit_and_gradient(models)[1]

    ours = results()
    if way == "every device":
        monkeypatch.setattr(helmholtz, "_FrontalSolve", helmholtz._Solve)
    else:
        monkeypatch.setattr(helmholtz, "FRONTAL_GROWTH", 0)
    for found, expected in zip(ours, results(), strict=True):
        assert 0 < (found - expected).norm() < 2e-4 * expected.norm()


def test_reciprocity():
    places = {"x": [30, 410.5, 777], "depth": [31, 212, 390]}
    model = survey(**{f"{what}_{key}": values for what in ("source", "receiver") for key, values in places.items()})
    data = spectra(model, VELOCITY)
    assert error(data, data.transpose(1, 0, 2)) < 1e-4


def test_a_model_is_unchanged_by_its_batch_and_a_bad_one_gives_nan():
    model = survey()
    batch = model.to_parameters(VELOCITY) * torch.tensor([1.0, math.nan, 1.1, -1, 0.05])[:, None]
    data = model(batch.requires_grad_())
    assert data[[1, 3, 4]].isnan().all()
    assert error(data[2].detach(), model(batch[2:3])[0].detach()) < 1e-4
    assert error(model(batch[:1], [2, 0]).detach(), data[:1, [2, 0]].detach()) < 1e-5
    assert torch.autograd.grad(data[[0, 2]].square().sum(), batch)[0][[0, 2]].isfinite().all()


@pytest.mark.parametrize("options", [{}, {"free_surface": True}, {"fixed": None, "peak_frequency": 6}], ids=str)
def test_the_gradient_passes_a_taylor_test(options):
    model = survey(**options)
    start = model.to_parameters(VELOCITY)[None]
    likelihood = nnmcmc.GaussianLikelihood(model, model(1.03 * start)[0], 1e-3)
    (misfit,), (gradient,) = likelihood.misfit_and_gradient(start)
    direction, steps = 10 + 10 * noise(model.dim), torch.tensor([1, 0.5, 0.25], dtype=torch.float64)
    remainders = likelihood.misfit(start + steps[:, None] * direction) - misfit - steps * (gradient @ direction)
    np.testing.assert_allclose(remainders[:-1] / remainders[1:], 4, rtol=0.05)


@pytest.mark.parametrize("way", [(0, 1), (1, 0)], ids=["scattered", "by tiles"])
@pytest.mark.parametrize("options", [{}, {"free_surface": True}, {"fixed": None, "peak_frequency": 6}], ids=str)
def test_hessian_products_are_symmetric_and_pass_a_taylor_test(options, way, monkeypatch):
    """Where the data are fitted exactly, the Gauss-Newton Hessian is the whole one."""
    monkeypatch.setattr(born, "costs", lambda *_: way)
    model = survey(**options)
    start, vectors = model.to_parameters(VELOCITY)[None], 20 * noise(3, model.dim)
    likelihood = nnmcmc.GaussianLikelihood(model, model(start)[0], torch.tensor([[1e-3], [3e-3]]))
    products = model._normal_matrix(start[0], likelihood.scale)[0](vectors)
    within = vectors @ products.T
    assert error(within, within.T) < 1e-4
    slopes = [likelihood.misfit_and_gradient(start + step * vectors)[1] / 2 for step in (1, 0.5, -0.5)]
    assert error(slopes[1] - slopes[2], products) < 0.002
    assert (slopes[0] - products).norm() / (slopes[1] - products / 2).norm() == pytest.approx(4, rel=0.05)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"frequencies": []}, "frequencies must be"),
        ({"frequencies": [3, 3]}, "twice"),
        ({"frequencies": [40]}, "1.5 points in the shortest wavelength"),
        ({"source_x": 801}, "source_x = 801 m is outside"),
    ],
)
def test_bad_surveys_are_refused(changes, message):
    with pytest.raises(InputError, match=message):
        survey(**changes)
