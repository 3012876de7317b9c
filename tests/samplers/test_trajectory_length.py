"""Split HMC lengthens its trajectories where the posterior is far wider than its Gaussian, and only there."""

import math

import pytest
import torch

import nnmcmc
from nnmcmc.samplers.adaptation.length import moves_across


def test_a_slow_component_is_measured_and_a_merely_wide_one_is_not():
    generator = torch.Generator().manual_seed(0)
    white = torch.randn(56, 4, 2000, generator=generator)
    wide = white + 10 * torch.randn(56, 4, 1, generator=generator) * (torch.arange(2000) < 300)
    assert moves_across(wide) == pytest.approx(0.5**0.5, abs=0.12)  # 220 moves give an error of 0.025.
    slow = (torch.arange(56.0)[:, None] / 6 + torch.arange(4) * math.pi / 2).sin()
    assert moves_across(white + 10 * slow[..., None] * (torch.arange(2000) < 300)) == pytest.approx(6, rel=0.1)


@pytest.mark.parametrize(("model", "is_long"), [(lambda m: m.norm(dim=1), True), (lambda m: m[:, 0], False)])
def test_trajectories_are_long_on_a_shell_and_short_on_a_slab(model, is_long):
    prior = torch.distributions.Normal(torch.zeros(3), 1.0)
    likelihood = nnmcmc.GaussianLikelihood(lambda m: model(m)[:, None], torch.tensor([1.5]), 0.05)
    posterior = nnmcmc.Posterior(prior, likelihood, start=torch.ones(3))
    tuned = nnmcmc.sample(posterior, nnmcmc.HMC(preconditioner="gauss-newton"), draws=4, seed=0).summary["tuned"]
    assert (tuned["step_size"] * tuned["leapfrog_steps"] > 3) == is_long
