"""Flat priors: posteriors at any scale, and improper ones."""

import math

import pytest
import torch
from scipy import stats
from torch.distributions import Normal

import nnmcmc
from nnmcmc import Flat, GaussianLikelihood, InputError, Posterior
from nnmcmc.problem.priors import Prior

COUNT = 30
WHITE = torch.randn(COUNT, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
TIMES = torch.linspace(0, 4, COUNT)


def sample(prior, likelihood, method, **options):
    return nnmcmc.sample(Posterior(prior, likelihood), method, seed=0, progress=False, **options)


def test_draws_follow_their_stated_density():
    prior = Prior(Flat([-math.inf, 1, -math.inf, 0], [math.inf, math.inf, 2, 3]))
    assert not prior.proper
    assert Prior(Flat(0, 1, shape=2)).proper
    one = torch.ones(4, dtype=torch.float64)
    moved = prior.with_stand_in(one.new_tensor([5, 1, 0, 0]), one.new_tensor([3, 1, 1, 1]))
    position = moved.draw(40_000, torch.Generator().manual_seed(0))
    narrow = Normal(one.new_tensor([5, 1, 0, 0]), 1.0)
    weights = (narrow.log_prob(position).sum(1) - moved.log_density_of_draws(position)).exp()
    assert abs(weights.mean() - 1) < 5 * weights.std() / 200 < 0.1


@pytest.mark.parametrize(("centre", "spread"), [(-1e6, 1.0), (1e-6, 1e-7)])
def test_a_mean_and_a_noise_level_at_any_scale(centre, spread):
    data = centre + spread * WHITE
    likelihood = GaussianLikelihood(lambda p: p["mean"][:, None].expand(-1, COUNT), data, Flat(low=0))
    result = sample({"mean": Flat()}, likelihood, "hmc", chains=16)
    assert result.summary["converged"], result.summary["warnings"]
    squares = float((data - data.mean()).square().sum())
    chances = (
        stats.t(COUNT - 2, data.mean(), math.sqrt(squares / (COUNT - 2) / COUNT)).cdf(result["mean"]),
        stats.chi2(COUNT - 2).sf(squares / result["sigma"] ** 2),
    )
    for uniform in chances:
        for level in (0.05, 0.5, 0.95):
            assert abs((uniform < level).mean() - level) < 5 * math.sqrt(level * (1 - level) / 400)


IMPROPER = {
    "unused": ({"a": Flat(), "b": Flat()}, lambda p: -p["a"].square(), "b,"),
    "unused, positive": ({"a": Flat(), "b": Flat(low=0)}, lambda p: -p["a"].square(), "b,"),
    "at the bound": ({"b": Flat(low=0)}, lambda p: -p["b"].log() - p["b"], "b,"),
    "slow tail": ({"b": Flat()}, lambda p: -0.4 * p["b"].square().log1p(), "b,"),
    "ridge": ({"a": Flat(), "b": Flat()}, lambda p: -(p["a"] + p["b"]).square(), "a, b,"),
    "plateau beyond a sharp peak": (
        {"b": Flat(low=0)},
        GaussianLikelihood(lambda p: (-p["b"][:, None] * TIMES).exp(), (-TIMES).exp(), 0.05),
        "b,",
    ),
}


@pytest.mark.parametrize("case", IMPROPER)
def test_an_improper_posterior_is_named_and_never_converged(case):
    prior, likelihood, along = IMPROPER[case]
    summary = sample(prior, likelihood, "adaptive-metropolis", max_draws=300).summary
    assert summary["converged"] is False
    assert any("improper" in sentence and f"along {along}" in sentence for sentence in summary["warnings"])


@pytest.mark.parametrize(("second", "improper"), [(3 * TIMES.double(), True), (2000 + TIMES.double(), False)])
def test_collinear_predictors_are_found_before_warm_up(second, improper):
    predictors = torch.stack([TIMES.double() if improper else torch.ones(COUNT), second])
    likelihood = GaussianLikelihood(lambda p: p["b"] @ predictors, WHITE, Flat(low=0))
    summary = sample({"b": Flat(shape=2)}, likelihood, nnmcmc.MALA(warmup=20), max_draws=40).summary
    assert any("improper: " in sentence for sentence in summary["warnings"]) == improper
    assert summary["draws"] == (10 if improper else 40)


@pytest.mark.parametrize(
    "likelihood",
    [
        lambda m: -m[:, 0].square().log1p(),
        lambda m: (-m[:, 0].square()).where(m[:, 0].abs() < 3, -1e30),
        lambda m: Normal(0.0, 3 - m[:, 0].abs()).log_prob(m[:, 0]),
    ],
    ids=["heavy tail", "a huge number for zero", "raises far out"],
)
def test_a_proper_posterior_is_not_called_improper(likelihood):
    warnings = sample(Flat(shape=1), likelihood, "adaptive-metropolis", draws=100).summary["warnings"]
    assert not any("improper" in sentence for sentence in warnings)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((1, 0), "below its high"),
        ((math.nan,), "below its high"),
        (("a",), "numbers"),
        (([0, 0], None, 3), "broadcast"),
    ],
)
def test_bad_bounds(arguments, message):
    with pytest.raises(InputError, match=message):
        Flat(*arguments)
