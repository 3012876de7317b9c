"""The suite's problems are what they say, and its command scores, stops and resumes runs."""

import json

import numpy as np
import pytest
import torch
from scipy.special import logsumexp

from benchmarks.results import blocks, store
from benchmarks.suite import PROBLEMS
from benchmarks.suite.answers import from_weighted_draws
from benchmarks.suite.command import main
from benchmarks.suite.outcome import OUT_OF_TIME
from benchmarks.suite.priors import from_cube
from benchmarks.suite.problem import TAGS
from benchmarks.suite.recording import figures_of
from benchmarks.suite.report import report
from benchmarks.suite.runs import plan

SLOW_TO_MAKE = {"lynx-hare", "midland", "midland-interfaces"}


def test_a_third_are_held_out():
    assert 3 * sum(problem.held_out for problem in PROBLEMS.values()) == len(PROBLEMS) >= 20


@pytest.mark.parametrize("name", [name for name in PROBLEMS if name not in SLOW_TO_MAKE])
def test_a_problem_is_what_its_tags_say(name):
    problem = PROBLEMS[name]
    if not problem.available:
        pytest.skip("Its data are absent.")
    posterior = problem.posterior()
    models = from_cube(posterior.prior, np.random.default_rng(0).uniform(0.3, 0.7, (2, problem.dim)))
    assert problem.tags <= TAGS
    assert models.dtype == posterior.space.dtype == torch.float64
    assert posterior.log_prob(models).isfinite().all()
    assert posterior.likelihood(models.requires_grad_()).requires_grad == ("gradient" in problem.tags)
    assert hasattr(posterior.likelihood, "residual") == ("residual" in problem.tags)
    assert (problem.mode_of is not None) == ("multimodal" in problem.tags)


@pytest.mark.parametrize("name", sorted(SLOW_TO_MAKE))
def test_a_stored_answer_describes_every_parameter(name):
    answer = PROBLEMS[name].answer()
    assert answer.quantiles.shape == answer.quantile_errors.shape == (2, PROBLEMS[name].dim)
    assert (answer.mean_error < answer.sd / 30).all()


@pytest.mark.parametrize("name", ["banana", "eight-modes", "sixteen-modes"])
def test_an_exact_answer_is_that_of_the_posterior(name):
    """Draws of the prior, weighted by the likelihood, share no code with the answer."""
    problem = PROBLEMS[name]
    posterior, answer = problem.posterior(), problem.answer()
    models = from_cube(posterior.prior, np.random.default_rng(1).random((300_000, problem.dim)))
    log_weights = posterior.likelihood(models).numpy()
    matter = log_weights > log_weights.max() - 20
    weighted = from_weighted_draws(models.numpy()[None, matter], log_weights[None, matter])
    assert (np.abs(weighted.mean - answer.mean) < 5 * np.hypot(weighted.mean_error, answer.mean_error)).all()
    error = np.exp(logsumexp(2 * log_weights) / 2 - logsumexp(log_weights))
    assert logsumexp(log_weights) - np.log(len(models)) == pytest.approx(answer.log_evidence, abs=5 * error)


def test_a_gradient_method_is_not_planned_without_a_gradient():
    runs = list(plan([PROBLEMS["banana"], PROBLEMS["bound"]], ["nuts", "nutpie", "nnmcmc"], None))
    assert {run.method for run in runs if run.problem == "bound"} == {"nnmcmc"}
    assert [run.seed for run in runs if run.method == "nuts"] == [0, 1, 2]


def test_the_command_scores_stops_and_resumes(tmp_path, capsys):
    common = ["--problems=decades,ring", "--tuning-only", "--seeds=1", f"--out={tmp_path}"]
    assert main([*common, "--methods=laplace-mh"]) == 0
    (file,) = tmp_path.glob("*_*.json")
    record = json.loads(file.read_text())
    assert record["converged"]
    assert record["ess"] >= 400
    with pytest.raises(SystemExit):
        main([*common, "--methods=laplace-mh"])
    assert "--resume" in capsys.readouterr().err

    assert main([*common, "--methods=laplace-mh,metropolis", "--resume", "--limit=0.01"]) == 0
    assert json.loads(file.read_text()) == record
    stopped = json.loads((tmp_path / "decades_metropolis_0.json").read_text())
    assert (stopped["converged"], stopped["notes"][0]) == (False, OUT_OF_TIME)
    assert "0 wrong of 1 converged, in 2 runs" in capsys.readouterr().out

    entry = store.read(tmp_path / store.NAME)["suite"]
    assert (entry["values"]["runs"], entry["command"].count("scripts/suite")) == (2, 2)
    with pytest.raises(SystemExit):
        main([*common, "--report", "--record"])
    assert "nothing was recorded" in capsys.readouterr().err


def run(problem, method, solves, chance=0.5, setting=""):
    score = {"chance": chance, "worst": "mean 0", "z": 1.0, "modes_missed": 0}
    costs = {"solves": solves, "coarse_solves": 0, "seconds": solves / 100, "ess": 400, "log_evidence_off_by": None}
    names = {"problem": problem, "method": method, "setting": setting, "seed": 0}
    return names | costs | {"converged": True, "score": score, "notes": []}


def test_a_wrong_answer_wins_nothing(capsys):
    records = [run("banana", "auto", 1000), run("bound", "auto", 10, 1e-9), run("funnel", "auto", 1000)]
    for problem in ("banana", "bound", "funnel"):
        records += [run(problem, "nautilus", 5000, setting="large"), run(problem, "pocomc", 100, 1e-9, "small")]
    rightness, _, rivals = report(records)
    assert (rightness.met, rivals.met) == (False, True)
    assert rivals.measured.startswith("0.20 of the calls")
    assert rivals.measured.endswith("losses in calls: bound")
    assert "Wrong: bound auto" in capsys.readouterr().out


def test_the_recorded_figures_are_those_of_the_runs():
    ours = [
        run(name, method, solves)
        for name in ("banana", "midland")
        for method, solves in (("auto", 9000), ("nnmcmc", 800))
    ]
    evidence = [
        run(name, "smc", 1e5) | {"log_evidence_off_by": off} for name, off in (("banana", -0.5), ("eight-modes", 0.02))
    ]
    figures = figures_of(
        [*ours, *evidence, run("banana", "pocomc", 2000, setting="small"), run("banana", "nutpie", 10, 1e-9)]
    )
    every, costly = (table["rows"] for table in figures.tables)
    assert every[0] == ["`banana`", "1/1, 1/1, 1/1, -", 0.5, 800, [2000, "pocoMC"], 0.4, 90, 8, 20]
    assert every[-1][3:6] == [800, "not run", None]
    assert costly[1] == ["`midland`", "`nnmcmc`", [8], [400], 50, 0.5]
    wanted = {"wrong": 0, "rivals_wrong": 1, "nnmcmc_calls": 0.4, "auto_seconds": 4.5, "worst_evidence_on": "banana"}
    assert wanted.items() <= figures.values.items()
    entries = store.read(store.ROOT / store.COMMITTED)
    entries["suite"] |= figures.as_entry()
    assert "takes 0.40 of the model calls" in blocks.headline(entries)
