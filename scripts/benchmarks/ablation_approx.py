"""What each heuristic of ``nnmcmc.approx`` is worth. Each is switched off in turn, and every figure is a count."""

import math
from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack
from statistics import fmean
from typing import Any
from unittest.mock import patch

import torch
from torch import Generator, Tensor

from benchmarks import ablation_approx_problems as problems
from benchmarks.ablation_approx_problems import Problem, bare
from benchmarks.harness import Benchmark
from nnmcmc.approx.mode import find_modes
from nnmcmc.approx.proposals.mixture import Mixture
from nnmcmc.approx.surrogate.correction import corrected_coarse
from nnmcmc.problem.target import Target
from nnmcmc.util.context import Context

Patches = dict[str, Any]  # What stands in for each name of ``nnmcmc.approx``.
Figures = dict[str, float]

STARTS = {
    "the stopping rule": {"mode.multistart.fruitless_needed": lambda modes: 3},
    "ranking the draws": {"mode.candidates.promise_of": lambda point, known: torch.zeros_like(point.misfit)},
    "points around each mode": {"mode.multistart.TESTED": 0, "mode.multistart.TESTED_A_PARAMETER": 0},
    "abandoning descents to no mass": {"mode.known.STALLED": (0, 0)},
    "another mode's covariance": {"mode.known.SIMILAR": math.inf},
    "the test for a ridge": {"mode.valleys.HALVINGS": 0},
}
RESIDUALS = {
    "smoothed views": {f"mode.{name}.smoothers_of": lambda target: [] for name in ("residuals", "search")},
    "the smoothed views' gain": {"optimisers.gauss_newton._view_gain": lambda *_: 1.0},
    "spread-out starts": {"mode.search._spread_out": lambda draws, scale: draws},
    "merging equal fits": {"mode.residuals.SAME_FIT": 0},
    "abandoning fits far behind": {"mode.residuals.FAR_BEHIND": (1, math.inf)},
    "descent on the coarse model": {"mode.residuals._usable_coarse": lambda target: None},
    "repeating the coarse descent": {"mode.residuals.COARSE_PASSES": 1},
    "the second search after a poor fit": {"mode.residuals._fit_poorly": lambda *_: False},
    "the early end of rough descents": {"optimisers.gauss_newton.ROUGH_GAIN": 0},
    "the last short step": {
        "optimisers.gauss_newton.GaussNewton._last_step": lambda _, fit, *rest: (fit.position, fit.misfit)
    },
    "the limit on a step": {"optimisers.gauss_newton.LONGEST_STEP": math.inf},
    "probe adaptation": {"optimisers.gauss_newton.PROBE_LIMITS": (1e-3, 1e-3)},
    "probes that survive rounding": {"optimisers.gauss_newton.SPACINGS": 0},
    "probes on the other side": {"optimisers.gauss_newton.SIDES": 1},
}
BARE = {
    "a first descent on the coarse model": {"mode.descents.Descents.from_coarse": lambda _, start: start},
    "refitting the shape": {"mode.shape.SHAPE_FITS": 1},
    "leaving a neck": {"mode.necks.MARGIN": math.inf},
}
CORRECTION = {
    "the linear correction's gain": {"surrogate.correction.GAIN_LIMITS": (1, 1)},
    "that gain's upper limit": {"surrogate.correction.GAIN_LIMITS": (1e-6, math.inf)},
}
# The docs show these: a heuristic, the case where it matters most, and the figure. The rest are only printed.
SHOWN = [
    ("ranking the draws", "three signs", "solves"),
    ("points around each mode", "two modes in 6-D", "found"),
    ("abandoning descents to no mass", "cycle skipping", "solves"),
    ("another mode's covariance", "three signs, bare", "solves"),
    ("the test for a ridge", "ring", "solves"),
    ("leaving a neck", "funnel", "found"),
    ("smoothed views", "VSP", "solves"),
    ("merging equal fits", "VSP", "solves"),
    ("descent on the coarse model", "VSP", "solves"),
    ("the smoothed views' gain", "cycle skipping, smoothed", "found"),
    ("abandoning fits far behind", "smoothed too little", "solves"),
    ("repeating the coarse descent", "skewed, with a coarse model", "solves"),
    ("the limit on a step", "skewed, with a coarse model", "solves"),
    ("the second search after a poor fit", "smoothed, with a wrong coarse model", "found"),
    ("the last short step", "cycle skipping, smoothed", "ESS"),
    ("probe adaptation", "stiff", "ESS"),
    ("probes that survive rounding", "large offset", "ESS"),
    ("probes on the other side", "NaN region", "ESS"),
    ("a first descent on the coarse model", "skewed, with a coarse model, bare", "solves"),
    ("the linear correction's gain", "VSP", "error"),
    ("the linear correction's gain", "a weak coarse model", "error"),
    ("that gain's upper limit", "a weak coarse model", "error"),
]
WORTH = {"heuristic": "", "problem": "", "figure": "", "with": ".3g", "without": ".3g"}


class Counting(Context):
    def __init__(self) -> None:
        self.solves: Counter[str] = Counter()

    def count(self, level: str, solves: float, seconds: float) -> None:
        self.solves[level] += solves


def compare(
    benchmark: Benchmark,
    measure: Callable[..., Figures],
    cases: dict[str, Any],
    heuristics: dict[str, Patches],
    seeds: int,
) -> None:
    """Print each case's mean figures, and those that change without a heuristic. Give the rows of ``SHOWN``."""

    def mean(case: Any, patches: Patches) -> Figures:
        with ExitStack() as stack:
            for name, value in patches.items():
                stack.enter_context(patch(f"nnmcmc.approx.{name}", value))
            runs = [measure(case, Generator().manual_seed(seed)) for seed in range(seeds)]
        return {name: fmean(run[name] for run in runs) for name in runs[0]}

    def listed(figures: Figures) -> str:
        return ", ".join(f"{name} {value:.3g}" for name, value in figures.items())

    for name, case in cases.items():
        print(f"{name}: {listed(usual := mean(case, {}))}", flush=True)
        for heuristic, patches in heuristics.items():
            if listed(without := mean(case, patches)) != listed(usual):
                print(f"    without {heuristic}: {listed(without)}", flush=True)
            for figure in usual:
                if (heuristic, name, figure) in SHOWN:
                    benchmark.row(WORTH, heuristic, name, figure, usual[figure], without[figure])


def search(problem: Problem, generator: Generator) -> Figures:
    """Count the solves, the true modes that were found, and how well the primary one's Student-t proposes."""
    context = Counting()
    target, modes, *_ = find_modes(Target.of(problem.posterior, context), generator)
    figures = {"solves": context.solves["fine"], "coarse solves": context.solves["coarse"]}
    true = target.prior.to_free(problem.modes)
    distances = torch.stack([mode.whiten(true).square().sum(1) for mode in modes]).amin(0)
    figures["found"] = float((distances < 4 * target.dim).double().mean())
    proposal = Mixture.at_modes(modes[:1])
    draws = proposal.draw(problem.draws, generator)
    return figures | {"ESS": _efficiency(target.evaluate(draws).log_density - proposal.log_prob(draws))}


def only(heuristics: dict[str, Patches], *names: str) -> dict[str, Patches]:
    return {name: heuristics[name] for name in names}


def mode_search(benchmark: Benchmark) -> None:
    skipping = {"cycle skipping": problems.arrivals(widths=())}
    several = {
        "three signs": problems.mirrored(3),
        "two modes in 6-D": problems.mixture(0.25, 0.5, dim=6),
        "three signs, bare": bare(problems.mirrored(3)),
    }
    compare(benchmark, search, several | skipping, STARTS, 8)
    compare(benchmark, search, {"ring": problems.ring()}, only(STARTS, "the test for a ridge"), 1)

    general = skipping | {
        "correlated": problems.correlated(),
        "banana": problems.banana(),
        "skewed, with a coarse model": problems.decays(0.1),
        "a wrong coarse model": problems.correlated(lambda data: 3 * data.sin() - data),
        "NaN region": problems.failing(),
        "large offset": problems.offset(),
        "stiff": problems.stiff(),
    }
    compare(benchmark, search, general | {"cycle skipping, smoothed": problems.arrivals()}, RESIDUALS, 4)
    compare(benchmark, search, {"VSP": problems.vsp(5)}, RESIDUALS, 3)
    hard = {
        "smoothed too little": problems.arrivals((1.0, 0.4)),
        "smoothed, with a wrong coarse model": problems.arrivals(error=-0.6),
    }
    compare(
        benchmark, search, hard, only(RESIDUALS, "abandoning fits far behind", "the second search after a poor fit"), 8
    )

    shapes = {f"{name}, bare": bare(general[name]) for name in ("skewed, with a coarse model", "stiff")}
    compare(benchmark, search, shapes | {"funnel": problems.funnel()}, BARE, 4)


def correction(problem: Problem, generator: Generator) -> Figures:
    """Measure the corrected coarse model's error in log density, at draws from the mode's Gaussian."""
    target, (mode, *_), *_ = find_modes(Target.of(problem.posterior), generator)
    draws = mode.draw(problem.draws, generator)
    corrected = target.with_surrogate(corrected_coarse(target, mode, "linear"))
    return {"error": float((target.evaluate(draws).log_density - corrected.evaluate(draws).log_density).std())}


def _efficiency(log_weights: Tensor) -> float:
    return float((1 / log_weights.softmax(0).square().sum()).nan_to_num(0)) / len(log_weights)


def surrogates(benchmark: Benchmark) -> None:
    coarse = {
        "skewed, with a coarse model": problems.decays(0.1),
        "skewed, with a poor one": problems.decays(0.6),
        "a weak coarse model": problems.correlated(lambda data: 0.1 * data + 0.05 * (3 * data).sin()),
        "cycle skipping, smoothed": problems.arrivals(),
        "VSP": problems.vsp(5),
    }
    compare(benchmark, correction, coarse, CORRECTION, 3)


def ablation_approx(benchmark: Benchmark) -> None:
    """Switch off each heuristic of the mode search and of the coarse model's correction in turn.

    The figures are means over 3 to 8 seeds, and of one for the ring.
    """
    mode_search(benchmark)
    surrogates(benchmark)
