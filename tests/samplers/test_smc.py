"""Sequential Monte Carlo: its evidence, its moves, and the weights of many modes."""

import math

import pytest
import torch
from targets import CHAINS, DATA, LIMIT, MATRIX, SIGMA, Known, gaussian, largest_error, vector
from torch.distributions import MultivariateNormal, Normal, Uniform

import nnmcmc
from nnmcmc.samplers.mcmc.random_walk import RandomWalk
from nnmcmc.samplers.particles import tempering
from nnmcmc.util.factors import Identity

EVIDENCE = float(MultivariateNormal(0 * DATA, 4 * MATRIX @ MATRIX.T + SIGMA**2 * torch.eye(4)).log_prob(DATA))


def run(posterior, method, **options):
    return nnmcmc.sample(posterior, method, **{"draws": 10, "seed": 0, "progress": False} | options)


def assert_evidence(summary, exact, at_most):
    assert summary["log_evidence_error"] < at_most
    assert summary["log_evidence"] == pytest.approx(exact, abs=LIMIT * summary["log_evidence_error"])


@pytest.mark.parametrize(
    "move", [None, "random-walk", "mala", "hmc", RandomWalk(step_size=5.0, factor=Identity())], ids=str
)
def test_the_evidence_is_the_density_of_the_data_with_any_move(move):
    assert_evidence(run(gaussian().posterior, nnmcmc.SMC(particles=512, move=move)).summary, EVIDENCE, 0.06)


def test_a_surrogate_gives_the_evidence_and_the_draws_for_few_solves():
    known = gaussian(None)
    result = run(known.posterior, nnmcmc.SMC(surrogate=True), chains=CHAINS, draws=60)
    assert_evidence(result.summary, EVIDENCE, 0.05)
    assert result.summary["phases"]["tempering"]["fine_solves"] <= 256
    assert largest_error(result.draws, known) < LIMIT


def test_the_error_of_the_evidence_is_its_scatter_over_seeds():
    """Twelve squared scores add up to a chi-squared, which lies within these limits 9,999 times in 10,000."""
    summaries = [run(gaussian().posterior, nnmcmc.SMC(particles=256), seed=seed).summary for seed in range(12)]
    total = sum(((one["log_evidence"] - EVIDENCE) / one["log_evidence_error"]) ** 2 for one in summaries)
    assert 1.2 < total < 41


@pytest.mark.parametrize("method", ["smc", "nnmcmc", "auto"])
def test_eight_unequal_modes_are_rightly_weighed(method):
    """The data give only the squares, and each sign's odds are those of the prior."""
    prior, data = Normal(vector(0.3, -0.5, 0.2), 1.5), vector(1, 2.25, 4)
    posterior = nnmcmc.Posterior(prior, nnmcmc.GaussianLikelihood(torch.square, data, 0.1))
    grid = torch.linspace(-3, 3, 60_001, dtype=torch.float64)[:, None]
    masses = (prior.log_prob(grid) + Normal(grid**2, 0.1).log_prob(data)).exp() * 1e-4
    positive = masses[30_000:].sum(0) / masses.sum(0)
    exact = torch.cartesian_prod(*torch.stack([1 - positive, positive], dim=1)).prod(1)

    result = run(posterior, method, chains=CHAINS, draws=100)
    modes = (result.draws > 0).long() @ torch.tensor([4, 2, 1])
    shares = torch.nn.functional.one_hot(modes, 8).double().mean(1)
    assert (errors := shares.std(0) / math.sqrt(CHAINS)).max() < 0.01
    assert ((shares.mean(0) - exact).abs() < LIMIT * errors).all()
    if method == "smc":
        assert_evidence(result.summary, float(masses.sum(0).log().sum()), 0.05)


@pytest.mark.parametrize("method", ["smc", "nnmcmc"])
def test_a_light_mode_in_ten_dimensions_is_neither_lost_nor_taken_for_the_whole(method):
    """It has too few particles to fit a component to."""

    def log_likelihood(m):
        heavy, light = (-(m - centre).square().sum(1) / 0.08 for centre in (1, -1))
        return torch.logaddexp(heavy + math.log(0.99), light + math.log(0.01))

    posterior = nnmcmc.Posterior(Normal(torch.zeros(10).double(), 2.0), log_likelihood)
    shares = (run(posterior, method, chains=16, draws=250).draws[..., 0] < 0).double().mean(1)
    assert (error := float(shares.std()) / 4) < 0.003
    assert float(shares.mean()) == pytest.approx(0.01, abs=(LIMIT + 1) * error)  # Only 15 degrees of freedom.


@pytest.mark.parametrize("method", ["smc", "nnmcmc"])
def test_a_model_that_works_only_in_a_tiny_corner_beside_its_start(method):
    def log_likelihood(m):
        return (-m.square().sum(1) / 0.02).where(((m > 0) & (m < 0.8)).all(1), math.nan)

    posterior = nnmcmc.Posterior(Normal(torch.zeros(3).double(), 100.0), log_likelihood, start=vector(0.1, 0.1, 0.1))
    half = torch.distributions.HalfNormal(vector(0.1, 0.1, 0.1))
    draws = run(posterior, method, chains=CHAINS, draws=400).draws
    assert largest_error(draws, Known(posterior, half.mean, half.variance)) < LIMIT


def test_a_posterior_that_is_a_trillionth_of_its_prior():
    posterior = nnmcmc.Posterior(Uniform(vector(0), 1e12), lambda m: Normal(5.0, 0.5).log_prob(m[:, 0]))
    assert_evidence(run(posterior, nnmcmc.SMC(particles=256)).summary, -math.log(1e12), 0.1)


def test_where_the_model_fails_there_is_no_mass():
    posterior = nnmcmc.Posterior(Normal(vector(0, 0), 1.0), lambda m: 0 * m[:, 0].sqrt())
    assert_evidence(run(posterior, nnmcmc.SMC(particles=512)).summary, math.log(0.5), 0.1)


def test_an_improper_prior_has_a_posterior_but_no_evidence():
    posterior = nnmcmc.Posterior({"x": nnmcmc.Flat()}, lambda m: -((m["x"] - 300) ** 2) / 2)
    result = run(posterior, nnmcmc.SMC(particles=256), draws=None)
    assert result.summary["converged"]
    assert float(result["x"].mean()) == pytest.approx(300, abs=LIMIT / math.sqrt(result.summary["ess_min"]))
    assert result.summary["log_evidence"] is None
    assert "the prior is improper" in " ".join(result.summary["warnings"])


def test_passes_that_disagree_deny_convergence(monkeypatch):
    monkeypatch.setattr(tempering, "AGREEMENT", 0)
    monkeypatch.setattr(tempering, "PASS_MOVES", (1, 1))
    summary = run(gaussian().posterior, nnmcmc.SMC(particles=256), draws=None).summary
    assert summary["converged"] is False
    assert "did not agree on the evidence" in " ".join(summary["warnings"])


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"particles": 10}, "particles"),
        ({"move": "nuts"}, "move"),
        ({"surrogate": "yes"}, "True or False"),
        ({"surrogate": True, "move": "hmc"}, "cannot go with"),
    ],
)
def test_bad_settings_are_refused(settings, message):
    with pytest.raises(nnmcmc.InputError, match=message):
        nnmcmc.SMC(**settings)
