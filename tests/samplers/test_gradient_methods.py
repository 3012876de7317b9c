"""The Langevin family, HMC and pCN: their formulas, their set-up, and how they fail."""

import math
from itertools import pairwise

import numpy as np
import pytest
import torch
from small_vsp import misfit
from targets import CHAINS, DATA, LIMIT, SIGMA, Known, by_rows, gaussian, largest_error, linear, skewed, vector
from torch.distributions import Normal, Uniform

import nnmcmc
from nnmcmc import InputError, ModelError
from nnmcmc.problem.target import Target
from nnmcmc.run.context import RunContext
from nnmcmc.samplers import METHODS
from nnmcmc.util.randomness import quick_normal

FIXED = {"preconditioner": "none", "search": False, "warmup": 0}
APPROXIMATE = [name for name, method in METHODS.items() if method.mixes and not method.exact]


def run(posterior, method, **options):
    return nnmcmc.sample(posterior, method, **{"draws": 50, "seed": 0, "progress": False} | options)


def steps_and_noise(method, count=6):
    """From the prior's centre: each step's position, gradient, noise, and the position after it."""
    posterior, generator = gaussian().posterior, torch.Generator().manual_seed(0)
    chains = method.init(Target.of(posterior), 2, generator)
    for _ in range(count):
        here = chains.state.point.position.clone().requires_grad_()
        noise = quick_normal(generator.clone_state(), 2, 3)
        chains, _ = chains.step(generator)
        after = chains.state.point.position
        yield here.detach(), torch.autograd.grad(posterior.log_prob(here).sum(), here)[0], noise, after


def test_adam_langevin_is_the_papers_algorithm():
    gamma = mu = 0
    for here, gradient, noise, after in steps_and_noise(nnmcmc.AdamLangevin(step_size=1e-3, **FIXED)):
        gamma, mu = 0.999 * gamma + 0.001 * gradient**2, 0.9 * mu + 0.1 * gradient
        sigma = 1 / (1e-6 + gamma.sqrt())
        torch.testing.assert_close(after, here + 1e-3 * sigma * mu + math.sqrt(2e-3) * sigma.sqrt() * noise)


def test_lipschitz_ula_takes_its_step_from_the_last_two_states():
    steps = list(steps_and_noise(nnmcmc.LipschitzULA(step_size=0.5, **FIXED)))
    for (before, earlier, *_), (here, gradient, noise, after) in pairwise(steps):
        tau = 0.5 * (here - before).norm(dim=1, keepdim=True) / (gradient - earlier).norm(dim=1, keepdim=True)
        torch.testing.assert_close(after, here + tau * gradient + (2 * tau).sqrt() * noise)


def test_stochastic_newton_accepts_everything_on_a_gaussian():
    method = nnmcmc.StochasticNewton(step_size=1, preconditioner="prior", search=False, warmup=0)
    assert run(gaussian().posterior, method).summary["acceptance"] == 1


def test_pcn_with_no_data_accepts_everything_and_needs_no_gradient():
    prior = nnmcmc.MaternPrior((10, 12), 5.0, 2.0, 3.0)
    summary = run(nnmcmc.Posterior(prior, lambda m: np.zeros(len(m.numpy()))), "pcn").summary
    assert (summary["acceptance"], summary["tuned"]) == (
        1,
        {"step_size": pytest.approx(1, abs=0.01), "preconditioner": "prior"},
    )


def test_minibatches_are_unbiased_and_charged_by_their_share():
    posterior = by_rows(gaussian).posterior
    target, position = Target.of(posterior, context := RunContext()), vector(0.3, -1, 2)[None]
    parts = [target.value_and_grad(position, torch.tensor([row]))[1] for row in range(4)]
    assert context.costs()["fine_solves"] == 2
    torch.testing.assert_close(sum(parts) / 4, target.value_and_grad(position)[1])


@pytest.mark.parametrize("likelihood", [nnmcmc.GaussianLikelihood, nnmcmc.RelativeResidual])
def test_the_gradient_includes_the_transform_and_the_link(likelihood):
    posterior = nnmcmc.Posterior(Uniform(vector(-3, -4, -1), vector(2, 3, 5)), likelihood(linear, DATA, SIGMA))
    target, position, steps = Target.of(posterior), vector(0.3, -1, 2), 1e-6 * torch.eye(3)
    ahead, behind = (target.evaluate(position + sign * steps.double()).log_density for sign in (1, -1))
    assert misfit(target.value_and_grad(position[None])[1][0], (ahead - behind) / 2e-6) < 1e-6


@pytest.mark.parametrize("name", [name for name, method in METHODS.items() if method.needs_gradient and name != "sgld"])
def test_a_model_without_a_gradient_is_refused_at_once(name):
    calls = []
    posterior = gaussian(None, lambda m: calls.append(m) or linear(m).detach().numpy()).posterior
    with pytest.raises(InputError, match=rf"{name} needs the model's gradient.*nnmcmc, .*adaptive-metropolis.*pcn"):
        run(posterior, name, draws=None)
    assert len(calls) == 2


def test_a_broken_model_is_not_taken_for_one_without_a_gradient():
    with pytest.raises(ModelError, match="ZeroDivisionError"):
        run(gaussian(None, lambda m: 1 / 0).posterior, "mala")


@pytest.mark.parametrize("name", ["ula", "sgld"])
def test_an_unstable_step_is_stopped_even_within_bounds(name):
    with pytest.raises(ModelError, match=rf"{name} would diverge: step_size = 30 is unstable"):
        run(by_rows(skewed).posterior, METHODS[name](step_size=30))


@pytest.mark.parametrize(
    "method",
    [nnmcmc.ULA(step_size=0.3, **FIXED), nnmcmc.AdamLangevin(step_size=300, **FIXED)],
    ids=["ula", "adam-langevin"],
)
def test_a_diverging_chain_stops_and_names_its_step(method):
    """The posterior is flat where the chains start, and steep further out."""
    posterior = nnmcmc.Posterior(Normal(vector(0), 10.0), lambda m: -(m[:, 0] ** 4))
    with pytest.raises(ModelError, match=rf"{method.name} diverged, with step_size = {method.step_size}\b") as raised:
        run(posterior, method, draws=5000)
    assert raised.value.result is None or raised.value.result.draws.isfinite().all()


def test_a_partly_detached_model_is_warned_of():
    def warnings(forward):
        return " ".join(run(gaussian(None, forward).posterior, nnmcmc.ULA(warmup=5)).summary["warnings"])

    assert "The posterior is then wrong" in warnings(lambda m: linear(torch.cat([m[:, :1], m[:, 1:].detach()], 1)))
    assert "detached" not in warnings(linear)


def nan_beyond_zero(m):
    return linear(m) + 0 * (-m[:, 1:2]).sqrt()


@pytest.mark.parametrize("name", ["mala", "hmc", "manifold-mala", "pcn"])
def test_exact_methods_reject_moves_to_nan(name):
    result = run(
        gaussian(None, lambda m: nan_beyond_zero(m + vector(0, 2, 0)) - linear(vector(0, 2, 0))).posterior, name
    )
    assert (result.draws[..., 1] <= -2).all()
    assert result.summary["nan_solves"] > 0
    assert result.summary["acceptance"] > 0.2


def test_an_unadjusted_chain_stops_at_nan():
    posterior = gaussian(None, lambda m: nan_beyond_zero(m + vector(0, 2, 0)) - linear(vector(0, 2, 0))).posterior
    with pytest.raises(ModelError, match="left the region where the model works, with step_size"):
        run(posterior, "ula", draws=20_000)


@pytest.mark.parametrize("name", APPROXIMATE)
def test_approximate_methods_say_so_and_stay_within_bounds(name):
    result = run(by_rows(skewed).posterior, METHODS[name](warmup=20))
    assert "has not converged" in result.summary["warnings"][0]
    assert f"{name} is approximate" in result.summary["warnings"][-1]
    assert ((result.draws > vector(1000, -1)) & (result.draws < vector(5000, 1))).all()


@pytest.mark.parametrize(
    ("method", "message"),
    [
        (lambda: nnmcmc.MALA(step_size=0), "above zero"),
        (lambda: nnmcmc.HMC(step_size="hessian"), "step_size of hmc"),
        (lambda: nnmcmc.PCN(step_size=1.5), "at most 1"),
        (lambda: nnmcmc.MALA(preconditioner="lowrank"), "Did you mean low-rank"),
        (lambda: nnmcmc.MALA(preconditioner=[1, 2]), "3 variances"),
        (lambda: nnmcmc.MALA(preconditioner=np.ones((3, 3))), "positive definite"),
        (lambda: nnmcmc.ManifoldMALA(preconditioner="none"), "prior"),
        (lambda: nnmcmc.AdamLangevin(beta=1), "below 1"),
        (lambda: nnmcmc.SGLD(), "Use ula"),
    ],
)
def test_bad_settings(method, message):
    with pytest.raises(InputError, match=message):
        run(gaussian().posterior, method())


@pytest.mark.parametrize("preconditioner", ["dense", "low-rank"])
def test_many_parameters_with_a_float32_prior(preconditioner):
    """Ten of 110 directions are 30 times narrower than the prior."""
    basis = torch.linalg.qr(torch.randn(110, 10, generator=torch.Generator().manual_seed(0)))[0]
    likelihood = nnmcmc.GaussianLikelihood(lambda m: m @ basis, torch.ones(10), 1 / 30)
    method = nnmcmc.HMC(preconditioner=preconditioner, rank=10)
    result = run(nnmcmc.Posterior(Normal(torch.zeros(110), 1.0), likelihood), method, draws=None)
    assert result.summary["converged"]
    assert "any other mode would go unnoticed" in result.summary["warnings"][0]
    assert result.summary["tuned"]["leapfrog_steps"] < 6
    assert float((result.draws @ basis).std()) == pytest.approx(1 / 30, rel=5 / math.sqrt(2 * 10 * 200))


def test_adam_langevin_survives_a_gradient_that_is_zero_at_the_start():
    prior = torch.distributions.Normal(torch.zeros(3), 1.0)
    posterior = nnmcmc.Posterior(prior, lambda m: 0 * m[:, 0], start=[0.0, 2.0, 2.0])
    assert run(posterior, nnmcmc.AdamLangevin(step_size=1e-4, **FIXED), draws=1, chains=20).draws.abs().max() < 10


@pytest.mark.parametrize(("method", "settings"), [("hmc", {}), ("mala", {}), ("nuts", {"max_tree_depth": 3})])
def test_a_region_with_a_nan_gradient_is_still_sampled(method, settings):
    def flat(m):
        return torch.where(m < 0.5, 0 * (0.5 - m).sqrt(), 0 * m).sum(1)

    posterior = nnmcmc.Posterior(torch.distributions.Normal(vector(0), 1.0), flat)
    draws = run(posterior, METHODS[method](search=False, warmup=40, **settings), chains=3 * CHAINS, draws=150).draws
    assert largest_error(draws, Known(posterior, vector(0), vector(1))) < LIMIT
