"""Against a real server."""

import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
import torch
import xarray
from command_line import nnmcmc as command
from targets import DATA, LIMIT, SIGMA, gaussian, largest_error, linear

import nnmcmc

POINTS = torch.tensor([[0.1, 0.2, 0.3], [-1, 0, 2]], dtype=torch.float64)


@contextmanager
def server():
    script = Path(__file__).with_name("umbridge_server.py")
    with subprocess.Popen([sys.executable, script], stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as process:
        try:
            yield f"http://127.0.0.1:{int(process.stdout.readline())}", process
        finally:
            process.kill()


@pytest.fixture(scope="module")
def url():
    with server() as (address, _):
        yield address


@pytest.fixture(autouse=True)
def _quick_retries_and_no_proxy(monkeypatch):
    monkeypatch.setattr("nnmcmc.adapters.external.FIRST_WAIT", 0.01)
    monkeypatch.setenv("no_proxy", "*")


def test_it_is_sampled_correctly(url):
    known = gaussian(None, nnmcmc.UMBridgeModel(url, "plain"))
    sampler = nnmcmc.PCN(step_size=1, warmup=3)
    result = nnmcmc.sample(known.posterior, sampler, chains=64, draws=25, seed=0, progress=False)
    assert largest_error(result.draws, known) < LIMIT


@pytest.mark.parametrize("parallel", [1, 2])
def test_several_vectors_and_their_gradient(url, parallel):
    ours = nnmcmc.GaussianLikelihood(nnmcmc.UMBridgeModel(url + "/", "smooth", parallel=parallel), DATA, SIGMA)
    expected = nnmcmc.GaussianLikelihood(linear, DATA, SIGMA).misfit_and_gradient(POINTS)
    torch.testing.assert_close(ours.misfit_and_gradient(POINTS), expected)
    with pytest.raises(nnmcmc.InputError, match="needs the model's gradient"):
        nnmcmc.sample(gaussian(None, nnmcmc.UMBridgeModel(url, "plain")).posterior, "mala", progress=False)


def test_nan_and_infinity_come_through(url):
    assert nnmcmc.UMBridgeModel(url, "plain", config={"gain": "nan"})(POINTS).isnan().all()
    assert not nnmcmc.UMBridgeModel(url, "plain", config={"gain": "-inf"})(POINTS).isfinite().any()


def test_a_name_is_not_taken_for_a_number(url):
    torch.testing.assert_close(nnmcmc.UMBridgeModel(url, "the inf norm")(POINTS), linear(POINTS))


def test_the_sizes_follow_the_config(url):
    model = nnmcmc.UMBridgeModel(url, "copy", config={"size": 3})
    assert model(POINTS).equal(POINTS)
    model.config["size"] = 2
    assert model(POINTS[:, :2]).equal(POINTS[:, :2])


def test_what_json_cannot_hold_is_not_blamed_on_the_network(url):
    points = POINTS.clone()
    points[0, 0] = torch.inf
    data = nnmcmc.UMBridgeModel(url, "smooth")(points.requires_grad_())
    (gradient,) = torch.autograd.grad(data.sum(), points)
    for values in (data, gradient):
        assert values[0].isnan().all()
        assert values[1].isfinite().all()
    with pytest.raises(nnmcmc.InputError, match="JSON can hold"):
        nnmcmc.UMBridgeModel(url, "plain", config={"tolerance": float("inf")})


def test_retries_are_bounded_and_so_is_the_wait(url):
    with pytest.raises(RuntimeError, match="HTTP 500"):
        nnmcmc.UMBridgeModel(url, "plain", config={"failures": 3}, retries=1)(POINTS)
    torch.testing.assert_close(
        nnmcmc.UMBridgeModel(url, "plain", config={"failures": 3}, retries=1)(POINTS), linear(POINTS)
    )
    with pytest.raises(nnmcmc.ModelError, match=r"took over 0.3 s, in each of 2 tries"):
        nnmcmc.UMBridgeModel(url, "plain", config={"sleep": 2}, timeout=0.3, retries=1)(POINTS)


@pytest.mark.parametrize(
    ("route", "name", "count", "words"),
    [
        ("", None, 3, "several models"),
        ("", "smoth", 3, "Did you mean smooth"),
        ("", "plain", 2, "takes 3 parameters"),
        ("/x", None, 3, "no UM-Bridge server"),
    ],
)
def test_a_wrong_request_is_named(url, route, name, count, words):
    with pytest.raises(nnmcmc.InputError, match=words):
        nnmcmc.UMBridgeModel(url + route, name)(POINTS[:, :count])


def test_its_going_away_ends_the_run_with_a_checkpoint(url, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("data.npy", DATA.numpy())
    keys = [
        "model.name=plain",
        "data.file=data.npy",
        "likelihood.sigma=0.4",
        "prior.size=3",
        "prior.low=-9",
        "prior.high=9",
    ]
    keys += ["sampler.method=metropolis", "sampler.warmup=2", "sampler.draws=40", "sampler.chains=2", "seed=0"]

    def run(address, *arguments):
        return command("run", "custom", *arguments, settings=[*keys, f"model.url={address}"])

    run(url, "--out", "whole")
    with server() as (doomed, process), monkeypatch.context() as patched:

        def add(self, point, info, real=nnmcmc.run.storage.Store.add):
            real(self, point, info)
            if self.steps == 20:
                process.kill()
                process.wait()

        patched.setattr("nnmcmc.run.storage.Store.add", add)
        outcome = run(doomed, "--out", "broken")
    assert outcome.exit_code == 1
    assert "could not be reached, in each of 4 tries" in outcome.stderr
    assert "--out broken --resume" in outcome.stderr
    assert "Resuming" in run(url, "--out", "broken", "--resume").stderr
    whole, broken = (xarray.load_dataset(f"{name}/posterior.nc", group="posterior") for name in ("whole", "broken"))
    assert broken.equals(whole)
