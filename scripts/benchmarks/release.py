"""This version beside the last release, in turn on the same experiments and seeds."""

import io
import subprocess
import tarfile

import numpy as np

from benchmarks.harness import HERE, Benchmark
from benchmarks.moments import minimum_ess

RELEASE = "d958e962b538ceb53cd7cae12da0628bc6542374"
EXPERIMENTS = {"midland": (), "tomography": (), "midland-interfaces": ("solver.kind=native",)}
NOISE = 0.1  # How much the same run's seconds differ from one time to the next, on a shared machine.


def release(benchmark: Benchmark) -> None:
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
            for version in list(sources)[:: (-1) ** seed]:
                name = f"{experiment}-{version}-{seed}"
                run = benchmark.run(name, experiment, seed, *settings, source=sources[version])
                totals[version] += minimum_ess(benchmark.draws(name)), run["seconds"], run["fine_solves"]
        for version, (ess, seconds, solves) in totals.items():
            print(f"    {version}: ESS {ess:,.0f} in {seconds:.0f} s and {solves:,.0f} fine solves")
        before, now = (ess / seconds for ess, seconds, _ in totals.values())
        measured = f"{now:.3g} effective samples a second against {before:.3g}: {now / before:.2f} times"
        benchmark.target(
            f"{experiment} is no slower than the release, within noise", measured, now >= (1 - NOISE) * before
        )
