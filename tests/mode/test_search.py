import pytest
import torch
from targets import DATA, MATRIX, SIGMA, gaussian, linear, vector
from torch.distributions import Gamma, Normal, Uniform

import nnmcmc
from nnmcmc.approx.mode import find_modes
from nnmcmc.problem.target import Target
from nnmcmc.util.context import Context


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


class Counting(Context):
    solves = 0

    def count(self, level, solves, seconds):
        self.solves += solves


def search(prior, likelihood, **settings):
    target = Target.of(nnmcmc.Posterior(prior, likelihood, **settings), Counting())
    return find_modes(target, torch.Generator().manual_seed(0))


@pytest.mark.parametrize("kind", ["residual", "smoothed", "gradient", "no gradient"])
def test_eight_modes_are_found_with_their_weights(kind):
    data = vector(1, 2, 3)
    squares = nnmcmc.GaussianLikelihood(torch.square, data, 0.1)
    squares.smoothers = [torch.clone] if kind == "smoothed" else []
    likelihood = {"gradient": squares.__call__, "no gradient": lambda m: squares(m.detach())}.get(kind, squares)
    found = search(Normal(vector(0.1, 0.1, 0.1), 1.5), likelihood)
    signs = torch.stack([mode.centre.sign() for mode in found.modes])
    assert found.agreed
    assert len(signs) == len(signs.unique(dim=0)) == 8
    expected = (signs @ data.sqrt() * 0.1 / 1.5**2).log_softmax(0)
    error = 0.6 if kind == "smoothed" else 0.2  # Those descents end within a standard deviation.
    assert vector(*(mode.log_mass for mode in found.modes)).log_softmax(0).allclose(expected, atol=error)


def test_one_mode_is_cheap():
    found = search(gaussian().posterior.prior, lambda m: bare(m.detach()))
    assert (len(found.modes), found.agreed, found.several_optima) == (1, True, False)
    assert found.target.context.solves < 250


@pytest.mark.parametrize("dim", [2, 8])
def test_a_shell_of_optima_is_one_hill(dim):
    found = search(Normal(torch.zeros(dim).double(), 3.0), lambda m: -200 * (m.norm(dim=1) - 3) ** 2)
    assert found.agreed
    assert found.searches < 40
    assert [float(mode.centre.norm()) for mode in found.modes] == pytest.approx([3] * len(found.modes), abs=0.05)


def test_a_funnel_gives_its_bulk_and_not_its_neck():
    def log_likelihood(m):
        return -(m[:, 1:].square() * (-m[:, :1]).exp() + m[:, :1]).sum(1) / 2

    found = search(Normal(torch.zeros(6).double(), vector(3, *[30] * 5)), log_likelihood)
    assert found.agreed
    assert abs(float(found.modes[0].centre[0])) < 3  # The optimum is at -22.5.


def test_a_start_leads_to_a_mode_that_no_draw_would():
    def log_likelihood(m):
        return torch.logaddexp(-m.square().sum(1) / 2, 18 - (m - 7).square().sum(1) / 2e-8)

    found = search(Normal(vector(0, 0), 10.0), log_likelihood, start=[7.0001, 7.0001])
    assert found.agreed
    assert sorted(float(mode.centre[0]) for mode in found.modes) == pytest.approx([0, 7], abs=0.1)
