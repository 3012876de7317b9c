import pytest
import torch
from targets import DATA, SIGMA, gaussian, linear

import nnmcmc
from nnmcmc.approx.mode import find_modes
from nnmcmc.approx.surrogate.correction import corrected_coarse
from nnmcmc.approx.surrogate.quadratic import fit_quadratic_surrogate, refit_quadratic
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


def test_the_surrogate_is_bounded_far_from_its_training_and_refits_to_fine_solves(generator):
    target, mode, points = around_mode(with_coarse(lambda m: 1.3 * linear(m)), generator)
    wrong = target.levels[1].evaluate(points)
    trained = fit_quadratic_surrogate(target, wrong, points, mode.misfit, None, generator)
    assert (trained(100 * normal(generator, 1000, 3)) > wrong.misfit.median()).all()
    fine = target.evaluate(points)
    refitted = refit_quadratic(target, trained, target.evaluate(points[:60]))
    before, after = ((model(points) - fine.misfit).abs().median() for model in (trained, refitted))
    assert after < 0.05 * before
