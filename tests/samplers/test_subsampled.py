"""What a subset of the rows saves, and what it costs."""

import pytest
from targets import CHAINS, LIMIT, by_rows, gaussian, largest_error

import nnmcmc


def run(method, chains=CHAINS, draws=1500):
    return nnmcmc.sample(by_rows(gaussian).posterior, method, chains=chains, draws=draws, seed=0, progress=False)


def test_accepting_on_subsets_is_biased_and_says_so():
    result = run(nnmcmc.SubsampledMH(batch=1), 6 * CHAINS, 500)  # Its chains stick, so more show more than longer ones.
    assert largest_error(result.draws, gaussian()) > 2 * LIMIT
    assert result.summary["converged"] is None
    assert "random subsets" in result.summary["warnings"][-1]
    assert result.summary["phases"]["sampling"]["fine_solves"] == 6 * CHAINS * 500 / 4


def test_a_second_stage_takes_the_bias_away():
    result = run(nnmcmc.SubsampledTwoStage(batch=1, proposal="independent"))
    assert largest_error(result.draws, gaussian()) < LIMIT
    solves = CHAINS * 1500 / 4 + 3 / 4 * int(result.stats["solved"].sum())
    assert result.summary["phases"]["sampling"]["fine_solves"] == pytest.approx(solves, abs=1)


def test_subsets_need_rows():
    with pytest.raises(nnmcmc.InputError, match="Use laplace-mh"):
        nnmcmc.sample(gaussian().posterior, "subsampled-mh", progress=False)
    with pytest.raises(nnmcmc.InputError, match="only 4 rows"):
        run(nnmcmc.SubsampledTwoStage(batch=5))
