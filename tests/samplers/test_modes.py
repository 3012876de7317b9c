"""Two modes of weights 0.3 and 0.7. The weights come out right, or the run says that it has not converged."""

import math

import pytest
import torch
from targets import LIMIT, vector
from torch.distributions import Categorical, Independent, MixtureSameFamily, Normal, Uniform

import nnmcmc
from nnmcmc.approx.mode import find_modes
from nnmcmc.problem.target import Target

pytestmark = pytest.mark.usefixtures("brief_training")


def mixture(dim=2, widths=(0.3, 0.3)):
    centres = vector(-3, 3)[:, None] * torch.eye(dim)[0]
    density = MixtureSameFamily(
        Categorical(vector(0.3, 0.7)), Independent(Normal(centres, vector(*widths)[:, None]), 1)
    )
    return nnmcmc.Posterior(Uniform(torch.full((dim,), -7.0).double(), 7), density.log_prob)


def mirrored():
    """The data give only x^2 = 9, and the prior leans to the right."""
    prior = Normal(vector(9 * math.log(7 / 3) / 6, 0), 3.0)
    return nnmcmc.Posterior(prior, nnmcmc.GaussianLikelihood(lambda m: m ** vector(2, 1), vector(9, 0), 0.2))


@pytest.mark.parametrize("posterior", [mixture(), mixture(widths=(0.3, 0.5)), mixture(6), mirrored()])
def test_nnmcmc_weighs_them_rightly(posterior):
    result = nnmcmc.sample(posterior, chains=32, draws=120, seed=0, progress=False)
    shares = (result.draws[..., 0] < 0).double().mean(1)
    error = float(shares.std()) / math.sqrt(len(shares))
    assert error < 0.02
    assert float(shares.mean()) == pytest.approx(0.3, abs=LIMIT * error)


@pytest.mark.parametrize("method", ["adaptive-metropolis", "hmc", "laplace-mh"])
@pytest.mark.parametrize("chains", [1, 4])
def test_methods_that_cannot_cross_have_not_converged(method, chains):
    summary = nnmcmc.sample(mixture(), method, chains=chains, draws=100, seed=0, progress=False).summary
    assert summary["converged"] is False
    assert ("never reached" in " ".join(summary["warnings"])) if chains == 1 else summary["rhat_max"] > 1.1


def test_chains_that_never_cross_stop_long_before_the_cap():
    summary = nnmcmc.sample(mixture(), "adaptive-metropolis", max_draws=2000, seed=0, progress=False).summary
    assert summary["converged"] is False
    assert summary["draws"] < 300
    assert "too few to weigh them" in " ".join(summary["warnings"])
    assert "raise max_draws" not in " ".join(summary["warnings"])


def test_a_narrow_mode_with_a_small_basin_is_found():
    """Its basin is 8% of the prior."""
    posterior = mixture(widths=(0.2, 0.6))
    searches = [find_modes(Target.of(posterior), torch.Generator().manual_seed(seed)).modes for seed in range(5)]
    both = [vector(*(mode.log_mass for mode in modes)).softmax(0) for modes in searches if len(modes) == 2]
    assert len(both) == len(searches)
    assert [float(shares[1]) for shares in both] == pytest.approx([0.3] * len(both), abs=0.02)


def test_modes_that_differ_in_one_of_many_parameters_deny_a_local_method_convergence():
    def log_likelihood(m):
        return -50 * ((m[:, 1:].sinh() - 1).square().sum(1) + (m[:, 0] ** 2 - 1) ** 2)

    posterior = nnmcmc.Posterior(Normal(torch.full((60,), 0.3).double(), 1.0), log_likelihood)
    result = nnmcmc.sample(posterior, nnmcmc.HMC(warmup=20), draws=30, seed=0, progress=False)
    assert result.summary["mode_search"]["modes"] == 2
    assert result.draws[:, -1, 0].sign().tolist() == [1, -1, 1, -1]
    assert result.summary["converged"] is False
    assert "too few to weigh them" in " ".join(result.summary["warnings"])


def test_a_run_whose_searches_do_not_agree_has_not_converged(monkeypatch):
    monkeypatch.setattr("nnmcmc.approx.mode.multistart.MOST_MODES", 4)
    posterior = nnmcmc.Posterior(Uniform(vector(0), vector(1)), lambda m: 20 * torch.cos(200 * m[:, 0]))
    summary = nnmcmc.sample(posterior, "adaptive-metropolis", draws=20, seed=0, progress=False).summary
    assert summary["mode_search"]["agreed"] is False
    assert summary["converged"] is False
    assert "searches for the modes did not agree" in " ".join(summary["warnings"])
