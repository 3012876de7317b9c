"""Simulation-based calibration (Talts and others, 2018) of ``nnmcmc``, on a VSP of three layers."""

import numpy as np
import torch
from scipy.stats import binomtest, chisquare

import nnmcmc
from benchmarks.harness import Benchmark
from nnmcmc.experiment.kinds.vsp.problem import forward_models
from nnmcmc.experiment.loading import load
from nnmcmc.experiment.parts.data import rms
from nnmcmc.experiment.resolve import resolve

SMALL = "model.thickness=256", "model.width=256", "model.layers=3", "survey.sources=4", "survey.receivers=32"
TRUTHS, KEPT, THIN, BINS = 100, 99, 4, 10
NOISE = 0.3  # Of the RMS of the start's data, so that it does not depend on the truth.
LEVEL = 0.001  # For each of eight tests.

RANKS = {
    "quantity": "",
    "90% intervals that hold the truth": "{} of {}",
    "p of the test that its ranks are uniform": ".2f",
}
CONVERGED = "Of the {runs} runs, {converged} converged."


def calibration(benchmark: Benchmark) -> None:
    """Rank each of 100 truths from the prior among 99 thinned draws of ``nnmcmc``, on a VSP of three layers."""
    experiment = resolve(load("midland", [*SMALL, "solver.kind=native"]))
    (fine, coarse), generator = forward_models(experiment), torch.Generator().manual_seed(0)
    sigma = NOISE * rms(fine(torch.tensor(experiment.start)[None]))
    prior = experiment.posterior(lambda velocities: velocities[:, 0], None).space
    ranks, converged = [], 0
    for seed, truth in enumerate(prior.to_parameters(prior.draw(TRUTHS, generator))):
        clean = fine(truth[None])[0]
        data = clean + sigma * torch.randn(clean.shape, generator=generator)
        posterior = experiment.posterior(
            *(model.fold(nnmcmc.GaussianLikelihood(model, data, sigma), fine) for model in (fine, coarse))
        )
        result = nnmcmc.sample(posterior, seed=seed, progress=False)
        draws = result.draws[:, ::THIN].transpose(0, 1).flatten(0, 1)[:KEPT]
        own, true = (posterior.likelihood(models) for models in (draws, truth[None]))
        ranks.append([*(draws < truth).sum(0).tolist(), int((own < true).sum())])
        converged += result.summary["converged"]
    np.savetxt(benchmark.folder / "ranks.csv", ranks, "%d", ",")
    benchmark.say(CONVERGED, runs=TRUTHS, converged=converged)
    for name, column in zip([*posterior.names, "the log-likelihood"], np.transpose(ranks), strict=True):
        held, counts = int(((column >= 5) & (column < 95)).sum()), np.bincount(column * BINS // (KEPT + 1), None, BINS)
        met = binomtest(held, TRUTHS, 0.9).pvalue > LEVEL
        benchmark.target(f"90% intervals hold {name}", f"{held} of {TRUTHS}", met)
        chance = chisquare(counts).pvalue
        benchmark.row(RANKS, name, (held, TRUTHS), chance)
        benchmark.target(f"the ranks of {name} are uniform", f"{counts.tolist()}, p = {chance:.2f}", chance > LEVEL)
