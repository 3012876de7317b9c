from dataclasses import replace

import pytest
import torch
from targets import DATA, SIGMA, gaussian, linear

import nnmcmc
from nnmcmc.approx.mode import find_modes
from nnmcmc.approx.surrogate import network
from nnmcmc.approx.surrogate.correction import corrected_coarse
from nnmcmc.approx.surrogate.examples import Compression, Examples, Frame, chi_squared, depth_of
from nnmcmc.approx.surrogate.learner import Learner
from nnmcmc.approx.surrogate.process import fit_process
from nnmcmc.approx.surrogate.regression import Network, regress
from nnmcmc.problem.target import Target
from nnmcmc.run.context import RunContext
from nnmcmc.util.randomness import normal


@pytest.fixture
def generator():
    return torch.Generator().manual_seed(0)


def around_mode(posterior, generator, count=300):
    target = Target.of(posterior)
    mode = find_modes(target, generator).modes[0]
    return target, mode, mode.centre + normal(generator, count, 3) @ mode.factor.matrix.T


def with_coarse(forward):
    right = gaussian().posterior
    return nnmcmc.Posterior(right.prior, right.likelihood, nnmcmc.GaussianLikelihood(forward, DATA, SIGMA))


@pytest.mark.parametrize(
    ("forward", "exact"),
    [(lambda m: linear(m) + 1, {"offset", "linear"}), (lambda m: 1.3 * linear(m.flip(1)) + 1, {"linear"})],
)
@pytest.mark.parametrize("correction", ["none", "offset", "linear"])
def test_each_correction_removes_errors_of_its_order(forward, exact, correction, generator):
    target, mode, points = around_mode(with_coarse(forward), generator)
    estimate = corrected_coarse(target, mode, correction)(points)
    assert estimate.allclose(target.fine.misfit(points), atol=1e-5) == (correction in exact)


def test_the_network_learns_what_is_no_quadratic(generator):
    inputs = normal(generator, 1200, 2)
    targets = torch.sin(2 * inputs[:, 0]) * inputs[:, 1]
    network = Network((32, 32), "SiLU", 2e-2, 128, 60, 20)
    module = regress(inputs[:1000], targets[:1000], torch.ones(1000), network, None, generator, RunContext())
    assert (module(inputs[1000:].float()) - targets[1000:]).abs().median() < 0.1


def test_training_stops_early_on_noise(generator):
    epochs = []
    context = RunContext()
    context.progress = lambda fraction, note: epochs.append(note)
    network = Network((32, 32), "SiLU", 2e-2, 64, 2000, 5)
    regress(normal(generator, 200, 5), normal(generator, 200), torch.ones(200), network, None, generator, context)
    assert 5 <= len(epochs) < 200


def bent(x):
    return (x.square().sum(1) + 2 * torch.sin(x[:, 0] + x[:, 1]) + x[:, 2] * x[:, 3].tanh())[:, None]


def examples_of(function, count, generator, gradients=False):
    """In four dimensions, whose scales differ a millionfold."""
    scales = torch.logspace(-3, 3, 4, dtype=torch.float64)
    inputs = scales * (5 + normal(generator, count, 4))
    slopes = torch.autograd.functional.vjp(lambda x: function(x / scales - 5).sum(), inputs)[1]
    outputs = function(inputs / scales - 5)
    return Examples(inputs, outputs, slopes if gradients else None, depth_of(-chi_squared(outputs) / 2, 7), 7)


def error_on_others(fitted, function, generator):
    others = examples_of(function, 500, generator)
    return float((chi_squared(fitted(others.inputs)) - chi_squared(others.outputs)).abs().median())


@pytest.mark.parametrize("regressor", ["process", "network"])
def test_gradients_teach_more_than_twice_as_many_values(regressor, generator, monkeypatch):
    monkeypatch.setattr(network, "NETWORK", replace(network.NETWORK, epochs=150))
    frame, errors = Frame.of(examples_of(bent, 500, generator).inputs), []
    for examples in examples_of(bent, 80, generator), examples_of(bent, 40, generator, gradients=True):
        if regressor == "process":
            fitted = fit_process(examples, frame, generator)
        else:
            fitted = network.fit_network(examples, frame, None, generator, RunContext())
        errors.append(error_on_others(fitted, bent, generator))
    assert errors[1] < min(errors[0], 0.15)


def test_a_process_learns_a_quadratic_residual_almost_exactly(generator):
    def residual(x):
        return torch.cat([0 * x[:, :1], x + 0.3 * x.roll(1, 1) ** 2], dim=1)

    examples = examples_of(residual, 60, generator)
    assert error_on_others(fit_process(examples, Frame.of(examples.inputs), generator), residual, generator) < 0.01


def test_the_surrogate_is_bounded_far_from_its_examples(generator):
    target, mode, points = around_mode(gaussian(None).posterior, generator, 40)
    learner = Learner(target, (mode,), None, False, generator)
    solves = learner.fine.add(points)
    trained = learner.fit()
    assert (trained(100 * normal(generator, 1000, 3)) > solves.misfit.max()).all()
    assert (trained(points) - solves.misfit).abs().median() < 0.01


def test_compression_keeps_the_misfit_under_noise_that_is_far_larger(generator):
    noise, modes = torch.randn(20_000, generator=generator), torch.randn(150, 20_000, generator=generator) / 140
    residuals = noise + (torch.randn(300, 150, generator=generator) * 0.95 ** torch.arange(150)) @ modes
    parts = Compression.of(residuals[:200], 96)(residuals[200:])
    assert parts.shape[1] < 100
    torch.testing.assert_close(chi_squared(parts), residuals[200:].double().square().sum(1), rtol=0, atol=0.05)
