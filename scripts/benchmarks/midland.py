"""The samplers on the midland experiment, each through the command line in a process of its own."""

import numpy as np

from benchmarks.harness import Benchmark, Summary, rate
from benchmarks.moments import log_deviation
from nnmcmc.experiment.comparison import compare
from nnmcmc.plotting import tables

SEEDS = range(5)
# Draws for each of four chains. The baselines are long, so that their set-up and warm-up weigh little.
BASELINE_DRAWS = {"adaptive-metropolis": 3000, "metropolis": 1500}
AGREEMENT = 4.0  # Standard errors. The largest of 45 normal scores passes it once in 350 runs.


def samplers(benchmark: Benchmark) -> None:
    """The seeds run before, between and after the baselines, so that drift hits all three methods."""

    def seeded(seeds: range) -> list[Summary]:
        return [benchmark.run(f"nnmcmc-{seed}", "midland", seed) for seed in seeds]

    seeded(SEEDS[:2])
    adaptive = _baseline(benchmark, "adaptive-metropolis")
    seeded(SEEDS[2:4])
    metropolis = _baseline(benchmark, "metropolis")
    runs, target = seeded(SEEDS), benchmark.target
    converged = sum(run["converged"] for run in runs)
    target("every seed converges", f"{converged} of {len(runs)}", converged == len(runs))
    reference, error = log_deviation(benchmark.draws("adaptive-metropolis"))
    spreads = [log_deviation(benchmark.draws(f"nnmcmc-{seed}")) for seed in SEEDS]
    worst = max(np.abs((log_sd - reference) / np.hypot(own, error)).max() for log_sd, own in spreads)
    ratios = np.exp(np.mean([log_sd for log_sd, _ in spreads], axis=0) - reference)
    measured = f"worst {worst:.1f}; ratios over all seeds {ratios.min():.2f} to {ratios.max():.2f}"
    target(f"sds within {AGREEMENT:g} standard errors of adaptive-metropolis", measured, worst < AGREEMENT)
    per_solve = [rate([run], "fine_solves") for run in runs]
    measured = f"{rate(runs, 'fine_solves'):.2f}; by seed {min(per_solve):.2f} to {max(per_solve):.2f}"
    target("at least 0.5 effective samples a fine solve", measured, rate(runs, "fine_solves") >= 0.5)
    for baseline, least in ((adaptive, 12), (metropolis, 200)):
        ours, theirs = rate(runs, "seconds"), rate([baseline], "seconds")
        wanted = f"at least {least} times the effective samples a second of {baseline['method']}"
        target(wanted, f"{ours / theirs:.1f} ({ours:.3g} against {theirs:.3g})", ours >= least * theirs)
    peak = max(run["peak_bytes"] for run in runs)
    target("peak memory under 2 GB", f"{peak / 1e9:.2f} GB", peak < 2e9)


def levels(benchmark: Benchmark) -> None:
    """``nnmcmc`` on the native solver, with either coarse level."""
    for kind in ("upscaling", "plain"):
        settings = "solver.kind=native", f"coarse.kind={kind}"
        runs = [benchmark.run(f"native-{kind}-{seed}", "midland", seed, *settings) for seed in SEEDS[:3]]
        print(f"native, {kind}: {rate(runs, 'fine_solves'):.2f} ESS a fine solve, {rate(runs, 'seconds'):.3g} a second")


def classic(benchmark: Benchmark) -> None:
    baseline = _baseline(benchmark, "metropolis")
    run = benchmark.run("nnmcmc-classic", "midland-classic", 0, "compare=")
    table = tables.comparison({**run, "comparison": compare(run, baseline)})
    assert table is not None
    print(f"\n{table.title}")
    for row in (table.header, *table.rows):
        print(f"{row[0]:<20}" + "".join(f"{cell:>16}" for cell in row[1:]))


def _baseline(benchmark: Benchmark, method: str) -> Summary:
    return benchmark.run(method, "midland", 100, f"sampler.method={method}", f"sampler.draws={BASELINE_DRAWS[method]}")
