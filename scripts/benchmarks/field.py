"""The fit of whole traces, on VSPs that are made from unblocked logs."""

import numpy as np

from benchmarks.harness import Benchmark, Summary
from nnmcmc.io.sonic import LogReading, read_sonic
from nnmcmc.seismic.layers import mean_slowness

# Each well's window of 1024 m, and a frequency that gives it about as many wavelengths.
WELLS = {
    "midland": ("midland_university_6-17.las", 800, 20),
    "nlog": ("nlog_L07-01.las", 2000, 20),
    "boreas": ("poseidon_boreas1.las", 4050, 20),
    "f3": ("f3_F02-1_us_per_m.las", 400, 11),
}
THICK = 90  # m

NAMES = {"midland": "Midland", "nlog": "L07-01", "boreas": "Boreas 1", "f3": "F02-1"}
TOPS = {"log-tops": "the log", "file-alone": "the file alone", "uniform": "the log, with `model.roughness = false`"}
LAYERS = {
    "well": "",
    "tops from": "",
    f"largest error, layers over {THICK} m": ".2%",
    "of any layer": ".2%",
    "90% intervals that hold": "{} of {}",
    "their median half-width": "{:.2g}%",
}
TIME = "A run takes {seconds:range .0f} s."


def unblocked(benchmark: Benchmark) -> None:
    """Invert the whole traces of VSPs that are simulated from four unblocked logs, for nine layers.

    The log makes the file, and scores the result. Some runs also take their tops from it.
    """
    seconds = []
    for well, (name, top, frequency) in WELLS.items():
        log, file = benchmark.data / "wells" / name, benchmark.folder / f"{well}.sgy"
        earth = f"model.well={log}", f"model.top={top}"
        other = "simulate.blocked=false", "simulate.wavelet=berlage", "solver.kind=native", "solver.spacing=2"
        noise = "data.noise=0.1", f"simulate.noise_band=[{frequency / 4}, {2.25 * frequency}]"
        record = f"survey.frequency={frequency}", "survey.sample_interval=0.002", f"survey.duration={12 / frequency}"
        options = (f"--set={text}" for text in (*earth, *other, *noise, *record))
        benchmark.command(f"{well}-file", "simulate", "midland", f"--out={file}", *options)
        runs = {"log-tops": (*earth, "model.thickness=1024")}
        if well == "midland":
            runs |= {"file-alone": (f"model.top={top}",), "uniform": (*runs["log-tops"], "model.roughness=false")}
        for label, settings in runs.items():
            run = benchmark.run(f"{well}-{label}", "vsp", 0, f"data.file={file}", "data.fit=whole", *settings)
            sonic, rows = read_sonic(log, LogReading(), []), run["parameters"]
            edges = np.array([*(row["top"] for row in rows), min(rows[-1]["bottom"], top + 1024)])
            worst, *scores = _scores(run, edges, 1 / mean_slowness(sonic.depth, sonic.slowness, edges))
            benchmark.row(LAYERS, NAMES[well], TOPS[label], worst, *scores)
            seconds.append(run["wall_seconds"])
            if well == "midland" and label != "uniform":
                benchmark.target(f"layers over {THICK} m are within 2% ({label})", f"{worst:.2%}", worst < 0.02)
    benchmark.say(TIME, seconds=seconds)


def _scores(run: Summary, edges: np.ndarray, truth: np.ndarray) -> tuple[float, float, tuple[int, int], float]:
    """Return the largest error of a thick layer and of any, the intervals that hold, and their half-width in %."""
    median, low, high = (np.array([row[key] for row in run["parameters"]]) for key in ("median", "hpd_low", "hpd_high"))
    errors = np.abs(median / truth - 1)
    held, width = ((low < truth) & (truth < high)).sum(), np.median((high - low) / median) / 2
    return errors[np.diff(edges) > THICK].max(), errors.max(), (held, len(truth)), 100 * width
