"""The driver: seeds, counts, stopping, and models that fail."""

import json
import random

import numpy as np
import pytest
import torch
from sklearn.linear_model import Ridge
from targets import DATA, SIGMA, gaussian, linear

import nnmcmc

QUICK = {
    "nnmcmc": nnmcmc.NNMCMC(training_points=60),
    "nnmcmc-classic": nnmcmc.ClassicNNMCMC(trials=500, training_trials=200),
    "two-stage": nnmcmc.TwoStage(warmup=20),
    "adaptive-metropolis": nnmcmc.AdaptiveMetropolis(warmup=20),
    "metropolis": nnmcmc.Metropolis(warmup=20),
}
every_method = pytest.mark.parametrize("method", QUICK.values(), ids=QUICK)


def sample(posterior, method, **settings):
    return nnmcmc.sample(posterior, method, **{"draws": 60, "seed": 0, "progress": False} | settings)


@every_method
def test_the_seed_alone_decides_the_draws(method, tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    posterior = gaussian("wrong").posterior
    first = sample(posterior, method).draws
    torch.rand(3), np.random.rand(), random.random()
    before = torch.get_rng_state(), np.random.get_state()[1:3], random.getstate()
    assert sample(posterior, method).draws.equal(first)
    assert torch.get_rng_state().equal(before[0])
    np.testing.assert_equal(np.random.get_state()[1:3], before[1])
    assert random.getstate() == before[2]
    assert not sample(posterior, method, seed=1).draws.equal(first)
    assert len(first[:, -1].unique(dim=0)) == len(first)
    assert not list(tmp_path.iterdir())
    assert capfd.readouterr() == ("", "")


@every_method
def test_every_solve_is_counted(method):
    rows = {"fine": 0, "coarse": 0}

    def counting(level):
        def forward(m):
            rows[level] += len(m)
            return linear(m)

        return nnmcmc.GaussianLikelihood(forward, DATA, SIGMA)

    posterior = nnmcmc.Posterior(gaussian().posterior.prior, counting("fine"), counting("coarse"))
    summary = sample(posterior, method).summary
    assert (summary["fine_solves"], summary["coarse_solves"]) == (rows["fine"], rows["coarse"])
    assert summary["seconds"] == pytest.approx(sum(phase["seconds"] for phase in summary["phases"].values()))


def test_sampling_inside_inference_mode():
    posterior = gaussian().posterior
    with torch.inference_mode():
        inside = sample(posterior, QUICK["nnmcmc"]).draws
    assert inside.equal(sample(posterior, QUICK["nnmcmc"]).draws)


def test_summary_and_arviz_hold_the_draws():
    result = sample(gaussian().posterior, "adaptive-metropolis", chains=3)
    assert result.draws.shape == (3, 60, 3)
    assert json.loads(json.dumps(result.summary, allow_nan=False)) == result.summary
    means = [row["mean"] for row in result.summary["parameters"]]
    assert means == pytest.approx(result.draws.mean((0, 1)).tolist())
    np.testing.assert_array_equal(result.to_arviz()["posterior"]["parameters"], result.draws)
    assert result.stats["lp"][0].allclose(gaussian().posterior.log_prob(result.draws[0]))


@pytest.mark.parametrize(("chains", "draws"), [(1, 1), (1, 50), (2, 3)])
def test_tiny_runs_say_that_they_have_not_converged(chains, draws):
    summary = sample(gaussian().posterior, QUICK["metropolis"], chains=chains, draws=draws).summary
    assert summary["converged"] is False
    assert "not converged" in summary["warnings"][0]
    json.dumps(summary, allow_nan=False)


def test_the_cap_ends_a_run_and_is_named():
    summary = sample(gaussian().posterior, "metropolis", draws=None, max_draws=150).summary
    assert (summary["draws"], summary["converged"]) == (150, False)
    assert "cap of 150 draws a chain; raise max_draws" in summary["warnings"][0]


@every_method
def test_nan_rejects_that_move_only(method):
    edge = gaussian().mean[0] + 0.3

    def forward(m):
        return linear(m).masked_fill(m[:, :1] > edge, torch.nan)

    result = sample(gaussian(forward=forward).posterior, method, draws=300)
    assert result.draws[..., 0].max() <= edge
    assert result.stats["accepted"].any(1).all()
    assert result.summary["nan_solves"] > 0
    assert any("NaN" in sentence for sentence in result.summary["warnings"])


@pytest.mark.parametrize("stop", [MemoryError("boom"), KeyboardInterrupt()])
def test_a_stopped_run_keeps_its_draws(stop):
    method = nnmcmc.NNMCMC(regressor=Ridge())
    whole = sample(gaussian().posterior, method)
    fatal = whole.draws[2, 30:][whole.stats["accepted"][2, 30:]][0]

    def forward(m):
        if (m == fatal).all(1).any():
            raise stop
        return linear(m)

    with pytest.raises((nnmcmc.ModelError, KeyboardInterrupt)) as caught:
        sample(gaussian(forward=forward).posterior, method)
    kept = caught.value.result
    assert kept.draws.shape[1] >= 30
    assert kept.draws.equal(whole.draws[:, : kept.draws.shape[1]])
    assert kept.summary["converged"] is False
    if isinstance(stop, Exception):
        assert caught.value.parameters.equal(fatal[None])
        assert f"m0={fatal[0]:.9g}" in str(caught.value)
        assert caught.value.__cause__ is stop


@pytest.mark.parametrize(
    ("method", "settings", "message"),
    [
        ("nnmcm", {}, "Did you mean nnmcmc"),
        (nnmcmc.NNMCMC, {}, "sampler object"),
        ("two-stage", {}, "needs a coarse model"),
        ("metropolis", {"chains": 0}, "chains must be"),
        ("metropolis", {"draws": 2.5}, "draws must be"),
        ("metropolis", {"seed": -1}, "seed must be"),
    ],
)
def test_bad_arguments(method, settings, message):
    with pytest.raises(nnmcmc.InputError, match=message):
        sample(gaussian(None).posterior, method, **settings)
