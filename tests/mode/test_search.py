import pytest
import torch
from targets import DATA, MATRIX, SIGMA, gaussian, linear, vector
from torch.distributions import Gamma, Normal, Uniform

import nnmcmc
from nnmcmc.approx.mode import find_modes
from nnmcmc.problem.target import Target


def best_mode(posterior):
    target = Target.of(posterior)
    mode = find_modes(target, torch.Generator().manual_seed(0)).modes[0]
    return target.prior.to_parameters(mode.centre[None])[0], mode


def bare(m):
    return -0.5 * ((linear(m) - DATA) / SIGMA).square().sum(1)


@pytest.mark.parametrize("likelihood", [gaussian().posterior.likelihood, bare, lambda m: bare(m.detach())])
def test_a_gaussian_is_found_with_its_covariance(likelihood):
    known = gaussian()
    centre, mode = best_mode(nnmcmc.Posterior(known.posterior.prior, likelihood))
    assert centre.allclose(known.mean, atol=0.01)
    precision = MATRIX.T @ MATRIX / SIGMA**2 + torch.eye(3) / 4
    assert (mode.factor.matrix.T @ precision @ mode.factor.matrix).allclose(torch.eye(3).double(), atol=0.01)


def test_a_coarse_model_that_leads_astray_is_overruled():
    data = linear(vector(1, 2, 3))
    fine, coarse = (nnmcmc.GaussianLikelihood(f, data, 0.01) for f in (linear, lambda m: -linear(m)))
    centre, _ = best_mode(nnmcmc.Posterior(Uniform(vector(-5, -5, -5), vector(5, 5, 5)), fine, coarse))
    assert centre.allclose(vector(1, 2, 3), atol=0.02)


def test_a_search_that_skips_cycles_says_that_it_failed():
    def needle(m):
        return 0.1 * torch.cos(40 * m) + torch.exp(-(((m - 0.7123) / 1e-7) ** 2))

    posterior = nnmcmc.Posterior(Uniform(vector(0), vector(1)), nnmcmc.GaussianLikelihood(needle, vector(1), 0.01))
    summary = nnmcmc.sample(posterior, "adaptive-metropolis", draws=200, seed=0, progress=False).summary
    assert summary["converged"] is False
    assert "far worse than the noise" in " ".join(summary["warnings"])


def test_a_narrow_black_box_in_a_wide_float32_prior_gets_its_true_width():
    def log_likelihood(m):
        return -0.5 * (((m.numpy() - 1) / 0.01) ** 2).sum(1)

    centre, mode = best_mode(nnmcmc.Posterior(Normal(torch.zeros(2), 100.0), log_likelihood))
    assert centre.tolist() == pytest.approx([1, 1], abs=0.01)
    assert torch.linalg.svdvals(mode.factor.matrix).tolist() == pytest.approx([0.01, 0.01], rel=0.1)


def test_a_prior_whose_draws_underflow():
    vague = Gamma(torch.full((2,), 1e-4), 1e-4)
    likelihood = nnmcmc.GaussianLikelihood(lambda m: m, torch.tensor([2.0, 0.7]), 0.01)
    assert best_mode(nnmcmc.Posterior(vague, likelihood, start=[1, 1]))[0].tolist() == pytest.approx([2, 0.7], abs=0.01)
