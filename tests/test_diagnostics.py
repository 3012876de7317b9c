"""A run that cannot be trusted says so."""

import math
import os
import re
import subprocess
import sys

import matplotlib
import numpy as np
import pytest
import torch
from targets import DATA, gaussian, linear, vector
from torch.distributions import Normal, Uniform

import nnmcmc
from nnmcmc.run import diagnostics


def warnings_of(posterior, **settings):
    summary = nnmcmc.sample(posterior, "adaptive-metropolis", seed=0, progress=False, **settings).summary
    return summary["converged"], " ".join(summary["warnings"])


def test_a_good_run_has_no_warning():
    posterior = nnmcmc.Posterior(
        Uniform(vector(-9, -9), vector(9, 9)), nnmcmc.GaussianLikelihood(lambda m: m, vector(1, 2), 1.0)
    )
    assert warnings_of(posterior) == (True, "")


def test_pressing_on_a_bound_names_the_parameter():
    likelihood = nnmcmc.GaussianLikelihood(lambda m: m, vector(0, 9.5), 1.0)
    posterior = nnmcmc.Posterior(Uniform(vector(-9, -9), vector(9, 9)), likelihood, names=["free", "pressed"])
    text = warnings_of(posterior, draws=500)[1]
    assert "upper bound for pressed (9)" in text
    assert "free (" not in text


def test_a_fit_far_worse_than_the_noise():
    likelihood = nnmcmc.GaussianLikelihood(linear, DATA, 0.001)
    posterior = nnmcmc.Posterior(gaussian().posterior.prior, likelihood)
    assert "far worse than the noise allows" in warnings_of(posterior, draws=50)[1]


def test_two_equal_modes_do_not_pass_as_converged():
    likelihood = nnmcmc.GaussianLikelihood(torch.square, vector(4), 0.1)
    posterior = nnmcmc.Posterior(Uniform(vector(-5), vector(5)), likelihood, start=[[-1], [1]])
    converged, text = warnings_of(posterior, draws=1000)
    assert not converged
    assert "R-hat" in text


def test_one_chain_does_not_hide_a_second_mode():
    likelihood = nnmcmc.GaussianLikelihood(torch.square, vector(4), 0.1)
    posterior = nnmcmc.Posterior(Uniform(vector(-5), vector(5)), likelihood, start=[[-1], [1]])
    converged, text = warnings_of(posterior, chains=1, draws=200)
    assert not converged
    assert re.search(r"never reached about [3-6]\d% of its mass", text)


def narrow_and_wide(m):
    parts = [math.log(share) + Normal(centre, sd).log_prob(m).sum(1) for share, centre, sd in MIXTURE]
    return torch.logaddexp(*parts)


MIXTURE = [(0.1, 2.0, 0.05), (0.9, -2.0, 0.4)]


@pytest.mark.parametrize(
    ("likelihood", "coarse", "dim"),
    [
        (narrow_and_wide, None, 5),
        (lambda m: -0.5 * ((m[:, 0] ** 2 - 4) / 0.2) ** 2, lambda m: -0.5 * ((m[:, 0] - 2) / 0.05) ** 2, 1),
    ],
    ids=["for its low peak", "by a coarse model that lacks it"],
)
def test_a_mode_is_not_dropped(likelihood, coarse, dim):
    ones = torch.ones(dim, dtype=torch.float64)
    posterior = nnmcmc.Posterior(
        Uniform(-5 * ones, 5 * ones), likelihood, coarse, start=torch.outer(vector(-1.9, 1.9), ones)
    )
    result = nnmcmc.sample(posterior, "adaptive-metropolis", draws=100, seed=0, progress=False)
    assert (result.draws[..., 0] < 0).any()


def test_a_stuck_chain_is_named():
    accepted = np.tile([True, False, False], (3, 200))
    assert diagnostics.stuck_chains(accepted) == []
    accepted[1, 100:400] = False
    (sentence,) = diagnostics.stuck_chains(accepted)
    assert sentence.startswith("Chain 1 is stuck")


def test_constant_draws_are_not_effective():
    mixing = diagnostics.mixing(np.ones((4, 500, 1)))
    assert mixing.ess[0] == 1
    assert not mixing.converged


def test_arviz_loads_without_a_cache_to_write_to(tmp_path):
    (tmp_path / "file").touch()
    environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path / "file"), "MPLCONFIGDIR": matplotlib.get_cachedir()}
    subprocess.run(
        [sys.executable, "-c", "from nnmcmc.run.diagnostics import arviz; arviz().ess"], env=environment, check=True
    )
