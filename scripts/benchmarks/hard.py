"""Posteriors that are far from Gaussian: unknown interfaces, two modes, and the Aristoff-Bangerth benchmark."""

import itertools
import runpy

import numpy as np
import torch
from torch.distributions import Categorical, Independent, MixtureSameFamily, Normal, Uniform

import nnmcmc
from benchmarks.harness import HERE, Benchmark, rate
from benchmarks.moments import log_deviation, mean, square_ess
from benchmarks.suite.applied import TIGHT
from nnmcmc.plotting import tables

REFERENCES = {
    "nnmcmc": (101, 3000),
    "hmc": (100, 600),
}  # Seeds, and draws a chain. hmc mixes slowly, but has no filter.


def interfaces(benchmark: Benchmark) -> None:
    runs = [benchmark.run(f"interfaces-{seed}", "midland-interfaces", seed) for seed in range(3)]
    rates = [rate([run], "fine_solves") for run in runs]
    met = all(run["converged"] for run in runs) and min(rates) >= 0.15
    measured = f"{sum(run['converged'] for run in runs)} converged, at {', '.join(f'{one:.2f}' for one in rates)}"
    benchmark.target("three seeds converge at 0.15 ESS a fine solve", measured, met)
    for method, (seed, draws) in REFERENCES.items():
        settings = "solver.kind=native", f"sampler.method={method}", f"sampler.draws={draws}"
        benchmark.run(f"interfaces-{method}", "midland-interfaces", seed, *settings)
    for method, statistic in itertools.product(REFERENCES, (mean, log_deviation)):
        reference, error = statistic(benchmark.draws(f"interfaces-{method}"))
        own = [statistic(benchmark.draws(f"interfaces-{seed}")) for seed in range(3)]
        scores = np.array([(values - reference) / np.hypot(errors, error) for values, errors in own])
        measured = f"at worst {np.abs(scores).max():.1f} errors, RMS {np.sqrt(np.mean(scores**2)):.2f}"
        benchmark.target(f"each {statistic.__name__} agrees with a long {method}", measured, np.abs(scores).max() < 4)


def long_midland(benchmark: Benchmark) -> None:
    runs = [benchmark.run(f"long-{seed}", "midland", seed, "sampler.draws=500") for seed in range(3)]
    rates = [rate([run], "fine_solves") for run in runs]
    squares = [square_ess(benchmark.draws(f"long-{seed}")).min() / runs[seed]["fine_solves"] for seed in range(3)]
    measured = "{}; for the variances {}".format(*(", ".join(f"{one:.2f}" for one in row) for row in (rates, squares)))
    benchmark.target("0.7 ESS a fine solve in 2,000 draws", measured, min(rates) >= 0.7)


def aristoff_bangerth(benchmark: Benchmark) -> None:
    folder, example = benchmark.data / "aristoff-bangerth", HERE.parents[1] / "examples" / "aristoff_bangerth.py"
    posterior = runpy.run_path(str(example))["posterior_of"](np.loadtxt(folder / "z_hat.txt"))
    result = nnmcmc.sample(posterior, "hmc", draws=4000, seed=0, progress=False)
    print(tables.verdict(result.summary), tables.spending(result.summary), result.summary["tuned"])
    means, own = mean(result.draws.numpy()[..., TIGHT])
    _, published, two_sigma = np.loadtxt(folder / "posterior_mean.csv", delimiter=",", skiprows=1)[TIGHT].T
    errors = np.hypot(own, two_sigma / 2)
    scores = (means - published) / errors
    measured = (
        f"at worst {np.abs(scores).max():.1f} errors, RMS {np.sqrt(np.mean(scores**2)):.2f}; the errors are "
        f"{(errors / published).min():.2%} to {(errors / published).max():.2%} of the means"
    )
    benchmark.target("the 26 tight means agree within 4 Monte Carlo errors", measured, np.abs(scores).max() < 4)


def two_modes(benchmark: Benchmark) -> None:
    """Gaussians of weights 0.3 and 0.7, six apart, in a box of side 14."""
    for dim, widths in ((2, (0.3, 0.3)), (2, (0.2, 0.6)), (10, (0.3, 0.3)), (5, (0.3, 0.5))):
        parts = Normal(torch.tensor([[-3.0], [3.0]]) * torch.eye(dim)[0], torch.tensor(widths)[:, None])
        density = MixtureSameFamily(Categorical(torch.tensor([0.3, 0.7])), Independent(parts, 1))
        posterior = nnmcmc.Posterior(Uniform(torch.full((dim,), -7.0), 7), density.log_prob)
        runs = [nnmcmc.sample(posterior, seed=seed, progress=False) for seed in range(10)]
        shares = [float((run.draws[..., 0] < 0).double().mean()) for run in runs if run.summary["converged"]]
        both = [share for share in shares if 0 < share < 1]
        measured = f"{len(shares)} of 10 converged, {len(shares) - len(both)} on one mode; weights {np.round(both, 2)}"
        benchmark.target(f"two modes of widths {widths} in {dim} dimensions", measured, both == shares)
