"""Real clusters, on loopback. Each test starts one, so they are few and long."""

import os
import secrets
import signal
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import psutil
import pytest
import torch
import xarray
from brief_runs import assert_same, bent, brief, posterior_of
from command_line import nnmcmc as command
from small_fwi import velocity
from small_vsp import SMALL

import nnmcmc
from nnmcmc.cluster.joining import joined

pytest.importorskip("ray")
TOKEN = secrets.token_hex()  # Or Ray would make one, and keep it in the home folder.


@pytest.fixture(autouse=True)
def _only_this_machine(monkeypatch):
    monkeypatch.delenv("RAY_ADDRESS", raising=False)
    monkeypatch.setenv("RAY_AUTH_TOKEN", TOKEN)
    monkeypatch.setenv("PYTHONPATH", os.pathsep.join(map(str, Path(__file__).parents[1:3])))


@pytest.fixture
def two_nodes():
    script, pipe = Path(__file__).with_name("two_nodes.py"), subprocess.PIPE
    with subprocess.Popen([sys.executable, script], stdin=pipe, stdout=pipe, text=True) as process:
        yield next(line for line in process.stdout if line.startswith("head ")).split()[1]


class Watched:
    """A model that notes where it is unpacked, and kills its worker at one call."""

    def __init__(self, folder):
        self.folder, self.calls = folder, 0

    def __setstate__(self, state):
        vars(self).update(state)
        with (self.folder / "arrivals").open("a") as file:
            print(os.getpid(), sys.modules["ray"].get_runtime_context().get_node_id(), file=file)

    def __call__(self, m):
        assert torch.get_num_threads() == 1
        self.calls += 1
        if self.calls == 60 and not (self.folder / "killed").exists():
            (self.folder / "killed").touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return bent(m)


def shots():
    grid = torch.tensor(velocity(), dtype=torch.float32)
    places = {"source_x": [0, 310, 800], "source_depth": 30, "receiver_x": range(0, 800, 90), "receiver_depth": 30}
    survey = nnmcmc.AcousticGrid(grid, 25, frequency=4, duration=0.8, max_velocity=4000, border=250, **places)
    start = survey.to_parameters(grid)
    likelihood = nnmcmc.GaussianLikelihood(survey, survey(1.01 * start[None])[0], 0.01)
    return nnmcmc.Posterior(torch.distributions.Normal(start, 20.0), likelihood, start=start)


def test_two_nodes_give_the_draws_of_one_process_even_if_a_worker_is_killed(two_nodes, tmp_path):
    workers = nnmcmc.Workers(2, two_nodes)
    with joined(workers) as ray:
        ray.cloudpickle.register_pickle_by_value(sys.modules[__name__])
        assert_same(brief("hmc", posterior_of(Watched(tmp_path)), workers=workers), brief("hmc", posterior_of()))
        processes, nodes = zip(*map(str.split, (tmp_path / "arrivals").read_text().splitlines()), strict=True)
        assert (tmp_path / "killed").exists()
        assert len(set(nodes)) == 2
        assert len(set(processes)) == len(processes) > 2
        assert_same(brief("svgd", posterior_of(), workers=workers), brief("svgd", posterior_of()))

        for sampler in (nnmcmc.MALA, nnmcmc.SGLD):  # One chain, so its shots are shared out.
            own = {"batch": 2} if sampler is nnmcmc.SGLD else {}
            method = sampler(preconditioner="prior", search=False, warmup=2, **own)
            runs = (
                nnmcmc.sample(shots(), method, chains=1, draws=4, seed=0, progress=False, workers=w)
                for w in (workers, None)
            )
            assert_same(*runs)

        with pytest.raises(nnmcmc.ModelError, match="raised ZeroDivisionError"):
            brief("metropolis", posterior_of(lambda m: 1 // 0), workers=workers)
        with pytest.raises(nnmcmc.InputError, match="needs the model's gradient"):
            brief("mala", posterior_of(lambda m: bent(m.detach())), workers=workers)
        lock = threading.Lock()
        with pytest.raises(nnmcmc.InputError, match="cannot be sent"):
            brief("metropolis", posterior_of(lambda m: lock and bent(m)), workers=workers)


def test_one_setting_starts_a_cluster_that_only_this_machine_can_reach(tmp_path, monkeypatch):
    from nnmcmc.cluster.pool import RayPool

    seen, before = {}, set(psutil.Process().children(recursive=True))

    def solve(self, *arguments, real=RayPool.solve):
        result = real(self, *arguments)
        if not seen:
            ours = {psutil.Process(), *psutil.Process().children(recursive=True)} - before
            seen["commands"] = " ".join(word for process in ours for word in process.cmdline())
            sockets = [one for process in ours for one in process.net_connections()]
            seen["hosts"] = {address.ip for one in sockets for address in (one.laddr, one.raddr) if address}
        return result

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(RayPool, "solve", solve)
    keys = [*SMALL, "solver.kind=native", "sampler.method=two-stage", "sampler.warmup=3", "sampler.draws=10", "seed=0"]
    command("run", "midland", "--out", "spread", settings=[*keys, "run.workers=2"])
    command("run", "midland", "--out", "alone", settings=keys)
    draws = (
        xarray.load_dataset(f"{name}/posterior.nc", group="posterior")["parameters"] for name in ("spread", "alone")
    )
    np.testing.assert_array_equal(*draws)
    assert seen["hosts"] <= {"127.0.0.1", "::1", "::ffff:127.0.0.1"}
    assert "gcs_server" in seen["commands"]
    assert "dashboard/dashboard.py" not in seen["commands"]  # That is what reports usage, and looks for a cloud.
    assert not sys.modules["ray"].is_initialized()
    assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL


def test_what_is_wrong_is_said_at_once(monkeypatch):
    import socket

    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        with pytest.raises(nnmcmc.InputError, match="No Ray cluster answers"):
            brief("metropolis", posterior_of(), workers=nnmcmc.Workers(2, f"127.0.0.1:{closed.getsockname()[1]}"))
    with pytest.raises(nnmcmc.InputError, match="at least 1, not 0"):
        brief("metropolis", posterior_of(), workers=0)
    monkeypatch.setitem(sys.modules, "ray", None)
    with pytest.raises(nnmcmc.InputError, match=r"\[ray\]"):
        brief("metropolis", posterior_of(), workers=2)
