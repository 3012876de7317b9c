"""The numerics of recorded shots: Green's functions, fitted wavelets, errors and spectra."""

import numpy as np
import pytest
import torch
from scipy.special import hankel2

from nnmcmc.seismic.shots import green as green_module
from nnmcmc.seismic.shots.checks import out_of_phase
from nnmcmc.seismic.shots.errors import ErrorModel
from nnmcmc.seismic.shots.green import GreensFunctions, Medium
from nnmcmc.seismic.shots.neighbours import Balance, Neighbours
from nnmcmc.seismic.shots.spread import Spread
from nnmcmc.seismic.shots.transform import Window, band_of, chosen_frequencies, power_of, spectra_of
from nnmcmc.seismic.shots.wavelets import FittedShots, ShotLikelihood

SHAPE, SPACING, SPEED = (21, 41), 10.0, 2000.0
FREQUENCIES = [15.0, 25.0, 40.0]
CPU = torch.device("cpu")


def spread_of(sources, receivers):
    """From ``(shots, 2)`` sources, and a list of each one's receivers."""
    numbers = np.concatenate([np.full(len(some), shot) for shot, some in enumerate(receivers)])
    return Spread.of(numbers, np.array(sources)[numbers], np.vstack(receivers), np.arange(len(numbers)))


def scattered(layout, shots=3):
    """Off-grid stations, of which no two shots share any, and shots of unequal length."""
    random = np.random.default_rng(0)
    sources = np.column_stack([random.uniform(20, 180, shots), random.uniform(10, 60, shots)])
    receivers = []
    for shot in range(shots):
        depths, xs = random.uniform(15, 190, 30 - shot % 3), random.uniform(150, 400, 30 - shot % 3)
        receivers.append(
            np.column_stack(
                [
                    np.full_like(xs, 33.0) if layout == "line" else depths,
                    np.full_like(xs, 377.0) if layout == "hole" else xs,
                ]
            )
        )
    return spread_of(sources, receivers)


def model_of(spread, medium=None):
    return GreensFunctions(
        torch.full(SHAPE, SPEED), SPACING, np.zeros(SHAPE, bool), spread, FREQUENCIES, medium or Medium()
    )


@pytest.mark.parametrize("layout", ["line", "hole", "anywhere"])
@pytest.mark.parametrize("medium", [Medium(), Medium(free_surface=True), Medium(loss=0.05, damping=8.0)], ids=str)
def test_the_greens_functions_are_the_analytic_ones(layout, medium):
    spread = scattered(layout)
    found = model_of(spread, medium).spectra(torch.full((1, np.prod(SHAPE)), SPEED))[0].numpy()
    frequencies = np.array(FREQUENCIES)
    lossy = 1 - medium.loss * (0.5j + np.log(frequencies / np.sqrt(15 * 40)) / np.pi)
    wavenumbers = (2 * np.pi * frequencies - 1j * medium.damping) / SPEED * lossy

    def of(sources):
        return -0.25j * hankel2(
            0, np.linalg.norm(spread.receivers - sources[:, None], axis=-1)[..., None] * wavenumbers
        )

    exact = of(spread.sources) - medium.free_surface * of(spread.sources * [-1, 1])
    found, exact = found[spread.live], exact[spread.live]
    factors = (found.conj() * exact).sum(0) / (np.abs(found) ** 2).sum(0)  # A wavelet takes these up.
    errors = np.linalg.norm(factors * found - exact, axis=0) / np.linalg.norm(exact, axis=0)
    assert np.abs(factors - 1).max() < 0.05
    assert errors.max() < 0.02


def test_the_solvers_stations_do_not_multiply_with_the_shots():
    assert model_of(scattered("line", 60)).solver.receivers.count <= SHAPE[1] + 8


@pytest.fixture(scope="module", params=["amplitudes", "balanced"])
def fitted(request):
    spread = scattered("line")
    green = model_of(spread, Medium(True, 0.02, 3.0))
    generator = torch.Generator().manual_seed(0)
    velocity = SPEED + 60 * torch.randn(1, green.dim, generator=generator)
    wavelets = torch.randn(3, 1, 3, dtype=torch.complex64, generator=generator)
    weights = torch.tensor(spread.live)[..., None] * (100 + 900 * torch.rand(3, 30, 3, generator=generator))
    data = green.spectra(velocity)[0] * wavelets
    balance = Balance.to(Neighbours(spread, SPEED / np.array(FREQUENCIES), CPU), data)
    return FittedShots(green, data, weights, balance if request.param == "balanced" else None), velocity


def test_any_wavelet_is_fitted_and_missing_traces_do_not_count(fitted):
    model, velocity = fitted
    likelihood = ShotLikelihood(model)
    assert likelihood.size == 2 * 3 * (30 + 29 + 28)
    assert likelihood.band(0, 20).size == likelihood.size / 3
    assert likelihood.misfit(velocity) < 1e-6 * likelihood.misfit(torch.full_like(velocity, SPEED))


def test_the_gradient_and_the_hessian_agree_with_differences(fitted):
    model, velocity = fitted
    steps = 2 * torch.randn(3, velocity.shape[1], generator=torch.Generator().manual_seed(1))
    changes = ((model(velocity + steps) - model(velocity - steps)) / 2).flatten(1).double()
    products = model._normal_matrix(velocity[0], torch.ones(()))[0](steps.double())
    expected = changes @ changes.T
    torch.testing.assert_close(products @ steps.double().T, expected, rtol=0, atol=2e-3 * float(expected.max()))
    likelihood, start = ShotLikelihood(model), torch.full_like(velocity, SPEED)
    gradient = likelihood.misfit_and_gradient(start)[1]
    step = (gradient / gradient.abs().max()).float()
    slope = (likelihood.misfit(start + step) - likelihood.misfit(start - step)) / 2
    assert float(slope) == pytest.approx(float((gradient * step).sum()), rel=2e-3)


def test_shots_that_are_solved_in_parts_give_the_same_gradient(fitted, monkeypatch):
    likelihood, start = ShotLikelihood(fitted[0]), torch.full_like(fitted[1], SPEED)
    whole = likelihood.misfit_and_gradient(start)
    monkeypatch.setattr(green_module, "FIELD_BYTES", 1)
    monkeypatch.setattr(green_module, "FEWEST_SHOTS", 2)
    assert fitted[0].rows_at_once(True) == 2
    for part, expected in zip(likelihood.misfit_and_gradient(start), whole, strict=True):
        torch.testing.assert_close(part, expected, rtol=1e-4, atol=1e-4 * float(expected.abs().max()))


@pytest.fixture(scope="module")
def line():
    """40 shots of 60 channels, with a wave that weakens thirtyfold along each, and a source of complex noise."""
    xs = 10.0 * np.arange(1, 61)
    spread = spread_of(
        [(0, 20.0 * shot) for shot in range(40)], [np.column_stack([0 * xs, xs + 20 * shot]) for shot in range(40)]
    )
    green = torch.tensor(np.exp(-spread.distances / 175 - 2j * np.pi * spread.distances / 80))[..., None]

    def noise(seed, *shape):
        return torch.randn(*shape or green.shape, dtype=torch.complex128, generator=torch.Generator().manual_seed(seed))

    return ErrorModel(spread, np.array([80.0]), CPU), green, noise


def test_noise_and_an_error_that_follows_the_signal_are_told_apart_and_a_bad_trace_is_found(line):
    form, green, noise = line
    data = 2j * green * (1 + 0.05 * noise(0)) + 0.01 * noise(1)
    data[7, 20] *= -1
    errors = form.fit(green, data)
    ratios = (errors.variance / (0.1**2 * green.abs().square() + 0.01**2))[~errors.outliers]
    # Each of the six sizes rests on about 400 data, so its error is near 5%; and only their sum is well known.
    assert float(ratios.log().square().mean().sqrt()) < 0.2
    assert 0.004 < float(errors.noise.mean().sqrt()) < 0.013
    assert errors.outliers[7, 20]
    assert errors.outliers.sum() < 20  # At one frequency, chance gives 2,400 exp(-6), or 6.


@pytest.mark.parametrize(("alike", "low", "high"), [(1, 1, 1.4), (4, 2.5, 5)])
def test_errors_that_neighbours_share_are_inflated(line, alike, low, high):
    form, green, noise = line
    turns = green / green.abs()
    residual = 2**0.5 * turns * noise(0, 40, 60 // alike, 1).repeat_interleave(alike, 1)
    changes = 1e-3 * turns * noise(1, 16, 40, 3, 1).repeat_interleave(20, 2)
    assert low <= float(form.inflation(residual, changes, torch.ones(1))) < high


def test_a_skipped_cycle_is_out_of_phase_and_noise_or_a_reversed_channel_is_not(line):
    form, green, noise = line
    late = torch.linspace(0, 2 * np.pi, 60)[:, None]
    signs = torch.where(torch.arange(60) % 10 == 5, -1, 1)[:, None]
    for data, expected in ((green * (1j * late).exp(), True), (green + 0.1 * noise(0), False), (green * signs, False)):
        errors = form.fit(green, data)
        assert bool(out_of_phase(form, errors.predicted, data, errors.noise) > 0.02) == expected


def test_balancing_takes_out_a_trend_in_amplitude_and_leaves_the_phases(line):
    form, green, _ = line
    data = green * torch.linspace(1, 0.2, 60)[:, None] ** 2
    torch.testing.assert_close(Balance.to(form.neighbours, data)(green), data, rtol=0.05, atol=0)


def test_the_band_follows_the_wavelet_and_not_drift_or_hum():
    times = 0.004 * np.arange(1000)
    phase = (np.pi * 10 * (times - 1)) ** 2
    traces = (1 - 2 * phase) * np.exp(-phase) + 0.01 * np.random.default_rng(0).normal(size=(50, 1000))
    band = band_of(power_of(traces + 0.2 * np.sin(100 * np.pi * times) + 0.02 * np.cos(np.pi * times / 2), 1000), 4.0)
    assert band[1:] == pytest.approx((3.7, 10.5, 18.4), abs=1)
    assert 0.5 <= band.lowest < 2.5
    chosen = chosen_frequencies(1, 2, 4.0)
    assert chosen[-1] == 2
    assert np.diff(chosen).min() >= 0.24


def test_a_spectrum_takes_in_the_delay_the_damping_and_the_mutes():
    traces = np.zeros((3, 101))
    traces[:, 50] = 1
    delays = np.array([0.2, 0.2, 0.2])
    times = delays[:, None] + 0.01 * np.arange(101)
    window = Window([[0, 0], [100, 0], [200, 1]], [[0, 0.5], [100, 2]], 0.1, 2.0)
    found = spectra_of(traces * window.of(times, np.array([0, 100, 200]), times[:, -1]), delays, 0.01, [3.0])
    np.testing.assert_allclose(found[:, 0], [0, np.exp(-0.7 * (2 + 6j * np.pi)), 0], atol=1e-12)
