"""Every sampler gives the right moments, whatever its filter; and none does with a wrong test."""

from dataclasses import replace

import pytest
import torch
from sklearn.linear_model import Ridge
from targets import CHAINS, LIMIT, MATRIX, SIGMA, Known, by_rows, curved, gaussian, largest_error, skewed

import nnmcmc
from nnmcmc.approx.surrogate import classic, network
from nnmcmc.approx.surrogate.classic import ClassicSurrogate
from nnmcmc.approx.surrogate.experts import Experts
from nnmcmc.samplers import METHODS, DelayedAcceptance
from nnmcmc.samplers.delayed.levels import Level
from nnmcmc.samplers.langevin import mala
from nnmcmc.samplers.langevin.manifold import ManifoldLangevin
from nnmcmc.samplers.mcmc import trajectory

targets = pytest.mark.parametrize("target", [gaussian, skewed])
DRAWS = {"nnmcmc": 200, "metropolis": 4000, "nnmcmc-classic": 3000, "adam-langevin": 9000, "sgld": 5000}
DRAWS |= dict.fromkeys(["hmc", "mala", "manifold-mala", "stochastic-newton", "pcn"], 600)
DRAWS["nuts"] = 180
DRAWS["smc"] = DRAWS["auto"] = 450
DRAWS["multilevel"] = 450
BIAS = {
    "ula": 0.1,
    "lipschitz-ula": 0.1,
    "sgld": 0.1,
    "stochastic-svgd": 0.1,
    "adam-langevin": 0.2,
}  # Twice what their steps aim at.
BIAS["subsampled-mh"] = 0  # On all rows; test_subsampled.py shows what a subset does.
LONGER = {("stochastic-svgd", skewed): 2, ("stochastic-svgd", curved): 6, ("laplace-mh", curved): 4}
LONGER["nnmcmc", curved] = 2
LONGER["subsampled-two-stage", curved] = 4
# A cheap step takes hardly longer for more chains, so most methods make their draws in many short ones.
WIDER = 9
# The steps of these grow with the chains, or their burn-in shrinks.
WIDTH = {"nnmcmc": 1, "stochastic-svgd": 1}
WIDTH |= dict.fromkeys(["manifold-mala", "stochastic-newton", "nuts", "nnmcmc-classic", "smc", "auto"], 3)
# These stick in tails, and need long chains to reach a curved one.
STICKY = ("laplace-mh", "subsampled-mh", "subsampled-two-stage")
WIDTH |= dict.fromkeys(STICKY, 3)
KEPT = 200  # Draws of each chain, at least, where they are thinned. Neighbours in a longer one hardly differ.
BY_ROWS = ("sgld", "subsampled-two-stage", "subsampled-mh")


@pytest.fixture(autouse=True)
def _shorter_training(monkeypatch):
    """Exactness does not depend on it."""
    for module, epochs in ((classic, 20), (network, 40)):
        monkeypatch.setattr(module, "NETWORK", replace(module.NETWORK, epochs=epochs))


def sampler(name, **settings):
    if name == "nnmcmc-classic":  # With so many chains, the paper's 37,000 trials would be a short burn-in.
        settings = {"trials": 200_000, "training_trials": 4000} | settings
    if name == "nuts":  # Of so many chains, one always has a deep tree.
        settings = {"warmup": 40, "max_tree_depth": 4} | settings
    return METHODS[name](**settings)


def error_of(method, known, longer=1, narrow=False):
    wider = 1 if narrow else WIDTH.get(method.name, WIDER)
    draws = longer * DRAWS.get(method.name, 1500) // wider
    lengths = {"chains": wider * CHAINS, "draws": draws, "thin": max(1, draws // KEPT)}
    result = nnmcmc.sample(known.posterior, method, seed=0, progress=False, **lengths)
    assert result.summary["exact"] == method.exact == (result.summary["converged"] is not None)
    return largest_error(result.draws, known, 0 if method.exact else BIAS[method.name])


def spoil_filters(monkeypatch, known):
    """Whatever is learnt, the filter then puts the posterior too narrow and half a deviation off."""
    shift = 0.5 * known.variance.sqrt() * (-1) ** torch.arange(len(known.mean))
    for kind in (ClassicSurrogate, Experts):

        def spoilt(self, parameters, learnt=kind.forward):
            return learnt(self, known.mean + 1.1 * (parameters - known.mean) - shift)

        monkeypatch.setattr(kind, "forward", spoilt)


def badly_filtered(name):
    if name == "two-stage":
        return sampler(name, correction="none")
    return sampler(name, regressor=Ridge()) if name == "nnmcmc" else sampler(name)


@pytest.mark.parametrize("target", [gaussian, skewed, curved])
@pytest.mark.parametrize("name", [name for name, method in METHODS.items() if method.mixes])  # See test_svgd.py.
def test_moments(name, target):
    known = by_rows(target) if name in BY_ROWS else target()
    rows, settings = known.posterior.likelihood.rows, {}
    if name == "subsampled-two-stage":
        settings = {"batch": rows // 2}
    elif name == "subsampled-mh":
        settings = {"batch": rows, "proposal": "crank-nicolson"}
    narrow = name in STICKY and target is curved
    assert error_of(sampler(name, **settings), known, LONGER.get((name, target), 1), narrow) < LIMIT


@pytest.mark.parametrize(
    ("name", "preconditioner"),
    [
        ("mala", "diagonal"),
        ("mala", "none"),
        ("nuts", "diagonal"),
        ("nuts", "low-rank"),
        ("hmc", "low-rank"),
        ("hmc", [0.5, 0.3, 0.1]),
        ("hmc", "laplace"),
        ("mala", "laplace"),
        ("laplace-mh", "laplace"),
        ("pcn", "prior"),
        ("pcn", "low-rank"),
        ("stochastic-newton", "prior"),
        ("manifold-mala", [[1, -0.5, 0], [-0.5, 1, 0], [0, 0, 0.3]]),
    ],
    ids=str,
)
def test_moments_with_other_preconditioners(name, preconditioner):
    longer = 1 if name in ("nuts", "hmc", "stochastic-newton") else 4
    assert error_of(sampler(name, preconditioner=preconditioner, rank=2), gaussian(), longer) < LIMIT


@pytest.mark.parametrize("target", [gaussian, skewed, curved])
def test_moments_with_student_t_proposals(target):
    assert error_of(sampler("laplace-mh", proposal="student-t"), target(), narrow=target is curved) < LIMIT


def test_moments_with_a_metric_of_low_rank():
    assert error_of(sampler("manifold-mala", metric_rank=1, preconditioner="diagonal"), gaussian(), 3) < LIMIT


def test_ula_has_its_known_bias():
    """With step tau, ULA's covariance on a Gaussian of precision H is (H - tau H^2 / 2)^-1."""
    known, precision = gaussian(), MATRIX.T @ MATRIX / SIGMA**2 + torch.eye(3) / 4
    method = nnmcmc.ULA(step_size="hessian", preconditioner="none")
    result = nnmcmc.sample(known.posterior, method, chains=CHAINS, draws=4000, seed=0, progress=False)
    step = result.summary["tuned"]["step_size"]
    curvatures, axes = torch.linalg.eigh(precision)
    assert step == pytest.approx(1 / float(curvatures[-1]), rel=0.01)
    biased = Known(known.posterior, known.mean @ axes, 1 / (curvatures - step * curvatures**2 / 2))
    assert largest_error(result.draws @ axes, biased) < LIMIT
    assert largest_error(result.draws @ axes, biased._replace(variance=1 / curvatures)) > 2 * LIMIT


@pytest.mark.parametrize("target", [gaussian, skewed, curved])
def test_mala_with_its_ratio_reversed_fails(target, monkeypatch):
    monkeypatch.setattr(mala, "proposal_ratio", lambda *args, right=mala.proposal_ratio: -right(*args))
    assert error_of(sampler("mala"), target()) > 2 * LIMIT


def test_nuts_fails_if_it_always_draws_from_the_newest_subtree(monkeypatch):
    monkeypatch.setattr(trajectory, "accept", lambda log_ratio, generator: log_ratio.isfinite())
    assert error_of(sampler("nuts", step_size=1.2), gaussian()) > 2 * LIMIT


def test_a_local_metric_fails_without_its_determinants(monkeypatch):
    def forgetful(self, state, *arguments, right=ManifoldLangevin.propose):
        proposed, correction = right(self, state, *arguments)
        return proposed, correction - (proposed.values / state.values).log().sum(1) / 2

    monkeypatch.setattr(ManifoldLangevin, "propose", forgetful)
    assert error_of(sampler("manifold-mala"), skewed()) > 2 * LIMIT


@targets
@pytest.mark.parametrize("name", ["nnmcmc", "nnmcmc-classic", "two-stage"])
def test_moments_with_a_wrong_coarse_model(name, target):
    assert error_of(sampler(name), target("wrong"), 2 if name == "nnmcmc-classic" else 1) < LIMIT


@targets
@pytest.mark.parametrize("name", ["nnmcmc", "nnmcmc-classic", "two-stage"])
def test_a_bad_filter_is_exact_only_thanks_to_the_second_stage(name, target, monkeypatch):
    monkeypatch.setattr("nnmcmc.samplers.delayed.learning.MOST_SOLVES", (1, 0))  # No further round can mend it,
    monkeypatch.setattr("nnmcmc.samplers.delayed.nnmcmc.POOR", 0)  # and no other method takes over.
    known = target("wrong" if name == "two-stage" else "right")
    spoil_filters(monkeypatch, known)
    longer = 3 if name == "nnmcmc" else 1
    assert error_of(badly_filtered(name), known, longer) < LIMIT

    def no_second_stage(self, state, proposed, correction, *arguments, real=DelayedAcceptance.test):
        return real(self, state, proposed, correction.masked_fill(correction != 0, torch.inf), *arguments)

    monkeypatch.setattr(DelayedAcceptance, "test", no_second_stage)
    assert error_of(badly_filtered(name), known) > 2 * LIMIT


@targets
def test_two_wrong_levels_are_exact_only_thanks_to_the_fine_test(target, monkeypatch):
    monkeypatch.setattr(Level, "fitted", lambda self, *solves: self)  # An error model would hide what is wrong.
    known = target("wrong")
    prior, fine, wrong = known.posterior.prior, known.posterior.likelihood, known.posterior.coarse
    levels = [wrong, lambda m: 1.5 * wrong(m.detach())]

    def no_test(self, state, proposed, correction, *arguments, real=DelayedAcceptance.test):
        if isinstance(self.inner, DelayedAcceptance):
            correction = correction.masked_fill(correction != 0, torch.inf)
        return real(self, state, proposed, correction, *arguments)

    known = known._replace(posterior=nnmcmc.Posterior(prior, fine, levels))
    method = sampler("multilevel", subchains=2, warmup=40)
    assert error_of(method, known) < LIMIT
    monkeypatch.setattr(DelayedAcceptance, "test", no_test)
    assert error_of(method, known) > 2 * LIMIT
