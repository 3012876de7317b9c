"""SVGD and its stochastic form: the update, known answers, and particles that fail or coincide."""

import math

import pytest
import torch
from targets import Known, Rows, by_rows, curved, gaussian, linear, skewed, vector
from torch.distributions import Normal, Uniform

import nnmcmc
from nnmcmc.samplers.particles.stein import stein_direction
from nnmcmc.samplers.particles.svgd import KERNELS
from nnmcmc.util.factors import Dense, Diagonal, Identity

CENTRES, WIDTH = torch.stack([vector(-2, 0), vector(2, 1)]), 0.6


def run(posterior, method="svgd", **options):
    return nnmcmc.sample(posterior, method, **{"seed": 0, "progress": False} | options)


def mixture():
    def log_likelihood(m):
        return (-((m[:, None] - CENTRES) / WIDTH).square().sum(2) / 2).logsumexp(1)

    posterior = nnmcmc.Posterior(Uniform(vector(-6, -5), vector(6, 6)), log_likelihood)
    return Known(posterior, CENTRES.mean(0), CENTRES.var(0, correction=0) + WIDTH**2)


def many_parameters(dim=60):
    """Each has a standard deviation of 1 / sqrt(2)."""
    likelihood = nnmcmc.GaussianLikelihood(lambda m: m, torch.ones(dim, dtype=torch.float64), 1.0)
    return nnmcmc.Posterior(Normal(likelihood.data * 0, 1.0), likelihood)


def literal_phi(particles, log_density, precision, bandwidth):
    """Equations 4 to 6 of Zhang and Curtis (2021), a pair of particles at a time, with autograd's derivatives."""

    def kernel(other, m):
        return torch.linalg.inv(precision) * torch.exp(-(m - other) @ precision @ (m - other) / (2 * bandwidth))

    def operator(other, m):
        divergence = torch.einsum("ijj->i", torch.autograd.functional.jacobian(lambda x: kernel(x, m), other))
        return kernel(other, m) @ torch.autograd.functional.jacobian(log_density, other) + divergence

    return torch.stack([sum(operator(other, m) for other in particles) / len(particles) for m in particles])


@pytest.mark.parametrize("kernel", KERNELS)
def test_the_update_is_the_papers(kernel):
    generator, posterior = torch.Generator().manual_seed(0), gaussian().posterior
    particles, root = (torch.randn(count, 3, generator=generator, dtype=torch.float64) for count in (8, 3))
    factor = {"variance": Diagonal(particles.std(0)), "rbf": Identity(), "hessian": Dense(root)}[kernel]
    precision = {"variance": torch.diag(1 / particles.var(0)), "rbf": torch.eye(3).double()}.get(
        kernel, torch.linalg.inv(root @ root.T)
    )
    squares = [(a - b) @ precision @ (a - b) for i, a in enumerate(particles) for b in particles[:i]]
    bandwidth = float(torch.stack(squares).median()) / 2 / math.log(9)
    gradient = torch.autograd.functional.jacobian(lambda m: posterior.log_prob(m).sum(), particles)
    pull = stein_direction(factor.whiten(particles), factor.pull(gradient), narrow=True)
    assert pull.bandwidth == pytest.approx(bandwidth)
    expected = literal_phi(particles, lambda m: posterior.log_prob(m[None])[0], precision, bandwidth)
    torch.testing.assert_close(factor.colour(pull.direction) / 8, expected)


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("target", [gaussian, skewed, curved])
def test_the_particles_are_as_good_as_twice_the_error_of_independent_draws(target, kernel):
    known, count = target(), 200
    result = run(known.posterior, nnmcmc.SVGD(kernel=kernel), chains=count)
    assert result.draws.shape == (count, 1, known.posterior.dim)
    assert ((result.moments.mean - known.mean).abs() < 2 * (known.variance / count).sqrt()).all()
    assert ((result.moments.variance / known.variance - 1).abs() < 2 * math.sqrt(2 / count)).all()
    facts = result.summary["particles"]
    assert facts["levelled"]
    assert len(facts["misfit"]) == facts["iterations"] + 1 < 1000
    assert not any("particles hold" in text or "not converged" in text for text in result.summary["warnings"])


@pytest.mark.parametrize(("method", "options"), [("svgd", {}), ("stochastic-svgd", {"draws": 150})])
def test_both_modes_of_a_mixture(method, options):
    """Each particle picks a mode by where it begins, so the weights have a binomial error."""
    known, count = mixture(), 200
    draws = run(known.posterior, method, chains=count, **options).draws.flatten(0, 1)
    nearest = torch.cdist(draws, CENTRES).argmin(1)
    assert abs(nearest.double().mean() - 0.5) < 4 * 0.5 / math.sqrt(count)
    assert ((draws.mean(0) - known.mean).abs() < 4 * (known.variance / count).sqrt()).all()
    assert ((draws.var(0) / known.variance - 1).abs() < 4 * math.sqrt(2 / count)).all()
    for mode, centre in enumerate(CENTRES):
        own = draws[nearest == mode]
        assert ((own.mean(0) - centre).abs() < 3 * WIDTH / math.sqrt(count / 2)).all()
        assert ((own.var(0) / WIDTH**2 - 1).abs() < 3 * math.sqrt(2 / (count / 2))).all()


def test_few_particles_collapse_and_say_how_far():
    result = run(many_parameters(), chains=10)
    share = float(2 * result.moments.variance.mean())
    assert share < 0.2
    assert result.summary["particles"]["spread"] == pytest.approx(0.9 * share, rel=1e-6)
    warnings = " ".join(result.summary["warnings"])
    assert "10 particles for 60 parameters" in warnings
    assert f"about {90 * share:.2g}% of the posterior's variance" in warnings


@pytest.mark.parametrize("kernel", KERNELS)
def test_the_noise_keeps_the_variance(kernel):
    """36,000 draws are worth about 3,000 here, so the variance has an error of 3%. The step adds about 5%."""
    result = run(many_parameters(), nnmcmc.StochasticSVGD(kernel=kernel, warmup=200), chains=10, draws=600)
    assert float(2 * (result.draws - 0.5).square().mean()) == pytest.approx(1.05, abs=0.1)


def test_minibatches_cost_their_share_and_find_the_mean():
    known = by_rows(gaussian)
    result = run(known.posterior, nnmcmc.SVGD(batch=2, iterations=400, kernel="hessian"), chains=50)
    iterations = result.summary["particles"]["iterations"]
    assert 50 * iterations < result.summary["fine_solves"] < 50 * (iterations + 6)
    assert ((result.moments.mean - known.mean).abs() < 0.5 * known.variance.sqrt()).all()


@pytest.mark.parametrize("fault", ["nan", "raise"])
@pytest.mark.parametrize("method", [nnmcmc.SVGD(), nnmcmc.StochasticSVGD(warmup=30)], ids=lambda method: method.name)
def test_a_failed_particle_is_reported_and_spoils_no_other(method, fault):
    def forward(m):
        broken = m[:, :1] < -1
        if fault == "raise" and broken.any():
            raise RuntimeError("too slow")
        return linear(m).where(~broken, math.nan)

    known = gaussian(forward=forward)
    result = run(known.posterior, method, chains=40, draws=20 if method.mixes else None)
    assert result.summary["particles"]["failed"]
    assert "solves failed, of particles" in result.summary["warnings"][0]
    assert ("too slow" in " ".join(result.summary["warnings"])) == (fault == "raise")
    assert ((result.moments.mean - known.mean).abs() < 4 * (known.variance / 40).sqrt()).all()


@pytest.mark.parametrize(
    "method",
    [nnmcmc.SVGD(kernel="hessian", iterations=60), nnmcmc.StochasticSVGD(kernel="variance", iterations=60, warmup=40)],
    ids=lambda method: method.name,
)
def test_particles_that_press_on_where_the_model_raises(method):
    def forward(m):
        if (m[:, 0] > 0.5).any():
            raise RuntimeError("too fast")
        return m

    posterior = nnmcmc.Posterior(Normal(vector(0, 0), 1.0), nnmcmc.GaussianLikelihood(forward, vector(0.7, 0), 0.2))
    draws = run(posterior, method, chains=8, draws=5 if method.mixes else None).draws
    assert 0 < draws[..., 0].median() <= draws[..., 0].max() <= 0.5


def test_a_model_that_always_fails_stops_the_run():
    def forward(m):
        raise RuntimeError("no licence")

    with pytest.raises(nnmcmc.ModelError, match="no licence"):
        run(gaussian(forward=forward).posterior, chains=4)
    with pytest.raises(nnmcmc.InputError, match="not finite where the particles begin"):
        run(gaussian(forward=lambda m: linear(m) * math.nan).posterior)


@pytest.mark.parametrize("kernel", KERNELS)
def test_identical_particles(kernel):
    same, force = torch.ones(5, 3, dtype=torch.float64), torch.full((5, 3), 2.0, dtype=torch.float64)
    torch.testing.assert_close(stein_direction(same, force, narrow=True).direction, 5 * force)
    known = gaussian()
    posterior = nnmcmc.Posterior(known.posterior.prior, known.posterior.likelihood, start=torch.ones(50, 3))
    result = run(posterior, nnmcmc.SVGD(kernel=kernel), chains=50)
    assert ((result.moments.variance / known.variance - 1).abs() < 2 * math.sqrt(2 / 50)).all()


def test_a_parameter_on_which_the_starts_agree_still_spreads():
    start = torch.stack([torch.linspace(-1, 1, 40), torch.zeros(40)], dim=1)
    result = run(nnmcmc.Posterior(Normal(vector(0, 0), 1.0), lambda m: 0 * m[:, 0], start=start))
    assert result.moments.variance.min() > 0.5


def test_a_runs_particles_start_the_next():
    known = gaussian()
    first = run(known.posterior, chains=20)
    again = run(nnmcmc.Posterior(known.posterior.prior, known.posterior.likelihood, start=first.draws[:, -1]))
    assert again.summary["particles"]["misfit"][0] == pytest.approx(first.summary["particles"]["misfit"][-1])


def test_chunks_bound_a_call_and_change_nothing():
    sizes = []

    def forward(m):
        sizes.append(len(m))
        return linear(m)

    chunked = run(gaussian(forward=forward).posterior, nnmcmc.SVGD(iterations=10, chunk=3), chains=20)
    assert max(sizes) == 3
    torch.testing.assert_close(chunked.draws, run(gaussian().posterior, nnmcmc.SVGD(iterations=10), chains=20).draws)
    assert any("had not levelled off after 10" in text for text in chunked.summary["warnings"])


def test_a_separable_models_memory_does_not_grow_with_the_particles():
    class Bounded(Rows):
        most = 0

        def __call__(self, parameters, rows=None):
            self.most = max(self.most, len(parameters) * (4 if rows is None else len(rows)))
            return super().__call__(parameters, rows)

        def rows_at_once(self, gradient):
            return 8

    model = Bounded(linear, 4)
    run(gaussian(forward=model).posterior, nnmcmc.SVGD(iterations=3), chains=100)
    assert model.most == 8


@pytest.mark.parametrize(
    ("settings", "options", "message"),
    [
        ({"kernel": "hesian"}, {}, "Did you mean hessian"),
        ({"iterations": 0}, {}, "iterations"),
        ({"step_size": 30}, {}, "at most 1"),
        ({"batch": 2}, {}, "can predict some of its data alone"),
        ({}, {"chains": 1}, "needs 2 or more"),
        ({}, {"draws": 100}, "one draw from each chain"),
    ],
)
def test_bad_settings(settings, options, message):
    with pytest.raises(nnmcmc.InputError, match=message):
        run(gaussian().posterior, nnmcmc.SVGD(**settings), **options)


def test_an_unstable_noisy_step_is_refused():
    with pytest.raises(nnmcmc.ModelError, match=r"step_size = 5 is unstable\. Use under"):
        run(gaussian().posterior, nnmcmc.StochasticSVGD(step_size=5))
