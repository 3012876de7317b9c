"""Multilevel chains: exact whatever the coarse levels are, and efficient where those are good."""

import math

import pytest
import torch
from targets import CHAINS, DATA, LIMIT, MATRIX, SIGMA, Known, gaussian, largest_error, linear, skewed
from torch.distributions import Normal

import nnmcmc
from nnmcmc.approx.surrogate.error_model import RANK, DataError, LikelihoodError
from nnmcmc.problem.likelihoods import BareLikelihood
from nnmcmc.run.diagnostics import arviz
from nnmcmc.samplers import Chains
from nnmcmc.samplers.delayed import multilevel_warmup

KNOWN = gaussian()


def fitting(forward):
    return nnmcmc.GaussianLikelihood(forward, DATA, SIGMA)


def bare(likelihood):
    return lambda m: likelihood(m)


def without_gradient(likelihood):
    return nnmcmc.GaussianLikelihood(lambda m: likelihood.forward(m.detach()), likelihood.data, likelihood.sigma)


FINE = fitting(linear)
NEAR = fitting(lambda m: 1.05 * linear(m) + 0.05)
FAR = fitting(lambda m: 0.9 * linear(m) - 0.1 + 0.05 * torch.sin(linear(m)))


def half(answer):
    return lambda m: NEAR(m.detach()).where(m[:, 0] < KNOWN.mean[0], answer)


def run(levels, method="multilevel", fine=FINE, prior=KNOWN.posterior.prior, **options):
    return nnmcmc.sample(nnmcmc.Posterior(prior, fine, levels), method, seed=0, progress=False, **options)


WRONG = {
    "NaN over half, above": [half(math.nan), without_gradient(FAR)],
    "zero over half, below": [NEAR, half(-math.inf)],
    "NaN everywhere": [lambda m: math.nan * m[:, 0]],
    "far too narrow": [lambda m: -100 * (m.detach() - KNOWN.mean).pow(4).sum(1)],
    "rough": [NEAR, lambda m: 5 * torch.sin(30 * m.detach()).sum(1)],
    "of mixed kinds": [
        nnmcmc.GaussianLikelihood(lambda m: linear(m)[:, :2], DATA[:2], SIGMA),
        bare(FAR),
        nnmcmc.RelativeResidual(lambda m: linear(m.detach()), DATA, 0.3),
    ],
}


@pytest.mark.parametrize("name", WRONG)
def test_it_is_exact_with_a_wrong_level(name):
    method = nnmcmc.Multilevel(subchains=[1] * (len(WRONG[name]) - 1) + [3], warmup=24)
    assert largest_error(run(WRONG[name], method, chains=4 * CHAINS, draws=100).draws, KNOWN) < LIMIT


def test_a_region_that_a_level_shuns_is_reached_by_the_direct_steps_alone(monkeypatch):
    """The control takes them away. A chain then never crosses into the half where its level is NaN, or out of it."""

    def crossings():
        result = run([half(math.nan)], nnmcmc.Multilevel(subchains=10, warmup=20), chains=16, draws=100)
        return (result.draws[..., 0] < KNOWN.mean[0]).diff().sum(1)

    assert crossings().min() > 0
    monkeypatch.setattr(multilevel_warmup, "FIRST_FRACTION", 0.0)
    monkeypatch.setattr(multilevel_warmup, "RAREST", 1.0)
    assert crossings().max() == 0


@pytest.mark.parametrize("form", [lambda level: level, bare, without_gradient], ids=["data", "bare", "no gradient"])
def test_slightly_wrong_levels_give_a_quarter_of_an_effective_sample_a_fine_solve(form):
    result = run([form(NEAR), form(FAR)], fine=form(FINE), draws=400)
    summary, tuned = result.summary, result.summary["tuned"]
    tail = min(arviz().ess(column.numpy(), method="tail", prob=(0.05, 0.95)) for column in result.draws.unbind(2))
    assert min(summary["ess_min"], tail) > 0.25 * summary["fine_solves"]
    assert tuned["kernel"] == ("pcn" if form is without_gradient else "hmc")
    assert len(tuned["acceptance"]) == 3
    assert min(tuned["acceptance"][:2]) > 0.9, "the error models should leave little"
    assert min(tuned["subchains"]) >= 1
    assert result.stats["direct"].double().mean() < 0.5


def test_nothing_is_learnt_once_draws_are_kept(monkeypatch):
    kernels = []

    def step(self, generator, real=Chains.step):
        if self.adaptation is None:
            kernels.append(self.kernel)
        return real(self, generator)

    monkeypatch.setattr(Chains, "step", step)
    result = run([NEAR, FAR], nnmcmc.Multilevel(subchains=(3, 2), warmup=20), draws=10)
    assert len(kernels) == 10
    assert all(kernel is kernels[0] for kernel in kernels)
    assert result.summary["tuned"]["subchains"] == [3, 2]


@pytest.mark.parametrize("useless", [0, 1])
def test_a_useless_level_is_left_out_and_the_other_kept(useless):
    levels = [without_gradient(NEAR)]
    levels.insert(useless, lambda m: math.nan * m[:, 0].detach())
    summary = run(levels, draws=5).summary
    assert [length == 0 for length in summary["tuned"]["subchains"]] == [useless == 0, useless == 1]
    assert summary["tuned"]["acceptance"][0] > 0.9
    assert any(f"Coarse level {useless + 1} " in warning for warning in summary["warnings"])


def test_a_lone_useless_level_is_reported():
    warnings = run(WRONG["NaN everywhere"], draws=5).summary["warnings"]
    assert any("save no solves" in warning for warning in warnings)


def test_subchains_grow_where_the_coarsest_kernel_is_slow():
    posterior = skewed().posterior
    level = lambda m: posterior.likelihood(m.detach())  # noqa: E731
    assert run([level], fine=level, prior=posterior.prior, draws=5).summary["tuned"]["subchains"][0] > 1


def test_many_parameters_and_thousands_of_data_without_a_gradient():
    dim, size, generator = 60, 2000, torch.Generator().manual_seed(0)
    matrix = torch.randn(dim, size, generator=generator, dtype=torch.float64) / size**0.5
    data = torch.randn(size, generator=generator, dtype=torch.float64)
    fine, *levels = (
        nnmcmc.GaussianLikelihood(lambda m, gain=gain: gain * m.detach() @ matrix, data, 1.0) for gain in (1, 1.05, 0.9)
    )
    prior = Normal(torch.zeros(dim, dtype=torch.float64), 1.0)
    result = run(levels, nnmcmc.Multilevel(warmup=12), fine, prior, chains=CHAINS // 2, draws=100)
    covariance = torch.linalg.inv(matrix @ matrix.T + torch.eye(dim))
    few = Known(None, (covariance @ matrix @ data)[:3], covariance.diagonal()[:3])
    assert largest_error(result.draws[..., :3], few) < LIMIT
    assert result.summary["tuned"]["acceptance"][0] > 0.8


def test_an_error_of_the_data_widens_the_noise_by_what_it_cannot_predict():
    generator = torch.Generator().manual_seed(0)
    position, noise = (torch.randn(400, size, generator=generator, dtype=torch.float64) for size in (3, 1))
    coarse = torch.cat([position @ MATRIX.T, position.new_zeros(400, 1000)], dim=1)
    fine = 1.1 * coarse + 0.5
    fine[:, -1:] += 3 * noise
    error = DataError.fitted(position, coarse, fine, 1.0)
    assert len(error.directions) <= RANK
    assert abs(float(error.directions[0, -1])) == pytest.approx(1, abs=0.01)
    assert float(error.shrinkage[0]) == pytest.approx((1 + 9 * float(noise.var())) ** -0.5, rel=0.05)


def test_a_quadratic_error_of_a_log_likelihood_is_learnt_exactly():
    position = torch.randn(60, 3, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    error = LikelihoodError.fitted(position[:40], (FINE(position) - NEAR(position))[:40])
    corrected = error.log_likelihood(BareLikelihood(NEAR), position, NEAR.misfit(position)[:, None])
    torch.testing.assert_close(corrected, FINE(position), rtol=0, atol=1e-3)


@pytest.mark.parametrize(
    ("levels", "subchains", "message"),
    [
        (None, None, "needs a coarse model"),
        ([NEAR, FAR], [2], "one for each of the 2 coarse levels"),
        ([NEAR], [], "one for each of the 1 coarse level"),
        *(([NEAR], wrong, "subchains must be a whole number") for wrong in (0, 1.5, "2", True, [0])),
    ],
)
def test_wrong_settings_are_refused(levels, subchains, message):
    with pytest.raises(nnmcmc.InputError, match=message):
        run(levels, nnmcmc.Multilevel(subchains=subchains))


def test_the_forecast_counts_every_level():
    cost, search = (nnmcmc.Multilevel(subchains=[2, 5]).cost(3, 4, True, draws) for draws in (100, 0))
    assert cost.solves - search.solves == 400
    assert cost.coarse_solves - search.coarse_solves == 400 * (2 + 10)
