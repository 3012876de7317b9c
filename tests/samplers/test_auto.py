"""``auto`` chooses a method, says why, and then runs it as if it had been asked for."""

import sys

import pytest
import torch
from targets import gaussian, linear

import nnmcmc
from nnmcmc.approx.surrogate import learner
from nnmcmc.problem.target import Target
from nnmcmc.samplers import auto
from nnmcmc.samplers.auto import Traits, choose_method


@pytest.mark.parametrize(
    ("dim", "seconds", "gradient", "coarse", "expected"),
    [
        (5, 1e-6, False, False, "smc"),
        (5, 1e-6, True, True, "smc"),
        (5, 0.1, True, False, "nnmcmc"),
        (60, 1.0, False, False, "nnmcmc"),
        (60, 1e-3, True, False, "nuts"),
        (60, 1e-3, True, True, "nuts"),
        (60, 0.1, True, True, "multilevel"),
        (1000, 1.0, True, False, "nuts"),
        (5000, 1.0, True, False, "hmc"),
        (5000, 1e-6, False, False, "pcn"),
    ],
)
def test_the_choice_and_its_reason(dim, seconds, gradient, coarse, expected):
    name, reason = choose_method(Traits(dim, seconds, gradient, coarse, False))
    assert name == expected
    assert f"{dim:,} parameters, {'a' if gradient else 'no'} gradient and {seconds:.2g} s a solve" in reason


def with_clock(monkeypatch, seconds):
    """Return a posterior whose every solve moves the clock of ``auto`` by so many seconds."""
    now = [0.0]

    def forward(m):
        now[0] += seconds * len(m)
        return linear(m)

    monkeypatch.setattr(auto, "time", type(sys)("time"))
    auto.time.perf_counter = lambda: now[0]
    return gaussian("right", forward).posterior


@pytest.mark.parametrize(("seconds", "expected"), [(1e-6, "smc"), (1e-3, "nnmcmc")])
def test_a_cheap_model_trains_no_network(seconds, expected, monkeypatch, capsys):
    monkeypatch.setattr(learner, "fit_network", None)
    summary = nnmcmc.sample(with_clock(monkeypatch, seconds), "auto", seed=0).summary
    assert summary["converged"]
    assert (summary["method"], summary["auto"]["method"]) == ("auto", expected)
    assert summary["auto"]["seconds_a_solve"] == pytest.approx(seconds)
    assert f"auto chose {expected}: {summary['auto']['reason']}" in capsys.readouterr().err


def test_quick_failures_do_not_make_a_model_look_cheap(monkeypatch):
    posterior = with_clock(monkeypatch, 1.0)
    slow = posterior.likelihood

    def failing_at_the_centre(m):
        return slow(m) if len(m) > 1 else m[:, 0] * torch.nan

    target = Target.of(nnmcmc.Posterior(posterior.prior, failing_at_the_centre))
    assert auto.measure(target, torch.Generator().manual_seed(0)).seconds == 1.0


@pytest.mark.usefixtures("brief_training")
def test_a_costly_model_is_timed_on_two_solves_and_a_resumed_run_keeps_the_choice(monkeypatch, tmp_path):
    options = {"seed": 0, "progress": False, "checkpoint": tmp_path / "run"}
    first = nnmcmc.sample(with_clock(monkeypatch, 1.0), "auto", draws=5, **options).summary
    assert first["phases"]["set-up"]["fine_solves"] <= 2 + 2  # And one gradient.
    assert first["auto"]["method"] == "nnmcmc"
    assert nnmcmc.sample(with_clock(monkeypatch, 0.0), "auto", draws=10, **options).summary["auto"] == first["auto"]
