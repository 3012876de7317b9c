"""The leapfrog step that is split where it is unstable, and what the verdict makes of Hamiltonian chains."""

import math
from types import SimpleNamespace

import pytest
import torch
from scipy import stats
from torch.distributions import Normal

import nnmcmc
from nnmcmc.problem.target import Target
from nnmcmc.run import diagnostics, verdict
from nnmcmc.samplers.mcmc.hmc import Hamiltonian
from nnmcmc.samplers.mcmc.leapfrog import HALVINGS, Leapfrog
from nnmcmc.samplers.mcmc.trajectory import NoUTurn
from nnmcmc.util.factors import Identity
from nnmcmc.util.randomness import normal

CHAINS = 10_000
SETTINGS = {"step_size": 0.7, "factor": Identity(), "halvings": HALVINGS}
KERNELS = {"hmc": Hamiltonian(length=1.4, **SETTINGS), "nuts": NoUTurn(max_tree_depth=2, **SETTINGS)}


def funnel(dim, width):
    """The first parameter is N(0, width^2), and is the log variance of the others."""

    def log_likelihood(m):
        return -(m[:, 1:].square() * ((-m[:, :1]).exp() - 1e-4) + m[:, :1]).sum(1) / 2

    scales = torch.tensor([width] + [100] * (dim - 1), dtype=torch.float64)
    return nnmcmc.Posterior(Normal(0 * scales, scales), log_likelihood)


def flow_into_the_neck(kernel):
    """Step exact draws of a funnel. Return the net flow into its neck, in standard errors, and the steps' infos."""
    generator, target = torch.Generator().manual_seed(0), Target.of(funnel(2, 2.0))
    first, second = normal(generator, 2, CHAINS)
    state = kernel.at(torch.stack([2 * first, first.exp() * second], dim=1), target)
    before, infos = state.point.position, []
    for _ in range(4):
        state, info = kernel.step(state, target, generator)
        infos.append(info)
    changes = [
        (m[:, 0] < -2.5).double() + (m[:, 1].abs() < (m[:, 0] / 2).exp() / 2) * (m[:, 0] < -1.5)
        for m in (before, state.point.position)
    ]
    flow = changes[1] - changes[0]
    return float(flow.sum() / flow.norm()), infos


@pytest.mark.parametrize("name", KERNELS)
def test_split_steps_keep_exact_draws_exact_and_hardly_diverge(name):
    flow, infos = flow_into_the_neck(KERNELS[name])
    assert abs(flow) < 4
    assert (infos[0].refined & infos[0].accepted).double().mean() > 0.03
    assert infos[0].diverging.sum() < 10


def test_they_would_not_be_exact_without_the_step_back(monkeypatch):
    monkeypatch.setattr(Leapfrog, "_irreversible", lambda self, attempt, *_: torch.zeros_like(attempt.wall))
    assert abs(flow_into_the_neck(KERNELS["hmc"])[0]) > 4


@pytest.mark.parametrize("name", KERNELS)
def test_plain_steps_diverge_there(name):
    assert flow_into_the_neck(KERNELS[name].retuned(halvings=0))[1][0].diverging.sum() > 100


@pytest.mark.parametrize(("jump", "diverges"), [(5.0, False), (1e6, True), (math.inf, False)])
def test_a_jump_in_the_density_is_not_halved_without_end(jump, diverges):
    posterior = nnmcmc.Posterior(
        Normal(torch.zeros(1).double(), 1.0), lambda m: (0 * m[:, 0]).where(m[:, 0] < 1, -jump)
    )
    generator, target = torch.Generator().manual_seed(0), Target.of(posterior)
    kernel = Hamiltonian(step_size=0.5, factor=Identity(), length=1, leapfrog_steps=1, halvings=HALVINGS)
    state = kernel.at(torch.full((100, 1), 0.9, dtype=torch.float64), target)
    calls = target.fine.calls
    info = kernel.step(state, target, generator)[1]
    assert target.fine.calls - calls < 8 * calls
    assert (bool(info.diverging.any()), bool(info.reached_wall.any())) == (diverges, jump == math.inf)


def test_hmc_reports_divergences_and_stops_at_them():
    method = nnmcmc.HMC(step_size=1.5, leapfrog_steps=4, preconditioner="none", search=False, warmup=0)
    summary = nnmcmc.sample(funnel(2, 2.0), method, seed=0, progress=False).summary
    assert (summary["converged"], summary["draws"]) == (False, 100)
    assert f"{summary['divergences']} of 400 trajectories diverged" in summary["warnings"][0]


def test_the_energy_fraction_is_one_for_a_gaussian():
    energy = stats.chi2(2 * 7).rvs((4, 2000), random_state=0) / 2
    assert diagnostics.energy_fraction(energy, 7) == pytest.approx(1, abs=0.08)


def test_a_wide_funnel_is_denied_for_its_energy():
    method = nnmcmc.HMC(step_size=0.3, leapfrog_steps=5, preconditioner="none", search=False, warmup=0)
    summary = nnmcmc.sample(funnel(20, 2.0), method, chains=32, draws=200, seed=0, progress=False).summary
    assert summary["e_bfmi"] < 0.3
    assert "non-centred" in next(text for text in summary["warnings"] if "E-BFMI" in text)


def test_a_heavy_tail_is_a_fault_of_hmc_where_it_was_often_unstable():
    chains = SimpleNamespace(kernel=KERNELS["hmc"])
    calm, unstable = (nnmcmc.HMC().review(chains, {"draws": 1000, "refined": count}) for count in (10, 100))
    assert not calm.doubt_in_tails
    assert not nnmcmc.NUTS().review(chains, {"draws": 1000, "refined": 100}).doubt_in_tails
    draws = stats.norm.rvs(size=(4, 300, 2), random_state=0)
    mixed = diagnostics.mixing(draws)
    assert not verdict.heavy_tails(draws, ["a", "b"], mixed, unstable.doubt_in_tails)
    draws[0, 0, 1] = 30
    (sentence,) = verdict.heavy_tails(draws, ["a", "b"], mixed, unstable.doubt_in_tails)
    assert "heavy tail in b " in sentence
    assert "Use nuts" in sentence
