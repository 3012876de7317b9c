"""Posteriors that exist outside the suite: six of posteriordb, Aristoff-Bangerth, and two built-in experiments."""

import json
import runpy
from functools import cache, partial

import numpy as np
import torch

from benchmarks.results.store import ROOT
from benchmarks.suite.answers import LEVELS, Answer, fraction_error, stored
from benchmarks.suite.priors import Blocks
from benchmarks.suite.problem import Problem, data_folder
from benchmarks.workers import posteriordb
from nnmcmc import Posterior

# The coefficients of Aristoff and Bangerth that the data fix to a few percent. The others span decades.
TIGHT = [2, 3, 4, 5, 6, 9, 10, 15, 16, 17, 23, 24, 31, 32, 39, 40, 47, 48, 55, 57, 58, 59, 60, 61, 62, 63]


def problems() -> list[Problem]:
    return [
        of_posteriordb("kid_iq", 3, held_out=True),
        of_posteriordb("gp_regression", 3, held_out=True),
        of_posteriordb("autoregression", 7),
        of_posteriordb("eight_schools", 10, "heavy-tailed"),
        of_posteriordb("one_compartment", 4, "heavy-tailed"),
        of_posteriordb("gp_poisson", 13, "curved", held_out=True),
        aristoff_bangerth(),
        of_experiment("midland", 9),
        of_experiment("midland-interfaces", 17, "curved"),
    ]


def of_posteriordb(name: str, dim: int, *tags: str, held_out: bool = False) -> Problem:
    """The answer summarises posteriordb's 10,000 reference draws. A quantile is given the ESS of the mean."""

    @cache
    def model() -> posteriordb.Problem:
        return posteriordb.load(name, data_folder() / "posteriordb", torch)[0]

    def answer() -> Answer:
        rows = json.loads((data_folder() / "posteriordb" / f"{name}.json").read_text())["reference"].values()
        keys = "mean", "mean_mcse", "sd", "q05", "q95"
        mean, error, sd, *quantiles = np.array([[row[key] for row in rows] for key in keys])
        return Answer(mean, error, sd, np.array(quantiles), fraction_error(LEVELS[:, None], (sd / error) ** 2))

    return Problem(
        name.replace("_", "-"),
        dim,
        {"gradient", "bare", *tags},
        lambda: Posterior(Blocks(model().priors), model().log_likelihood),
        answer,
        held_out,
        lambda m: model().reported(torch.from_numpy(m)).numpy(),
        data="posteriordb",
    )


def aristoff_bangerth() -> Problem:
    """Only the published means of the ``TIGHT`` coefficients are scored."""
    name = "aristoff-bangerth"

    def posterior() -> Posterior:
        example = runpy.run_path(str(ROOT / "examples" / "aristoff_bangerth.py"))
        return example["posterior_of"](np.loadtxt(data_folder() / name / "z_hat.txt"))

    def answer() -> Answer:
        _, mean, two_sigma = np.loadtxt(data_folder() / name / "posterior_mean.csv", delimiter=",", skiprows=1)[TIGHT].T
        unknown = np.full((2, len(TIGHT)), np.nan)
        return Answer(mean, two_sigma / 2, unknown[0], unknown, unknown)

    tags = {"gradient", "residual", "curved"}
    return Problem(name, 64, tags, posterior, answer, quantities=lambda m: m[..., TIGHT], data=name)


def of_experiment(name: str, dim: int, *tags: str) -> Problem:
    """A built-in experiment, with its coarse level, on the native solver."""

    @cache
    def posterior() -> Posterior:
        from nnmcmc.experiment.kinds import problem_of
        from nnmcmc.experiment.loading import load
        from nnmcmc.experiment.resolve import resolve
        from nnmcmc.run.context import RunContext

        return problem_of(resolve(load(name, ["solver.kind=native"])), RunContext()).posterior

    return Problem(name, dim, {"gradient", "residual", "costly", *tags}, posterior, partial(stored, name))
