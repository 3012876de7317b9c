"""What the sections share: a folder, their figures, runs of the command line, and rivals in processes of their own."""

import json
import math
import os
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import xarray

from benchmarks.results.figures import Figures
from nnmcmc.plotting import tables

Summary = dict[str, Any]
HERE = Path(__file__).parent


class Benchmark(Figures):
    """One section's folder and figures.

    Args:
        environments: holds one virtual environment for each rival that needs its own.
        runs: the summaries of earlier runs by name, so that two sections can share a long baseline.
    """

    def __init__(self, folder: Path, data: Path, environments: Path, runs: dict[str, Summary] | None = None) -> None:
        super().__init__()
        self.folder, self.data, self.environments = folder.absolute(), data, environments.absolute()
        self._runs = {} if runs is None else runs

    def within(self, run: Summary, minutes: float, gigabytes: float) -> None:
        took, needed = run["wall_seconds"] / 60, run["peak_bytes"] / 1e9
        met = took < minutes and needed < gigabytes
        self.target(f"it ends in {minutes} minutes and {gigabytes} GB", f"{took:.1f} minutes, {needed:.1f} GB", met)

    def command(
        self, name: str, *arguments: str | Path, source: Path | None = None, kill_after: float = 0
    ) -> tuple[float, int]:
        """The seconds and the peak bytes of one ``nnmcmc`` command, by default of the installed version."""
        launcher = sys.executable, HERE / "workers" / "peak_memory.py", str(kill_after)
        with (self.folder / f"{name}.log").open("w") as log:
            began, words = time.perf_counter(), [*launcher, sys.executable, "-m", "nnmcmc", *arguments]
            child = subprocess.run(words, stdout=subprocess.PIPE, stderr=log, cwd=source)
        if child.returncode not in (0, 3):
            sys.exit(f"{name} failed; see {log.name}.")
        return time.perf_counter() - began, int(child.stdout)

    def run(self, name: str, experiment: str, seed: int, *settings: str, source: Path | None = None) -> Summary:
        """A run's summary, with its process's peak memory and seconds."""
        if name not in self._runs:
            options = [f"--seed={seed}", f"--out={self.folder / name}", *(f"--set={text}" for text in settings)]
            seconds, peak = self.command(name, "run", experiment, *options, source=source)
            summary = json.loads((self.folder / name / "summary.json").read_text())
            self._runs[name] = summary | {"peak_bytes": peak, "wall_seconds": seconds}
            print(f"{name}: {tables.verdict(summary)}\n    {tables.spending(summary)}", flush=True)
        return self._runs[name]

    def draws(self, name: str) -> np.ndarray:
        return xarray.load_dataset(self.folder / name / "posterior.nc", group="posterior")["parameters"].to_numpy()

    def python_with(self, name: str, *requirements: str) -> Path:
        """The interpreter of an environment that holds only these, made if it is not there."""
        folder = self.environments / name
        python, done = folder / "bin" / "python", folder / "installed"
        if not done.exists() or done.read_text() != " ".join(requirements):
            print(f"Installing {' '.join(requirements)} into {folder}.", flush=True)
            subprocess.run([sys.executable, "-m", "venv", folder], check=True)
            subprocess.run([python, "-m", "pip", "install", "--quiet", *requirements], check=True)
            done.write_text(" ".join(requirements))
        return python


class Worker:
    """A script of ``workers``, kept alive so that rivals can take turns, and drift hits them all."""

    def __init__(
        self,
        script: str,
        python: Path | str = sys.executable,
        environment: dict[str, str] | None = None,
        **options: Any,
    ) -> None:
        command = [python, HERE / "workers" / script, json.dumps(options, default=str)]
        variables, pipe = os.environ | (environment or {}), subprocess.PIPE
        self._child = subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True, env=variables)

    def ask(self, task: str, **arguments: Any) -> dict[str, Any]:
        """The task's ``seconds``, and what else it returns."""
        assert self._child.stdin is not None
        assert self._child.stdout is not None
        print(json.dumps([task, arguments], default=str), file=self._child.stdin, flush=True)
        return json.loads(self._child.stdout.readline() or sys.exit(f"{self._child.args} failed at {task}."))

    def timer(self, task: str, **arguments: Any) -> Callable[[], float]:
        return lambda: self.ask(task, **arguments)["seconds"]

    def array(self, task: str, **arguments: Any) -> np.ndarray:
        with TemporaryDirectory() as folder:
            self.ask(task, save=(file := Path(folder) / "result.npy"), **arguments)
            return np.load(file)

    def close(self) -> None:
        self._child.communicate()


def timer(work: Callable[..., Any], *arguments: Any) -> Callable[[], float]:
    def timed() -> float:
        began = time.perf_counter()
        work(*arguments)
        return time.perf_counter() - began

    return timed


def in_turn(timers: dict[Any, Callable[[], float]], rounds: int) -> dict[Any, float]:
    """Each timer's median seconds. A first round warms up, and is left out."""
    seconds: dict[Any, list[float]] = {name: [] for name in timers}
    for _ in range(rounds + 1):
        for name, timer in timers.items():
            time.sleep(0.05)  # The threads of the one before stop spinning.
            seconds[name].append(timer())
    return {name: statistics.median(values[1:]) for name, values in seconds.items()}


def ess(run: Summary) -> float:
    """Return the worst parameter's lesser of bulk and tail ESS, or 0 if the run is too short to have one."""
    return min(run["ess_min"] or 0.0, run["ess_tail_min"] or 0.0)


def rate(runs: list[Summary], cost: str) -> float:
    """The worst parameter's lesser of bulk and tail ESS, over everything that the runs spent."""
    return sum(map(ess, runs)) / sum(run[cost] for run in runs)


def over(ours: float, theirs: float) -> float:
    """Return the ratio of two rates, which is infinite if the second method gave nothing in its time."""
    return ours / theirs if theirs else math.inf


def convergence(runs: list[Summary]) -> bool | str:
    """Say whether some runs of one method converged, for a table."""
    if runs[0]["converged"] is None:
        return "approximate"
    count = sum(run["converged"] for run in runs)
    return bool(count) if len(runs) == 1 else f"{count} of {len(runs)}"
