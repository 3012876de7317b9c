"""Native against deepwave and Devito, with one grid, order, border width, time step and number of threads."""

import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy.ndimage import gaussian_filter

from benchmarks import roofline
from benchmarks.harness import Benchmark, Worker, in_turn
from nnmcmc.seismic.solvers import pml, stencils
from nnmcmc.seismic.solvers.plan import Plan, Points
from nnmcmc.seismic.survey import ricker

DEVITO = "devito==4.8.23"
ORDERS = 4, 8
ROUNDS = 5
EDGES = {
    "same": "Devito with the same PML",
    "grote-sim": "Devito with Grote and Sim's PML",
    "sponge": "Devito with a sponge",
}
WATER = 19  # Rows.
INTERVALS = (20, 16, 12, 10, 8, 4)  # A rival gets the longest at which its gradient moves by under 2%.
SURVEY: dict[str, Any] = {
    "spacing": 20.0,
    "time_step": 0.002,
    "frequency": 10.0,
    "max_velocity": 5000.0,
    "border": 20,
    "source_row": 1,
    "source_columns": np.arange(10, 200, 20),
    "receiver_row": 18,
    "wavelet": ricker(0.002 * torch.arange(2501, dtype=torch.float64), 10.0).numpy(),
}

RACE = {
    "order": "",
    "solver": "",
    "forward, seconds": ".3g",
    "gradient, seconds": ".3g",
    "data's difference from deepwave's": "{:.2g}%",
}
LEAD = (
    "At order {order}, native is {forward_over_deepwave:.1f} times as fast as deepwave for a forward solve, and "
    "{gradient_over_deepwave:.1f} times for a gradient. It is {forward_over_devito:.1f} and {gradient_over_devito:.1f} "
    "times as fast as Devito with the same PML, and their data agree to {apart:.0e}."
)
GRADIENT = (
    "For a gradient, deepwave keeps one step in {deepwave_interval} and Devito one in {devito_interval}. Native's is "
    "{gradient_error:.2%} from deepwave's of every step."
)
MORE_SHOTS = (
    "The gradient's process peaks at {gigabytes:.2f} GB. With 100 shots it takes {growth:.1f} times as long and "
    "{more_gigabytes:.2f} GB, of which {data_gigabytes:.2f} GB are the added data."
)


def marmousi(benchmark: Benchmark) -> None:
    """Race the native solver against deepwave and Devito on Marmousi at order 4, and give it ten times the shots.

    Each solver has a process of its own. They take turns, and each time is the median of five.
    """
    problem = _problem(benchmark)
    _race(benchmark, problem, 4)
    _scaling(benchmark, problem)


def marmousi_order_8(benchmark: Benchmark) -> None:
    """Race the native solver against deepwave and Devito on Marmousi at order 8, as medians of five turns."""
    _race(benchmark, _problem(benchmark), 8)


def _problem(benchmark: Benchmark) -> Path:
    """The gradient is that of the least-squares misfit of a smoothed model, for the cells below the water."""
    file = benchmark.data / "models" / "marmousi_small.txt"
    if not file.exists():
        raise FileNotFoundError(f"{file} is absent; docs/benchmarks/index.md says where it is from.")
    true = np.loadtxt(file, dtype=np.float32)
    start = np.concatenate([true[:WATER], gaussian_filter(true, 5, mode="nearest")[WATER:]])
    problem = benchmark.folder / "marmousi.npz"
    np.savez(problem, start=start, true=true, **SURVEY)
    deepwave = Worker("waves_deepwave.py", problem=problem, order=4)
    data = deepwave.array("forward", model="true")
    deepwave.close()
    np.savez(problem, start=start, data=data, **SURVEY, **_native_edge(start.shape))
    return problem


def _native_edge(shape: tuple[int, int]) -> dict[str, np.ndarray]:
    """The weights and the profiles of the native solver's PML, for Devito."""
    nothing = Points(torch.empty(0), torch.empty(0))
    keys = "spacing", "border", "time_step", "max_velocity", "frequency"
    plan = Plan(
        shape,
        substeps=1,
        wavelet=torch.empty(0),
        sources=nothing,
        receivers=nothing,
        **{key: SURVEY[key] for key in keys},
    )
    edge = {}
    for order in ORDERS:
        edge[f"first_{order}"] = stencils.first_derivative(order)
        for axis, cells in enumerate(plan.bordered_shape):
            edge[f"profile_{order}_{axis}"] = pml.profile(plan, axis, cells, stencils.flux_offset(order)).numpy()
    return edge


def _race(benchmark: Benchmark, problem: Path, order: int) -> None:
    threads, python = torch.get_num_threads(), benchmark.python_with("devito", DEVITO)

    def devito(interval: int, edge: str, language: str = "C", **share: int) -> Worker:
        variables = {"DEVITO_LOGGING": "ERROR", "DEVITO_LANGUAGE": language, "DEVITO_ARCH": "gcc"}
        variables["OMP_NUM_THREADS"] = str(threads if language == "openmp" else 1)
        options = {"problem": problem, "order": order, "interval": interval, "edge": edge}
        return Worker("waves_devito.py", python, variables, **options, **share)

    def devito_gradient(interval: int) -> np.ndarray:
        worker = devito(interval, "sponge")
        try:
            return worker.array("gradient")
        finally:
            worker.close()

    native, deepwave = (Worker(f"waves_{name}.py", problem=problem, order=order) for name in ("native", "deepwave"))
    interval, reference = longest_interval(lambda interval: deepwave.array("gradient", interval=interval))
    seldom, _ = longest_interval(devito_gradient)
    teams = {
        name: [devito(seldom, edge, part=i, parts=threads) for i in range(threads)] for edge, name in EDGES.items()
    }
    errors, apart = _compare(benchmark, order, {"native": [native]} | teams, deepwave.array("forward"), reference)
    if threads > 1:
        teams[f"{EDGES['same']}, by OpenMP"] = [devito(seldom, "same", "openmp")]

    times, leads = {}, {}
    for task, least, options in (("forward", 5, {}), ("gradient", 12, {"interval": interval})):
        timers = {name: _together(team, task) for name, team in teams.items()}
        seconds = in_turn({"native": native.timer(task), **timers, "deepwave": deepwave.timer(task, **options)}, ROUNDS)
        times[task] = seconds
        # The sponge is no target, as it is not an equal border.
        for rival, wanted in (("deepwave", least), (EDGES["same"], 1.3), (EDGES["grote-sim"], 1)):
            leads[task, rival] = ratio = (
                min(value for name, value in seconds.items() if name.startswith(rival)) / seconds["native"]
            )
            benchmark.target(f"order {order}: {task} at least {wanted} x {rival}", f"{ratio:.1f}", ratio >= wanted)
    for name in seconds:
        error = 100 * errors[name][0] if name in errors else None
        benchmark.row(RACE, order, name, times["forward"][name], times["gradient"][name], error)
    rivals = {"deepwave": "deepwave", "devito": EDGES["same"]}
    ratios = {f"{task}_over_{key}": leads[task, rival] for key, rival in rivals.items() for task in times}
    benchmark.say(LEAD, order=order, **ratios, apart=apart)
    benchmark.say(GRADIENT, deepwave_interval=interval, devito_interval=seldom, gradient_error=errors["native"][1])
    kernel, shape = native.timer("forward"), np.load(problem)["start"].shape
    roofline.report(benchmark, f"Marmousi, order {order}", kernel, native.array("steps"), order, shape, threads)
    for worker in chain([native, deepwave], *teams.values()):
        worker.close()


def _compare(
    benchmark: Benchmark, order: int, teams: dict[str, list[Worker]], traces: np.ndarray, gradient: np.ndarray
) -> tuple[dict[str, tuple[float, float]], float]:
    """Return each solver's errors against deepwave's traces and gradient, and native's against Devito's traces.

    A team's workers take the shots in turn.
    """
    data, errors = {name: np.empty_like(traces) for name in teams}, {}
    for name, team in teams.items():
        for part, worker in enumerate(team):
            data[name][part :: len(team)] = worker.array("forward")
        total = np.sum([worker.array("gradient") for worker in team], axis=0)
        errors[name] = _error(data[name], traces), _gradient_error(total, gradient)
        print(f"    {name} against deepwave: data {errors[name][0]:.2%}, gradient {errors[name][1]:.2%}", flush=True)
    in_data, in_gradient = errors["native"]
    measured, met = f"{in_data:.2%} and {in_gradient:.2%}", in_data < 0.01 and in_gradient < 0.02
    benchmark.target(f"order {order}: data within 1% of deepwave's, and gradient within 2%", measured, met)
    apart = _error(data["native"], data[EDGES["same"]])
    benchmark.target(f"order {order}: data within 1e-4 of {EDGES['same']}", f"{apart:.1e}", apart < 1e-4)
    return errors, apart


def _scaling(benchmark: Benchmark, problem: Path) -> None:
    """Memory is the whole process's peak, with its libraries and the observed data."""
    workers = {repeats: Worker("waves_native.py", problem=problem, order=4, repeats=repeats) for repeats in (1, 10)}
    seconds = in_turn({repeats: worker.timer("gradient") for repeats, worker in workers.items()}, 5)
    few, many = (worker.ask("gradient")["peak_bytes"] for worker in workers.values())
    for worker in workers.values():
        worker.close()
    benchmark.target("the Marmousi gradient needs under 1 GB", f"{few / 1e9:.2f} GB", few < 1e9)
    growth, data = seconds[10] / seconds[1], 9 * np.load(problem)["data"].nbytes
    measured = f"{growth:.1f} x the time; {many / 1e9:.2f} GB, of which {data / 1e9:.2f} GB are the added data"
    benchmark.say(MORE_SHOTS, gigabytes=few / 1e9, growth=growth, more_gigabytes=many / 1e9, data_gigabytes=data / 1e9)
    met = 8 < growth < 12 and many - data < 1.1 * few
    benchmark.target("ten times the shots take ten times as long, in the same memory", measured, met)


def longest_interval(gradient: Callable[[int], np.ndarray]) -> tuple[int, np.ndarray]:
    """Also returns the gradient from every step."""
    reference = gradient(1)
    return next((steps for steps in INTERVALS if _gradient_error(gradient(steps), reference) < 0.02), 1), reference


def _together(workers: list[Worker], task: str) -> Callable[[], float]:
    def timer() -> float:
        with ThreadPoolExecutor(len(workers)) as pool:
            began = time.perf_counter()
            list(pool.map(lambda worker: worker.ask(task), workers))
            return time.perf_counter() - began

    return timer


def _error(values: np.ndarray, reference: np.ndarray) -> float:
    return float(np.linalg.norm((values - reference).astype(float)) / np.linalg.norm(reference.astype(float)))


def _gradient_error(values: np.ndarray, reference: np.ndarray) -> float:
    return _error(values[WATER:], reference[WATER:])
