"""Every sampler gives the right moments, whatever its filter; and none does without its second stage."""

import pytest
import torch
from sklearn.linear_model import Ridge
from targets import CHAINS, LIMIT, gaussian, largest_error, skewed

import nnmcmc
from nnmcmc.samplers import METHODS, random_walk
from nnmcmc.surrogate.plain_filter import PlainFilter
from nnmcmc.surrogate.quadratic_filter import QuadraticFilter

targets = pytest.mark.parametrize("target", [gaussian, skewed])
DRAWS = {"nnmcmc": 200, "metropolis": 4000, "nnmcmc-classic": 3000}


def sampler(name, **settings):
    if name == "nnmcmc-classic":  # With 64 chains, the paper's 37,000 trials would be a short burn-in.
        settings = {"trials": 80_000, "training_trials": 2000} | settings
    return METHODS[name](**settings)


def error_of(method, known, longer=1):
    draws = longer * DRAWS.get(method.name, 1500)
    result = nnmcmc.sample(known.posterior, method, chains=CHAINS, draws=draws, seed=0, progress=False)
    assert result.summary["exact"]
    return largest_error(result.draws, known)


def spoil_filters(monkeypatch, known):
    """Whatever is learnt, the filter then puts the posterior too narrow and half a deviation off."""
    shift = 0.5 * known.variance.sqrt() * (-1) ** torch.arange(len(known.mean))
    for kind in (PlainFilter, QuadraticFilter):

        def spoilt(self, parameters, learnt=kind.forward):
            return learnt(self, known.mean + 1.1 * (parameters - known.mean) - shift)

        monkeypatch.setattr(kind, "forward", spoilt)
    monkeypatch.setattr("nnmcmc.samplers.filter_adaptation.refit_quadratic", lambda target, trained, fine: trained)


def badly_filtered(name):
    if name == "two-stage":
        return sampler(name, correction="none")
    return sampler(name, regressor=Ridge()) if name == "nnmcmc" else sampler(name)


@targets
@pytest.mark.parametrize("name", METHODS)
def test_moments(name, target):
    assert error_of(sampler(name), target()) < LIMIT


@targets
@pytest.mark.parametrize("name", ["nnmcmc", "nnmcmc-classic", "two-stage"])
def test_moments_with_a_wrong_coarse_model(name, target):
    assert error_of(sampler(name), target("wrong"), 2 if name == "nnmcmc-classic" else 1) < LIMIT


@targets
@pytest.mark.parametrize("name", ["nnmcmc", "nnmcmc-classic", "two-stage"])
def test_a_bad_filter_is_exact_only_thanks_to_the_second_stage(name, target, monkeypatch):
    known = target("wrong" if name == "two-stage" else "right")
    spoil_filters(monkeypatch, known)
    longer = 3 if name == "nnmcmc" else 1
    assert error_of(badly_filtered(name), known, longer) < LIMIT

    def no_second_stage(current, proposal, first_stage, generator, real=random_walk.second_stage):
        accepted, probability = real(current, proposal, first_stage, generator)
        return torch.where(first_stage != 0, proposal.log_density.isfinite(), accepted), probability

    for module in ("random_walk", "nnmcmc"):
        monkeypatch.setattr(f"nnmcmc.samplers.{module}.second_stage", no_second_stage)
    assert error_of(badly_filtered(name), known, longer) > 2 * LIMIT
