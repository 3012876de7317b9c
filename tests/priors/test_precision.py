"""A posterior that float32 cannot resolve is sampled in float64, or is not called converged."""

import pytest
import torch
from brief_runs import assert_same, brief
from loose_priors import LARGE, boxes, measured
from targets import CHAINS, LIMIT, Known, Rows, largest_error, vector
from torch import tensor
from torch.distributions import MultivariateNormal, Normal, Uniform

import nnmcmc
from nnmcmc.samplers import METHODS

BOX = Uniform(tensor([LARGE]), tensor([LARGE + 100]))
TRUTH = LARGE + 50.3
MATRIX = torch.eye(1)  # A product with it raises an error for float64.


def run(prior, likelihood, coarse=None, **options):
    options = {"chains": CHAINS, "draws": 100, "seed": 0, "progress": False} | options
    return nnmcmc.sample(nnmcmc.Posterior(prior, likelihood, coarse), nnmcmc.PCN(warmup=30), **options)


def bare(m):
    return -(((m[:, 0] - TRUTH) / 0.2) ** 2) / 2


@pytest.mark.parametrize(
    ("prior", "likelihood", "mean", "sd"),
    [
        (BOX, bare, TRUTH, 0.2),
        (BOX, measured(50.3, 0.2, lambda m: (m - LARGE).float() @ MATRIX), TRUTH, 0.2),
        (MultivariateNormal(tensor([LARGE + 50]), 0.04 * MATRIX), bare, LARGE + 50.15, 0.02**0.5),
        (Normal(tensor([LARGE]), 1e5), measured(50.3, 0.2, lambda m: m - LARGE), TRUTH, 0.2),
        (Uniform(tensor([0.0]), 100), measured(TRUTH, 0.2, lambda m: m + LARGE), 50.3, 0.2),
    ],
    ids=["box", "centred float32 model", "narrow normal", "only the posterior is narrow", "only the data are large"],
)
def test_a_narrow_posterior_is_sampled_in_float64(prior, likelihood, mean, sd):
    result = run(prior, likelihood)
    assert largest_error(result.draws, Known(None, vector(mean), vector(sd**2))) < LIMIT
    assert "too narrow" not in " ".join(result.summary["warnings"])


@pytest.mark.parametrize(
    ("prior", "likelihood", "advice"),
    [
        (BOX, measured(TRUTH, 0.2, lambda m: m @ MATRIX), "Build the prior from float64"),
        (BOX, measured(TRUTH, 0.2, lambda m: m.float()), "rounds it"),
        (Uniform(vector(LARGE), LARGE + 100), lambda m: bare(m.float().double()), "rounds it"),
        (Uniform(tensor([0.0]), 100), measured(TRUTH, 0.2, lambda m: m.float() + LARGE), "noise on the data"),
        (
            Normal(tensor([LARGE, LARGE]), 50.0),
            measured(0.3, 0.2, lambda m: (m - LARGE) @ tensor([[1.0], [-1.0]])),
            "m0, m1|m1, m0",
        ),
    ],
    ids=["refuses float64", "rounds it", "float64 prior", "rounds its output", "only a difference is narrow"],
)
def test_a_model_that_keeps_to_float32_is_not_called_converged(prior, likelihood, advice):
    summary = run(prior, likelihood, draws=40).summary
    assert summary["converged"] is False
    assert "too narrow for float32" in summary["warnings"][0]
    assert any(words in summary["warnings"][0] for words in advice.split("|"))


def test_float32_stays_where_it_resolves_the_posterior():
    seen = set()

    def forward(m):
        seen.add(m.dtype)
        return m

    assert run(Uniform(tensor([1500.0]), 4500), measured(2000.0, 1.0, forward), draws=4).draws.dtype == torch.float32
    assert seen == {torch.float32}
    result = run(BOX, measured(TRUTH, 5.0, lambda m: m @ MATRIX))
    assert largest_error(result.draws, Known(None, vector(TRUTH), vector(25))) < LIMIT
    assert "too narrow" not in " ".join(result.summary["warnings"])


def test_no_parameter_is_rounded_onto_a_bound():
    values = nnmcmc.Posterior(BOX, bare).space.to_parameters(vector(-20, 20)[:, None])
    assert values.flatten().tolist() == [LARGE + 0.5, LARGE + 99.5]


def test_rounded_data_get_a_warning():
    result = run(BOX, nnmcmc.GaussianLikelihood(lambda m: m, tensor([TRUTH]), 0.2), draws=4)
    assert "The data are float32, which has rounded them to steps of up to 0.5" in result.summary["warnings"][-1]


def test_a_run_in_float64_resumes_in_float64_with_a_float32_coarse_model(tmp_path):
    coarse = measured(TRUTH, 0.2, lambda m: m @ MATRIX)
    posterior = nnmcmc.Posterior(BOX, measured(TRUTH, 0.2), coarse)
    brief("two-stage", posterior, draws=10, checkpoint=tmp_path)
    resumed = brief("two-stage", posterior, checkpoint=tmp_path)
    assert resumed.draws.dtype == torch.float64
    assert_same(resumed, brief("two-stage", posterior))


@pytest.mark.usefixtures("brief_training")
@pytest.mark.parametrize("method", METHODS)
def test_every_method_keeps_to_float32_boxes_at_a_large_value(method):
    prior = boxes([LARGE, LARGE + 48], [LARGE + 10, LARGE + 52], [0.5, 0.5])[0]
    likelihood = measured([TRUTH] * 4, 0.4, Rows(lambda m: m.expand(-1, 4), 4))
    draws = brief(method, nnmcmc.Posterior(prior, likelihood, likelihood, start=[LARGE + 50])).draws
    assert ((draws > LARGE + 48) & (draws < LARGE + 52)).all()
    assert (draws != draws.float()).any()
