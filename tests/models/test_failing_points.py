"""A model that raises: at some points, everywhere, or because it has broken down."""

import pytest
import torch
from brief_runs import bent, brief, cheap, posterior_of
from scipy import stats
from torch.distributions import Normal

import nnmcmc
from nnmcmc import ModelError, Posterior


class Factorising:
    """A standard normal likelihood whose batched Cholesky factorisation fails from ``edge`` up. It counts its cost."""

    def __init__(self, edge):
        self.edge, self.solves = edge, 0

    def __call__(self, m):
        self.solves += len(m)
        torch.linalg.cholesky((self.edge - m)[..., None])
        self.solves += len(m) * m.requires_grad
        return -m[:, 0].square() / 2


@pytest.mark.parametrize(("method", "edge"), [("adaptive-metropolis", 0.5), ("mala", -0.5)])
def test_just_the_points_that_fail_are_rejected(method, edge):
    model = Factorising(edge)
    posterior = Posterior(Normal(torch.zeros(1), 1.0), model, start=[0.0])
    sampler = nnmcmc.samplers.METHODS[method](warmup=60)
    result = nnmcmc.sample(posterior, sampler, chains=16, draws=100, seed=0, progress=False)
    means = result.draws.mean((1, 2))
    exact = stats.truncnorm(-torch.inf, edge * 2**0.5, scale=0.5**0.5).mean()
    assert abs(means.mean() - exact) < 5 * means.std() / 4
    summary = result.summary
    assert summary["fine_solves"] == model.solves
    assert summary["failed_solves"] == summary["nan_solves"] > 0
    (warning,) = (sentence for sentence in summary["warnings"] if "fails" in sentence)
    assert f"{summary['failed_solves']:,} points" in warning
    assert "LinAlgError: linalg.cholesky" in warning


@pytest.mark.parametrize("method", ["metropolis", "mala"])
def test_a_model_that_always_fails_gets_its_cause(method):
    with pytest.raises(ModelError, match=r"not positive-definite.*It also failed at all \d+ other points") as raised:
        brief(method, Posterior(Normal(torch.zeros(1), 1.0), Factorising(-100.0)))
    assert isinstance(raised.value.__cause__, torch.linalg.LinAlgError)


@pytest.mark.parametrize(
    ("method", "calls", "error", "message"),
    [
        ("mala", 10**6, RuntimeError("no licence"), "solved before, so it has broken down"),
        ("metropolis", 10**6, RuntimeError("no licence"), "solved before, so it has broken down"),
        ("mala", 1, RuntimeError("no licence"), "parameters are not its cause"),
        ("metropolis", 2, ConnectionError("no server"), "no server"),
        ("mala", 2, RuntimeError("DefaultCPUAllocator: can't allocate memory"), "allocate"),
        ("metropolis", 2, NameError("typo"), "typo"),
    ],
)
def test_a_breakdown_stops_the_run_and_keeps_its_draws(method, calls, error, message):
    seen = []
    whole = brief(method, posterior_of(lambda m: seen.append(m) or bent(m)))
    first = len(seen) - 6
    seen.clear()

    def breaking(m):
        seen.append(m)
        if first <= len(seen) < first + calls:
            raise error
        return bent(m)

    with pytest.raises(ModelError, match=message) as raised:
        brief(method, posterior_of(breaking))
    kept = raised.value.result
    assert kept.draws.shape[1] >= 5
    torch.testing.assert_close(kept.draws, whole.draws[:, : kept.draws.shape[1]])
    assert kept.summary["failed_solves"] == 0


def test_two_stage_is_not_converged_if_its_coarse_model_raises():
    edge = brief("two-stage", posterior_of()).draws[..., 0].median()

    def coarse(m):
        if (m[:, 0] > edge).any():
            raise ValueError("unstable")
        return cheap(m)

    warnings = " ".join(brief("two-stage", posterior_of(coarse=coarse)).summary["warnings"])
    assert "may miss the part" in warnings
    assert "The coarse model raised an error" in warnings


def test_a_clash_of_dtypes_is_explained():
    with pytest.raises(ModelError, match="build a prior from float64"):
        brief("metropolis", Posterior(Normal(torch.zeros(2), 1.0), lambda m: m @ torch.ones(2, dtype=torch.float64)))
