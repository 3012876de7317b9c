"""The Gauss-Newton metric, the mode in it, and a Matern prior's scales, against dense algebra."""

import math

import pytest
import torch
from torch.distributions import MultivariateNormal, Normal

import nnmcmc
from nnmcmc.approx import evidence
from nnmcmc.approx.hessians import metric
from nnmcmc.approx.mode.large import mode_in_metric
from nnmcmc.problem.target import Target
from nnmcmc.util.factors import Identity

DIM = 700


def generator(seed=0):
    return torch.Generator().manual_seed(seed)


def randn(*shape, seed=0):
    return torch.randn(*shape, dtype=torch.float64, generator=generator(seed))


class Matrix(nnmcmc.AdjointModel):
    def __init__(self, matrix):
        self.matrix, self.products = matrix, 0

    def predict(self, parameters):
        return self.matrix @ parameters

    def jvp(self, parameters, vectors):
        self.products += len(vectors)
        return vectors @ self.matrix.T

    def vjp(self, parameters, weights):
        return weights @ self.matrix


def target_of(forward, size):
    likelihood = nnmcmc.GaussianLikelihood(forward, randn(size, seed=1), 1.0)
    return Target.of(nnmcmc.Posterior(Normal(torch.zeros(DIM, dtype=torch.float64), 1.0), likelihood))


def with_spectrum(eigenvalues):
    return eigenvalues.sqrt()[:, None] * torch.linalg.qr(randn(DIM, len(eigenvalues)))[0].T


def missed(found, hessian):
    """The Frobenius norm of the true metric less 1, in the coordinates that the found one whitens."""
    unit = torch.eye(DIM, dtype=torch.float64)
    return float((found.narrowed(found.narrowed(hessian + unit).T) - unit).norm())


@pytest.mark.parametrize(("informed", "most_products"), [(5, 300), (180, 560), (650, 1300)])
def test_the_rank_grows_as_far_as_it_needs(informed, most_products):
    matrix = with_spectrum(10 ** (6 * (1 - torch.arange(DIM, dtype=torch.float64) / informed)))
    model = Matrix(matrix)
    found = metric.fit_metric(target_of(model, DIM), randn(1, DIM), Identity(), generator())
    assert informed <= len(found.eigenvalues) <= 1.5 * informed + 5
    assert model.products < most_products
    assert missed(found, matrix.T @ matrix) < 2
    torch.testing.assert_close(found.directions @ found.directions.T, torch.eye(len(found.directions)).double())


def test_data_that_say_nothing_leave_the_prior():
    target = target_of(Matrix(1e-4 * randn(5, DIM)), 5)
    peak, found = mode_in_metric(target, randn(DIM), Identity(), generator())
    assert len(found.eigenvalues) == 0
    assert peak.abs().max() < 0.01


def test_the_metric_is_the_mean_over_the_positions():
    matrix = with_spectrum(torch.logspace(3, 1, 40, dtype=torch.float64))
    positions = 0.02 * randn(3, DIM)
    jacobians = [(matrix @ position).exp()[:, None] * matrix for position in positions]
    target = target_of(lambda m: (m @ matrix.T).exp(), 40)
    guess = metric.fit_metric(target, 0 * positions[:1], Identity(), generator())
    found = metric.fit_metric(target, positions, Identity(), generator(), guess=guess)
    assert missed(found, sum(jacobian.T @ jacobian for jacobian in jacobians) / 3) < 0.5


def test_the_mode_of_a_stiff_model_in_float32_takes_few_gradients():
    matrix = with_spectrum(torch.logspace(6, 0, 60, dtype=torch.float64))
    target = target_of(lambda m: m.float() @ matrix.float().T, 60)
    precision = matrix.T @ matrix + torch.eye(DIM)
    offset = mode_in_metric(target, randn(DIM), Identity(), generator())[0]
    offset -= torch.linalg.solve(precision, matrix.T @ randn(60, seed=1))
    assert offset @ precision @ offset < 1


SHAPE = (20, 30)


def field_problem(truth, guess, seed=0):
    """Noisy logarithms of every other cell."""
    torch.manual_seed(seed)
    data = truth.sample().log()[::2] + 0.02 * torch.randn(300)
    return nnmcmc.Posterior(guess, nnmcmc.GaussianLikelihood(lambda m: m.log()[:, ::2], data, 0.02))


def exact_log_evidence(prior, data):
    covariance = prior.base_dist.factor.covariance_times(torch.eye(600, dtype=torch.float64))[::2, ::2]
    return float(MultivariateNormal(prior.median.log()[::2], covariance + 4e-4 * torch.eye(300)).log_prob(data))


def test_the_fitted_scales_maximise_the_exact_evidence():
    truth = nnmcmc.LogMaternPrior(SHAPE, 2.0, torch.logspace(-1, -0.5, 20)[:, None], (2, 8), smoothness=1)
    guess = nnmcmc.LogMaternPrior(SHAPE, 2.0, 0.06, 4, smoothness=1)
    posterior = field_problem(truth, guess)
    with torch.device("meta"):
        fitted = nnmcmc.fit_prior(posterior, seed=0, progress=False)
    prior, data = fitted.prior, posterior.likelihood.data
    best = exact_log_evidence(prior, data)
    assert best > exact_log_evidence(truth, data) - 1 > exact_log_evidence(guess, data) + 50
    for index in range(4):
        for factor in (0.7, 1.4):
            scales = evidence.Scales(*[factor if place == index else 1.0 for place in range(4)])
            assert exact_log_evidence(scales.applied_to(prior), data) < best
    assert posterior.likelihood.misfit(fitted.start) < 300


def test_fit_prior_names_what_it_needs():
    guess = nnmcmc.LogMaternPrior(SHAPE, 2.0, 0.1, 4)
    with pytest.raises(nnmcmc.InputError, match="not a MaternPrior"):
        nnmcmc.fit_prior(nnmcmc.Posterior(guess.base_dist, lambda m: m.sum(1)))
    with pytest.raises(nnmcmc.InputError, match="forward model and data"):
        nnmcmc.fit_prior(nnmcmc.Posterior(guess, lambda m: m.sum(1)))


def test_a_log_matern_prior_is_gaussian_in_its_free_coordinates():
    prior = nnmcmc.LogMaternPrior((3, 4), torch.tensor([[1500.0], [2000], [3000]]), 0.2, (1, 2))
    space = nnmcmc.Posterior(prior, lambda m: -m.sum(1)).space
    position = space.draw(20_000, generator())
    values, log_prior, chain_rule = space.linearise(position[:5])
    leaf = position[:5].clone().requires_grad_()
    parameters, expected = space.evaluate(leaf)
    torch.testing.assert_close((values, log_prior), (parameters, expected))
    gradient = torch.autograd.grad(expected.sum() + 2 * parameters.sum(), leaf)[0]
    torch.testing.assert_close(chain_rule(torch.ones_like(values), 2.0), gradient)
    draws = space.to_parameters(position)
    assert ((draws.mean(0) - prior.mean).abs() / prior.stddev).max() < 5 / math.sqrt(20_000)
    assert (draws.std(0) / prior.stddev - 1).abs().max() < 5 / math.sqrt(20_000)


@pytest.mark.parametrize(
    ("changes", "words"),
    [({"median": 0}, "median must be above"), ({"log_sd": 300}, "0.1 is about 10%"), ({"log_sd": -1}, "log_sd")],
)
def test_bad_scales_are_named(changes, words):
    with pytest.raises(nnmcmc.InputError, match=words):
        nnmcmc.LogMaternPrior(**{"shape": SHAPE, "median": 2000, "log_sd": 0.1, "length": 3} | changes)
