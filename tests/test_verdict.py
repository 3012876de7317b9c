"""The verdict passes chains that are known to be good, fails those known to be bad, and ends a run when it should."""

import math
from dataclasses import dataclass

import numpy as np
import pytest
import torch
from scipy import signal, stats
from torch.distributions import Normal

import nnmcmc
from nnmcmc.run import diagnostics, tails, verdict
from nnmcmc.samplers.base import Review


def independent(length, dim, seed=0):
    return np.random.default_rng(seed).normal(size=(4, length, dim))


def meets_usual_limits(mixed):
    return bool(mixed.minimum_ess >= 400 and mixed.rhat.max() <= 1.01)


@pytest.mark.parametrize(("dim", "length"), [(1, 300), (10, 300), (100, 300), (1000, 250)])
def test_independent_draws_pass(dim, length):
    assert diagnostics.mixing(independent(length, dim)).converged


def test_ten_thousand_independent_parameters_pass_long_before_each_meets_the_usual_limits():
    mixed = diagnostics.mixing(independent(200, 10_000))
    assert mixed.converged
    assert not meets_usual_limits(mixed)


def test_many_parameters_need_as_many_effective_draws_as_a_few():
    assert not diagnostics.mixing(independent(110, 1000)).converged


@pytest.mark.parametrize("dim", [1, 5, diagnostics.FEW])
def test_each_of_a_few_parameters_must_meet_the_usual_limits(dim):
    runs = [diagnostics.mixing(independent(length, dim, length)) for length in range(80, 300, 10)]
    assert [mixed.converged for mixed in runs] == [meets_usual_limits(mixed) for mixed in runs]
    assert {mixed.converged for mixed in runs} == {True, False}


def shifted(draws):
    draws[0] += 0.8


def narrower(draws):
    draws[0] *= 0.35


def stuck_in_a_tail(draws):
    draws[0, 100:145] = 3 + draws[0, 100:145] / 10


def drifting(draws):
    draws += np.linspace(-0.7, 0.7, draws.shape[1])


def slow(draws):
    draws[:] = signal.lfilter([math.sqrt(1 - 0.85**2)], [1, -0.85], draws)


@pytest.fixture(scope="module")
def thousands():
    return diagnostics.mixing(independent(250, 3000))


@pytest.mark.parametrize("spoil", [shifted, narrower, stuck_in_a_tail, drifting, slow])
def test_one_bad_parameter_fails_alone_and_among_thousands(spoil, thousands):
    draws = independent(250, 1, seed=1)
    spoil(draws[..., 0])
    bad = diagnostics.mixing(draws)
    joined = (np.append(getattr(thousands, name), getattr(bad, name)) for name in ("ess", "ess_tail", "rhat"))
    among = diagnostics.Mixing(*joined, bad.parts, bad.length)
    assert thousands.converged
    assert not bad.converged
    (sentence,) = verdict.mixing_faults(among, ["good"] * 3000 + ["bad"], cap=None, cut_short=False)
    assert "of bad;" in sentence or "(bad;" in sentence


def test_a_slow_parameter_among_quick_ones_gets_no_allowance_for_chance():
    assert diagnostics.mixing(independent(1000, 300)).limits == (400, 1.01)


@pytest.mark.parametrize("shape", [-0.3, 0.2, 0.7, 1.5])
def test_the_pareto_shape_is_recovered(shape):
    count = 2000
    fitted = tails.fit_pareto(np.sort(stats.genpareto.rvs(shape, scale=3, size=count, random_state=0)))
    assert fitted[0] == pytest.approx(shape, abs=4 * (1 + shape) / math.sqrt(count))
    assert fitted[1] == pytest.approx(3, rel=4 * math.sqrt(2 * (1 + shape) / count))


HARMLESS = {
    "equal": lambda rng, count: np.zeros(count),
    "within a few per cent, with k = 1": lambda rng, count: np.log1p(1e-5 / rng.uniform(1e-4, 1, count)),
    "bounded, in two clusters": lambda rng, count: np.log(rng.uniform(1, 1.1, count) + 3 * (rng.random(count) < 0.01)),
    "light-tailed": lambda rng, count: rng.normal(0, 0.5, count),
    "often zero, or absent": lambda rng, count: rng.choice([-np.inf, np.nan, 0, 0.1], count),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", HARMLESS)
def test_harmless_weights_hide_no_mass_whatever_their_k(name):
    rng = np.random.default_rng(0)
    assert all(tails.weight_tail(HARMLESS[name](rng, 2000) - 1e4).unseen_mass < verdict.MISSED_MASS for _ in range(20))


@pytest.mark.parametrize("width", [1.5, 2, 4])
def test_the_unseen_mass_is_about_what_lies_beyond_the_farthest_proposal(width):
    proposals = np.random.default_rng(0).normal(size=(50, 2000))
    estimates = [tails.weight_tail(row**2 / 2 * (1 - width**-2)).unseen_mass for row in proposals]
    beyond = 2 * stats.norm.sf(np.abs(proposals).max(1) / width)
    assert 1 / 3 < np.median(estimates) / np.median(beyond) < 3


def test_too_few_weights_have_no_tail():
    assert tails.weight_tail(np.r_[np.arange(50.0), np.full(500, np.nan)]) is None


def from_proposals_of_width(width, dim=1, **settings):
    posterior = nnmcmc.Posterior(Normal(torch.zeros(dim).double(), 100.0), lambda m: -m.square().sum(1) / 2)
    method = nnmcmc.LaplaceMH(proposal="independent", preconditioner=torch.full((dim,), width**2), warmup=5)
    return nnmcmc.sample(posterior, method, seed=0, progress=False, **settings)


def test_wide_independent_proposals_converge_and_store_their_weights():
    result = from_proposals_of_width(1.5)
    assert result.summary["converged"]
    assert result.summary["pareto_k"] < 0
    accepted = result.stats["accepted"]
    expected = result.stats["lp"] + (result.draws[..., 0] / 1.5).square() / 2
    assert (result.stats["log_weight"] - expected)[accepted].std() < 1e-2


def test_far_too_narrow_proposals_end_the_run_long_before_its_cap():
    summary = from_proposals_of_width(0.25, dim=2).summary
    assert not summary["converged"]
    assert summary["pareto_k"] > 0.7
    assert summary["draws"] < 5000
    assert "More draws would not mend that" in " ".join(summary["warnings"])


def test_a_run_goes_on_while_more_draws_can_clear_its_tail(monkeypatch):
    usual = from_proposals_of_width(0.9).summary
    monkeypatch.setattr(verdict, "MISSED_MASS", usual["unseen_mass"] / 2)
    assert "Make more draws" in from_proposals_of_width(0.9, draws=usual["draws"]).summary["warnings"][0]
    stricter = from_proposals_of_width(0.9).summary
    assert stricter["converged"]
    assert stricter["draws"] > usual["draws"]


def test_a_fault_of_the_method_ends_the_run_at_its_first_check():
    @dataclass(frozen=True, kw_only=True)
    class Faulty(nnmcmc.PCN):
        def review(self, chains, counts):
            return Review(faults=("It is faulty.",))

    posterior = nnmcmc.Posterior(Normal(torch.zeros(2), 1.0), lambda m: -m.square().sum(1))
    summary = nnmcmc.sample(posterior, Faulty(step_size=0.01, warmup=0), seed=0, progress=False).summary
    assert (summary["converged"], summary["draws"], summary["pareto_k"]) == (False, 100, None)
    assert summary["warnings"][0] == "It is faulty."
    assert "mend the other fault first" in summary["warnings"][1]


def test_only_a_heavy_tail_makes_the_moments_unreliable():
    kinds = {"normal": stats.norm, "skewed": stats.expon, "flat": stats.uniform, "heavy": stats.pareto(1.2, scale=1)}
    draws = np.stack([kind.rvs(size=(4, 1000), random_state=0) for kind in kinds.values()], axis=2)
    for sign in (1, -1):
        (sentence,) = verdict.heavy_tails(sign * draws, list(kinds), diagnostics.mixing(draws))
        assert [name for name in kinds if f"{name} (Pareto k" in sentence] == ["heavy"]


def test_an_rhat_just_over_its_limit_is_not_printed_as_the_limit():
    mixed = diagnostics.Mixing(np.array([900.0]), np.array([900.0]), np.array([1.0102]))
    (sentence,) = verdict.mixing_faults(mixed, ["a"], cap=None, cut_short=False)
    assert "R-hat is 1.011 (a; at most 1.01)" in sentence
