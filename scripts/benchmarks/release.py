"""This version beside the last release, on the same experiments and seeds, at once and with one core each."""

import io
import os
import subprocess
import tarfile
from concurrent.futures import ThreadPoolExecutor
from unittest.mock import patch

import numpy as np

from benchmarks.harness import HERE, Benchmark
from benchmarks.moments import minimum_ess
from benchmarks.peers import ONE_THREAD

RELEASE = "d958e962b538ceb53cd7cae12da0628bc6542374"
EXPERIMENTS = {"midland": (), "tomography": (), "midland-interfaces": ("solver.kind=native",)}
NOISE = 0.1  # How much the same run's seconds differ from one time to the next, on a shared machine.

VERSIONS = {
    "experiment": "",
    "seconds: this version, 0.1.0": ",.0f",
    "fine solves": ",.0f",
    "ESS": ",.0f",
    "ESS a second, over 0.1.0's": ".2f",
}


def release(benchmark: Benchmark) -> None:
    """Run this version and release 0.1.0 side by side, with one thread each, until they converge.

    The figures are sums over three seeds. The ESS is worked out from the draws, in the same way for both.
    """
    archive = subprocess.run(["git", "archive", RELEASE], cwd=HERE.parents[1], capture_output=True, check=True)
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(benchmark.folder / "release", filter="data")
    sources = {"release": benchmark.folder / "release", "now": HERE.parents[1]}
    for version, source in sources.items():  # It compiles the kernels, which no timed run should.
        benchmark.command(
            f"compile-{version}", "check", "midland-interfaces", "--set=solver.kind=native", source=source
        )
    for experiment, settings in EXPERIMENTS.items():
        totals = {version: np.zeros(3) for version in sources}
        for seed in range(3):
            names = {version: f"{experiment}-{version}-{seed}" for version in sources}
            with patch.dict(os.environ, ONE_THREAD), ThreadPoolExecutor(2) as pool:
                jobs = [
                    pool.submit(benchmark.run, name, experiment, seed, *settings, source=sources[version])
                    for version, name in names.items()
                ]
            for (version, name), job in zip(names.items(), jobs, strict=True):
                run = job.result()
                totals[version] += minimum_ess(benchmark.draws(name)), run["seconds"], run["fine_solves"]
        before, now = (ess / seconds for ess, seconds, _ in totals.values())
        sizes, seconds, solves = np.transpose([totals["now"], totals["release"]])
        benchmark.row(VERSIONS, f"`{experiment}`", seconds, solves, sizes, now / before)
        measured = f"{now:.3g} effective samples a second against {before:.3g}: {now / before:.2f} times"
        benchmark.target(
            f"{experiment} is no slower than the release, within noise", measured, now >= (1 - NOISE) * before
        )
