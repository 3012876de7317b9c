"""The linear mixed model, against dense algebra."""

import numpy as np
import pytest
import torch
from scipy.stats import multivariate_normal

from nnmcmc.problem.likelihoods import mixed
from nnmcmc.problem.likelihoods.mixed import MixedModel

SD = np.array([2.0, 0.5, 0.3])


@pytest.fixture(params=[240, 12], ids=["whole", "reduced"])
def case(request, monkeypatch):
    """30 data with terms of 9 effects in all, so that 12 directions hold them whole."""
    monkeypatch.setattr(mixed, "MAXIMUM_RANK", request.param)
    random = np.random.default_rng(0)
    designs, scales = [random.normal(size=(30, count)) for count in (4, 5)], random.uniform(0.5, 2, 30)
    data = random.normal(size=30)
    return MixedModel(data, scales, designs, SD), data, scales, designs


def covariance(sd, scales, designs):
    return sum(size**2 * one @ one.T for size, one in zip(sd, designs, strict=False)) + np.diag((sd[-1] * scales) ** 2)


def test_the_misfit_is_that_of_the_gaussian_with_the_effects_integrated_out(case):
    model, data, scales, designs = case
    sizes = np.array([SD, SD[::-1]])
    wanted = [-2 * multivariate_normal(cov=covariance(sd, scales, designs)).logpdf(data) for sd in sizes]
    assert model.misfit(torch.tensor(sizes)).numpy() + 30 * np.log(2 * np.pi) == pytest.approx(wanted)
    assert torch.autograd.gradcheck(model.misfit, torch.tensor(sizes, requires_grad=True))
    precision = np.linalg.inv(covariance(SD, scales, designs)) * np.outer(scales, scales)
    assert model.precision(SD).block(np.arange(30)) == pytest.approx(precision)


def test_the_effects_are_drawn_from_their_conditional(case):
    model, data, scales, designs = case
    design = np.hstack(designs) / (SD[-1] * scales[:, None])
    wanted = np.linalg.inv(design.T @ design + np.diag(np.repeat(SD[:2], (4, 5)) ** -2))
    mean = wanted @ design.T @ (data / scales / SD[-1])
    assert np.concatenate(model.mean(SD)) == pytest.approx(mean)
    draws = np.hstack(model.draw(np.tile(SD, (count := 4000, 1)), np.random.default_rng(1)))
    white = np.linalg.solve(np.linalg.cholesky(wanted), (draws - mean).T)
    assert np.abs(white.mean(1)).max() < 5 / np.sqrt(count)
    assert np.abs(np.cov(white) - np.eye(9)).max() < 5 * np.sqrt(2 / count)
