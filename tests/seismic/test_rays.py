import numpy as np
import pytest
import torch

import nnmcmc
from nnmcmc import InputError, StraightRays


def rays(ends, shape=(3, 4), spacing=(2, 5)):
    z0, x0, z1, x1 = np.array(ends, dtype=float).T
    return StraightRays(shape, spacing, source_x=x0, source_depth=z0, receiver_x=x1, receiver_depth=z1)


ENDS = np.random.default_rng(0).uniform(size=(30, 4)) * [6, 20, 6, 20]


def test_lengths_match_a_fine_walk_along_each_ray():
    shares = (np.arange(100_000) + 0.5) / 100_000
    for (z0, x0, z1, x1), found in zip(ENDS, rays(ENDS).matrix.to_dense(), strict=True):
        cells = (z0 + shares * (z1 - z0)) // 2 * 4 + (x0 + shares * (x1 - x0)) // 5
        length = np.hypot(z1 - z0, x1 - x0)
        np.testing.assert_allclose(
            found, length * np.bincount(cells.astype(int), minlength=12) / 1e5, atol=length / 1e5
        )
        assert float(found.sum()) == pytest.approx(length, rel=1e-12)


@pytest.mark.parametrize(
    ("ends", "lengths"),
    [
        ((2, 0, 2, 10), {0: 2.5, 1: 2.5, 4: 2.5, 5: 2.5}),
        ((6, 20, 0, 20), {3: 2, 7: 2, 11: 2}),
        ((0, 0, 0, 7), {0: 5, 1: 2}),
        ((0, 0, 4, 10), {0: 29**0.5, 5: 29**0.5}),
        ((1, 1, 1, 1), {}),
    ],
    ids=["between cells", "on the far edge", "on the top", "through a corner", "of no length"],
)
def test_rays_on_grid_lines(ends, lengths):
    np.testing.assert_allclose(rays([ends]).matrix.to_dense()[0], [lengths.get(cell, 0) for cell in range(12)])


def test_subsets_and_gradients_agree_with_the_dense_matrix():
    model = rays(ENDS)
    dense, slowness = model.matrix.to_dense(), torch.linspace(1, 2, 24).double().view(2, 12).requires_grad_()
    torch.testing.assert_close(model(slowness, [7, 3, 3]), (slowness @ dense.T)[:, [7, 3, 3]])
    assert torch.autograd.gradcheck(model, slowness)
    assert torch.autograd.gradgradcheck(model, slowness)
    data, sigma = torch.arange(30.0).double(), torch.linspace(1, 3, 30)
    ours, plain = (nnmcmc.GaussianLikelihood(forward, data, sigma) for forward in (model, lambda m: m @ dense.T))
    torch.testing.assert_close(ours.misfit_and_gradient(slowness.detach()), plain.misfit_and_gradient(slowness))


def test_a_subclass_that_is_not_linear_gets_its_own_gradient():
    class OfVelocity(StraightRays):
        def __call__(self, parameters, rays=None):
            return super().__call__(1 / parameters, rays)

    model = OfVelocity((1, 1), 2, source_x=0, source_depth=1, receiver_x=2, receiver_depth=1)
    gradient = nnmcmc.GaussianLikelihood(model, [0.0], 1).misfit_and_gradient(torch.tensor([[2.0]]).double())[1]
    assert gradient.item() == pytest.approx(-1)


def test_the_closed_form_is_the_posterior_up_to_a_constant():
    model, prior = rays(ENDS), nnmcmc.LaplacianPrior((3, 4), 1.0, 0.2)
    times, sigma = model(1.1 * prior.mean[None])[0], np.linspace(0.1, 0.5, 30)
    points = 1 + torch.rand(50, 12, generator=torch.Generator().manual_seed(0)).double()
    posterior = nnmcmc.Posterior(prior, nnmcmc.GaussianLikelihood(model, times, sigma))
    assert (posterior.log_prob(points) - model.exact_posterior(prior, times, sigma).log_prob(points)).std() < 1e-8
    with pytest.raises(InputError, match="needs a Gaussian prior"):
        model.exact_posterior(nnmcmc.DepthBoundsPrior((3, 4), 0, 2), times, sigma)


@pytest.mark.parametrize(
    ("ends", "message"), [((0, 0, 7, 1), "receiver_depth = 7 m"), ((0, np.nan, 1, 1), "source_x = nan")]
)
def test_a_ray_outside_the_grid_is_refused(ends, message):
    with pytest.raises(InputError, match=message):
        rays([ends])
