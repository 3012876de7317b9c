"""Split HMC lengthens its trajectories where the posterior is far wider than its Gaussian, and only there."""

import math

import pytest
import torch

import nnmcmc
from nnmcmc.samplers.adaptation.length import widest


def test_a_wide_direction_that_is_crossed_slowly_is_measured_and_chance_is_not():
    white = torch.randn(56, 4, 2000, generator=torch.Generator().manual_seed(0))
    assert widest(white) == pytest.approx(1, abs=0.3)  # 112 draws give an error of 0.07; in-sample it would be 5.
    white[..., 7] += 10 * math.sqrt(2) * (torch.arange(56.0)[:, None] / 9 + torch.arange(4) * math.pi / 2).sin()
    assert widest(white) == pytest.approx(10, rel=0.2)


@pytest.mark.parametrize(("model", "is_long"), [(lambda m: m.norm(dim=1), True), (lambda m: m[:, 0], False)])
def test_trajectories_are_long_on_a_shell_and_short_on_a_slab(model, is_long):
    prior = torch.distributions.Normal(torch.zeros(3), 1.0)
    likelihood = nnmcmc.GaussianLikelihood(lambda m: model(m)[:, None], torch.tensor([1.5]), 0.1)
    posterior = nnmcmc.Posterior(prior, likelihood, start=torch.ones(3))
    tuned = nnmcmc.sample(posterior, nnmcmc.HMC(preconditioner="gauss-newton"), draws=4, seed=0).summary["tuned"]
    assert (tuned["step_size"] * tuned["leapfrog_steps"] > 3) == is_long
