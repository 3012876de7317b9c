"""The suite's scorer raises no more false alarms than it says, and sees the faults that it is there for."""

import numpy as np
import pytest
from scipy import signal, special, stats

from benchmarks.suite import PROBLEMS
from benchmarks.suite.answers import LEVELS, Answer, from_draws, from_weighted_draws
from benchmarks.suite.scoring import is_wrong, score

RUNS = 300  # About as many as share the 1% in the whole suite.
LAWS = {"normal": stats.norm(), "student": stats.t(3), "skewed, of infinite variance": stats.pareto(1.9)}
NORMAL = np.linspace(-7, 7, 2801)


def independent(generator, count):
    return generator.normal(size=(4, 100, count))


def autoregressive(generator, count, correlation=0.6):
    noise = generator.normal(size=(4, 400, count))
    noise[:, 1:] *= np.sqrt(1 - correlation**2)
    return signal.lfilter([1], [1, -correlation], noise, axis=1)


def sticky(generator, count, rejected=0.6):
    """An independence sampler, which repeats a draw whenever it rejects."""
    fresh = generator.normal(size=(4, 400, count))
    last = np.maximum.accumulate(np.where(generator.random(fresh.shape) > rejected, np.arange(400)[:, None], 0), 1)
    return np.take_along_axis(fresh, last, 1)


def exact(law, count):
    sd = np.sqrt(law.var()) if np.isfinite(law.var()) else law.rvs(10_000, random_state=0).std()
    ones = np.ones(count)
    return Answer(law.mean() * ones, 0 * ones, sd * ones, law.ppf(LEVELS)[:, None] * ones, np.zeros((2, count)))


def assert_valid(chances):
    """A valid p-value is under a level no more often than that level. Each bound fails once in 10,000 times."""
    for level in (0.2, 0.02, 0.002):
        assert (np.array(chances) < level).sum() <= stats.binom.isf(1e-4, len(chances), level)


@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize("chains", [independent, autoregressive, sticky])
def test_right_chains_with_an_ess_of_400_raise_few_alarms(chains, law):
    generator, answer, values = np.random.default_rng(0), exact(LAWS[law], 10), LAWS[law].ppf(special.ndtr(NORMAL))
    assert_valid([score(answer, np.interp(chains(generator, 10), NORMAL, values)).chance for _ in range(60)])


def test_right_weighted_draws_raise_few_alarms():
    generator, answer, chances = np.random.default_rng(0), exact(stats.norm(), 2), []
    for _ in range(100):
        draws = generator.normal(0.5, 1.5, (1, 800, 2))
        weights = (stats.norm.pdf(draws) / stats.norm.pdf(draws, 0.5, 1.5)).prod(2)
        chances.append(score(answer, draws, weights=weights).chance)
    assert_valid(chances)
    assert is_wrong(score(answer, draws), RUNS)


def test_the_error_of_the_answer_is_allowed_for():
    generator = np.random.default_rng(0)
    pairs = ((generator.normal(size=(500, 3)), generator.normal(size=(4, 1000, 3))) for _ in range(60))
    assert_valid([score(from_draws(few, 0.0), many).chance for few, many in pairs])


def test_an_interval_that_is_a_fifth_too_narrow_is_wrong():
    found = score(exact(stats.norm(), 3), np.random.default_rng(0).normal(0, [1, 0.8, 1], (4, 1000, 3)))
    assert is_wrong(found, RUNS)
    assert found.worst.endswith("quantile 1")


def test_a_shifted_mean_is_wrong():
    assert is_wrong(score(exact(stats.norm(), 3), independent(np.random.default_rng(0), 3) + np.r_[0, 0, 0.5]), RUNS)


@pytest.mark.parametrize(
    ("factors", "wrong"),
    [([1] * 8, False), ([0, *[1] * 7], True), ([*[1] * 7, 3], True)],
    ids=["right", "missed", "heavy"],
)
def test_the_weights_of_the_eight_modes_are_judged(factors, wrong):
    problem, generator = PROBLEMS["eight-modes"], np.random.default_rng(0)
    answer, pool = problem.answer(), generator.normal([1, 2, 3], 0.1, (100_000, 3)) ** 0.5
    pool *= generator.choice([-1, 1], pool.shape)
    chances = stats.norm.pdf(pool, 0.3).prod(1) / np.abs(pool).prod(1) * np.array(factors)[problem.mode_of(pool)]
    draws = generator.choice(pool, (4, 150), p=chances / chances.sum())
    assert is_wrong(score(answer, draws, problem.mode_of(draws)), RUNS) == wrong


def test_a_weighted_answer_counts_each_chain_once():
    draws = np.random.default_rng(0).normal(0, 2, (1, 20_000, 1))
    log_weights = (stats.norm.logpdf(draws) - stats.norm.logpdf(draws, 0, 2))[..., 0]
    answer = from_weighted_draws(draws, log_weights)
    assert abs(answer.mean) < 5 * answer.mean_error < 0.05
    assert abs(answer.log_evidence) < 5 * answer.log_evidence_error < 0.05
    assert (np.abs(special.ndtr(answer.quantiles) - LEVELS[:, None]) < 5 * answer.quantile_errors).all()
    repeated = from_weighted_draws(draws.repeat(3, 0), log_weights.repeat(3, 0))
    np.testing.assert_allclose(repeated.quantile_errors, answer.quantile_errors, rtol=0.01)
