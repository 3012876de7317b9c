"""Runs of every method that the first release stopped, in warm-up or while sampling, go on."""

import tarfile
from pathlib import Path

import numpy as np
import pytest
from stopped_runs import CASES, DRAWS, run

from nnmcmc.run.checkpoint.journal import Journal

pytestmark = [pytest.mark.usefixtures("brief_training"), pytest.mark.parametrize("case", CASES)]


@pytest.fixture(scope="module")
def stopped(tmp_path_factory):
    with tarfile.open(Path(__file__).parent / "release-0.1.0" / "states.tar.xz") as archive:
        archive.extractall(folder := tmp_path_factory.mktemp("states"), filter="data")
    return folder


def test_one_stopped_while_sampling_makes_the_draws_that_it_would_have(case, stopped):
    checkpoint = stopped / case / "sampling"
    run(case, checkpoint, DRAWS // 2)  # The rest are made from what this version has saved.
    np.testing.assert_allclose(run(case, checkpoint).draws, np.load(stopped / case / "draws.npy"), rtol=1e-4, atol=1e-4)


def test_one_stopped_in_warm_up_goes_on_from_there(case, stopped):
    checkpoint = stopped / case / "warm-up"
    before = Journal(checkpoint).spent["phases"]
    result = run(case, checkpoint)
    assert result.draws.shape == np.load(stopped / case / "draws.npy").shape
    assert result.draws.isfinite().all()
    assert result.summary["phases"].get("mode search") == before.get("mode search")
    assert run(case, checkpoint).draws.equal(result.draws)
    if "svgd" in case:  # Its warm-up has not changed.
        np.testing.assert_allclose(result.draws, np.load(stopped / case / "draws.npy"), rtol=1e-4, atol=1e-4)
