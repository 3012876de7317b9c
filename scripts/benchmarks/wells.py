"""Wells: held-out picks, a sonic log, VSPs from another solver and from the field, and the time that a run takes."""

import runpy
from itertools import pairwise
from pathlib import Path

import numpy as np
import torch

from benchmarks.harness import HERE, Benchmark, Worker, ess, rate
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

NAMES = {
    "boreas": "Boreas 1",
    "volve": "Volve",
    "midland": "Midland",
    "nlog": "L07-01, deep",
    "nlog-shallow": "L07-01, shallow",
    "f3": "F02-1",
}
HELD_OUT = {"well": "", "the 90% band holds": ".0%", "by run": ".0%", "its width in ms: median, most": ".2g"}
INTERVAL = "{:.0f}, {:.0f} to {:.0f}"  # A median, and its 90% interval.
SONIC = {
    "measured depth, m": "{} to {}",
    "sonic log, m/s": ".0f",
    "median, and 90% interval": INTERVAL,
    "against the log": "+.1%",
}
DRIFT = (
    "The log is within {held} of these intervals. The drift is {drift_ms:.1f} ms ({drift_band_ms:range .1f}) over the "
    "{logged:,.0f} m that are logged. With its report, a run takes {seconds:.0f} s, or {seconds_with_tops:.0f} s with "
    "the tops."
)
FIRST_BREAKS = {
    "tops": "",
    "seconds": ".0f",
    "levels whose true vertical time the band holds": ".0%",
    "its width, ms": ".1f",
}
JUMPS = (
    "Our run has {ess:,.0f} effective samples of its worst size. BayesBay's chains take {rival_seconds:range .0f} s, "
    "and hold {layers:range .0f} layers. Their predicted times have an R-hat of {rhat:range .1f}, and an ESS of "
    "{rival_ess:range .0f}. Ours gives {ratio:.1g} times their effective samples a second."
)
VSPS = {
    "log": "",
    "Q": "range",
    "layers whose 90% interval holds the log": "{} of {}",
    "the worst, in standard deviations": ".1f",
    "median half-width": ".1%",
}
VSP_TIME = "A run takes {seconds:range .0f} s."
SAFOD = {"depth, m": "range", "shot 1": INTERVAL, "shot 2": INTERVAL, "from the first breaks of each": ""}
SHOTS_AGREE = (
    "The shots' intervals overlap in {overlaps} of the five layers. They hold the other shot's median in "
    "{hold_medians} cases of ten, and the first breaks' velocity in {hold_first_breaks}. The runs name traces "
    "{bad_traces} as bad."
)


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
    """Predict the picks of three wells that a run has not seen.

    The picks are cut into 20 blocks. Each of four runs leaves out every fourth block.
    """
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
        each = [one.mean() for one in held]
        benchmark.row(HELD_OUT, NAMES.get(well, well), fraction, each, (np.median(widths), max(widths)))
        measured = f"{fraction:.1%}"
        benchmark.target(f"the band holds 80 to 97% of {well}'s held-out picks", measured, 0.8 <= fraction <= 0.97)


def boreas(benchmark: Benchmark) -> None:
    """Invert the check shots of Boreas 1 from the files as they were delivered, without and with 13 tops."""
    data = benchmark.data
    files = f"data.file={data}/field/Boreas1_vel.txt", f"survey.path={data}/field/Boreas1_dev.txt", "data.length_unit=m"
    log = f"model.well={data}/wells/poseidon_boreas1.las"
    seconds = []
    for name, tops in (("boreas", ()), ("boreas-tops", (f"model.tops={BOREAS_TOPS}", "model.tops_measured=true"))):
        run = benchmark.run(name, "checkshot", 0, *files, log, *tops)
        met = run["converged"] and run["wall_seconds"] < 30
        benchmark.target(f"{name} converges in 30 s, with its report", f"{run['wall_seconds']:.0f} s", met)
        seconds.append(run["wall_seconds"])
    rows, spans = run["parameters"][-4:], pairwise([*BOREAS_TOPS[-4:], "the last level"])
    for span, row in zip(spans, rows, strict=True):
        interval = row["median"], row["hpd_low"], row["hpd_high"]
        benchmark.row(SONIC, span, row["log_velocity"], interval, row["median"] / row["log_velocity"] - 1)
    benchmark.say(
        DRIFT,
        held=sum(row["hpd_low"] < row["log_velocity"] < row["hpd_high"] for row in rows),
        drift_ms=1e3 * run["drift"]["median"],
        drift_band_ms=[1e3 * run["drift"][end] for end in ("low", "high")],
        logged=run["drift"]["logged"],
        seconds=seconds[0],
        seconds_with_tops=seconds[1],
    )


def first_breaks(benchmark: Benchmark) -> None:
    """Invert 800 first breaks from a source 500 m off, through 1 m cells of the F02-1 log, with errors of 0.5 ms."""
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
        width = np.median(curve["owt_high_s"] - curve["owt_low_s"])
        benchmark.row(FIRST_BREAKS, "seven" if tops else "none", run["wall_seconds"], held, 1e3 * width)
        met = run["converged"] and run["wall_seconds"] < 60
        benchmark.target(f"{name} converges in a minute", f"{run['wall_seconds']:.0f} s", met)


def bayesbay(benchmark: Benchmark) -> None:
    """Give Boreas 1's picks and no layers to us, and to BayesBay's reversible jump at three settings.

    BayesBay is judged by its predicted times, at its best setting.
    """
    _, picks, _ = _field_picks(benchmark.data)["boreas"]
    picks = picks[picks[:, 0].argsort()]
    ours = benchmark.run("boreas-alone", "checkshot", 0, f"data.file={benchmark.data}/field/boreas1_checkshot.csv")
    python = benchmark.python_with("bayesbay", "bayesbay==0.4.0")
    rival = Worker("wells_bayesbay.py", python, depths=picks[:, 0].tolist(), times=picks[:, 1].tolist())
    theirs = []
    for step, birth in BAYESBAY["settings"]:
        found = rival.ask("sample", step=step, birth=birth, iterations=BAYESBAY["iterations"], seed=0)
        mixed = diagnostics.mixing(np.array(found["times"]))
        theirs.append((found["processor_seconds"], mixed.minimum_ess, mixed.rhat.max(), found["layers"]))
    rival.close()
    seconds, sizes, rhats, layers = map(np.array, zip(*theirs, strict=True))
    ratio = rate([ours], "wall_seconds") / (sizes / seconds).max()
    benchmark.say(
        JUMPS, ess=ess(ours), rival_seconds=seconds, layers=layers.ravel(), rhat=rhats, rival_ess=sizes, ratio=ratio
    )
    benchmark.target("10 x the ESS a second of BayesBay", f"{ratio:.0f}", ratio >= 10)


def viscoacoustic(benchmark: Benchmark) -> None:
    """Invert VSPs that deepwave's viscoacoustic solver made from five unblocked logs, given the file alone."""
    rows, seconds = [], []
    for seed, (name, survey) in enumerate(SURVEYS.items(), 200):
        write_vsp(benchmark.data, survey, file := benchmark.folder / f"{name}.sgy", seed)
        run = benchmark.run(f"vsp-{name}", "vsp", 0, f"data.file={file}")
        keys = "top", "bottom", "mean", "sd", "hpd_low", "hpd_high"
        top, bottom, mean, sd, low, high = (np.array([row[key] for row in run["parameters"]]) for key in keys)
        truth = true_velocities(benchmark.data, survey, np.append(top, bottom[-1]))
        rows.append(
            found := np.array([(low < truth) & (truth < high), np.abs(mean - truth) / sd, (high - low) / mean / 2])
        )
        held = int(found[0].sum()), len(top)
        benchmark.row(VSPS, NAMES[name], survey.q, held, found[1].max(), np.median(found[2]))
        seconds.append(run["wall_seconds"])
    benchmark.say(VSP_TIME, seconds=seconds)
    held, scores, widths = np.hstack(rows)
    benchmark.target("80% of the intervals hold the log", f"{held.sum():.0f} of {len(held)}", held.mean() >= 0.8)
    benchmark.target("none is 4 standard deviations off", f"{scores.max():.1f}", scores.max() < 4)
    benchmark.target("the median half-width is under 4%", f"{np.median(widths):.1%}", np.median(widths) < 0.04)


def safod(benchmark: Benchmark) -> None:
    """Invert two field shots of the SAFOD well from their raw traces, for the same five layers."""
    prepare = runpy.run_path(str(HERE.parents[1] / "examples" / "safod.py"))["prepare"]
    bounds, bad, hold_first_breaks = {}, set(), 0
    for shot in SAFOD_FIRST_BREAKS:
        settings = *prepare(benchmark.data / "safod", benchmark.folder, shot), f"model.tops={[0, *SAFOD_TOPS]}"
        run = benchmark.run(f"safod-{shot}", "vsp", 0, *settings)
        found = np.array([[row[key] for row in run["parameters"][1:6]] for key in ("hpd_low", "median", "hpd_high")])
        bad.update(run["waveforms"]["bad_traces"])
        held = (found[0] < SAFOD_FIRST_BREAKS[shot]) & (found[2] > SAFOD_FIRST_BREAKS[shot])
        benchmark.target(f"shot {shot} holds its first breaks' velocities", f"{held.sum()} of 5", bool(held.all()))
        bounds[shot] = found
        hold_first_breaks += held.sum()
    held = [(bounds[a][0] < bounds[b][1]) & (bounds[b][1] < bounds[a][2]) for a, b in ((1, 2), (2, 1))]
    benchmark.target("each shot's intervals hold the other's medians", f"{np.sum(held)} of 10", bool(np.all(held)))
    for layer, span in enumerate(pairwise(SAFOD_TOPS)):
        intervals = (found[[1, 0, 2], layer] for found in bounds.values())
        benchmark.row(SAFOD, span, *intervals, [picked[layer] for picked in SAFOD_FIRST_BREAKS.values()])
    overlaps = np.sum((bounds[1][0] < bounds[2][2]) & (bounds[2][0] < bounds[1][2]))
    benchmark.say(
        SHOTS_AGREE,
        overlaps=overlaps,
        hold_medians=np.sum(held),
        hold_first_breaks=hold_first_breaks,
        bad_traces=sorted(bad),
    )
