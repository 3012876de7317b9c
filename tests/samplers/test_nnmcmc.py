"""The default method on black boxes and on posteriors of other shapes."""

import math

import numpy as np
import pytest
import torch
from sklearn.ensemble import ExtraTreesRegressor
from targets import CHAINS, DATA, LIMIT, SIGMA, Known, gaussian, largest_error, linear, vector
from torch.distributions import Dirichlet, LogNormal, Normal, Uniform

import nnmcmc
from nnmcmc.problem.target import Point, Target
from nnmcmc.samplers.delayed import learning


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


BANANA = nnmcmc.Posterior(Uniform(vector(-7, -5), vector(7, 55)), nnmcmc.GaussianLikelihood(banana, vector(0, 0), 1.0))


@pytest.mark.parametrize("form", ["residual", "gradient", "values"])
def test_long_curved_arms_are_learnt_from_whatever_the_model_gives(form):
    posterior = BANANA
    if form != "residual":
        given = torch.Tensor.detach if form == "values" else torch.Tensor.clone
        posterior = nnmcmc.Posterior(posterior.prior, lambda m: -banana(given(m)).square().sum(1) / 2)
    result = nnmcmc.sample(posterior, chains=CHAINS, draws=200, seed=1, progress=False)
    assert result.summary["tuned"]["filter"] == ("residual" if form == "residual" else "misfit")
    assert result.summary["acceptance"] > 0.9
    assert result.summary["phases"]["training set"]["fine_solves"] < 2000
    straightened = banana(result.draws.flatten(0, 1)).view_as(result.draws)
    assert largest_error(straightened, Known(posterior, vector(0, 0), vector(1, 1))) < LIMIT
    arms = (result.draws[..., 0].abs() > 2.576).double().mean(1)  # The last 1% of the mass.
    assert float(arms.mean()) == pytest.approx(0.01, abs=LIMIT * float(arms.std()) / math.sqrt(CHAINS))


def test_heavy_tails_are_learnt_far_beyond_the_mode_s_gaussian():
    """A Student-t of 3 degrees of freedom has 1% of its mass beyond 5.84, where the Gaussian has none."""
    posterior = nnmcmc.Posterior(Normal(vector(0), 1000.0), lambda m: -2 * (m.detach()[:, 0] ** 2 / 3).log1p())
    result = nnmcmc.sample(posterior, chains=CHAINS, draws=300, seed=0, progress=False)
    beyond = (result.draws[..., 0].abs() > 5.841).double().mean(1)
    assert (error := float(beyond.std()) / math.sqrt(CHAINS)) < 0.0015
    assert float(beyond.mean()) == pytest.approx(0.01, abs=LIMIT * error)


def test_a_coarse_model_spares_fine_solves_and_a_wrong_one_loses_to_them():
    def expert(coarse):
        def bare(forward):
            return lambda m: -(forward(m.detach()) - DATA).square().sum(1) / SIGMA**2 / 2

        posterior = nnmcmc.Posterior(gaussian().posterior.prior, bare(linear), bare(coarse))
        summary = nnmcmc.sample(posterior, draws=100, seed=0, progress=False).summary
        assert summary["acceptance"] > 0.9
        return summary["tuned"]["expert"]

    assert expert(linear) == "coarse"
    assert expert(lambda m: linear(m) + 0.5 * torch.sin(4 * linear(m))) == "process"


@pytest.mark.parametrize("error", [0.0, 0.5, 1.0])
def test_the_forecast_of_acceptance_follows_the_surrogate_s_error(error):
    """With normal errors of this size in the log density, 2 Phi(-error / sqrt 2) of the proposals are accepted."""
    target = Target.of(nnmcmc.Posterior(Normal(vector(0), 1.0), lambda m: error * m[:, 0]))
    position = torch.randn(2000, 1, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    solves: Point = target.evaluate(position)
    check = learning._check(target, lambda m: 0 * m[:, 0], solves, -(position[:, 0] ** 2) / 2)
    assert check.acceptance == pytest.approx(math.erfc(error / 2), abs=LIMIT * error / math.sqrt(2000) + 1e-9)
    assert check.autocorrelation >= 2 / check.acceptance - 1 - 1e-9  # Long stays count for more than the mean rate.
