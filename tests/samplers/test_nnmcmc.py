"""The default method on black boxes and on posteriors of other shapes."""

import math

import numpy as np
import pytest
import torch
from sklearn.ensemble import ExtraTreesRegressor
from targets import CHAINS, DATA, LIMIT, MATRIX, SIGMA, Known, gaussian, largest_error, linear, vector
from torch.distributions import Dirichlet, LogNormal, Normal, Uniform

import nnmcmc
from nnmcmc.approx.proposals.student import StudentT
from nnmcmc.approx.proposals.transport import TransportMap
from nnmcmc.approx.surrogate.residual import Compression
from nnmcmc.problem.target import Target
from nnmcmc.samplers.base import State
from nnmcmc.samplers.delayed.resampling import Resampling

COVARIANCE = torch.linalg.inv(MATRIX.T @ MATRIX / SIGMA**2 + torch.eye(3) / 4)


def error_of(known, method="nnmcmc", draws=150):
    result = nnmcmc.sample(known.posterior, method, chains=CHAINS, draws=draws, seed=1, progress=False)
    return largest_error(result.draws, known)


def test_runs_until_converged_at_about_one_solve_a_sample():
    summary = nnmcmc.sample(gaussian().posterior, seed=0, progress=False).summary
    assert summary["converged"]
    assert summary["ess_min"] >= 400
    assert summary["rhat_max"] <= 1.01
    assert summary["acceptance"] > 0.9
    assert summary["ess_min"] / summary["fine_solves"] > 0.5


def test_black_box_without_gradient_or_coarse_model():
    known = gaussian(None)

    def log_likelihood(m):
        residual = (linear(torch.from_numpy(m.numpy())) - DATA).numpy()
        return -0.5 * np.sum(residual**2, axis=1) / SIGMA**2

    assert error_of(known._replace(posterior=nnmcmc.Posterior(known.posterior.prior, log_likelihood))) < LIMIT


def test_relative_residual_with_a_perfect_fit():
    """The density exp(-rate |m - centre|) has a cusp, and a variance of (dim + 1) / rate^2."""
    centre = vector(3, 0, 4)
    likelihood = nnmcmc.RelativeResidual(lambda m: m, centre, 0.1)
    rate = 1 / (2 * 0.1**2 * 5)
    posterior = nnmcmc.Posterior(Uniform(centre - 5, centre + 6), likelihood)
    assert error_of(Known(posterior, centre, torch.full((3,), 4 / rate**2))) < LIMIT


def test_positive_parameters():
    prior = LogNormal(vector(0, 0), 0.3)
    posterior = nnmcmc.Posterior(prior, nnmcmc.GaussianLikelihood(torch.log, vector(1, -1), 0.3))
    exact = LogNormal(vector(0.5, -0.5), 0.3 / math.sqrt(2))
    assert error_of(Known(posterior, exact.mean, exact.variance)) < LIMIT


def test_parameters_that_sum_to_one():
    counts = vector(3, 10, 5)
    posterior = nnmcmc.Posterior(Dirichlet(vector(2, 2, 2)), lambda m: m.log() @ counts)
    exact = Dirichlet(counts + 2)
    assert error_of(Known(posterior, exact.mean, exact.variance)) < LIMIT


@pytest.mark.usefixtures("brief_training")
@pytest.mark.parametrize("dim", [1, 20])
def test_float32_in_one_and_many_dimensions(dim):
    likelihood = nnmcmc.GaussianLikelihood(lambda m: m, torch.ones(dim), 1.0)
    posterior = nnmcmc.Posterior(Normal(torch.zeros(dim), 1.0), likelihood)
    assert error_of(Known(posterior, torch.full((dim,), 0.5), torch.full((dim,), 0.5))) < LIMIT


def test_a_scikit_learn_regressor_stands_in_and_is_left_unfitted():
    trees = ExtraTreesRegressor(5)
    assert error_of(gaussian("wrong"), nnmcmc.NNMCMC(regressor=trees)) < LIMIT
    assert not hasattr(trees, "estimators_")


def banana(m):
    """x is standard normal, and y is x^2 with noise of 0.3."""
    return torch.stack([m[:, 0], (m[:, 1] - m[:, 0] ** 2) / 0.3], dim=1)


BANANA = Known(
    nnmcmc.Posterior(Uniform(vector(-7, -5), vector(7, 55)), nnmcmc.GaussianLikelihood(banana, vector(0, 0), 1.0)),
    vector(0, 1),
    vector(1, 2.09),
)


def test_long_curved_arms_are_learnt_as_a_residual(monkeypatch):
    monkeypatch.setattr("nnmcmc.samplers.delayed.learner.GOOD", 0)  # Even if warm-up never meets them.
    result = nnmcmc.sample(BANANA.posterior, chains=CHAINS, draws=400, seed=1, progress=False)
    assert result.summary["tuned"]["filter"] == "residual"
    assert result.summary["acceptance"] > 0.9
    assert largest_error(result.draws, BANANA) < LIMIT


@pytest.mark.usefixtures("brief_training")
def test_curved_arms_that_cannot_be_learnt_are_warned_of():
    bare = nnmcmc.Posterior(BANANA.posterior.prior, lambda m: -banana(m).square().sum(1) / 2)
    warnings = nnmcmc.sample(bare, draws=10, seed=0, progress=False).summary["warnings"]
    assert any("far from Gaussian" in text or "fell back" in text for text in warnings)


@pytest.mark.parametrize("pivot", [True, False])
def test_the_walk_keeps_exact_draws_exact_but_only_with_its_pivot(pivot, monkeypatch):
    if not pivot:
        real = StudentT.near
        monkeypatch.setattr(StudentT, "near", lambda t, x, n, *rest: x[:, None] if n == 1 else real(t, x, n, *rest))
    known, generator = gaussian(), torch.Generator().manual_seed(0)
    target, root = Target.of(known.posterior), torch.linalg.cholesky(COVARIANCE)
    start = known.mean + torch.randn(CHAINS * 100, 3, generator=generator, dtype=torch.float64) @ root.T
    kernel = Resampling(proposal=StudentT(known.mean + 0.5, torch.eye(3).double()), step_size=0.3)
    end, moves = kernel.walk(start, 8, target, generator)
    assert moves.mean() > 4
    assert (largest_error(end.view(CHAINS, -1, 3), known) < LIMIT) == pivot


def test_compression_keeps_the_misfit_under_noise_that_is_far_larger():
    generator = torch.Generator().manual_seed(0)
    noise, modes = torch.randn(20_000, generator=generator), torch.randn(150, 20_000, generator=generator) / 140
    residuals = noise + (torch.randn(300, 150, generator=generator) * 0.95 ** torch.arange(150)) @ modes
    parts = Compression.of(residuals[0], residuals[:200])(residuals[200:])
    assert parts.shape[1] < 100
    torch.testing.assert_close(parts.square().sum(1), residuals[200:].double().square().sum(1), rtol=0, atol=0.05)


@pytest.mark.parametrize("tested", [True, False])
def test_the_antithetic_move_keeps_exact_draws_exact_but_only_with_its_test(tested, monkeypatch):
    monkeypatch.setattr("nnmcmc.samplers.delayed.resampling.CANDIDATES", 16)
    if not tested:
        monkeypatch.setattr("nnmcmc.samplers.delayed.resampling.accept", lambda ratio, generator: ratio == ratio)
    known, generator = gaussian(), torch.Generator().manual_seed(0)
    target, root = Target.of(known.posterior), torch.linalg.cholesky(COVARIANCE)
    position = known.mean + torch.randn(CHAINS * 100, 3, generator=generator, dtype=torch.float64) @ root.T
    kernel = Resampling(proposal=StudentT(known.mean + root[:, 0], root), step_size=0.3, antithetic=1)
    for _ in range(4):
        position = kernel.step(State(target.evaluate(position)), target, generator)[0].point.position
    assert (largest_error(position.view(CHAINS, -1, 3), known) < LIMIT) == tested


def test_successive_draws_are_anticorrelated_but_not_their_squares():
    known = gaussian()
    draws = nnmcmc.sample(known.posterior, chains=CHAINS, draws=100, seed=0, progress=False).draws
    white = (draws - known.mean) / known.variance.sqrt()
    assert (white[:, 1:] * white[:, :-1]).mean((0, 1)).max() < -0.05
    assert ((white[:, 1:] ** 2 - 1) * (white[:, :-1] ** 2 - 1) / 2).mean((0, 1)).max() < 0.15


def test_a_transport_map_follows_a_bend_and_draws_from_its_own_density():
    generator = torch.Generator().manual_seed(0)
    x, noise = torch.randn(2, 4000, generator=generator, dtype=torch.float64)
    fitted = TransportMap.fit(torch.stack([x, x**2 + 0.3 * noise], dim=1))
    draws = fitted.draw(20_000, generator)
    weights = (-banana(draws).square().sum(1) / 2 - math.log(2 * math.pi * 0.3) - fitted.log_prob(draws)).exp()
    assert weights.std() < 0.5
    assert weights.mean() == pytest.approx(1, abs=LIMIT * float(weights.std()) / math.sqrt(len(weights)))


def test_a_chain_with_a_transport_map_is_exact(monkeypatch):
    monkeypatch.setattr("nnmcmc.samplers.delayed.resampling_tuning.LONG_WALK", -1)
    monkeypatch.setattr("nnmcmc.samplers.delayed.resampling.MAPPED_CANDIDATES", 128)
    monkeypatch.setattr("nnmcmc.samplers.delayed.resampling.CANDIDATES", 16)
    result = nnmcmc.sample(BANANA.posterior, chains=CHAINS, draws=400, seed=2, progress=False)
    assert result.summary["tuned"]["map"]
    assert largest_error(result.draws, BANANA) < LIMIT
