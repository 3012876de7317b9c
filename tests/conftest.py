import gc
import os
import secrets
from dataclasses import replace
from pathlib import Path

import hypothesis
import pytest

from nnmcmc.approx.surrogate import classic, network, process
from nnmcmc.plotting import pictures
from nnmcmc.samplers.delayed import learning


def pytest_collection_finish():
    """The libraries' objects live to the end, so the garbage collector need not go through them again and again."""
    gc.freeze()
    gc.set_threshold(50_000)


@pytest.fixture(scope="session", autouse=True)
def _no_waiting_for_the_disk():
    """What has been written outlives a process without ``fsync``, and no test cuts the power."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(os, "fsync", os.fstat)  # It still refuses a closed file.
        yield


@pytest.fixture(scope="session")
def public_data():
    """The folder of public data, which is no part of the project."""
    folder = Path(os.environ.get("NNMCMC_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not (folder / "wells").is_dir():
        pytest.skip("no public data; set NNMCMC_DATA to their folder")
    return folder


@pytest.fixture(scope="session")
def ray_token():
    """Without one, Ray would make its own and keep it in the home folder. A process holds on to the first it sees."""
    return secrets.token_hex()


@pytest.fixture
def local_ray(ray_token, monkeypatch):
    """For tests that start Ray, on this machine alone."""
    pytest.importorskip("ray")
    monkeypatch.delenv("RAY_ADDRESS", raising=False)
    monkeypatch.setenv("RAY_AUTH_TOKEN", ray_token)
    monkeypatch.setenv("RAY_worker_niceness", "0")  # Or the workers starve on a busy machine.


@pytest.fixture
def brief_training(monkeypatch):
    """For tests to which a filter's quality does not matter."""
    for module in (classic, network):
        monkeypatch.setattr(module, "NETWORK", replace(module.NETWORK, epochs=3))
    monkeypatch.setattr(process, "EVALUATIONS", (3, 1))
    monkeypatch.setattr(learning, "MOST_SOLVES", (100, 0))
    monkeypatch.setattr(learning, "PARTICLES", (256, 16))
    monkeypatch.setattr(learning, "MOVES", 1)


@pytest.fixture(autouse=True)
def _figures(request, monkeypatch):
    """Figures are most of a small run's time, so only the tests that are marked have them. None may fail."""

    def whole(draw, render=pictures.render):
        figure = draw()
        rendered = render(lambda: figure)
        if figure is not None:
            used, room = figure.get_tightbbox(), figure.bbox_inches.padded(0.02)
            assert room.contains(*used.min), "the figure is cut off"
            assert room.contains(*used.max), "the figure is cut off"
        return rendered

    def made(draw):
        return draw() and (b"not rendered", 1, "")

    def skipped(draw):
        return b"not made", 1, ""

    marks = request.keywords
    render = (
        whole if "rendered" in marks else made if "figures" in marks or os.environ.get("NNMCMC_FIGURES") else skipped
    )
    monkeypatch.setattr(pictures, "render", render)
    monkeypatch.setattr(pictures, "EXCUSED", ())


# The same examples on every run, and none kept on disk.
hypothesis.settings.register_profile("seeded", derandomize=True, database=None, deadline=None, max_examples=150)
hypothesis.settings.load_profile("seeded")
