"""Wells: held-out picks, a sonic log, VSPs from another solver and from the field, and the time that a run takes."""

import runpy
from pathlib import Path

import numpy as np
import torch

from benchmarks.harness import HERE, Benchmark, Worker, rate
from benchmarks.viscoacoustic import Survey, true_velocities, write_vsp
from nnmcmc.io.sonic import LogReading, read_sonic
from nnmcmc.run import diagnostics
from nnmcmc.seismic.layered_rays import LayeredRays
from nnmcmc.seismic.layers import mean_slowness

BLOCKS, FOLDS = 20, 4
BOREAS_TOPS = [500, 1000, 2000, 2400, 2800, 3100, 3400, 3700, 3900, 4025, 4300, 4600, 4850]  # Measured depths.
# The model of the errors was developed on other windows of Midland and F02-1.
SURVEYS = {
    "midland": Survey("midland_university_6-17.las", 1000, 1200, 25, (40, 40), (100,), False, True),
    "nlog": Survey("nlog_L07-01.las", 2000, 1000, 30, (50, 100), (40, 200), True, False),
    "nlog-shallow": Survey("nlog_L07-01.las", 500, 1000, 20, (40, 60), (60,), False, False),
    "boreas": Survey("poseidon_boreas1.las", 4050, 900, 25, (60, 80), (50, 150, 300), False, True),
    "f3": Survey("f3_F02-1_us_per_m.las", 450, 900, 15, (70, 100), (80,), True, True),
}
SAFOD_TOPS = [100, 300, 500, 750, 1000, 1200]
SAFOD_FIRST_BREAKS = {1: [2770, 3094, 3615, 5249, 5318], 2: [2770, 3098, 3621, 5136, 5193]}  # Rough, model-picked.
BAYESBAY = {"iterations": 150_000, "settings": [(10, "neighbour"), (40, "neighbour"), (20, "prior")]}


def _field_picks(data: Path) -> dict[str, tuple[str, np.ndarray, tuple[str, ...]]]:
    """Each well's header, its depths and times, and its settings."""
    boreas = np.loadtxt(data / "field" / "boreas1_checkshot.csv", delimiter=",", skiprows=1, usecols=(1, 2))
    volve = np.loadtxt(data / "field" / "volve_checkshot_15_9_19A.txt", skiprows=2, usecols=(1, 4))
    ice = np.loadtxt(data / "field" / "ice_borehole_picks.csv", delimiter=",")
    return {
        "boreas": ("tvdss_m,owt_s", boreas, ()),
        "volve": ("tvdss_m,twt_ms", volve, ()),
        "ice": ("depth_m,first break (s)", ice[np.isfinite(ice[:, 1])], ("survey.offset=42.8",)),
    }


def held_out(benchmark: Benchmark) -> None:
    """The picks are cut into 20 blocks. Each of four runs leaves out every fourth block."""
    for well, (header, picks, settings) in _field_picks(benchmark.data).items():
        held, widths = [], []
        for fold in range(FOLDS):
            valid = np.arange(len(picks)) * BLOCKS // len(picks) % FOLDS != fold
            file = benchmark.folder / f"{(name := f'{well}-{fold}')}.csv"
            np.savetxt(file, np.column_stack([picks, valid]), "%.8g", ",", header=f"{header},valid", comments="")
            benchmark.run(name, "checkshot", fold, f"data.file={file}", *settings)
            rows = np.genfromtxt(benchmark.folder / name / "predictions.csv", delimiter=",", names=True)[~valid]
            held.append((rows["low_s"] <= rows["time_s"]) & (rows["time_s"] <= rows["high_s"]))
            widths += list(1e3 * (rows["high_s"] - rows["low_s"]))
        fraction = np.concatenate(held).mean()
        each = ", ".join(f"{one.mean():.0%}" for one in held)
        measured = f"{fraction:.1%} ({each}); width {np.median(widths):.2g} ms, at most {max(widths):.3g}"
        benchmark.target(f"the band holds 80 to 97% of {well}'s held-out picks", measured, 0.8 <= fraction <= 0.97)


def boreas(benchmark: Benchmark) -> None:
    """From the files as they were delivered, with and without 13 tops."""
    data = benchmark.data
    files = f"data.file={data}/field/Boreas1_vel.txt", f"survey.path={data}/field/Boreas1_dev.txt", "data.length_unit=m"
    log = f"model.well={data}/wells/poseidon_boreas1.las"
    for name, tops in (("boreas", ()), ("boreas-tops", (f"model.tops={BOREAS_TOPS}", "model.tops_measured=true"))):
        run = benchmark.run(name, "checkshot", 0, *files, log, *tops)
        met = run["converged"] and run["wall_seconds"] < 30
        benchmark.target(f"{name} converges in 30 s, with its report", f"{run['wall_seconds']:.0f} s", met)
        print(f"    {len(run['parameters'])} layers; drift {run['drift']}")
    for row in run["parameters"][-4:]:
        print("    {median:.0f} ({hpd_low:.0f} to {hpd_high:.0f}), log {log_velocity:.0f}".format(**row))


def first_breaks(benchmark: Benchmark) -> None:
    """800 first breaks from a source 500 m off, through 1 m cells of the F02-1 log, with errors of 0.5 ms."""
    log = read_sonic(benchmark.data / "wells" / "f3_F02-1_us_per_m.las", LogReading(), [])
    edges, depths = np.arange(0.0, 1401), np.linspace(200, 1400, 800)
    slowness = mean_slowness(log.depth, log.slowness, 100 + edges)
    rays = LayeredRays(edges[:-1], 0 * depths, depths, np.full(800, 500.0))
    times = rays(torch.tensor(1 / slowness)[None])[0].numpy() + np.random.default_rng(0).normal(0, 5e-4, 800)
    file = benchmark.folder / "first-breaks.csv"
    np.savetxt(file, np.column_stack([depths, times]), "%.8g", ",", header="tvd_m,first break (s)", comments="")
    for name, tops in (
        ("first-breaks", ()),
        ("first-breaks-tops", ("model.tops=[0, 200, 400, 600, 800, 1000, 1200]",)),
    ):
        run = benchmark.run(name, "checkshot", 0, f"data.file={file}", "survey.offset=500", *tops)
        curve = np.genfromtxt(benchmark.folder / name / "time_depth.csv", delimiter=",", names=True)[200:]
        truth = np.interp(curve["depth_m"], edges[1:], slowness.cumsum())
        held = np.mean((curve["owt_low_s"] < truth) & (truth < curve["owt_high_s"]))
        width, error = np.median(curve["owt_high_s"] - curve["owt_low_s"]), np.median(curve["owt_s"] - truth)
        print(f"    the band holds {held:.0%} of the truth; {1e3 * width:.1f} ms wide, off by {1e3 * error:.1f}")
        met = run["converged"] and run["wall_seconds"] < 60
        benchmark.target(f"{name} converges in a minute", f"{run['wall_seconds']:.0f} s", met)


def bayesbay(benchmark: Benchmark) -> None:
    """Both get Boreas 1's picks and no layers. BayesBay is judged by its predicted times, at its best setting."""
    _, picks, _ = _field_picks(benchmark.data)["boreas"]
    picks = picks[picks[:, 0].argsort()]
    ours = benchmark.run("boreas-alone", "checkshot", 0, f"data.file={benchmark.data}/field/boreas1_checkshot.csv")
    python = benchmark.python_with("bayesbay", "bayesbay==0.4.0")
    rival = Worker("wells_bayesbay.py", python, depths=picks[:, 0].tolist(), times=picks[:, 1].tolist())
    best = 0.0
    for step, birth in BAYESBAY["settings"]:
        found = rival.ask("sample", step=step, birth=birth, iterations=BAYESBAY["iterations"], seed=0)
        mixed, seconds = diagnostics.mixing(np.array(found["times"])), found["processor_seconds"]
        print(f"BayesBay, step {step}, birth from {birth}: {seconds:.0f} s, ESS {mixed.minimum_ess:.0f}", end="")
        print(f" (median {np.median(mixed.lesser_ess):.0f}), R-hat {mixed.rhat.max():.2f}, layers {found['layers']}")
        best = max(best, mixed.minimum_ess / seconds)
    rival.close()
    ratio = rate([ours], "wall_seconds") / best
    benchmark.target("10 x the ESS a second of BayesBay", f"{ratio:.0f}", ratio >= 10)


def viscoacoustic(benchmark: Benchmark) -> None:
    """Each run is given the file alone."""
    rows = []
    for seed, (name, survey) in enumerate(SURVEYS.items(), 200):
        write_vsp(benchmark.data, survey, file := benchmark.folder / f"{name}.sgy", seed)
        run = benchmark.run(f"vsp-{name}", "vsp", 0, f"data.file={file}")
        keys = "top", "bottom", "mean", "sd", "hpd_low", "hpd_high"
        top, bottom, mean, sd, low, high = (np.array([row[key] for row in run["parameters"]]) for key in keys)
        truth = true_velocities(benchmark.data, survey, np.append(top, bottom[-1]))
        rows.append(
            found := np.array([(low < truth) & (truth < high), np.abs(mean - truth) / sd, (high - low) / mean / 2])
        )
        print(f"    {found[0].sum():.0f} of {len(top)} hold; at most {found[1].max():.1f} sd off; ", end="")
        print(f"half-width {np.median(found[2]):.1%}; explained: {run['fit']['explained']}")
    held, scores, widths = np.hstack(rows)
    benchmark.target("80% of the intervals hold the log", f"{held.sum():.0f} of {len(held)}", held.mean() >= 0.8)
    benchmark.target("none is 4 standard deviations off", f"{scores.max():.1f}", scores.max() < 4)
    benchmark.target("the median half-width is under 4%", f"{np.median(widths):.1%}", np.median(widths) < 0.04)


def safod(benchmark: Benchmark) -> None:
    prepare = runpy.run_path(str(HERE.parents[1] / "examples" / "safod.py"))["prepare"]
    bounds = {}
    for shot in SAFOD_FIRST_BREAKS:
        settings = *prepare(benchmark.data / "safod", benchmark.folder, shot), f"model.tops={[0, *SAFOD_TOPS]}"
        run = benchmark.run(f"safod-{shot}", "vsp", 0, *settings)
        found = np.array([[row[key] for row in run["parameters"][1:6]] for key in ("hpd_low", "median", "hpd_high")])
        print("   ", *(f"{median:.0f} ({low:.0f} to {high:.0f})" for low, median, high in found.T), sep="  ")
        print(f"    bad traces: {run['waveforms']['bad_traces']}; explained: {run['fit']['explained']}")
        held = (found[0] < SAFOD_FIRST_BREAKS[shot]) & (found[2] > SAFOD_FIRST_BREAKS[shot])
        benchmark.target(f"shot {shot} holds its first breaks' velocities", f"{held.sum()} of 5", bool(held.all()))
        bounds[shot] = found
    held = [(bounds[a][0] < bounds[b][1]) & (bounds[b][1] < bounds[a][2]) for a, b in ((1, 2), (2, 1))]
    benchmark.target("each shot's intervals hold the other's medians", f"{np.sum(held)} of 10", bool(np.all(held)))
