import math

import numpy as np
import pytest
import torch
from torch.distributions import MultivariateNormal

from nnmcmc import DepthBoundsPrior, InputError, LaplacianPrior, MaternPrior
from nnmcmc.util.randomness import borrowed_globals


def covariance(prior):
    root = prior.factor.colour(torch.eye(prior.event_shape[0]).double())
    return root.T @ root


def test_the_laplacian_prior_has_precision_l_transposed_l():
    def second(count):
        return 2 * np.eye(count) - np.eye(count, k=1) - np.eye(count, k=-1)

    laplacian = np.kron(second(4), np.eye(6)) + np.kron(np.eye(4), second(6))
    wanted = np.linalg.inv(laplacian.T @ laplacian)
    np.testing.assert_allclose(covariance(LaplacianPrior((4, 6), 1.0, 3.0)), 9 * wanted / wanted.diagonal().mean())


@pytest.mark.parametrize(
    ("smoothness", "correlation"),
    [(1.5, lambda r: (1 + 3**0.5 * r) * math.exp(-(3**0.5) * r)), (math.inf, lambda r: math.exp(-(r**2) / 2))],
)
def test_matern_correlation_away_from_the_edges(smoothness, correlation):
    prior = MaternPrior((41, 61), 0.0, 2.0, (8, 30), spacing=(2, 5), smoothness=smoothness)
    centre = torch.zeros(1, 41 * 61).double().index_fill(1, torch.tensor(20 * 61 + 30), 1)
    found = prior.factor.colour(prior.factor.pull(centre)).view(41, 61) / 4
    for down, across in ((0, 0), (2, 0), (0, 6), (4, 6), (9, 0)):
        assert found[20 + down, 30 + across] == pytest.approx(correlation(math.hypot(down / 4, across / 6)), abs=0.01)
    np.testing.assert_allclose(prior.stddev, 2)


@pytest.mark.parametrize(
    "prior",
    [LaplacianPrior((3, 5), [[1], [2], [3]], 0.5), MaternPrior((5, 3), 2, np.linspace(1, 2, 5)[:, None], (2, 1))],
)
def test_density_gradient_and_draws_are_those_of_the_dense_gaussian(prior):
    dense = MultivariateNormal(prior.mean, covariance(prior))
    with borrowed_globals(0, torch.device("cpu")):
        draws = prior.sample((2, 20_000))
    torch.testing.assert_close(prior.variance, dense.variance)
    torch.testing.assert_close(prior.log_prob(draws[:, :3]), dense.log_prob(draws[:, :3]))
    some = draws[0, :3].clone().requires_grad_()
    wanted = dense.log_prob(some), torch.autograd.grad(dense.log_prob(some).sum(), some)[0]
    torch.testing.assert_close(prior.log_prob_and_gradient(some), wanted)
    white = torch.linalg.solve_triangular(dense.scale_tril, (draws.flatten(0, 1) - prior.mean).T, upper=False)
    assert (white @ white.T / 40_000 - torch.eye(15)).abs().max() < 5 * math.sqrt(2 / 40_000)


def test_a_large_grid_stores_a_few_numbers_a_cell():
    prior = MaternPrior((500, 800), 2000, 100, 20)
    assert sum(part.numel() for part in vars(prior.factor).values()) < 5 * 500 * 800
    assert prior.log_prob(prior.mean + 1).isfinite()


def test_bounds_by_depth_leave_out_fixed_cells():
    prior = DepthBoundsPrior(
        (3, 2), [1500, 1600, 1700], [1500, 3000, 4000], fixed=[[True] * 2, [False, True], [False] * 2]
    )
    assert (prior.low.tolist(), prior.high.tolist()) == ([1600, 1700, 1700], [3000, 4000, 4000])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: LaplacianPrior(30, 1, 1), r"\(nz, nx\)"),
        (lambda: LaplacianPrior((3, 4), np.ones((4, 3)), 1), "does not broadcast"),
        (lambda: LaplacianPrior((3, 4), math.nan, 1), "finite"),
        (lambda: MaternPrior((3, 4), 1, -1, 1), "sd must be above zero"),
        (lambda: MaternPrior((3, 4), 1, 1, 0), "length must be"),
        (lambda: DepthBoundsPrior((3, 4), [1, 2, 3, 4], 5), "each of 3 rows"),
        (lambda: DepthBoundsPrior((3, 4), [1, 6, 3], 5), "in row 1"),
    ],
)
def test_bad_arguments(make, message):
    with pytest.raises(InputError, match=message):
        make()
