"""A prior is sampled on its true support, whatever it declares, or it is refused."""

import math
import random

import numpy as np
import pytest
import torch
from loose_priors import (
    GAP,
    LOOSE,
    ONE,
    Own,
    boxes,
    diagonal_boxes,
    exponential_density,
    exponentials,
    measured,
    moments,
)
from scipy import stats
from targets import CHAINS, LIMIT, Known, largest_error, vector
from torch import distributions as dist

import nnmcmc
from nnmcmc.approx.mode import find_modes
from nnmcmc.problem.priors import Prior
from nnmcmc.problem.target import Target

QUICK = {"seed": 0, "progress": False}
PCN = nnmcmc.PCN(warmup=40)


@pytest.mark.parametrize("name", LOOSE)
def test_the_density_in_free_coordinates_gives_the_right_posterior(name):
    prior, density = LOOSE[name]
    posterior = nnmcmc.Posterior(prior, measured(1.8, 1.2))
    grid = torch.linspace(-15, 15, 30_000, dtype=torch.float64)[:, None]
    values, log_prior = posterior.space.evaluate(grid)
    weights, values = (log_prior + posterior.likelihood(values)).softmax(0), values[:, 0].double()
    mean = weights @ values
    # Both rules err by about their step where a density jumps.
    assert [mean, weights @ (values - mean) ** 2] == pytest.approx(moments(density, 1.8, 1.2), abs=3e-3)
    middle = grid[10_000:20_000:100]
    assert posterior.space.evaluate(middle)[1].isfinite().all()
    assert posterior.space.to_free(posterior.space.transform(middle)).allclose(middle, atol=1e-6)
    points = torch.arange(-4.05, 6, 0.25)
    assert posterior.log_prob(points[:, None]).isfinite().tolist() == (density(points.numpy()) > 0).tolist()


@pytest.mark.parametrize(
    ("name", "method"),
    [("gap", nnmcmc.MALA(warmup=40)), ("mirrored exponential, unvalidated", nnmcmc.AdaptiveMetropolis(warmup=60))],
)
def test_chains_have_the_right_moments(name, method):
    prior, density = LOOSE[name]
    posterior, (mean, variance) = nnmcmc.Posterior(prior, measured(1.8, 1.2)), moments(density, 1.8, 1.2)
    result = nnmcmc.sample(posterior, method, chains=2 * CHAINS, draws=300, **QUICK)
    assert largest_error(result.draws, Known(posterior, vector(mean), vector(variance))) < LIMIT


def test_a_mixture_of_boxes_is_logistic_in_free_coordinates():
    prior = Prior(diagonal_boxes(12))
    position = 2 * torch.randn(2000, 12, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    values, log_density = prior.evaluate(position)
    np.testing.assert_allclose(log_density, stats.logistic.logpdf(position).sum(1), atol=1e-5)
    assert ((values < 1).all(1) | (values > 2).all(1)).all()
    assert prior.to_free(prior.transform(position)).allclose(position)


def test_the_search_weighs_separate_boxes_in_many_dimensions():
    target = Target.of(nnmcmc.Posterior(diagonal_boxes(10), measured([1.49] * 10, 0.3)))
    modes = find_modes(target, torch.Generator().manual_seed(0)).modes
    masses = {}
    for mode in reversed(modes):  # The heaviest in each box.
        masses[bool(target.prior.to_parameters(mode.centre[None])[0, 0] > 1.5)] = mode.log_mass
    first, second = np.diff(stats.norm(1.49, 0.3).cdf([0, 1, 2, 3]))[[0, 2]]
    # Each search stops within a standard deviation of its mode, which is worth up to a half in the log density, and
    # its Gaussian is fitted there. A box is dropped only if it is behind by 8.
    assert masses[True] - masses[False] == pytest.approx(math.log(7 / 3) + 10 * math.log(second / first), abs=2)


def test_the_map_model_may_lie_in_another_piece_for_each_parameter():
    low, high, weights = (torch.tensor(part).expand(5, 2) for part in GAP)
    prior = dist.MixtureSameFamily(dist.Categorical(weights), dist.Uniform(low, high))
    truth = [0.5, 4.0, 3.5, 0.2, 4.5]
    found = nnmcmc.find_map(nnmcmc.Posterior(prior, measured(truth, 0.1)), progress=False)
    assert found.parameters.tolist() == pytest.approx(truth, abs=0.01)


def test_a_scaled_simplex_keeps_its_sum():
    prior = Prior(dist.TransformedDistribution(dist.Dirichlet(vector(1, 2, 3)), dist.AffineTransform(0.0, 100.0)))
    values, log_density = prior.evaluate(vector(0.3, -1)[None])
    assert float(values.sum()) == pytest.approx(100)
    assert log_density.isfinite().all()


def test_an_edge_that_depends_on_another_parameter_is_not_taken_for_a_bound():
    ordered = Own(
        lambda shape: torch.rand(shape).sort(-1).values,
        lambda x: (0 * x).where(x[..., :1] < x[..., 1:], -math.inf),
        dist.constraints.unit_interval,
        dim=2,
    )
    assert [side.tolist() for side in Prior(ordered).limits()] == [[0, 0], [1, 1]]


def test_a_declared_support_that_is_ignored_is_reported():
    posterior = nnmcmc.Posterior(LOOSE["subclass, too narrow"][0], measured(0.0, 1.0))
    assert "declared support was ignored" in " ".join(
        nnmcmc.sample(posterior, PCN, draws=8, **QUICK).summary["warnings"]
    )


@pytest.mark.parametrize(("datum", "in_doubt"), [(0.5, False), (1.0, True)])
def test_a_density_that_goes_on_past_the_draws_matters_only_if_the_posterior_is_there(datum, in_doubt):
    posterior = nnmcmc.Posterior(Own(torch.rand, torch.zeros_like), measured(datum, 0.05))
    summary = nnmcmc.sample(posterior, PCN, chains=16, **QUICK).summary
    assert ("draws and density disagree" in " ".join(summary["warnings"])) == in_doubt
    assert summary["converged"] != in_doubt


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        (dist.TransformedDistribution(dist.Poisson(3 * ONE), dist.AffineTransform(0.0, 0.5)), "discrete"),
        (Own(lambda shape: torch.randint(5, shape).float(), torch.zeros_like), "discrete"),
        (Own(lambda shape: torch.randint(2, shape).float(), torch.zeros_like), "discrete"),
        (Own(lambda shape: torch.randn(shape) * (torch.rand(shape) < 0.5), torch.zeros_like), "discrete"),
        (dist.TransformedDistribution(dist.Normal(ONE, 1.0), dist.AbsTransform()), "no density"),
        (Own(exponentials, torch.neg), "keeps rising below"),
        (Own(lambda shape: -exponentials(shape), exponential_density), "zero or NaN at 100%"),
        (Own(lambda shape: torch.rand(1), torch.zeros_like), r"must give \(n, 1\) draws"),
    ],
)
def test_what_cannot_be_sampled_is_refused(prior, message):
    with pytest.raises(nnmcmc.InputError, match=message):
        Prior(prior)


def test_checking_a_prior_moves_no_random_stream_and_leaves_it_as_it_was():
    def states():
        return torch.get_rng_state().tolist(), np.random.get_state()[1].tolist(), random.getstate()

    before, mixture = states(), boxes(*GAP)[0]
    Prior(Own(lambda shape: torch.randn(shape) + 0 * np.random.rand() * random.random(), lambda x: -(x**2) / 2))
    Prior(mixture)
    assert states() == before
    assert mixture.component_distribution.low.dtype == torch.float32
    with pytest.raises(ValueError, match="support"):
        mixture.log_prob(ONE / 2)


def test_the_calls_that_probe_a_prior_do_not_grow_with_its_size():
    calls = []

    def density(x):
        calls.append(len(x))
        return exponential_density(x)

    low, high = Prior(Own(exponentials, density, dim=2000)).limits()
    assert (low == 0).all()
    assert high.isinf().all()
    assert len(calls) < 200
