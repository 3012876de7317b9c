"""Real clusters, on loopback. Each test starts one, so they are few and long."""

import importlib
import os
import signal
import socket
import subprocess
import sys
import threading
import time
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
from nnmcmc.problem.likelihoods import BareLikelihood
from nnmcmc.run.cluster import pool
from nnmcmc.run.cluster.joining import joined
from nnmcmc.util.errors import Unavailable

pytest.importorskip("ray")
TPUS = "ray._private.accelerators.tpu.TPUAcceleratorManager"
UV_HOOK = "ray._private.runtime_env.uv_runtime_env_hook"


@pytest.fixture(autouse=True)
def _only_this_machine(local_ray, monkeypatch):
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
        if len({line.split()[-1] for line in (self.folder / "arrivals").read_text().splitlines()}) < 2:
            time.sleep(0.1)  # Or one worker may make every solve before the other node's has started.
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


def test_two_nodes_give_the_draws_of_one_process_even_if_a_worker_is_killed(two_nodes, tmp_path, monkeypatch):
    workers = nnmcmc.Workers(2, two_nodes)
    with joined(workers) as ray:
        ray.cloudpickle.register_pickle_by_value(sys.modules[__name__])
        assert_same(brief("hmc", posterior_of(Watched(tmp_path)), workers=workers), brief("hmc", posterior_of()))
        processes, nodes = zip(*map(str.split, (tmp_path / "arrivals").read_text().splitlines()), strict=True)
        assert (tmp_path / "killed").exists()
        assert len(set(nodes)) == 2
        assert len(set(processes)) == len(processes) > 2
        assert_same(brief("svgd", posterior_of(), workers=workers), brief("svgd", posterior_of()))
        # An error model's matrix products round differently in batches of another size.
        shared, alone = (brief("multilevel", posterior_of(), draws=4, workers=w).draws for w in (workers, None))
        torch.testing.assert_close(shared, alone, rtol=0, atol=1e-9)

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

        check_that_workers_share_the_programs_path_and_dtype(pool.RayPool(ray, workers), tmp_path, monkeypatch)
        check_that_any_error_of_the_model_keeps_its_words(workers)
        check_that_points_which_fail_are_rejected_alike(workers)
        monkeypatch.setattr(pool, "RETRIES", 0)
        check_that_a_crash_names_its_own_parameters(pool.RayPool(ray, workers))


def check_that_workers_share_the_programs_path_and_dtype(workers, folder, monkeypatch):
    (folder / "beside_the_program.py").write_text("import torch\ndef tenth(m): return torch.full((len(m),), 0.1)")
    monkeypatch.syspath_prepend(folder)
    likelihood = BareLikelihood(importlib.import_module("beside_the_program").tenth)
    torch.set_default_dtype(torch.float64)
    try:
        assert workers.solve(likelihood, "misfit", torch.zeros(2, 1)).tolist() == [-0.2, -0.2]
    finally:
        torch.set_default_dtype(torch.float32)


class MeshError(Exception):
    """Pickle cannot make it again, since its arguments are not those that it passes on."""

    def __init__(self, cell, fault):
        super().__init__(f"cell {cell} is {fault}")


class CodeError(Exception):
    """Pickle makes it again with other words."""

    def __init__(self, code):
        super().__init__(f"code {code}")


def check_that_any_error_of_the_model_keeps_its_words(workers):
    def holding_a_lock():
        error = ValueError("it is busy")
        error.lock = threading.Lock()
        return error

    errors = {
        "MeshError: cell 7 is inverted": lambda: MeshError(7, "inverted"),
        "CodeError: code 3": lambda: CodeError(3),
        "ValueError: it is busy": holding_a_lock,
    }
    for words, make in errors.items():

        def failing(m, make=make):
            raise make()

        with pytest.raises(nnmcmc.ModelError, match=f"model raised {words}. Parameters"):
            brief("metropolis", posterior_of(failing), workers=workers)


def check_that_points_which_fail_are_rejected_alike(workers):
    def forward(p):
        if (p["w"] > 0.7).any():
            raise ValueError("too heavy")
        return bent(p["m"])

    prior = {"m": nnmcmc.Flat(shape=3), "w": torch.distributions.Uniform(0.0, 1.0)}
    data = posterior_of().likelihood.data
    posterior = nnmcmc.Posterior(prior, nnmcmc.GaussianLikelihood(forward, data, torch.distributions.Uniform(0.2, 0.4)))
    shared, alone = (brief("mala", posterior, draws=6, workers=w) for w in (workers, None))
    assert shared.draws.equal(alone.draws)
    for key in ("failed_solves", "fine_solves"):
        assert shared.summary[key] == alone.summary[key] > 0


def check_that_a_crash_names_its_own_parameters(workers):
    likelihood = BareLikelihood(lambda m: os._exit(1) if m[0, 0] == 2 else m[:, 0])
    with pytest.raises(Unavailable, match="lost its worker") as raised:
        workers.solve(likelihood, "misfit", torch.arange(3.0)[:, None])
    assert raised.value.parameters.tolist() == [[2]]


def test_one_setting_starts_a_cluster_that_only_this_machine_can_reach(tmp_path, monkeypatch):
    seen, before = {}, set(psutil.Process().children(recursive=True))

    # As on a cloud's TPU machine, under `uv run`, with a batch system's long TMPDIR. Nothing is really asked or run.
    questions, scratch = [], tmp_path / ("scratch" * 9)
    scratch.mkdir()
    monkeypatch.setenv("TMPDIR", str(scratch))
    monkeypatch.delenv("RAY_TMPDIR", raising=False)
    monkeypatch.setattr("ray._private.accelerators.tpu._get_tpu_metadata", lambda key: questions.append(key))
    monkeypatch.setattr(f"{TPUS}.get_current_node_num_accelerators", lambda: 4)
    monkeypatch.setattr(f"{UV_HOOK}._get_uv_run_cmdline", lambda: ["uv", "run", "nnmcmc"])
    monkeypatch.setattr(f"{UV_HOOK}.hook", lambda _: pytest.fail("Ray would copy the working folder for the workers."))

    def solve(self, *arguments, real=pool.RayPool.solve):
        result = real(self, *arguments)
        if not seen:
            ours = {psutil.Process(), *psutil.Process().children(recursive=True)} - before
            seen["commands"] = " ".join(word for process in ours for word in process.cmdline())
            sockets = [one for process in ours for one in process.net_connections()]
            seen["hosts"] = {address.ip for one in sockets for address in (one.laddr, one.raddr) if address}
        return result

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(pool.RayPool, "solve", solve)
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
    assert not questions
    assert not sys.modules["ray"].is_initialized()
    assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL


def test_what_is_wrong_is_said_at_once(monkeypatch):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        with pytest.raises(nnmcmc.InputError, match="No Ray cluster answers"):
            brief("metropolis", posterior_of(), workers=nnmcmc.Workers(2, f"127.0.0.1:{closed.getsockname()[1]}"))
    with pytest.raises(nnmcmc.InputError, match="at least 1, not 0"):
        brief("metropolis", posterior_of(), workers=0)
    monkeypatch.setitem(sys.modules, "ray", None)
    with pytest.raises(nnmcmc.InputError, match=r"\[ray\]"):
        brief("metropolis", posterior_of(), workers=2)
