"""Named models. Downloads come from a server of the test's own, on loopback."""

import hashlib
import threading
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler

import pytest

from nnmcmc import InputError
from nnmcmc.experiment.parts import datasets
from nnmcmc.io.velocity_model import ModelReading, read_velocity_model

TEXT = b"1500,1500\n2000,2100\n"
MODEL = datasets.Dataset("owner/repository/commit/model.dat", hashlib.sha256(TEXT).hexdigest(), ModelReading(), "")


@pytest.fixture
def served(tmp_path, monkeypatch):
    """The file on the server."""
    file = tmp_path / "server" / MODEL.source
    file.parent.mkdir(parents=True)
    file.write_bytes(TEXT)
    server = HTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=tmp_path / "server"))
    threading.Thread(target=server.serve_forever, args=(0.01,)).start()
    monkeypatch.setattr(datasets, "HOST", f"http://127.0.0.1:{server.server_port}")
    monkeypatch.setattr("pooch.os_cache", lambda name: tmp_path / "cache")
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setenv("NNMCMC_DATA", str(tmp_path / "data"))
    yield file
    server.shutdown()
    server.server_close()


def test_a_model_is_downloaded_once(served):
    assert datasets.fetch(MODEL).read_bytes() == TEXT
    served.unlink()
    assert datasets.fetch(MODEL).read_bytes() == TEXT


@pytest.mark.parametrize("place", ["data/model.dat", "data/models/model.dat"])
def test_the_users_folder_comes_first_and_is_checked(served, tmp_path, place):
    (file := tmp_path / place).parent.mkdir(parents=True)
    file.write_bytes(TEXT)
    assert datasets.fetch(MODEL) == file
    file.write_bytes(TEXT[:-1])
    with pytest.raises(InputError, match="checksum differs"):
        datasets.fetch(MODEL)
    assert not (tmp_path / "cache").exists()


def test_a_failed_download_says_which_file_to_put_where_and_keeps_nothing(served, tmp_path):
    served.write_bytes(b"<html>Log in to the network</html>")
    with pytest.raises(InputError, match="wrong checksum"):
        datasets.fetch(MODEL)
    served.unlink()
    with pytest.raises(InputError) as caught:
        datasets.fetch(MODEL)
    assert f"{datasets.HOST}/{MODEL.source} and put it in {tmp_path / 'data'}" in str(caught.value)
    assert not list((tmp_path / "cache").iterdir())


@pytest.mark.parametrize(
    ("name", "shape"), [("marmousi", (61, 220)), ("marmousi-small", (120, 200)), ("compass", (171, 325))]
)
def test_the_public_models(name, shape, served, public_data, monkeypatch):
    monkeypatch.setenv("NNMCMC_DATA", str(public_data))
    dataset = datasets.by_name(name)
    velocity = read_velocity_model(datasets.fetch(dataset), dataset.reading, []).velocity
    assert velocity.shape == shape
    assert 1450 < velocity[0].mean() < 1510
