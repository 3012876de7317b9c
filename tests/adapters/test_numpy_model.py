import os
import subprocess
import time
from contextlib import suppress

import numpy as np
import psutil
import pytest
import torch
from targets import DATA, LIMIT, MATRIX, gaussian, largest_error

import nnmcmc

ARRAY, POINTS = MATRIX.numpy(), torch.tensor([[0.1, 0.2, 0.3], [-1, 0, 2]])


@pytest.fixture(autouse=True)
def _quick_retries(monkeypatch):
    monkeypatch.setattr("nnmcmc.adapters.external.FIRST_WAIT", 0.01)


def test_a_function_that_spoils_its_argument_is_sampled_with_its_gradient():
    def forward(vector):
        data, vector[:] = ARRAY @ vector, 0
        return data

    known = gaussian(None, nnmcmc.NumPyModel(forward, gradient=lambda vector, weights: weights @ ARRAY))
    result = nnmcmc.sample(known.posterior, nnmcmc.HMC(warmup=20), chains=64, draws=60, seed=0, progress=False)
    assert largest_error(result.draws, known) < LIMIT
    assert not [sentence for sentence in result.summary["warnings"] if "gradient" in sentence]


def test_one_number_is_a_log_likelihood_and_one_nan_a_failure():
    posterior = nnmcmc.Posterior(gaussian().posterior.prior, nnmcmc.NumPyModel(lambda vector: -vector @ vector))
    torch.testing.assert_close(posterior.likelihood(POINTS), -POINTS.double().square().sum(1))
    failing = nnmcmc.GaussianLikelihood(nnmcmc.NumPyModel(lambda v: np.nan if v[0] < 0 else ARRAY @ v), DATA, 1)
    assert failing(POINTS).isnan().tolist() == [False, True]
    assert nnmcmc.NumPyModel(np.ma.log)(POINTS).isnan().equal(POINTS <= 0)
    never = nnmcmc.GaussianLikelihood(nnmcmc.NumPyModel(lambda v: np.nan, gradient=lambda v, w: v), DATA, 1)
    assert all(part.isnan().all() for part in never.misfit_and_gradient(POINTS))


def test_retries_are_bounded():
    calls = []

    def flaky(vector):
        calls.append(vector)
        if len(calls) % 3:
            raise OSError("busy")
        return vector

    assert nnmcmc.NumPyModel(flaky, retries=2)(POINTS).equal(POINTS.double())
    with pytest.raises(OSError, match="busy"):
        nnmcmc.NumPyModel(flaky, retries=1)(POINTS)
    assert len(calls) == 8


def ends_soon(pid):
    """A killed process runs on until it is next scheduled, and an orphan may stay a zombie."""
    deadline = time.monotonic() + 20
    with suppress(psutil.NoSuchProcess):
        while psutil.Process(pid).status() != psutil.STATUS_ZOMBIE:
            if time.monotonic() > deadline:
                return False
            time.sleep(0.01)
    return True


def test_a_hang_or_a_crash_ends_only_the_functions_process(tmp_path):
    def simulate(vector):
        if vector[0] > 1:
            os._exit(1)
        if vector[0] < 0:
            (tmp_path / "child").write_text(str((child := subprocess.Popen(["sleep", "100"])).pid))
            child.wait()
        return vector

    model = nnmcmc.NumPyModel(simulate, timeout=1)
    with pytest.raises(nnmcmc.ModelError, match=r"took over 1 s. Parameters: \[-1") as raised:
        model(POINTS)
    assert raised.value.parameters.equal(POINTS[1:].double())
    child = int((tmp_path / "child").read_text())
    assert ends_soon(child)
    with pytest.raises(nnmcmc.ModelError, match="crashed"):
        model(POINTS + 5)
    assert model(POINTS[:1]).equal(POINTS[:1].double())


@pytest.mark.parametrize(
    ("function", "words"),
    [
        (lambda v: None, "real numbers, not None"),
        (lambda v: v[v > 0], "several shapes"),
        (lambda v: v + 1j, "real numbers"),
    ],
)
def test_a_wrong_output_is_named(function, words):
    with pytest.raises(nnmcmc.InputError, match=words):
        nnmcmc.NumPyModel(function)(POINTS)
