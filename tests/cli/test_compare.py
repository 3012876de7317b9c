"""``nnmcmc compare`` says whether a change matters, and refuses runs that it cannot set against each other."""

import re
import shutil
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pytest
from browser import check_page
from command_line import nnmcmc
from scipy.stats import multivariate_normal

from nnmcmc.plotting import pictures

DATA = np.array([1.3, 0.4, 1.1, 0.9])
SIGMA = 0.4
MODEL = """
kind = "custom"
model = { file = "model.py", function = "f", batched = true }
data = { file = "data.npy" }
likelihood = { sigma = 0.4 }
prior = { kind = "gaussian", names = ["level"], mean = 0, sd = 10 }
sampler = { method = "laplace-mh", draws = 1000 }
"""
WELL = ["data.file=shots.csv", "model.tops=[0, 400]", "prior.low=1200", "sampler.method=laplace-mh", "sampler.draws=30"]
GRID = ["model.cell=500", "survey.sources=5", "survey.receivers=8", "sampler.method=pcn", "sampler.draws=30"]


@pytest.fixture(autouse=True)
def _inputs(_in_an_empty_folder):
    Path("model.py").write_text("def f(m):\n    return m[:, :1].expand(-1, 4)\n")
    Path("model.toml").write_text(MODEL)
    np.save("data.npy", DATA)
    rows = [f"{100 * at},{50 * at + at % 2},{int(at not in (3, 6))}\n" for at in range(1, 11)]
    Path("shots.csv").write_text("tvd_m,owt_ms,valid\n" + "".join(rows))


def run(name, *settings, experiment="model.toml", seed=0):
    with patch.object(pictures, "render", lambda draw: None):  # The runs' own figures are not looked at.
        outcome = nnmcmc("run", experiment, "--out", name, "--seed", seed, settings=settings)
    assert outcome.exit_code in (0, 3), outcome.output


def compare(*arguments):
    outcome = nnmcmc("compare", *arguments)
    assert outcome.exit_code == 0, outcome.output
    return outcome.stdout


def refusal(*arguments):
    outcome = nnmcmc("compare", *arguments)
    assert outcome.exit_code == 2
    assert not list(Path().glob("*.html"))
    return outcome.stderr


def test_a_prior_matters_only_if_it_is_narrow():
    run("wide")
    run("wider", "prior.sd=30", seed=1)
    run("narrow", "prior.sd=0.1", seed=2)
    run("again", seed=3)
    text = compare("wide", "wider", "narrow", "again")
    assert "wider against wide: the prior hardly matters." in text
    assert "narrow against wide: the prior matters. It moves the answer and changes the error bars." in text
    assert "again against wide: they have the same posterior, and their results agree." in text
    assert re.search(r"prior\.sd +10 +30 +0\.1 +10", text)
    assert "model.file" not in text
    variances = 1 / (len(DATA) / SIGMA**2 + np.array([10, 0.1]) ** -2)
    shift = np.ptp(variances * DATA.sum() / SIGMA**2) / np.sqrt(variances.mean())
    assert float(re.findall(r"at most by ([\d.]+)", text)[1]) == pytest.approx(shift, rel=0.1)  # 5 errors of a width.
    assert "No run has an evidence" in text
    assert "No data were held out" in text


def test_the_bayes_factor_is_that_of_the_closed_form():
    smc = "sampler.method=smc", "sampler.draws="
    run("wide", *smc)
    run("narrow", *smc, "prior.sd=0.1")
    factor, error = re.search(
        r"strong evidence for wide over narrow: .* is (\S+) . (\S+)\.", compare("narrow", "wide")
    ).groups()
    exact = [multivariate_normal(cov=SIGMA**2 * np.eye(4) + sd**2).logpdf(DATA) for sd in (10, 0.1)]
    assert float(factor) == pytest.approx(exact[0] - exact[1], abs=5 * (float(error) + 0.005))


@pytest.mark.rendered
def test_wells_are_scored_on_the_picks_that_both_left_out():
    run("a/run", *WELL, experiment="checkshot")
    Path("shots.csv").write_text(Path("shots.csv").read_text().replace("200,100,1", "200,100,0"))
    run("<b>/run", *WELL, "model.tops=[0, 250, 700]", experiment="checkshot")
    text = compare("a/run", "<b>/run")
    rows = [np.genfromtxt(f"{name}/run/predictions.csv", delimiter=",", names=True)[[2, 5]] for name in ("a", "<b>")]
    misses = [1e3 * np.sqrt(np.mean((one["time_s"] - one["predicted_s"]) ** 2)) for one in rows]
    shown = re.search(r"RMS miss of 2 picks, ms +(\S+) +(\S+)", text).groups()
    assert list(map(float, shown)) == pytest.approx(misses, rel=0.01)
    assert "Do not rely on a/run: the calculation has NOT converged." in text
    assert "matter" not in text
    assert "A comparison of a/run and <b>/run" in check_page("comparison.html")


@pytest.mark.rendered
def test_grids_of_other_cells_are_overlaid_and_no_file_is_replaced():
    assert nnmcmc("simulate", "tomography", "--out", "picks.csv", settings=GRID).exit_code == 0
    run("coarse", "data.file=picks.csv", *GRID[:1], *GRID[3:], experiment="tomography")
    run("fine", "data.file=picks.csv", "model.cell=300", *GRID[3:], experiment="tomography")
    Path("comparison.html").write_text("mine")
    assert "Comparison: comparison-2.html" in compare("coarse", "fine")
    assert nnmcmc("compare", "coarse", "fine", "--out", "comparison.html").exit_code == 2
    assert Path("comparison.html").read_text() == "mine"
    assert "model.cell" in check_page("comparison-2.html")


def test_what_cannot_be_compared_is_refused_with_the_reason():
    run("one", "sampler.draws=10")
    run("renamed", "sampler.draws=10", 'prior.names=["height"]')
    run("well", *WELL, experiment="checkshot")
    run("grid", *GRID, experiment="tomography")
    run("noisier", *GRID, "data.seed=1", experiment="tomography")
    np.save("data.npy", DATA + 1)
    run("other", "sampler.draws=10")
    shutil.copytree("one", "unfinished", ignore=shutil.ignore_patterns("summary.json"))
    assert "2 to 8 runs" in refusal("one")
    assert "given twice" in refusal("one", "./one/")
    assert "absent does not exist" in refusal("one", "absent")
    assert "not a finished run" in refusal("one", "unfinished")
    assert "checkshot run, with layers in a well, and the second a tomography run" in refusal("well", "grid")
    assert "one has level; renamed has height" in refusal("one", "renamed")
    assert "different data" in refusal("grid", "noisier")
    assert "--different-data" in refusal("one", "other")
    assert "must end in .html" in refusal("one", "other", "--different-data", "--out", "page.pdf")
    text = compare("one", "other", "--different-data")
    assert "neither their fit nor their evidence can be compared" in text
    assert re.search(r"data\.file +data\.npy \(\w{8}\) +data\.npy \(\w{8}\)", text)


def test_long_lists_are_shown_from_their_first_difference():
    for name, last in (("a", 850), ("b", 750)):
        run(name, *WELL, "data.error=0.001", f"model.tops=[0, 150, 250, 450, 550, {last}]", experiment="checkshot")
    assert re.search(r"model.tops +\[the same 5, 850\] +\[the same 5, 750\]", compare("a", "b"))
