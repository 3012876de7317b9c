"""A dict of named priors, from its density to a run's result."""

import numpy as np
import pytest
import torch
from brief_runs import brief
from targets import DATA, MATRIX, Rows
from torch.distributions import (
    Bernoulli,
    Beta,
    Categorical,
    Dirichlet,
    ExpTransform,
    HalfNormal,
    LKJCholesky,
    LogNormal,
    MixtureSameFamily,
    MultivariateNormal,
    Normal,
    TransformedDistribution,
    Uniform,
    Wishart,
)

import nnmcmc
from nnmcmc import Flat, GaussianLikelihood, InputError, Posterior
from nnmcmc.problem.priors import Prior

pytestmark = pytest.mark.filterwarnings("ignore:Singular sample")  # torch says so of any Wishart draw.


class Triangle(torch.distributions.Distribution):
    """A user's own class, with no declared support and no ``expand``."""

    def __init__(self):
        super().__init__(validate_args=False)

    def sample(self, shape=()):
        return torch.rand(shape).sqrt()

    def log_prob(self, value):
        return (2 * value).log().where((value > 0) & (value < 1), -torch.inf)


def two_boxes():
    return MixtureSameFamily(Categorical(torch.ones(2)), Uniform(torch.tensor([0.0, 2]), torch.tensor([1.0, 3])))


PARTS = {
    "number": (lambda: LogNormal(0.0, 1.0), 1),
    "matrix": (lambda: Beta(torch.full((2, 2), 2.0), 3.0), 4),
    "simplex": (lambda: Dirichlet(torch.full((3,), 2.0)), 2),
    "simplices": (lambda: Dirichlet(torch.full((2, 2), 2.0)), 2),
    "correlation": (lambda: LKJCholesky(3, 2.0), 3),
    "covariance": (lambda: Wishart(torch.tensor(4.0), torch.eye(2) / 4), 3),
    "transformed": (lambda: TransformedDistribution(Uniform(-30.0, 30.0), ExpTransform()), 1),
    "gaps": (two_boxes, 1),
    "own": (Triangle, 1),
    "flat": (lambda: Flat([0, -np.inf, 1], [2, np.inf, np.inf]), 3),
}


@pytest.mark.parametrize("name", PARTS)
def test_the_density_of_draws_has_a_mass_of_one(name):
    make, free = PARTS[name]
    prior = Prior({"first": HalfNormal(1.0), name: make()})
    assert prior.free_dim == 1 + free
    generator = torch.Generator().manual_seed(0)
    chances = torch.rand(40_000, prior.free_dim, generator=generator, dtype=torch.float64)
    cauchy = torch.distributions.Cauchy(0.0, 1.0)
    position = cauchy.icdf(chances)
    weights = (prior.log_density_of_draws(position) - cauchy.log_prob(position).sum(1)).exp()
    assert abs(weights.mean() - 1) < 5 * weights.std() / 200 < 0.15
    drawn = prior.draw(20, generator)
    torch.testing.assert_close(prior.to_free(prior.transform(drawn)), drawn)


def test_models_and_results_go_by_name():
    seen = {}

    def log_likelihood(p):
        seen.update({name: (values.shape[1:], values.dtype) for name, values in p.items()})
        return -2 * (p["beta"] - 1).square().sum((1, 2)) + 4 * p["w"][:, 0].log()

    prior = {
        "beta": Normal(torch.zeros(2, 2, dtype=torch.float64), 0.5),
        "w": Dirichlet(torch.full((3,), 2.0)),
        "L": LKJCholesky(2, 2.0),
        "rate": LogNormal(0.0, 0.5),
    }
    result = nnmcmc.sample(Posterior(prior, log_likelihood), "hmc", seed=0, progress=False)
    shapes = {"beta": (2, 2), "w": (3,), "L": (2, 2), "rate": ()}
    assert seen == {name: (shape, torch.float64) for name, shape in shapes.items()}
    assert result.summary["converged"], result.summary["warnings"]
    assert result.draws.equal(torch.cat([result[name].reshape(4, result.draws.shape[1], -1) for name in prior], 2))
    assert result["beta[1, 0]"].equal(result["beta"][..., 1, 0])
    rows = {row["name"]: row for row in result.summary["parameters"]}
    for name, mean in {"beta[0, 1]": 0.5, "w[0]": 0.6, "L[1, 0]": 0.0, "rate": np.exp(0.125)}.items():
        assert abs(rows[name]["mean"] - mean) < 5 * rows[name]["sd"] / 400**0.5
    assert rows["L[0, 1]"]["ess"] is None
    variables = result.to_arviz().posterior
    assert {name: variables[name].shape[2:] for name in variables.data_vars} == shapes
    with pytest.raises(KeyError, match="Did you mean beta"):
        result["betas"]


def predict(p, error=0.0):
    m = torch.column_stack([p["b"], p["a"]])
    return (m[:, None] * MATRIX.to(m.device)).sum(2) + error * p["w"][:, :1]


def everything(name="a"):
    """Named, flat and constrained parameters, an inferred noise level, and a fine model that raises at some points."""

    def fine(p):
        if (p["w"][:, 0] > 0.5).any():
            raise ValueError("too heavy")
        return predict({"a": p[name], **p})

    one = torch.ones((), dtype=torch.float64, device="cpu")
    prior = {"b": Flat(high=10 * one, shape=2), name: Flat(low=-torch.inf * one), "w": Dirichlet(3 * one.expand(3))}
    models = fine, lambda p: predict({"a": p[name], **p}, 0.01)
    likelihoods = (GaussianLikelihood(Rows(model, 4), DATA, LogNormal(-one, 0.2 * one)) for model in models)
    return Posterior(prior, *likelihoods, start={"b": 0.0, name: 0.0, "w": [0.3, 0.3, 0.4]})


def test_a_resumed_run_is_the_same_and_stays_on_its_device(tmp_path):
    with torch.device("meta"):
        whole = brief("mala", everything())
    brief("mala", everything(), checkpoint=tmp_path, draws=7)
    resumed = brief("mala", everything(), checkpoint=tmp_path)
    assert resumed.draws.equal(whole.draws)
    assert resumed.summary["warnings"] == whole.summary["warnings"]
    assert resumed.draws.shape[2] == 7
    with pytest.raises(InputError, match="the prior's names"):
        brief("mala", everything("c"), checkpoint=tmp_path)


@pytest.mark.usefixtures("brief_training")
def test_a_saved_filter_serves_a_named_posterior(tmp_path):
    file = tmp_path / "filter.safetensors"
    nnmcmc.train(everything(), file, nnmcmc.NNMCMC(training_points=40), seed=0, progress=False)
    result = nnmcmc.sample(everything(), nnmcmc.NNMCMC(filter=file), draws=10, seed=0, progress=False)
    assert not any("filter" in sentence for sentence in result.summary["warnings"])
    assert (result["w"][..., 0] <= 0.5).all()


def test_a_numpy_function_gets_a_dict_and_may_return_one():
    def line(p):
        assert isinstance(p["slope"], float)
        return p["offsets"] + p["slope"] * np.arange(3)

    model = nnmcmc.NumPyModel(line, gradient=lambda p, weights: {"offsets": weights, "slope": weights @ np.arange(3)})
    prior = {"slope": Normal(0.0, 1.0), "offsets": MultivariateNormal(torch.zeros(3), torch.eye(3))}
    likelihood = Posterior(prior, GaussianLikelihood(model, torch.zeros(3), 1.0)).likelihood
    misfit, gradient = likelihood.misfit_and_gradient(torch.tensor([[1.0, 1, 0, 0]]))
    assert (misfit.tolist(), gradient.tolist()) == ([6], [[10, 2, 2, 4]])


def test_a_dict_is_the_same_posterior_as_its_vector():
    named = Posterior({"b": Normal(torch.zeros(2), 2.0), "a": Normal(0.0, 2.0)}, lambda p: -p["a"].square())
    plain = Posterior(Normal(torch.zeros(3), 2.0), lambda m: -m[:, 2].square())
    expected = plain.log_prob(torch.tensor([[1.0, 2, 3], [1, 2, 4]]))
    torch.testing.assert_close(named.log_prob({"a": [3, 4], "b": [1, 2]}), expected)
    for ours, theirs in zip(*(one.space.exact_gaussian() for one in (named, plain)), strict=True):
        torch.testing.assert_close(
            *(one if isinstance(one, torch.Tensor) else one.variances() for one in (ours, theirs))
        )


def test_likelihoods_add_and_a_model_may_write_to_its_parameters():
    first = GaussianLikelihood(lambda p: p["a"][:, None], torch.zeros(1), 1.0)
    prior = {"a": Normal(0.0, 1.0), "b": Normal(0.0, 1.0)}
    likelihood = Posterior(prior, lambda p: first(p) - p["a"].square() - p["b"].sub_(1).square()).likelihood
    assert likelihood.misfit_and_gradient(torch.tensor([[1.0, 3.0]]))[1].tolist() == [[6, 8]]
    with pytest.raises(InputError, match="take its parameters by name"):
        brief("metropolis", Posterior(prior, lambda m: m[:, 0]))


NUMBER = {"a": Normal(0.0, 1.0)}


@pytest.mark.parametrize(
    ("prior", "options", "message"),
    [
        ({}, {}, "empty"),
        ({"a": 3.0}, {}, "prior of a must be a torch distribution"),
        ({"a": Flat}, {}, "Call it"),
        ({1: Flat()}, {}, "cannot be named 1"),
        ({"chain": Flat()}, {}, "cannot be named"),
        ({"a": Flat(shape=1), "a[0]": Flat()}, {}, "same parameter"),
        ({"a": Bernoulli(0.5)}, {}, "prior of a: The prior is discrete"),
        ({"a": Normal(torch.zeros(0), 1.0)}, {}, "no numbers"),
        (NUMBER, {"names": ["b"]}, "Leave out names"),
        (NUMBER, {"start": {"b": 1}}, "Choose from: a"),
        (NUMBER, {"start": {}}, "lacks a"),
        (NUMBER, {"start": {"a": [[1.0]]}}, "has shape"),
        ({"a": Flat(low=0)}, {"start": {"a": -1}}, "outside the prior"),
        (Flat(shape=1), {"start": {"a": 1}}, "only if the prior is one"),
    ],
)
def test_bad_input(prior, options, message):
    with pytest.raises(InputError, match=message):
        Posterior(prior, lambda p: 0, **options)
