import copy
import math

import numpy as np
import pytest
import torch
from scipy.ndimage import gaussian_filter
from small_vsp import misfit

import nnmcmc
from nnmcmc import AcousticGrid, InputError

DEPTH = 10.0 * np.arange(24)[:, None]
VELOCITY = np.where(DEPTH < 40, 1500, 2000 + 2 * DEPTH) * np.ones(30)
WATER = VELOCITY == 1500
SURVEY = {
    "source_x": [0, 95.5, 140, 200, 287],
    "source_depth": 12.5,
    "receiver_x": np.linspace(0, 290, 7),
    "receiver_depth": 30,
    "frequency": 10,
    "duration": 0.5,
    "max_velocity": 3000,
    "fixed": WATER,
}
either_solver = pytest.mark.parametrize("solver", ["native", "deepwave"])


def survey(velocity=VELOCITY, spacing=10, **changes):
    return AcousticGrid(velocity, spacing, **SURVEY | changes)


def models(model, *factors):
    return model.to_parameters(VELOCITY) * torch.tensor(factors)[:, None]


def test_parameters_are_the_free_cells():
    model = survey()
    parameters = models(model, 1.0, 1.1)
    assert parameters.shape == (2, model.dim) == (2, 20 * 30)
    np.testing.assert_allclose(model.to_grid(parameters)[1], np.where(WATER, 1, 1.1) * VELOCITY, rtol=1e-6)
    assert model(parameters).shape == (2, *model.data_shape) == (2, 5, 7, len(model.times))


@either_solver
def test_any_subset_of_shots(solver):
    model = survey(solver=solver)
    parameters = models(model, 1.0, 1.1)
    assert misfit(model(parameters, [4, 1, 1]), model(parameters)[:, [4, 1, 1]]) < 1e-6


def test_one_key_swaps_the_solvers():
    parameters = models(survey(), 1.0)
    assert survey(solver="auto")(parameters).equal(survey(solver="native")(parameters))
    assert misfit(survey(solver="native")(parameters), survey(solver="deepwave")(parameters)) < 0.01


@either_solver
@pytest.mark.parametrize("memory", [None, 3e6])
def test_a_likelihood_by_parts_equals_the_whole(solver, memory):
    model = survey(solver=solver, memory=memory)
    data = model(models(model, 1.0))[0]
    sigma = data.std() * torch.linspace(1, 2, 5)[:, None, None]
    parameters = models(model, 0.95, 1.02, 1.1).requires_grad_()
    whole = -((model(parameters) - data) / sigma).double().square().sum((1, 2, 3)) / 2
    parts = nnmcmc.GaussianLikelihood(model, data, sigma)(parameters)
    np.testing.assert_allclose(parts.detach(), whole.detach(), rtol=1e-5)
    weights = torch.tensor([1.0, -2.0, 3.0]).double()
    assert misfit(*(torch.autograd.grad(value @ weights, parameters)[0] for value in (parts, whole))) < 1e-4


def test_more_shots_do_not_put_more_in_hand(monkeypatch):
    def most_in_hand(shots):
        model, sizes = survey(source_x=np.linspace(50, 240, shots), memory=5e6), []
        solve = model._solver.solve
        monkeypatch.setattr(model._solver, "solve", lambda v, s: sizes.append(s.numel()) or solve(v, s))
        likelihood = nnmcmc.GaussianLikelihood(model, torch.zeros(model.data_shape), 1.0)
        likelihood(models(model, 1.0, 1.1).requires_grad_()).sum().backward()
        assert sum(sizes) == 2 * shots
        return max(sizes)

    assert most_in_hand(10) == most_in_hand(100)


@either_solver
@pytest.mark.filterwarnings("ignore:A model is faster")
def test_a_bad_model_gives_nan_and_leaves_the_others(solver):
    model = survey(solver=solver)
    likelihood = nnmcmc.GaussianLikelihood(model, model(models(model, 1.0))[0], 1.0)
    parameters = models(model, 1.05, math.nan, 2.0, -1.0, 1.05).requires_grad_()
    values = likelihood(parameters)
    values.sum().backward()
    assert values.isnan().tolist() == parameters.grad.isnan().any(1).tolist() == [False, True, True, True, False]
    assert misfit(parameters.grad[0], parameters.grad[4]) < 1e-6


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"velocity": VELOCITY / 1000}, "km/s"),
        ({"velocity": VELOCITY[0]}, r"must be \(nz, nx\)"),
        ({"velocity": np.where(WATER, math.nan, VELOCITY)}, "nan in row 0, column 0"),
        ({"max_velocity": 2200}, "2220 in row 11"),
        ({"source_x": 291}, "source_x = 291 m is outside"),
        ({"receiver_depth": [1, 2]}, "equally long"),
        ({"source_depth": 0, "free_surface": True}, "on the free surface"),
        ({"fixed": WATER.T}, "boolean mask"),
        ({"fixed": VELOCITY > 0}, "nothing to infer"),
        ({"free_surface": "false"}, "True or False"),
        ({"order": 6}, "4 or 8"),
        ({"solver": "nativ"}, "native"),
        ({"sample_interval": 0.05}, "aliases"),
        ({"duration": 0.1}, "shorter than the wavelet"),
        ({"duration": 1e10}, r"time steps .* needs about [\d,.]+ GB"),
        ({"border": 1e8}, r"cells .* needs about [\d,.]+ GB"),
    ],
)
def test_bad_surveys_are_refused(changes, message):
    with pytest.raises(InputError, match=message):
        survey(**changes)


@pytest.mark.parametrize("shots", [[], [5], [-1], [0.5], [True], 2, "all"])
def test_bad_shots_are_refused(shots):
    model = survey()
    with pytest.raises(InputError, match="shots must"):
        model(models(model, 1.0), shots)


def test_warnings():
    with pytest.warns(UserWarning, match="3.0 points in the shortest wavelength"):
        survey(frequency=20)
    with pytest.warns(UserWarning, match="border = 20 m is under 5 cells"):
        model = survey(border=20)
    with pytest.warns(UserWarning, match="faster than max_velocity, 3000"):
        model(models(model, 2.0))


def test_derivatives_that_need_a_second_pass_raise():
    model = survey(VELOCITY.astype(">f4"), max_velocity=torch.tensor(3000.0))
    parameters = models(model, 1.0)
    for function in (model, nnmcmc.GaussianLikelihood(model, torch.zeros(model.data_shape), 1.0)):
        with pytest.raises(NotImplementedError, match="Take differences"):
            torch.autograd.functional.jvp(function, parameters, torch.ones_like(parameters))


def test_a_perfect_fit_has_no_slope_and_the_survey_can_then_be_copied():
    model = survey()
    parameters = models(model, 1.0).requires_grad_()
    nnmcmc.RelativeResidual(model, model(parameters)[0], 0.05)(parameters).backward()
    assert (model.to_grid(parameters.grad, fill=0) == 0).all()
    assert copy.deepcopy(model)(parameters).equal(model(parameters))


def test_a_dense_method_refuses_a_grid_too_large_for_it():
    prior = torch.distributions.Normal(torch.zeros(200_000), 1.0)
    with pytest.raises(InputError, match=r"200,000 parameters needs about [\d,.]+ GB"):
        nnmcmc.sample(nnmcmc.Posterior(prior, lambda m: m[:, 0]), "metropolis")


@pytest.mark.filterwarnings("ignore:.*shortest wavelength")
def test_marmousi_data_and_gradient_match_deepwave(public_data):
    true = np.loadtxt(public_data / "models" / "marmousi_small.txt")
    marmousi = {
        "source_x": [600, 2200],  # The benchmark takes all ten.
        "source_depth": 20,
        "receiver_x": 20 * np.arange(200),
        "receiver_depth": 360,
        "frequency": 10,
        "duration": 5,
        "sample_interval": 0.002,
        "max_velocity": 5000,
        "fixed": np.indices(true.shape)[0] < 19,
    }
    ours, theirs = (AcousticGrid(true, 20, solver=solver, **marmousi) for solver in ("native", "deepwave"))
    data = theirs(theirs.to_parameters(true)[None])[0]
    assert misfit(ours(ours.to_parameters(true)[None])[0], data) < 0.01
    start = ours.to_parameters(gaussian_filter(true, 5))[None].requires_grad_()
    gradients = (torch.autograd.grad(nnmcmc.GaussianLikelihood(m, data, 1.0)(start), start)[0] for m in (ours, theirs))
    assert misfit(*gradients) < 0.02
