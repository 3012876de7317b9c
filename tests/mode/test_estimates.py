"""The MAP model and the Laplace approximation."""

import numpy as np
import pytest
import torch
from small_fwi import SPACING, velocity
from targets import gaussian, skewed
from torch.distributions import Normal, Uniform

import nnmcmc
from nnmcmc import InputError
from nnmcmc.experiment.kinds.tomography.problem import build_problem
from nnmcmc.experiment.loading import load
from nnmcmc.experiment.resolve import resolve
from nnmcmc.run.context import RunContext

QUIET = {"seed": 0, "progress": False}
STATIONS = {"source_x": np.linspace(0, 800, 5), "source_depth": 25, "receiver_x": np.linspace(0, 800, 17)}


@pytest.fixture(scope="module")
def tomography():
    problem = build_problem(resolve(load("tomography")), RunContext())
    return problem.posterior, problem.exact()


def test_at_full_rank_the_approximation_is_the_closed_form(tomography):
    posterior, exact = tomography
    laplace = nnmcmc.fit_laplace(posterior, rank=900, **QUIET)
    assert ((laplace.mean - exact.mean) / exact.stddev).abs().max() < 1e-4
    torch.testing.assert_close(laplace.variance, exact.variance, rtol=1e-5, atol=0)
    with torch.random.fork_rng():
        torch.manual_seed(0)
        draws = laplace.sample((2000,))
    torch.testing.assert_close(laplace.log_prob(draws), exact.log_prob(draws), rtol=0, atol=0.01)
    squares = 2 * (exact.log_prob(exact.mean) - exact.log_prob(draws))  # Chi-squared, of 900 degrees.
    assert abs(squares.mean() - 900) < 5 * (2 * 900 / 2000) ** 0.5


def test_at_full_rank_laplace_mh_accepts_everything(tomography):
    method = nnmcmc.LaplaceMH(proposal="independent", rank=900, warmup=0)
    result = nnmcmc.sample(tomography[0], method, draws=100, **QUIET)
    assert result.summary["acceptance"] == 1
    assert result.summary["laplace"]["rank"] == len(result.laplace.eigenvalues) == 900


def test_a_low_rank_is_too_wide_and_warns_and_crank_nicolson_still_moves(tomography):
    posterior, exact = tomography
    with pytest.warns(UserWarning, match="rank, 60, is too low"):
        laplace = nnmcmc.fit_laplace(posterior, rank=60, **QUIET)
    assert (laplace.variance > exact.variance).all()
    acceptance = {}
    for proposal in ("independent", "crank-nicolson"):
        method = nnmcmc.LaplaceMH(proposal=proposal, preconditioner=laplace)
        summary = nnmcmc.sample(posterior, method, draws=200, **QUIET).summary
        assert any("too low" in warning for warning in summary["warnings"])
        acceptance[proposal] = summary["acceptance"]
    assert acceptance["independent"] < 0.05 < 0.15 < acceptance["crank-nicolson"]


def test_a_bounded_approximation_keeps_within_its_bounds():
    posterior = skewed().posterior
    laplace = nnmcmc.fit_laplace(posterior, **QUIET)
    with torch.random.fork_rng():
        torch.manual_seed(0)
        draws = laplace.sample((40_000,))
    assert posterior.prior.support.check(draws).all()
    assert ((draws.mean(0) - laplace.mean).abs() < 5 * laplace.stddev / 200).all()
    assert ((draws < laplace.icdf(0.05)).double().mean(0) - 0.05).abs().max() < 5 * (0.05 * 0.95) ** 0.5 / 200


def test_the_models_own_hessian_equals_that_by_differences(monkeypatch):
    survey = nnmcmc.HelmholtzGrid(velocity(), SPACING, frequencies=[5, 9], receiver_depth=25, **STATIONS)
    centre = survey.to_parameters(velocity())
    posterior = nnmcmc.Posterior(Normal(centre, 50), nnmcmc.GaussianLikelihood(survey, survey(centre[None])[0], 0.01))
    own = nnmcmc.fit_laplace(posterior, rank=40, search=False, **QUIET)
    monkeypatch.setattr(nnmcmc.HelmholtzGrid, "_normal_matrix", lambda *_: None)
    other = nnmcmc.fit_laplace(posterior, rank=40, search=False, **QUIET)
    torch.testing.assert_close(own.eigenvalues[:10], other.eigenvalues[:10], rtol=0.03, atol=0)


def test_the_map_of_a_gaussian_is_its_mean_unless_bounded():
    known = gaussian()
    best = nnmcmc.find_map(known.posterior, progress=False)
    assert best.converged
    assert ((best.parameters - known.mean) / known.variance.sqrt()).abs().max() < 0.1
    assert nnmcmc.find_map(known.posterior, bounds=(-9, 0.1), progress=False).parameters.max() == pytest.approx(0.1)


@pytest.mark.parametrize("solver", ["helmholtz", "native"])
def test_rising_bands_recover_a_model(solver):
    truth, shared = velocity(), STATIONS | {"receiver_depth": 400, "fixed": velocity() == 1500}
    start = np.where(truth == 1500, 1500, 1900)
    if solver == "helmholtz":
        survey = nnmcmc.HelmholtzGrid(start, SPACING, frequencies=[2, 5, 9], **shared)
    else:
        survey = nnmcmc.AcousticGrid(start, SPACING, frequency=6, duration=1, max_velocity=3000, order=8, **shared)
    truth, start = survey.to_parameters(truth), survey.to_parameters(start)
    data = survey(truth[None])[0]
    likelihood = nnmcmc.GaussianLikelihood(survey, data, 0.01 * data.std())
    posterior = nnmcmc.Posterior(Uniform(0 * start + 1500, 3000), likelihood, start=start)
    best = nnmcmc.find_map(posterior, bands=[2, 5], iterations=20, progress=False)
    assert len(best.misfits) == 3
    assert likelihood.misfit(best.parameters[None]) < 0.01 * likelihood.misfit(start[None])
    assert (best.parameters - truth).norm() < 0.5 * (start - truth).norm()
    assert posterior.log_prob(best.start[None]).isfinite()


@pytest.mark.parametrize(("bands", "message"), [([5, 2], "must rise"), ([-1], "above zero"), ([2], "bands need")])
def test_bad_bands_are_refused(bands, message):
    with pytest.raises(InputError, match=message):
        nnmcmc.find_map(gaussian().posterior, bands=bands, progress=False)


def test_a_gaussian_that_is_fitted_on_a_bound_warns():
    prior = torch.distributions.Uniform(torch.zeros(1), torch.ones(1))
    likelihood = nnmcmc.GaussianLikelihood(lambda m: m, torch.tensor([1.2]), 0.5)
    best = nnmcmc.find_map(nnmcmc.Posterior(prior, likelihood), progress=False)
    posterior = nnmcmc.Posterior(prior, likelihood, start=best.start)
    with pytest.warns(UserWarning, match="lies on a bound"):
        nnmcmc.fit_laplace(posterior, search=False, progress=False)
    assert float(nnmcmc.fit_laplace(posterior, seed=0, progress=False).stddev) > 0.15
