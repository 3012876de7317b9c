"""Bent rays: the solver beside two others, field and synthetic refraction lines, and Zhang and Curtis's circle."""

import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
import xarray
from scipy.ndimage import gaussian_filter

import nnmcmc
from benchmarks.harness import Benchmark, Worker, convergence, in_turn, timer
from nnmcmc.io.picks import PickReading, read_pick_file
from nnmcmc.run import diagnostics

LINES = {"koenigsee.sgt": "Koenigsee", "schilthorn.data": "Schilthorn", "refrapy_2.sgt": "Refrapy's second"}
BOREHOLES = {10: 2.1, 26: 2.2}  # Schilthorn's: x, and the depth of the boundary (Wagner and others, 2019).
FOLDS = 5
PYGIMLI = [(3, False), (10, False), (30, False), (100, False), (10, True)]  # Smoothness's weight; a robust misfit.
# The synthetic line, in m, and its raster of slownesses.
LENGTH, DEPTH = 96.0, 48.0
GEOPHONES, SHOTS = np.arange(1.0, 96, 2), np.linspace(2, 94, 16)
OFFSETS = np.abs(SHOTS[:, None] - GEOPHONES)
PIXEL = 1 / 32
Z, X = np.meshgrid(*(np.arange(PIXEL / 2, size, PIXEL) for size in (DEPTH, LENGTH)), indexing="ij", sparse=True)
CELLS = 4, 3, 2, 1.5, 1, 0.75, 0.5, 0.375, 0.25
SETTINGS = {"ours": (1, None), "fteikpy": (1, 2), "skfmm": (0.75, 1.5, 3)}
TOLERANCES = 0.01, 0.005  # The RMS error, over the RMS time.
NOISE = 5e-4

LEADS = {"model": "", "its speed over the faster rival's, at an RMS error of 1%": ".2g", "at 0.5%": ".2g"}
SAME_CELLS = (
    "On the same cells of 1 m it takes {milliseconds:range .1f} ms, and is {lead:range .0f} times as fast as the "
    "faster rival."
)
FIELD = {"line": "", "picks": ",", "converged": "", "minutes": "range .1f", "pick error, ms": "range .2f"}
INTERVAL = "{:.0f}, {:.0f} to {:.0f}"  # A median, and its 90% interval.
BOUNDARY = {
    "Schilthorn's borehole": "x = {} m",
    "the boundary's depth": "{} m",
    "1 m above it": INTERVAL,
    "at it": INTERVAL,
    "1 m below it": INTERVAL,
}
HELD_OUT = {
    "line": "",
    "left-out picks in the 90% band": ".0%",
    "its width, ms": ".1f",
    "their RMS error, ms": ".2f",
    "pyGIMLi's": ".2f",
}
COVERAGE = {
    "the ground has": "",
    "converged": "",
    "cells that the 90% intervals hold": ".0%",
    "of the unfaded cells": ".0%",
    "their median half-width": ".0%",
}
GROUNDS = "a step in the bedrock", "a slow layer", "both", "both, over a dipping bedrock"
TIME = "A run takes {minutes:range .0f} minutes."
CIRCLE = (
    "The run takes {gradients:,.0f} gradients and {minutes:.0f} minutes. The means differ from their images under the "
    "grid's eight symmetries by {rms_score:.2f} Monte Carlo errors RMS, and by at most {worst_score:.1f}. At the "
    "centre, the velocity is {centre_mean:.2f} km/s, with a standard deviation of {centre_sd:.2f}."
)


def _rivals(benchmark: Benchmark) -> Worker:
    python = benchmark.python_with("eikonal", "fteikpy==2.4.0", "scikit-fmm==2025.6.23", "scipy")
    line = {"shots": SHOTS.tolist(), "geophones": GEOPHONES.tolist()}
    return Worker("eikonal_rivals.py", python, {"NUMBA_NUM_THREADS": "1"}, **line)


def _load(rivals: Worker, folder: Path, slowness: np.ndarray, cell: float) -> np.ndarray:
    """Give the rivals the raster's means over cells, and about their corners. Return the former."""
    side = round(cell / PIXEL)
    cells, nodes = (
        raster.reshape(len(raster) // side, side, -1, side).mean((1, 3))
        for raster in (slowness, np.pad(slowness, side // 2, "symmetric"))
    )
    np.savez(file := folder / "slowness.npz", cells=cells, nodes=nodes)
    rivals.ask("load", file=file, cell=cell)
    return cells


def _finest(rivals: Worker, folder: Path, slowness: np.ndarray) -> np.ndarray:
    """fteikpy's times on cells of 1/16 m."""
    _load(rivals, folder, slowness, 2 * PIXEL)
    return rivals.array("fteikpy", setting=3)


def _ours(cells: np.ndarray, cell: float, sweeps: int | None) -> Callable[[], np.ndarray]:
    ends = {"source_x": SHOTS.repeat(len(GEOPHONES)), "receiver_x": np.tile(GEOPHONES, len(SHOTS))}
    rays = nnmcmc.BentRays(cells.shape, cell, **ends, source_depth=0, receiver_depth=0, sweeps=sweeps)
    slowness = torch.tensor(cells).view(1, -1)
    return lambda: rays(slowness).numpy().reshape(OFFSETS.shape)


def eikonal(benchmark: Benchmark) -> None:
    """Race the eikonal solver against fteikpy and scikit-fmm, on 16 shots over 96 x 24 m and one thread.

    Each solver gets the cell and the setting that reach an accuracy soonest.
    """
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    rivals = _rivals(benchmark)
    z = Z[: round(24 / PIXEL)] + 0 * X
    field = gaussian_filter(np.random.default_rng(0).normal(size=z.shape), (1.5 / PIXEL, 5 / PIXEL))
    head = np.minimum(OFFSETS / 600, OFFSETS / 2000 + 2 * 5.3125 * np.sqrt(600**-2 - 2000**-2))
    models = {
        "gradient": (1 / (1000 + 20 * z), np.arcsinh(20 * OFFSETS / 2000) / 10),
        "head wave": (np.where(z < 5.3125, 1 / 600, 1 / 2000), head),
        "rough": (np.exp(0.2 * field / field.std()) / (2500 - 1900 * np.exp(-z / 8)), None),
    }
    milliseconds, leads = [], []
    for model, (slowness, exact) in models.items():
        exact = _finest(rivals, benchmark.folder, slowness) if exact is None else exact
        found: dict[str, list[tuple[float, float, float, float | None]]] = {name: [] for name in SETTINGS}
        for cell in CELLS:
            cells = _load(rivals, benchmark.folder, slowness, cell)
            times, timers = {}, {}
            for name, setting in ((solver, one) for solver in SETTINGS for one in SETTINGS[solver]):
                solve = _ours(cells, cell, setting) if name == "ours" else None
                times[name, setting] = solve() if solve else rivals.array(name, setting=setting)
                timers[name, setting] = _best_of(timer(solve) if solve else rivals.timer(name, setting=setting))
            for (name, setting), seconds in in_turn(timers, 3).items():
                error = np.linalg.norm(times[name, setting] - exact) / np.linalg.norm(exact)
                found[name].append((seconds, error, cell, setting))
        quickest = {name: min(one[0] for one in found[name] if one[2] == 1) for name in found}
        milliseconds.append(1e3 * quickest["ours"])
        leads.append(min(quickest["fteikpy"], quickest["skfmm"]) / quickest["ours"])
        ratios = []
        for tolerance in TOLERANCES:
            best = {name: min((one for one in found[name] if one[1] < tolerance), default=None) for name in found}
            for name, one in best.items():
                print(f"    {name}:", one and f"{1e3 * one[0]:.3g} ms, {one[1]:.2%}, cell {one[2]}, setting {one[3]}")
            seconds = {name: one[0] if one else np.inf for name, one in best.items()}
            ratio = min(seconds["fteikpy"], seconds["skfmm"]) / seconds["ours"]
            benchmark.target(f"10 x the faster rival, {model}, within {tolerance:.1%}", f"{ratio:.1f}", ratio >= 10)
            ratios.append(ratio)
        benchmark.row(LEADS, model, *ratios)
    benchmark.say(SAME_CELLS, milliseconds=milliseconds, lead=leads)
    rivals.close()
    torch.set_num_threads(threads)


def _best_of(timed: Callable[[], float]) -> Callable[[], float]:
    """A sampler calls a solver again and again, so its memory is warm."""
    return lambda: min(timed() for _ in range(3))


def _table(benchmark: Benchmark, name: str, file: str) -> np.ndarray:
    return np.genfromtxt(benchmark.folder / name / f"{file}.csv", delimiter=",", names=True)


def lines(benchmark: Benchmark) -> None:
    """Invert three public refraction lines with nothing set, for three seeds."""
    for line, name in LINES.items():
        file = f"data.file={benchmark.data}/refraction/{line}"
        runs = [benchmark.run(f"{line}-{seed}", "refraction", seed, file) for seed in range(3)]
        minutes, errors = [run["wall_seconds"] / 60 for run in runs], [1e3 * run["picks"]["error"] for run in runs]
        benchmark.row(FIELD, name, runs[0]["picks"]["count"], convergence(runs), minutes, errors)
        met = all(run["converged"] for run in runs) and max(minutes) < 10
        benchmark.target(f"{line} converges in 10 minutes for each seed", f"{max(minutes):.1f} at most", met)
    maps = xarray.load_dataset(benchmark.folder / "schilthorn.data-0" / "posterior.nc", group="maps")
    for x, depth in BOREHOLES.items():
        around = maps[["median", "hpd_low", "hpd_high"]].interp(x=x, depth=[depth - 1, depth, depth + 1])
        benchmark.row(BOUNDARY, x, depth, *around.to_dataarray().to_numpy().T)


def _write_sgt(file: Path, sensors: np.ndarray, pairs: np.ndarray, times: np.ndarray, valid: np.ndarray) -> str:
    with file.open("w") as out:
        np.savetxt(out, sensors, "%.8g", header=f"{len(sensors)}\n#x y", comments="")
        rows = np.column_stack([pairs + 1, times, valid])
        np.savetxt(out, rows, "%.8g", header=f"{len(times)}\n#s g t valid", comments="")
    return f"data.file={file}"


def lines_held_out(benchmark: Benchmark) -> None:
    """Predict the picks of three lines that a run has not seen, beside pyGIMLi.

    Each of five runs leaves out a random fifth of the picks. pyGIMLi gets the setting that predicts them best.
    """
    python = benchmark.python_with("pygimli", "pygimli==1.6.1")
    for line in LINES:
        picks = read_pick_file(benchmark.data / "refraction" / line, PickReading(), [], on_ground=True).picks
        ends = np.stack([picks.sources, picks.receivers], axis=1)[..., ::-1] * [1, -1]
        sensors, pairs = np.unique(ends.reshape(-1, 2), axis=0, return_inverse=True)
        pairs = pairs.reshape(-1, 2)
        folds = np.random.default_rng(0).permutation(len(pairs)) % FOLDS
        rival = Worker("lines_pygimli.py", python, sensors=sensors.tolist(), pairs=pairs.tolist(), times=[*picks.times])
        ours, theirs = np.empty((3, len(pairs))), np.empty((len(PYGIMLI), len(pairs)))
        for fold in range(FOLDS):
            out, name = folds == fold, f"{line}-fold-{fold}"
            setting = _write_sgt(benchmark.folder / f"{name}.sgt", sensors, pairs, picks.times, ~out)
            error = benchmark.run(name, "refraction", fold, setting)["picks"]["error"]
            rows = _table(benchmark, name, "predictions")[out]
            ours[:, out] = rows["low_s"], rows["predicted_s"], rows["high_s"]
            for row, (weight, robust) in zip(theirs, PYGIMLI, strict=True):
                row[out] = rival.array("predict", fitted=(~out).tolist(), error=error, weight=weight, robust=robust)[
                    out
                ]
        rival.close()
        held = np.mean((ours[0] <= picks.times) & (picks.times <= ours[2]))
        benchmark.target(f"the band holds 80 to 97% of {line}'s held-out picks", f"{held:.1%}", 0.8 <= held <= 0.97)
        own, *others = 1e3 * np.sqrt(np.mean((np.vstack([ours[1], theirs]) - picks.times) ** 2, axis=1))
        benchmark.row(HELD_OUT, LINES[line], held, 1e3 * np.median(ours[2] - ours[0]), own, min(others))
        measured = f"{own:.3f} ms against {', '.join(f'{other:.3f}' for other in others)}"
        benchmark.target("their RMS error is no worse than pyGIMLi's", measured, own <= min(others))


def lines_synthetic(benchmark: Benchmark) -> None:
    """Invert four lines whose times fteikpy made, and count the cells whose truth the intervals hold.

    A cell's truth is its mean slowness. The prior was chosen on the first two lines.
    """
    rivals = _rivals(benchmark)
    bedrock = np.where(X < 50, 7, 12.5)
    slow = (Z > 2.7) & (Z < 5.2) & (np.abs(X - 45) < 25)
    models = {
        "step": np.where(bedrock > Z, 600 + 40 * Z, 2800),
        "slow-layer": np.where(slow, 500, np.minimum(900 + 90 * Z, 3000)),
        "step-and-slow-layer": np.where(slow, 500, np.where(bedrock > Z, 900 + 30 * Z, 2600 + 15 * Z)),
        "dipping-step-and-slow-layer": np.where(
            9 + X / 30 + 4 * (X < 35) > Z, np.where((Z > 4) & (Z < 7), 750, 1100 + 25 * Z), 3200
        ),
    }
    sensors = np.column_stack([np.r_[SHOTS, GEOPHONES], np.zeros(len(SHOTS) + len(GEOPHONES))])
    pairs = np.indices(OFFSETS.shape).reshape(2, -1).T + np.array([0, len(SHOTS)])
    minutes = []
    for seed, (name, velocity) in enumerate(models.items()):
        times = _finest(rivals, benchmark.folder, 1 / velocity).ravel()
        times = times + np.random.default_rng(seed).normal(0, NOISE, len(times))
        setting = _write_sgt(benchmark.folder / f"{name}.sgt", sensors, pairs, times, times > 0)
        run = benchmark.run(name, "refraction", seed, setting)
        edges = xarray.load_dataset(benchmark.folder / name / "posterior.nc", group="constant_data")
        spans = edges["level_depth"].to_numpy(), edges["edge_x"].to_numpy()
        down, across = (
            (span[:-1, None] <= at.ravel()) & (at.ravel() < span[1:, None])
            for span, at in zip(spans, (Z, X), strict=True)
        )
        sums = down @ (1 / velocity) @ across.T
        grid, inside = _table(benchmark, name, "grid")[sums.ravel() > 0], sums > 0
        truth = np.outer(down.sum(1), across.sum(1))[inside] / sums[inside]
        held, seen = (grid["low_m_s"] < truth) & (truth < grid["high_m_s"]), grid["sd_over_prior"] < 0.5
        width = np.median(((grid["high_m_s"] - grid["low_m_s"]) / grid["median_m_s"] / 2)[seen])
        benchmark.row(COVERAGE, GROUNDS[seed], run["converged"], held.mean(), held[seen].mean(), width)
        minutes.append(run["wall_seconds"] / 60)
        measured = f"{held.mean():.1%}"
        benchmark.target(f"the intervals hold 80% of {name}", measured, run["converged"] and held.mean() >= 0.8)
    benchmark.say(TIME, minutes=minutes)
    rivals.close()


def circle_posterior() -> nnmcmc.Posterior:
    """Zhang and Curtis's problem, in km and s. The times are the closed form's, which go round the disc.

    The two directions of a ray are averaged, so that the model has the grid's symmetries.
    """
    angles = 2 * np.pi * np.arange(16) / 16
    first, second = np.triu_indices(16, 1)
    apart = np.arccos(np.cos(angles[first] - angles[second]))
    lengths = np.where(apart < 2 * np.pi / 3, 8 * np.sin(apart / 2), 2 * np.sqrt(12) + 2 * (apart - 2 * np.pi / 3))
    x, z = 5.25 + 4 * np.cos(angles), 5.25 + 4 * np.sin(angles)
    shots, stations = np.r_[first, second], np.r_[second, first]
    ends = {"source_x": x[shots], "source_depth": z[shots], "receiver_x": x[stations], "receiver_depth": z[stations]}
    rays = nnmcmc.BentRays((21, 21), 0.5, **ends)

    def times(velocity: torch.Tensor) -> torch.Tensor:
        return rays(1 / velocity).view(-1, 2, 120).mean(1)

    prior = torch.distributions.Uniform(torch.full((441,), 0.5, dtype=torch.float64), 3.0)
    return nnmcmc.Posterior(prior, nnmcmc.GaussianLikelihood(times, torch.tensor(lengths / 2), sigma=0.05))


def circle(benchmark: Benchmark) -> None:
    """Sample Zhang and Curtis's circle by ``hmc`` with 100 steps, and test the grid's eight symmetries.

    The rays change from draw to draw, so no one Hessian suits them, and the prior is the better metric.
    """
    began = time.perf_counter()
    result = nnmcmc.sample(circle_posterior(), nnmcmc.HMC(preconditioner="prior", leapfrog_steps=100), seed=0)
    summary, seconds = result.summary, time.perf_counter() - began
    measured = f"ESS {summary['ess_min']:.0f}, {summary['fine_solves']:,} solves, {seconds:.0f} s"
    benchmark.target("the circle converges", measured, summary["converged"])
    draws = result.draws.numpy()
    errors = draws.std((0, 1)) / np.sqrt(diagnostics.mixing(draws).lesser_ess)
    images = [
        np.array([np.rot90(side, turns) for side in (grid, grid.T) for turns in range(4)])
        for grid in (draws.mean((0, 1)).reshape(21, 21), errors.reshape(21, 21))
    ]
    scores = np.abs(images[0][1:] - images[0][0]) / np.hypot(images[1][1:], images[1][0])
    measured = f"means differ from their images by {np.sqrt(np.mean(scores**2)):.2f} errors, at most {scores.max():.1f}"
    benchmark.target("it has the grid's eight symmetries", measured, scores.max() < 4.5)
    centre = draws.reshape(-1, 21, 21)[:, 10, 10]
    benchmark.say(
        CIRCLE,
        gradients=summary["fine_solves"] / 2,
        minutes=seconds / 60,
        rms_score=np.sqrt(np.mean(scores**2)),
        worst_score=scores.max(),
        centre_mean=centre.mean(),
        centre_sd=centre.std(),
    )
