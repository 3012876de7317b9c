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


def test_a_narrow_mode_with_a_small_basin_is_found():
    """Its basin is 8% of the prior. Four starts alone mostly miss it; with candidate starts, few searches do."""
    posterior = mixture(widths=(0.2, 0.6))
    searches = [find_modes(Target.of(posterior), torch.Generator().manual_seed(seed)).modes for seed in range(10)]
    both = [vector(*(mode.log_mass for mode in modes)).softmax(0) for modes in searches if len(modes) == 2]
    assert len(both) >= 7
    assert [float(shares[1]) for shares in both] == pytest.approx([0.3] * len(both), abs=0.02)
