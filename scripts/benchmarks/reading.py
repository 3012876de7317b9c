"""The time and memory that a large SEG-Y file takes. It needs 2.5 GB of disk for a while."""

from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks.harness import Benchmark
from nnmcmc.io.geometry import Geometry
from nnmcmc.io.segy_writer import write_waveforms
from nnmcmc.seismic.sources import berlage

RECEIVERS, SAMPLES, INTERVAL = 240, 2000, 0.001
CHOSEN = "--set=data.shots=[3, 100, 200]"

COMMANDS = {"command": "", "seconds": ".1f", "peak memory, MB": ",.0f"}


def reading(benchmark: Benchmark) -> None:
    """Time ``inspect`` and ``check`` on SEG-Y files of 240 traces a shot and 2,000 samples a trace."""
    with TemporaryDirectory(dir=benchmark.folder) as folder:
        files = {size: _write(Path(folder, f"{size}.sgy"), size * 1e9) for size in (0.5, 2)}
        whole = {size: benchmark.command(f"scan-{size}", "inspect", file)[0] for size, file in files.items()}
        seconds, peak = benchmark.command("choose", "inspect", files[2], CHOSEN)
        checked = benchmark.command("check", "check", "vsp", f"--set=data.file={files[2]}", CHOSEN)
    benchmark.row(COMMANDS, "`inspect`, of three shots of a 2 GB file", seconds, peak / 1e6)
    benchmark.row(COMMANDS, "`check` of the same, with torch and trial solves", None, checked[1] / 1e6)
    for size, took in whole.items():
        benchmark.row(COMMANDS, f"`inspect`, of all of a {size} GB file", took, None)
    measured = (
        f"{peak / 1e6:.0f} MB in {seconds:.1f} s; `check`, with torch and trial solves, {checked[1] / 1e6:.0f} MB"
    )
    benchmark.target("three shots of a 2 GB file are read in under 500 MB", measured, peak < 500e6)
    measured = f"{whole[2] / whole[0.5]:.1f} ({whole[2]:.1f} s against {whole[0.5]:.1f})"
    benchmark.target("four times the file takes at most five times as long", measured, whole[2] < 5 * whole[0.5])


def _write(path: Path, size: float) -> Path:
    """One shot of a direct wave, repeated under other numbers."""
    geometry = Geometry.of_well([200.0], 0.0, 0.0, (100 + 4.0 * np.arange(RECEIVERS)).tolist())
    distances = geometry.distance[:, None]
    values = berlage(INTERVAL * np.arange(SAMPLES) - distances / 3000, 20) / distances
    write_waveforms(path, values, INTERVAL, np.ones(RECEIVERS, int), geometry)
    traces = np.fromfile(path, ">i4", offset=3600).reshape(RECEIVERS, -1)
    with path.open("ab") as file:
        for shot in range(2, 2 + int(size / traces.nbytes)):
            traces[:, 2] = shot
            traces.tofile(file)
    return path
