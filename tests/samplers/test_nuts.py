"""NUTS: its trees, its metrics and its verdict. test_exactness.py has its moments."""

import math

import pytest
import torch
import xarray
from command_line import nnmcmc as command
from scipy.stats import truncnorm
from targets import LIMIT, Known, gaussian, largest_error, linear, vector
from torch.distributions import HalfCauchy, Normal

import nnmcmc
from nnmcmc import NUTS, InputError
from nnmcmc.approx.gaussian import Gaussian
from nnmcmc.problem.target import Target
from nnmcmc.samplers.adaptation.fisher import Fisher
from nnmcmc.samplers.initialisation.bulk import start_in_bulk
from nnmcmc.samplers.initialisation.preconditioning import KINDS, Preconditioning
from nnmcmc.samplers.mcmc.trajectory import NoUTurn
from nnmcmc.util.factors import Dense, Diagonal, Identity, LowRank
from nnmcmc.util.randomness import normal

STATISTICS = {"diverging", "tree_depth", "n_steps", "energy", "acceptance_rate", "step_size", "reached_max_treedepth"}
FIXED = {"preconditioner": "none", "search": False, "warmup": 0}


def run(posterior, method, **options):
    return nnmcmc.sample(posterior, method, **{"draws": 20, "seed": 0, "progress": False} | options)


def standard(dim, log_likelihood=lambda m: 0 * m[:, 0]):
    return nnmcmc.Posterior(Normal(torch.zeros(dim, dtype=torch.float64), 1.0), log_likelihood)


def funnel(dim):
    """Neal's: the first parameter is N(0, 3^2), and is the log variance of the others."""

    def log_likelihood(m):
        return -(m[:, 1:].square() * (-m[:, :1]).exp() + m[:, :1]).sum(1) / 2

    return nnmcmc.Posterior(Normal(vector(*[0] * dim), vector(3, *[100] * (dim - 1))), log_likelihood)


def one_step(posterior, position, step_size, generator):
    target, kernel = Target.of(posterior), NoUTurn(step_size=step_size, factor=Identity(), max_tree_depth=10)
    return kernel.step(kernel.at(position, target), target, generator)


@pytest.fixture
def generator():
    return torch.Generator().manual_seed(0)


def test_only_chains_that_are_still_growing_are_solved_and_in_one_batch(generator):
    sizes = []
    posterior = gaussian(None, lambda m: sizes.append(len(m)) or linear(m)).posterior
    _, info = one_step(posterior, normal(generator, 32, 3), 0.05, generator)
    assert info.n_steps.min() < info.n_steps.max()
    assert sizes[1:] == [int((info.n_steps > done).sum()) for done in range(info.n_steps.max())]
    assert ((2 ** (info.tree_depth - 1) <= info.n_steps) & (info.n_steps < 2**info.tree_depth)).all()


@pytest.mark.parametrize("step_size", [0.3, 0.8, 1.5])
def test_a_step_keeps_exact_draws_exact(step_size, generator):
    """The posterior is a standard normal that is cut off above 1. Each chain starts at an independent draw of it."""
    exact = truncnorm(-math.inf, 1)
    known = Known(standard(2, lambda m: 0 * (1 - m).sqrt().sum(1)), vector(exact.mean()), vector(exact.var()))
    state, info = one_step(known.posterior, torch.tensor(exact.rvs((40_000, 2), random_state=0)), step_size, generator)
    assert largest_error(state.point.position[:, None], known) < LIMIT
    assert info.accepted.double().mean() > 0.3
    assert info.reached_wall.any()
    assert not info.diverging.any()
    assert (info.energy >= -state.point.log_density).all()


def test_an_orbit_that_closes_at_a_doubling_is_still_ended(generator):
    """Sixteen points span a period, so the turn shows only in the checks between subtrees."""
    step_size = 2 * math.pi / 15
    assert one_step(standard(200), normal(generator, 50, 200), step_size, generator)[1].tree_depth.max() <= 4


def test_an_unstable_step_that_overflows_is_a_divergence_and_no_wall(generator):
    posterior = standard(1, lambda m: -(m[:, 0] ** 2).exp())
    _, info = one_step(posterior, vector(3)[None], 1.0, generator)
    assert (bool(info.diverging), bool(info.reached_wall), bool(info.accepted)) == (True, False, False)


def test_a_given_step_is_never_split_so_a_funnel_diverges_and_is_not_converged():
    result = run(funnel(3), NUTS(step_size=1.0, max_tree_depth=4, **FIXED), chains=64, draws=30, thin=3)
    assert result.summary["converged"] is False
    assert result.summary["divergences"] > result.stats["diverging"].sum() > 0
    assert result.summary["refined_trajectories"] == 0
    assert "Lower step_size, or leave it out" in " ".join(result.summary["warnings"])


def test_one_divergence_is_a_fault_and_a_full_tree_or_a_wall_is_a_warning():
    review = NUTS().review(None, {"draws": 100, "diverging": 0, "reached_max_treedepth": 1, "reached_wall": 90})
    assert (len(review.warnings), review.faults) == (2, ())
    assert "Lower step_size" in NUTS(step_size=1).review(None, {"draws": 100, "diverging": 1}).faults[0]


def test_a_saturated_depth_is_reported():
    result = run(standard(2), NUTS(step_size=1e-4, max_tree_depth=2, **FIXED))
    assert result.stats["n_steps"].max() == 3
    assert result.summary["max_tree_depth_hits"] == result.stats["reached_max_treedepth"].sum() > 70
    assert "cut short at max_tree_depth = 2" in result.summary["warnings"][0]


def test_a_region_of_nan_does_not_deny_convergence():
    result = run(
        standard(2, lambda m: 0 * (1 - m[:, 0]).sqrt()), NUTS(warmup=30, max_tree_depth=3), chains=32, draws=None
    )
    assert result.summary["converged"]
    assert result.stats["reached_wall"].any()
    assert result.draws[..., 0].max() <= 1


def test_chains_do_not_start_in_the_neck_of_a_funnel(generator):
    """The mode's first parameter is -40."""
    start = start_in_bulk(Preconditioning(), Target.of(funnel(10)), 4, generator)
    assert start.point.position[:, 0].min() > -20


def test_a_scale_that_the_search_drives_to_zero_does_not_reach_the_model():
    target = Target.of(nnmcmc.Posterior(HalfCauchy(vector(5)), lambda m: Normal(0, m).log_prob(m)[:, 0]))
    assert target.evaluate(vector(-800, 0)[:, None]).log_density.isfinite().tolist() == [False, True]


@pytest.mark.parametrize("kind", ["diagonal", "dense", "low-rank"])
def test_draws_and_gradients_give_a_gaussians_covariance(kind, generator):
    """The scales span four decades. So few draws alone would leave errors of tens of percent."""
    ones, axis = torch.ones(20, dtype=torch.float64), torch.nn.functional.normalize(normal(generator, 1, 20))
    truth = Diagonal(10 ** torch.linspace(-2, 2, 20).double())
    truth = truth if kind == "diagonal" else LowRank(truth, axis, vector(0.2))
    root = truth.colour(ones.diag()).T
    first = {
        "diagonal": Diagonal(ones),
        "dense": Dense(ones.diag()),
        "low-rank": LowRank(Diagonal(ones), axis, ones[:1]),
    }
    guess = Gaussian(0 * ones, first[kind])
    for _ in range(15):
        white = normal(generator, 60, 20)
        observed = torch.stack([white @ root.T, guess.factor.pull(-white @ root.inverse())], dim=1)
        guess = Fisher(rank=3).estimate(guess, observed[:, None])
    assert type(guess.factor) is type(first[kind])
    assert torch.linalg.svdvals(guess.factor.whiten(root.T)).log().abs().max() < (0.5 if kind == "low-rank" else 0.05)


@pytest.mark.parametrize("search", [True, False])
@pytest.mark.parametrize("preconditioner", [*KINDS, [0.5]], ids=str)
def test_one_chain_of_one_float32_parameter(preconditioner, search):
    posterior = nnmcmc.Posterior(Normal(torch.zeros(1), 1.0), lambda m: -(m[:, 0] - 1).square())
    result = run(posterior, NUTS(preconditioner=preconditioner, search=search, warmup=25), chains=1, draws=10)
    assert result.draws.isfinite().all()
    assert result.stats["accepted"].any()


def test_the_statistics_reach_arviz():
    result = run(standard(2), NUTS(step_size=0.5, **FIXED))
    assert set(result.to_arviz().sample_stats) >= STATISTICS
    assert (result.stats["step_size"] == 0.5).all()


def test_the_command_line_takes_its_settings_and_writes_its_statistics(tmp_path):
    keys = ["method=nuts", "warmup=2", "draws=4", "max_tree_depth=2", "target_acceptance=0.9"]
    settings = ["model.shape=[4, 3]", *(f"sampler.{key}" for key in keys)]
    assert command("run", "tomography", "--out", tmp_path / "run", settings=settings).exit_code == 3
    stats = xarray.load_dataset(tmp_path / "run" / "posterior.nc", group="sample_stats")
    assert set(stats) >= STATISTICS
    assert stats["diverging"].dtype == bool
    assert stats["tree_depth"].max() <= 2


@pytest.mark.parametrize(
    ("name", "values"), [("max_tree_depth", [0, 21, 2.5, True]), ("target_acceptance", [0, 1, math.nan, "high"])]
)
def test_bad_settings(name, values):
    for value in values:
        with pytest.raises(InputError, match=name):
            NUTS(**{name: value})
