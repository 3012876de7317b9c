"""--resume, reports of unfinished runs, and a model of the user's own."""

import json
import os
import shlex
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
import xarray
from command_line import nnmcmc, summary_of
from small_fwi import experiment_in

from nnmcmc.problem.evaluator import Evaluator
from nnmcmc.run.checkpoint import journal

MODEL = """
import itertools, os, pathlib, time
import numpy as np

pathlib.Path(__file__).with_name("imported").touch()
TIMES = np.linspace(0, 4, 30)
SOLVES = itertools.count()

def forward(m):
    if "LINGER" in os.environ:  # The last solves are slow, so that the run cannot end before a test has looked at it.
        time.sleep(0.003 if next(SOLVES) < 2000 else 0.5)
    return m[0] * np.exp(-1e5 * m[1] * TIMES)

def rows(m):
    return m[:, :1] * (-1e5 * m[:, 1:] * m.new_tensor(TIMES)).exp()

def wandering(m):
    os.chdir("/")
    return np.ma.masked_invalid(forward(m))[:, None]

def leaving(m):
    raise SystemExit(0)

def log_likelihood(m):
    return -0.5 * np.sum((forward(m) - forward([2, 7e-6])) ** 2) / 0.05**2
"""
EXPERIMENT = """
kind = "custom"
model = { file = "model.py", function = "forward" }
data = { file = "data.csv", column = "value" }
likelihood = { sigma = 0.05 }
prior = { names = ["size", "rate"], low = 0, high = [5, 3e-5] }
sampler = { method = "adaptive-metropolis", warmup = 20, draws = 100 }
"""


@pytest.fixture(autouse=True)
def _own_model(tmp_path):
    (tmp_path / "model.py").write_text(MODEL)
    (tmp_path / "mine.toml").write_text(EXPERIMENT)
    times = np.linspace(0, 4, 30)
    np.savetxt("data.csv", np.c_[times, 2 * np.exp(-0.7 * times)], delimiter=",", header="time,value", comments="")


def draws_of(folder):
    return xarray.load_dataset(f"{folder}/posterior.nc", group="posterior")["parameters"].to_numpy()


def stop_at(monkeypatch, wanted):
    """Ctrl-C at the first solve for which ``wanted(phase, solves in it)`` holds."""
    counts = {}

    def charged(self, *arguments, real=Evaluator._charged):
        counts[self._context._phase] = count = counts.get(self._context._phase, 0) + 1
        if wanted(self._context._phase, count):
            raise KeyboardInterrupt
        return real(self, *arguments)

    for name, value in {"QUICK": 0, "RATE": 1e15, "SNAPSHOT_EVERY": 0}.items():
        monkeypatch.setattr(journal, name, value)
    monkeypatch.setattr(Evaluator, "_charged", charged)
    return counts


@pytest.mark.parametrize(
    "settings",
    [
        pytest.param(["model.function=rows", "model.batched=true", "sampler.method=hmc"], marks=pytest.mark.rendered),
        ["model.function=log_likelihood", "likelihood.kind=own", "likelihood.sigma=", "data.file=", "data.column="],
    ],
)
def test_a_function_in_an_experiment_is_sampled(settings, tmp_path):
    assert "fine solve" in nnmcmc("check", "mine.toml", settings=settings).stdout
    outcome = nnmcmc("run", "mine.toml", "--out", "run", "--seed", 0, settings=settings)
    for row, truth in zip(summary_of(tmp_path / "run")["parameters"], (2, 7e-6), strict=True):
        assert row["hpd_low"] < truth < row["hpd_high"] < 1.1 * truth
    assert "e-06" in outcome.stdout
    assert "m/s" not in outcome.stdout + (tmp_path / "run/report.html").read_text().split("base64")[0]


def test_an_experiment_takes_a_list_of_coarse_functions(tmp_path):
    settings = ['model.coarse=["forward", "forward"]', "sampler.method=multilevel", "sampler.subchains=[1, 2]"]
    nnmcmc("run", "mine.toml", "--out", "run", "--seed", 0, settings=[*settings, "sampler.draws=10"])
    assert summary_of(tmp_path / "run")["tuned"]["subchains"] == [1, 2]


@pytest.mark.parametrize(
    ("setting", "words"),
    [
        ("model.function=forwrad", "Did you mean forward"),
        ("model.function=model.py:forward", 'file = "model.py"'),
        ("model.function=", "either model.function"),
        ("model.parallel=2", "does not go with"),
        ("data.column=", "the data have (30, 2)"),
        ("data.column=height", "headed 'height'"),
        ("data.column=3", "counted from 1"),
        ("likelihood.sigma=[1, 2]", "likelihood.sigma has shape"),
        ("prior.low=[0, 0, 0]", "prior.low gives 3"),
        ("prior.low=4", "parameter 2"),
        ("prior.kind=gaussian", "prior.mean and prior.sd"),
        ("sampler.method=hmc", "model.gradient"),
        ("run.address=auto", "Set run.workers"),
    ],
)
def test_bad_keys_are_named_and_leave_nothing(setting, words, tmp_path):
    outcome = nnmcmc("run", "mine.toml", "--out", "run", settings=[setting])
    assert outcome.exit_code == 2
    assert words in outcome.stderr
    assert not (tmp_path / "run").exists()


def test_a_model_may_change_folder_but_not_exit(tmp_path):
    outcome = nnmcmc("run", "mine.toml", "--out", "run", settings=["model.function=leaving"])
    assert (outcome.exit_code, "sys.exit(0)" in outcome.stderr) == (1, True)
    nnmcmc("run", "mine.toml", "--out", "run", settings=["model.function=wandering"])
    assert (tmp_path / "run/report.html").exists()


def test_a_bad_cell_in_the_first_row_is_no_title(tmp_path):
    (tmp_path / "data.csv").write_text("time,value\nn/a,2.0\n1,1.5\n")
    assert "line 2" in nnmcmc("check", "mine.toml", settings=["data.column=2"]).stderr


def test_a_job_script_can_always_pass_resume(tmp_path, monkeypatch):
    command = "run", "mine.toml", "--out", "run", "--resume"
    for phase, count in (("mode search", 5), ("warm-up", 9), ("sampling", 30)):
        with monkeypatch.context() as patched:
            stop_at(patched, lambda *now, then=(phase, count): now == then)
            stopped = nnmcmc(*command)
        assert stopped.exit_code == 1
        assert stopped.stderr.endswith("To go on from its checkpoint: nnmcmc run mine.toml --out run --resume\n")
        report = nnmcmc("report", "run")
        assert report.exit_code == 0
        assert (f"saved in the phase {phase}" in report.stdout) == (phase != "sampling")
    assert nnmcmc(*command).exit_code == 3
    summary = summary_of(tmp_path / "run")
    assert "finished already" in nnmcmc(*command).stderr
    assert summary_of(tmp_path / "run") == summary

    nnmcmc("run", "run/experiment.toml", "--resume", settings=["sampler.draws=130"])
    nnmcmc("run", "mine.toml", "--out", "whole", "--seed", summary["seed"], settings=["sampler.draws=130"])
    np.testing.assert_array_equal(draws_of("run"), draws_of("whole"))
    assert summary_of(tmp_path / "run")["fine_solves"] >= summary_of(tmp_path / "whole")["fine_solves"]


def test_a_change_is_refused_by_name_and_a_move_is_not(tmp_path):
    nnmcmc("run", "mine.toml", "--out", "run", "--seed", 0)
    before = {path: path.read_bytes() for path in (tmp_path / "run").rglob("*") if path.is_file()}
    (tmp_path / "other.csv").write_text((tmp_path / "data.csv").read_text() + "\n")
    for setting, words in {
        "likelihood.sigma=0.1": "likelihood.sigma (was 0.05, is now 0.1)",
        "seed=1": "seed (was 0, is now 1)",
        "sampler.thin=2": "sampler.thin",
        "data.file=other.csv": "the contents of data.file",
        "sampler.draws=50": "already made 100",
    }.items():
        outcome = nnmcmc("run", "mine.toml", "--out", "run", "--resume", settings=[setting])
        assert (outcome.exit_code, words in outcome.stderr) == (2, True), outcome.stderr
    assert {path: path.read_bytes() for path in (tmp_path / "run").rglob("*") if path.is_file()} == before
    (tmp_path / "data.csv").rename("moved.csv")
    (tmp_path / "run").rename("elsewhere")
    nnmcmc("run", "mine.toml", "--out", "elsewhere", "--resume", settings=["data.file=moved.csv", "sampler.draws=110"])
    assert draws_of("elsewhere").shape[1] == 110


def test_an_overwritten_run_is_not_found_again(tmp_path, monkeypatch):
    nnmcmc("run", "mine.toml", "--out", "run", "--seed", 0)
    with monkeypatch.context() as patched:
        stop_at(patched, lambda *now: True)
        nnmcmc("run", "mine.toml", "--out", "run", "--seed", 1, "--overwrite")
    assert summary_of(tmp_path / "run")["seed"] == 0
    nnmcmc("run", "mine.toml", "--out", "run", "--resume")
    assert summary_of(tmp_path / "run")["seed"] == 1


@pytest.mark.parametrize("arguments", ["--resume", "--resume --overwrite --out run", "--resume --out ."])
def test_resume_without_a_folder_of_its_own(arguments):
    assert nnmcmc("run", "mine.toml", *arguments.split()).exit_code == 2


def test_a_live_run_is_locked_can_be_reported_on_and_saves_at_sigterm(tmp_path):
    keys = ["--set", "run.checkpoint_every=0.1", "--set", "sampler.draws=600", "--seed", "0"]
    environment = os.environ | {"LINGER": "1"}
    command = [sys.executable, "-m", "nnmcmc", "run", "mine.toml", "--out", "run", *keys]
    with subprocess.Popen(command, env=environment, stderr=subprocess.PIPE, text=True) as process:
        try:
            while process.poll() is None and "sampling" not in phases_saved(tmp_path / "run"):
                time.sleep(0.1)
            time.sleep(0.3)
            process.send_signal(signal.SIGSTOP)
            for flag in ("--resume", "--overwrite"):
                assert "in use by another run" in nnmcmc("run", "mine.toml", "--out", "run", flag).stderr
            (tmp_path / "imported").unlink()
            assert "draws a chain" in nnmcmc("report", "run").stdout
            assert not (tmp_path / "imported").exists()
            assert "The run is unfinished" in (tmp_path / "run/report.html").read_text()
        finally:
            process.terminate()
            process.send_signal(signal.SIGCONT)
        advice = process.stderr.read().split("its checkpoint: nnmcmc")[1]
    assert process.returncode == 1
    nnmcmc(*shlex.split(advice))
    nnmcmc("run", "mine.toml", "--out", "whole", *keys)
    np.testing.assert_array_equal(draws_of("run"), draws_of("whole"))


def phases_saved(folder):
    try:
        return [
            json.loads(path.read_text())["state"]["costs"]["phase"]
            for path in folder.glob("checkpoint/nnmcmc-[0-9]*.json")
        ]
    except FileNotFoundError:
        return []


def test_the_map_search_and_the_stages_resume(tmp_path, monkeypatch):
    keys = ["sampler.method=svgd", "sampler.chains=3", "sampler.iterations=6", "sampler.draws=", "sampler.warmup="]
    keys += ["stages.frequency=[4, 7]", "map.iterations=3", "seed=0"]
    experiment = experiment_in(tmp_path)
    with monkeypatch.context() as patched:
        whole = stop_at(patched, lambda *now: False)
        nnmcmc("run", experiment, "--out", "whole", settings=keys)
    for phase, count in (("MAP", 5), ("stage 1", 9), ("stage 2", 9), ("descent", 6), (None, 0)):
        with monkeypatch.context() as patched:
            counts = stop_at(patched, lambda *now, then=(phase, count): now == then)
            outcome = nnmcmc("run", experiment, "--out", "run", "--resume", settings=keys)
        assert outcome.exit_code == bool(phase), outcome.stderr
        if phase == "descent":
            assert "1 draws a chain" in nnmcmc("report", "run").stdout
            assert (tmp_path / "run/figures/descent.png").exists()
    assert "MAP" not in counts
    assert counts["stage 1"] == 1 < counts["descent"] < whole["descent"]
    np.testing.assert_array_equal(draws_of("run"), draws_of("whole"))
