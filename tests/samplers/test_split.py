"""Split HMC in the Gauss-Newton metric, alone and guided by a coarse model, on posteriors with known moments."""

import math
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import torch
from targets import CHAINS, LIMIT, Known, curved, gaussian, largest_error, skewed
from torch.distributions import Normal, Uniform

import nnmcmc
from nnmcmc.approx.surrogate import network
from nnmcmc.problem.priors import Prior
from nnmcmc.problem.priors.warped import WarpedPrior
from nnmcmc.samplers import Chains
from nnmcmc.samplers.delayed import guided
from nnmcmc.samplers.mcmc import split

DIM, SEEN = 120, 12
ROTATION = torch.linalg.qr(torch.randn(DIM, DIM, dtype=torch.float64, generator=torch.Generator().manual_seed(0)))[0]
DATA = torch.linspace(-1, 1.5, SEEN, dtype=torch.float64)
SIGMA = torch.logspace(-3, -0.3, SEEN, dtype=torch.float64)
SPLIT = nnmcmc.HMC(preconditioner="gauss-newton")


@pytest.fixture(autouse=True)
def _shorter_training(monkeypatch):
    monkeypatch.setattr(network, "NETWORK", replace(network.NETWORK, epochs=40))


def bent(y):
    return y + 0.15 * y**3


def forward(m):
    return bent(m @ ROTATION[:, :SEEN])


class Bent(nnmcmc.AdjointModel):
    """The same model in NumPy."""

    rotation = ROTATION[:, :SEEN].numpy()

    def predict(self, parameters):
        return bent(parameters.numpy() @ self.rotation)

    def slopes(self, parameters):
        return 1 + 0.45 * (parameters.numpy() @ self.rotation) ** 2

    def jvp(self, parameters, vectors):
        return vectors.numpy() @ self.rotation * self.slopes(parameters)

    def vjp(self, parameters, weights):
        return weights.numpy() * self.slopes(parameters) @ self.rotation.T


@cache
def seen_moments():
    y = torch.linspace(-5, 5, 200_001, dtype=torch.float64)[:, None]
    weights = (-(y**2) / 2 - ((bent(y) - DATA) / SIGMA) ** 2 / 2).softmax(0)
    mean = (weights * y).sum(0)
    return mean, (weights * (y - mean) ** 2).sum(0)


def many(model=forward, coarse=None):
    """Independent factors in rotated coordinates. The moments are those of the seen ones, and of three others."""
    mean, variance = seen_moments()
    likelihoods = (each and nnmcmc.GaussianLikelihood(each, DATA, SIGMA) for each in (model, coarse))
    posterior = nnmcmc.Posterior(Normal(torch.zeros(DIM, dtype=torch.float64), 1.0), *likelihoods)
    return Known(posterior, torch.cat([mean, torch.zeros(3)]), torch.cat([variance, torch.ones(3)]))


def run(posterior, method, **options):
    return nnmcmc.sample(posterior, method, **{"seed": 0, "progress": False} | options)


def rotated(result):
    return result.draws @ ROTATION[:, : SEEN + 3]


def slightly_wrong(m):
    return 1.1 * forward(m) + 0.3 + SIGMA * 0.2 * (m[:, :SEEN] ** 2)


@pytest.mark.parametrize("target", [gaussian, skewed, curved])
def test_a_few_parameters_have_their_moments(target):
    known = target()
    assert largest_error(run(known.posterior, SPLIT, chains=3 * CHAINS, draws=100).draws, known) < LIMIT


@pytest.mark.parametrize("model", [forward, Bent()], ids=["autograd", "adjoint"])
def test_default_hmc_splits_many_parameters_and_has_their_moments(model):
    known = many(model)
    result = run(known.posterior, nnmcmc.HMC(warmup=20), chains=CHAINS, draws=50)
    assert result.summary["tuned"]["preconditioner"] == "gauss-newton"
    assert SEEN <= result.summary["tuned"]["rank"] < 2 * SEEN
    assert largest_error(rotated(result), known) < LIMIT


def test_the_gaussian_alone_gives_wrong_moments(monkeypatch):
    monkeypatch.setattr(split.SplitHamiltonian, "test", untested)
    monkeypatch.setattr(split, "KICKS", (0.0, 0.0, 0.0, 0.0))
    known = many()
    assert largest_error(rotated(run(known.posterior, nnmcmc.HMC(warmup=0), chains=CHAINS, draws=50)), known) > LIMIT


def untested(self, state, proposed, correction, generator, only, test=split.SplitHamiltonian.test):
    return test(self, state, proposed, correction + 1e3, generator, only)


def test_it_converges_in_a_few_gradients_a_draw_however_narrow_the_posterior():
    summary = run(many().posterior, "hmc").summary
    assert summary["converged"]
    assert summary["fine_solves"] / 2 < 10_000  # Leapfrog without the metric would take a thousand for each draw.


def test_the_coordinates_are_bent_so_that_the_model_is_linear():
    """The data are sums of squared slownesses. With one datum, the posterior is the prior's draws reweighted."""
    prior = nnmcmc.LogMaternPrior((4, 4), 1.0, 0.2, 1)
    likelihood = nnmcmc.GaussianLikelihood(lambda v: v.pow(-2).mean(1, keepdim=True), torch.tensor([1.1]), 0.002)
    torch.manual_seed(0)
    draws = prior.sample((400_000,))
    weights = likelihood(draws).softmax(0)
    mean = weights @ draws
    known = Known(nnmcmc.Posterior(prior, likelihood), mean, weights @ (draws - mean) ** 2)
    result = run(known.posterior, replace(SPLIT, warmup=30), chains=CHAINS, draws=50)
    assert result.summary["tuned"]["power"] == pytest.approx(-2, abs=0.2)
    assert result.summary["tuned"]["step_size"] > 0.5
    assert largest_error(result.draws, known, bias=3 * float(weights.square().sum().sqrt())) < LIMIT


@pytest.mark.parametrize("power", [-2.0, 0.7])
def test_a_warped_prior_has_its_jacobian_far_beyond_the_bend(power):
    plain = Prior(nnmcmc.LogMaternPrior((1, 2), 1.0, 1.0, 1))
    warped = WarpedPrior(plain, torch.tensor([0.3, -0.2], dtype=torch.float64), power)
    position = torch.linspace(-3, 3, 40, dtype=torch.float64).view(20, 2).requires_grad_()
    parameters, log_density = warped.evaluate(position)
    torch.testing.assert_close(warped.to_free(parameters), position)
    (slopes,) = torch.autograd.grad(parameters.sum(), position, retain_graph=True)
    torch.testing.assert_close(log_density, plain.log_prob(parameters) + slopes.log().sum(1))
    (expected,) = torch.autograd.grad(log_density.sum() + parameters.sum(), position)
    torch.testing.assert_close(warped.linearise(position.detach())[2](torch.ones_like(parameters), 1.0), expected)


def test_a_bare_likelihood_gets_its_metric_from_differences():
    known = many()
    bare = nnmcmc.Posterior(known.posterior.prior, lambda m: known.posterior.likelihood(m))
    result = run(bare, replace(SPLIT, warmup=20), chains=CHAINS, draws=50)
    assert largest_error(rotated(result), known) < LIMIT


def test_settings_of_the_plain_method_keep_it():
    posterior = many().posterior
    for method in (nnmcmc.HMC(step_size=0.1, warmup=0), nnmcmc.HMC(leapfrog_steps=2, warmup=0)):
        assert run(posterior, method, draws=2).summary["tuned"]["preconditioner"] == "dense"
    with pytest.raises(nnmcmc.InputError, match="preconditioner"):
        nnmcmc.NUTS(preconditioner="gauss-newton")


def test_a_large_residual_gets_the_whole_hessian():
    """No model reaches the data, so all the curvature is what Gauss-Newton leaves out."""
    zeros = torch.zeros(DIM, dtype=torch.float64)
    posterior = nnmcmc.Posterior(Normal(zeros, 1.0), nnmcmc.GaussianLikelihood(torch.square, zeros - 0.2, 0.01))
    assert run(posterior, "hmc", draws=2).summary["tuned"]["step_size"] > 0.7


def test_given_steps_turn_no_further_than_to_an_independent_draw():
    tuned = run(gaussian().posterior, replace(SPLIT, leapfrog_steps=4), draws=2).summary["tuned"]
    assert 4 * tuned["step_size"] == pytest.approx(math.pi / 2, rel=0.02)


def test_the_rank_stops_at_the_limit_on_memory(monkeypatch):
    monkeypatch.setattr("nnmcmc.approx.hessians.metric.MEMORY", 1)
    zeros = torch.zeros(600, dtype=torch.float64)
    posterior = nnmcmc.Posterior(Normal(zeros, 1.0), nnmcmc.GaussianLikelihood(lambda m: m, zeros, 0.5))
    summary = run(posterior, nnmcmc.HMC(warmup=0), draws=2).summary
    assert any("rank of 256 is too low" in warning for warning in summary["warnings"])


def test_train_still_learns_a_surrogate_that_can_be_saved():
    assert nnmcmc.NNMCMC().splits(DIM, True)
    assert not nnmcmc.NNMCMC().for_training().splits(DIM, True)


def test_a_rank_that_is_too_low_is_named():
    summary = run(many().posterior, replace(SPLIT, rank=3, warmup=4, leapfrog_steps=1), draws=2).summary
    assert summary["tuned"]["rank"] == 3
    assert any("rank of 3 is too low" in warning for warning in summary["warnings"])


def test_a_step_that_is_too_long_diverges_and_the_model_sees_no_wild_point():
    seen = []

    def watched(m):
        seen.append(float(m.detach().abs().max()))
        return forward(m)

    method = replace(SPLIT, rank=1, step_size=1.0, leapfrog_steps=10, warmup=0)
    summary = run(many(watched).posterior, method, draws=5).summary
    assert summary["divergences"] > 0
    assert summary["converged"] is False
    assert max(seen) < 1e9


def test_a_region_where_the_model_fails_is_left_out():
    def failing(m):
        return m[:, :1].where(m[:, 1:2] < 0.5, math.nan)

    zeros = torch.zeros(2, dtype=torch.float64)
    posterior = nnmcmc.Posterior(Normal(zeros, 1.0), nnmcmc.GaussianLikelihood(failing, zeros[:1], 1.0))
    hazard = math.exp(-0.125) / math.sqrt(2 * math.pi) / float(torch.special.ndtr(torch.tensor(0.5)))
    known = Known(posterior, zeros.new_tensor([0, -hazard]), zeros.new_tensor([0.5, 1 - hazard * (0.5 + hazard)]))
    result = run(posterior, SPLIT, chains=CHAINS, draws=200)
    assert result.summary["divergences"] == 0
    assert largest_error(result.draws, known) < LIMIT


def test_a_model_without_a_gradient_or_a_finite_start_is_refused():
    with pytest.raises(nnmcmc.InputError, match="gradient"):
        run(many(lambda m: forward(m.detach())).posterior, "hmc")
    with pytest.raises(nnmcmc.InputError, match="not finite"):
        run(many(lambda m: forward(m) * math.nan).posterior, "hmc")


def test_nnmcmc_follows_a_wrong_coarse_model_and_stays_exact():
    known = many(coarse=slightly_wrong)
    result = run(known.posterior, "nnmcmc", chains=CHAINS, draws=150)
    summary = result.summary
    errors = summary["surrogate_error"]
    assert summary["tuned"]["filter"].startswith("coarse")
    assert errors["linear"] < errors["offset"]
    assert summary["phases"]["sampling"]["fine_solves"] <= CHAINS * 150
    assert largest_error(rotated(result), known) < LIMIT


def test_a_guide_with_the_last_word_gives_wrong_moments(monkeypatch):
    def spoilt(self, position, density, steer=guided.Guided.steer):
        point, gradient = steer(self, position + 0.4 * ROTATION[:, SEEN], density)
        return point._replace(position=position), gradient

    known = many(coarse=forward)
    monkeypatch.setattr(guided.Guided, "steer", spoilt)
    assert largest_error(rotated(run(known.posterior, "nnmcmc", chains=CHAINS, draws=60)), known) < LIMIT
    monkeypatch.setattr(guided.Guided, "ended", split.SplitHamiltonian.ended)
    assert largest_error(rotated(run(known.posterior, "nnmcmc", chains=CHAINS, draws=60)), known) > LIMIT


@pytest.mark.parametrize(
    ("coarse", "words"),
    [(None, "needs a coarse model"), (lambda m: forward(m) + (3 * m[:, :SEEN]).sin(), "did not pay")],
)
def test_without_a_good_coarse_model_nnmcmc_goes_on_as_hmc(coarse, words):
    summary = run(many(coarse=coarse).posterior, "nnmcmc", draws=4).summary
    assert summary["tuned"]["fallback"] == "hmc"
    assert any(words in warning for warning in summary["warnings"])


def test_auto_chooses_hmc_though_there_is_a_coarse_model():
    assert run(many(coarse=forward).posterior, "auto", draws=2).summary["tuned"]["method"] == "hmc"


@pytest.mark.parametrize(("method", "stop"), [("hmc", 10), ("hmc", 30), ("nnmcmc", 83)])
def test_a_stopped_run_goes_on_to_the_same_draws(method, stop, tmp_path, monkeypatch):
    posterior = many(coarse=slightly_wrong).posterior
    whole = run(posterior, method, draws=6)
    steps = iter(range(1000))

    def step(self, generator, real=Chains.step):
        if next(steps) == stop:
            raise KeyboardInterrupt
        return real(self, generator)

    monkeypatch.setattr(Chains, "step", step)
    monkeypatch.setattr("nnmcmc.run.checkpoint.journal.SNAPSHOT_EVERY", 0)
    options = {"draws": 6, "checkpoint": tmp_path}
    with pytest.raises(KeyboardInterrupt):
        run(posterior, method, **options)
    assert torch.equal(run(posterior, method, **options).draws, whole.draws)
    assert next(steps) < 86 + stop


def test_nothing_strays_from_the_device():
    posterior = many(coarse=slightly_wrong).posterior
    with torch.device("meta"):
        assert run(posterior, "nnmcmc", draws=2).draws.isfinite().all()


def test_an_adjoint_model_may_lack_jvp_but_not_have_a_wrong_shape():
    class Wrong(Bent):
        def jvp(self, parameters, vectors):
            return np.zeros(3)

    class OnlyAdjoint(Bent):
        jvp = nnmcmc.AdjointModel.jvp

    assert run(many(OnlyAdjoint()).posterior, nnmcmc.HMC(warmup=0), draws=2).summary["tuned"]["rank"] >= SEEN
    with pytest.raises(nnmcmc.InputError, match=r"Wrong.jvp returned shape \(3,\)"):
        run(many(Wrong()).posterior, "hmc")
    named = nnmcmc.Posterior({"m": Uniform(torch.zeros(DIM), 1.0)}, nnmcmc.GaussianLikelihood(Bent(), DATA, SIGMA))
    with pytest.raises(nnmcmc.InputError, match="no dict"):
        run(named, "hmc")
