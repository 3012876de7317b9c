"""Posteriors that are far from Gaussian: unknown interfaces, and the Aristoff-Bangerth benchmark."""

import runpy

import numpy as np
import xarray

import nnmcmc
from benchmarks.harness import HERE, Benchmark
from nnmcmc.diagnostics import arviz
from nnmcmc.report import tables

TIGHT = [2, 3, 4, 5, 6, 9, 10, 15, 16, 17, 23, 24, 31, 32, 39, 40, 47, 48, 55, 57, 58, 59, 60, 61, 62, 63]


def interfaces(benchmark: Benchmark) -> None:
    runs = [benchmark.run(f"interfaces-{seed}", "midland-interfaces", seed) for seed in range(3)]
    rates = [run["ess_min"] / run["fine_solves"] for run in runs]
    met = all(run["converged"] for run in runs) and min(rates) >= 0.15
    measured = f"{sum(run['converged'] for run in runs)} converged, at {', '.join(f'{rate:.2f}' for rate in rates)}"
    benchmark.target("three seeds converge at 0.15 ESS a fine solve", measured, met)


def aristoff_bangerth(benchmark: Benchmark) -> None:
    folder, example = benchmark.data / "aristoff-bangerth", HERE.parents[1] / "examples" / "aristoff_bangerth.py"
    posterior = runpy.run_path(str(example))["posterior_of"](np.loadtxt(folder / "z_hat.txt"))
    result = nnmcmc.sample(posterior, "hmc", draws=1000, seed=0, progress=False)
    print(tables.verdict(result.summary), tables.spending(result.summary), result.summary["tuned"])
    draws = xarray.Dataset({"theta": (("chain", "draw", "k"), result.draws.numpy()[..., TIGHT])})
    _, published, two_sigma = np.loadtxt(folder / "posterior_mean.csv", delimiter=",", skiprows=1)[TIGHT].T
    errors = np.hypot(arviz().mcse(draws)["theta"].to_numpy(), two_sigma / 2)
    scores = (result.moments.mean.numpy()[TIGHT] - published) / errors
    measured = (
        f"at worst {np.abs(scores).max():.1f} errors, RMS {np.sqrt(np.mean(scores**2)):.2f}; the errors are "
        f"{(errors / published).min():.2%} to {(errors / published).max():.2%} of the means"
    )
    benchmark.target("the 26 tight means agree within 4 Monte Carlo errors", measured, np.abs(scores).max() < 4)
