"""Where the filter does not pay, ``nnmcmc`` goes on as a plain method."""

import pytest
import torch
from targets import CHAINS, LIMIT, gaussian, largest_error, linear

import nnmcmc
from nnmcmc.approx.surrogate.experts import Experts
from nnmcmc.samplers.delayed import fallback

METHOD = nnmcmc.NNMCMC()


@pytest.fixture(autouse=True)
def _useless_filter(monkeypatch):
    """Whatever is learnt, it puts the posterior many deviations off."""
    monkeypatch.setattr(Experts, "forward", lambda self, m: 30 * (m - 4).square().sum(1))
    monkeypatch.setattr("nnmcmc.samplers.delayed.learning.MOST_SOLVES", (1, 0))


def rough(m):
    """Its values are right, and its gradient is noise."""
    wiggle = torch.sin(1e4 * linear(m))
    return linear(m) + 0.01 * (wiggle - wiggle.detach())


@pytest.mark.parametrize(
    ("forward", "chosen"),
    [(linear, "hmc"), (lambda m: linear(m.detach()), "adaptive-metropolis"), (rough, "adaptive-metropolis")],
)
def test_it_takes_the_better_plain_method_and_says_so(forward, chosen, monkeypatch):
    monkeypatch.setattr(fallback, "GRADIENT_COST", 0.3 if forward is linear else 3.0)  # In 3-D, hmc wins only if cheap.
    known = gaussian(None, forward)
    result = nnmcmc.sample(known.posterior, METHOD, chains=CHAINS, draws=800, seed=0, progress=False)
    assert result.summary["tuned"]["fallback"] == chosen
    (sentence,) = (text for text in result.summary["warnings"] if "R-hat" not in text)
    assert f"fell back to {chosen}" in sentence
    assert largest_error(result.draws, known) < LIMIT


def test_it_resumes_and_has_the_plain_method_s_cap(tmp_path, monkeypatch):
    monkeypatch.setattr(nnmcmc.NNMCMC, "cap", 400)
    posterior, options = gaussian(None).posterior, {"seed": 0, "progress": False}
    whole = nnmcmc.sample(posterior, METHOD, **options)
    assert whole.summary["converged"]
    assert whole.summary["draws"] > 100
    for draws in (20, 60):
        part = nnmcmc.sample(posterior, METHOD, draws=draws, checkpoint=tmp_path / "run", **options)
    assert torch.equal(part.draws, whole.draws[:, :60])
