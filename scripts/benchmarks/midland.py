"""The samplers on the midland experiment, each through the command line in a process of its own."""

import numpy as np

from benchmarks.harness import Benchmark, Summary, convergence, ess, over, rate
from benchmarks.moments import log_deviation
from nnmcmc.experiment.comparison import compare

SEEDS = range(5)
# Draws for each of four chains. The baselines are long, so that their set-up and warm-up weigh little.
BASELINE_DRAWS = {"adaptive-metropolis": 3000, "metropolis": 1500}
AGREEMENT = 4.0  # Standard errors. The largest of 45 normal scores passes it once in 350 runs.

MIXING = {
    "method": "",
    "draws a chain": "range ,",
    "converged": "",
    "seconds": ",.0f",
    "fine solves": ",.0f",
    "acceptance": ".2f",
    "ESS": ",.0f",
    "ESS a fine solve": ".2g",
    "ESS a second": ".2g",
}
LEAD = (
    "`nnmcmc` gives {over_adaptive:.2g} times the effective samples a second of `adaptive-metropolis`, or "
    "{over_adaptive_median:.2g} times those of that method's median parameter, and {over_metropolis:.2g} times those "
    "of `metropolis`."
)
BY_SEED = (
    "Its seeds took {seconds:range .0f} s and at most {gigabytes:.1f} GB, and gave {per_solve:range .2f} effective "
    "samples a fine solve."
)
AGREES = (
    "Its standard deviations differ from those of `adaptive-metropolis` by at most {worst_difference:.1f} standard "
    "errors, and averaged over the seeds they are {sd_ratios:range .2f} of them."
)
LEVELS = {"coarse level": "", "converged": "", "seconds": "range .0f", "ESS a second": ".2g", "a fine solve": ".2g"}
TRIALS = {
    "figure": "",
    "`metropolis`": ".2g",
    "`nnmcmc-classic`": ".2g",
    "change": "+.0%",
    "in the paper": "{:g} to {:g}",
    "its change": "+.0%",
}


def samplers(benchmark: Benchmark) -> None:
    """Run ``nnmcmc`` on midland for five seeds, beside long runs of two random walks.

    The seeds run before, between and after the baselines, so that drift hits all three methods.
    """

    def seeded(seeds: range) -> list[Summary]:
        return [benchmark.run(f"nnmcmc-{seed}", "midland", seed) for seed in seeds]

    seeded(SEEDS[:2])
    adaptive = _baseline(benchmark, "adaptive-metropolis")
    seeded(SEEDS[2:4])
    metropolis = _baseline(benchmark, "metropolis")
    runs, target = seeded(SEEDS), benchmark.target
    _tabulate(benchmark, f"`nnmcmc`, mean of {len(runs)} seeds", runs)
    for baseline in (adaptive, metropolis):
        _tabulate(benchmark, f"`{baseline['method']}`", [baseline])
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
    ours, leads = rate(runs, "seconds"), []
    for baseline, least in ((adaptive, 12), (metropolis, 200)):
        theirs = rate([baseline], "seconds")
        leads.append(over(ours, theirs))
        wanted = f"at least {least} times the effective samples a second of {baseline['method']}"
        target(wanted, f"{leads[-1]:.1f} ({ours:.3g} against {theirs:.3g})", ours >= least * theirs)
    peak = max(run["peak_bytes"] for run in runs)
    target("peak memory under 2 GB", f"{peak / 1e9:.2f} GB", peak < 2e9)
    median = np.median([min(row["ess"], row["ess_tail"]) for row in adaptive["parameters"]]) / adaptive["seconds"]
    benchmark.say(LEAD, over_adaptive=leads[0], over_adaptive_median=ours / median, over_metropolis=leads[1])
    benchmark.say(BY_SEED, seconds=[run["seconds"] for run in runs], gigabytes=peak / 1e9, per_solve=per_solve)
    benchmark.say(AGREES, worst_difference=worst, sd_ratios=ratios)


def levels(benchmark: Benchmark) -> None:
    """Run ``nnmcmc`` on midland with the native solver and either coarse level, for three seeds."""
    for kind in ("upscaling", "plain"):
        settings = "solver.kind=native", f"coarse.kind={kind}"
        runs = [benchmark.run(f"native-{kind}-{seed}", "midland", seed, *settings) for seed in SEEDS[:3]]
        rates = rate(runs, "seconds"), rate(runs, "fine_solves")
        benchmark.row(LEVELS, kind, convergence(runs), [run["seconds"] for run in runs], *rates)


def classic(benchmark: Benchmark) -> None:
    """Repeat Table 1 of Stuart, Minkoff and Pereira (2019), with ``midland-classic`` and ``metropolis``.

    The first is charged everything, and the second only its steps.
    """
    baseline = _baseline(benchmark, "metropolis")
    run = benchmark.run("nnmcmc-classic", "midland-classic", 0, "compare=")
    for name, row in compare(run, baseline)["rows"].items():
        here, paper = (row["baseline"], row["run"]), (row["paper_baseline"], row["paper_run"])
        change, in_paper = (None if name == "acceptance" else after / before - 1 for before, after in (here, paper))
        benchmark.row(TRIALS, name.replace("_per_", " a "), *here, change, paper, in_paper)
    _tabulate(benchmark, "`nnmcmc-classic`", [run])


def _tabulate(benchmark: Benchmark, label: str, runs: list[Summary]) -> None:
    """Give a method's row, of means over its runs."""
    draws = [run["draws"] * run["thin"] for run in runs]
    means = (np.mean([run[key] for run in runs]) for key in ("seconds", "fine_solves", "acceptance"))
    rates = rate(runs, "fine_solves"), rate(runs, "seconds")
    benchmark.row(MIXING, label, draws, convergence(runs), *means, np.mean([ess(run) for run in runs]), *rates)


def _baseline(benchmark: Benchmark, method: str) -> Summary:
    return benchmark.run(method, "midland", 100, f"sampler.method={method}", f"sampler.draws={BASELINE_DRAWS[method]}")
