"""A run of every method that passes through all of its phases in a moment."""

import torch
from targets import DATA, MATRIX, SIGMA, Rows
from torch.distributions import Uniform

import nnmcmc
from nnmcmc.samplers import METHODS

_OWN = {
    "auto": {},
    "smc": {"particles": 64},
    "nnmcmc": {"training_points": 40},
    "nnmcmc-classic": {"trials": 300, "training_trials": 100},
    "svgd": {"iterations": 30, "batch": 2},
    "stochastic-svgd": {"iterations": 12, "warmup": 12},
    "nuts": {"warmup": 15, "max_tree_depth": 2},
    "hmc": {"warmup": 12, "leapfrog_steps": 2},
    "manifold-mala": {"warmup": 6},
    "stochastic-newton": {"warmup": 6},
}


def brief(method, posterior, **options):
    sampler = METHODS[method](**_OWN.get(method, {"warmup": 12}))
    lengths = {} if method == "svgd" else {"draws": 20, "thin": 2}
    return nnmcmc.sample(posterior, sampler, **{"chains": 4, "seed": 0, "progress": False} | lengths | options)


def bent(m):
    """Sums, not a matrix product, so that a row is rounded alike in any batch."""
    return (m[:, None] * MATRIX.to(m.device)).sum(2) + 0.1 * m[:, :1] ** 2


def cheap(m):
    return 1.05 * bent(m)


def posterior_of(fine=bent, coarse=cheap, device="cpu", data=DATA, sigma=SIGMA, high=6.0):
    """One that every method can sample."""
    edge = torch.full((3,), 6.0, dtype=torch.float64, device=device)
    likelihoods = (nnmcmc.GaussianLikelihood(Rows(model, 4), data.to(device), sigma) for model in (fine, coarse))
    return nnmcmc.Posterior(Uniform(-edge, high / 6 * edge), *likelihoods)


def assert_same(result, expected):
    for ours, theirs in zip(
        (result.draws, *result.stats.values(), *result.moments),
        (expected.draws, *expected.stats.values(), *expected.moments),
        strict=True,
    ):
        torch.testing.assert_close(ours, theirs, rtol=0, atol=0, equal_nan=True)
    for key in ("warnings", "converged", "acceptance", "tuned", "trials", "rejections", "accepted_fine_solves"):
        assert result.summary[key] == expected.summary[key], key
