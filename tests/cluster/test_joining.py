"""What surrounds ``ray.init``. A stand-in takes its place, so no cluster is started or contacted."""

import logging
import os
import random
import signal
import socket

import pytest

import nnmcmc
from nnmcmc.run.cluster import joining

ray = pytest.importorskip("ray")


@pytest.fixture(autouse=True)
def _no_real_cluster(monkeypatch, tmp_path):
    monkeypatch.delenv("RAY_ADDRESS", raising=False)
    monkeypatch.setenv("RAY_TMPDIR", str(tmp_path))
    monkeypatch.setattr("ray._private.services.find_gcs_addresses", set)
    monkeypatch.setattr(ray, "init", lambda **_: pytest.fail("Ray would try this address for minutes."))
    monkeypatch.setattr(ray, "shutdown", lambda: None)


def join(address=None):
    with joining.joined(nnmcmc.Workers(1, address)):
        pass


@pytest.mark.parametrize("source", ["RAY_ADDRESS", "the file that a dead cluster left"])
def test_auto_does_not_wait_for_a_cluster_that_is_gone(source, tmp_path, monkeypatch):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{closed.getsockname()[1]}"
        if source == "RAY_ADDRESS":
            monkeypatch.setenv(source, address)
        else:
            (tmp_path / "ray").mkdir()
            (tmp_path / "ray" / "ray_current_cluster").write_text(address)
        with pytest.raises(nnmcmc.InputError, match=f"No Ray cluster answers at {address}"):
            join("auto")


def test_auto_says_when_it_finds_no_cluster():
    with pytest.raises(nnmcmc.InputError, match="found no running Ray cluster"):
        join("auto")


@pytest.mark.parametrize("error", [RuntimeError("Version mismatch"), OSError("AF_UNIX path length cannot exceed")])
def test_any_refusal_of_ray_is_an_input_error(error, monkeypatch):
    def refusing(**_):
        raise error

    monkeypatch.setattr(ray, "init", refusing)
    with pytest.raises(nnmcmc.InputError, match=str(error)):
        join()


def test_the_programs_own_state_is_put_back(monkeypatch):
    def init(logging_level, **_):
        """These are the changes that the real one makes."""
        os.environ["PYTHONBREAKPOINT"] = "ray.util.rpdb._driver_set_trace"
        logging.getLogger("ray").setLevel(logging_level)
        signal.signal(signal.SIGTERM, lambda number, frame: None)
        random.random()

    def state():
        debugger, level = os.environ.get("PYTHONBREAKPOINT"), logging.getLogger("ray").level
        return debugger, level, signal.getsignal(signal.SIGTERM), random.getstate()

    monkeypatch.setattr(ray, "init", init)
    monkeypatch.setattr(joining, "_reached", lambda address: "another machine")
    before = state()
    join("head:6379")
    assert state() == before
