"""The commands as a user runs them, on a small VSP."""

import re
import shutil
import subprocess
import sys
from itertools import count

import numpy as np
import pytest
import xarray
from browser import check_report
from command_line import nnmcmc, summary_of
from safetensors.torch import load_file
from small_vsp import SMALL

from nnmcmc.run.diagnostics import arviz
from nnmcmc.seismic.vsp import VSP

FIGURES = {"log", "survey", "models", "densities", "intervals", "filter", "traces", "data_fit", "costs"}
FIGURES |= {"prior", "correlations"}
FREE_SURFACE = ["solver.kind=auto", "solver.free_surface=true", "survey.source_depth=30"]
NATIVE = [*SMALL, "solver.kind=native"]  # Several times as fast as midland's own solver.
BRIEF = ["sampler.method=metropolis", "sampler.warmup=2", "sampler.draws=20"]


def draws_of(folder):
    return xarray.load_dataset(folder / "posterior.nc", group="posterior")["parameters"].to_numpy()


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("finished") / "run"
    return folder, nnmcmc("run", "midland", "--out", folder, "--seed", 0, settings=NATIVE)


@pytest.fixture
def stored(finished, tmp_path):
    return shutil.copytree(finished[0], tmp_path / "copy")


@pytest.mark.usefixtures("brief_training")
@pytest.mark.parametrize(
    "settings",
    [[], [*FREE_SURFACE, "coarse.kind=upscaling"], [*FREE_SURFACE, "coarse.kind=plain"]],
    ids=["deepwave", "free surface, upscaling", "free surface, plain"],
)
def test_the_other_solvers_find_the_truth(tmp_path, settings):
    assert nnmcmc("run", "midland", "--out", "run", "--seed", 0, settings=[*SMALL, *settings]).exit_code == 0
    for parameter in summary_of(tmp_path / "run")["parameters"]:
        assert abs(parameter["mean"] - parameter["truth"]) < parameter["sd"]


def test_a_run_converges_on_the_truth(finished):
    folder, outcome = finished
    assert outcome.exit_code == 0, outcome.output
    assert re.search(r"median +90% HPD +truth +ESS +R-hat", outcome.stdout)
    summary = summary_of(folder)
    assert (summary["method"], summary["exact"], summary["converged"]) == ("nnmcmc", True, True)
    assert summary["coarse_solves"] > 0
    for row in summary["parameters"]:
        assert row["hpd_low"] < row["truth"] < row["hpd_high"]
        assert row["sd"] < 0.1 * row["truth"]


def test_a_run_writes_its_whole_folder(finished):
    folder = finished[0]
    names = {
        "posterior.nc",
        "summary.json",
        "report.html",
        "figures",
        "checkpoint",
        "experiment.toml",
        "filter.safetensors",
        "layers.csv",
        "mean.sgy",
        "sd.sgy",
    }
    assert {path.name for path in folder.iterdir()} == names
    assert {path.stem for path in (folder / "figures").glob("*.png")} == FIGURES
    assert (folder / "report.html").read_text().count('src="data:image/png') == len(FIGURES)
    assert "experts.0.network.network.0.weight" in load_file(folder / "filter.safetensors")
    ess = arviz().ess(arviz().from_netcdf(folder / "posterior.nc"))["parameters"]
    assert float(ess.min()) == pytest.approx(summary_of(folder)["ess_min"])


def test_a_runs_experiment_file_gives_the_same_draws(finished, tmp_path):
    nnmcmc("run", finished[0] / "experiment.toml", settings=["sampler.draws=10"])
    (again,) = (tmp_path / "runs").iterdir()
    np.testing.assert_array_equal(draws_of(again), draws_of(finished[0])[:, :10])


@pytest.mark.rendered
def test_report_is_drawn_again_from_the_folder(stored):
    shutil.rmtree(stored / "figures")
    (stored / "report.html").unlink()
    assert nnmcmc("report", stored).exit_code == 0
    assert {path.stem for path in (stored / "figures").iterdir()} == FIGURES
    (stored / "posterior.nc").write_bytes(b"cut short")
    assert "damaged" in nnmcmc("report", stored).stderr
    (stored / "summary.json").write_text('{"format_version": 99}')
    assert "newer nnmcmc" in nnmcmc("report", stored).stderr
    assert "only as a rough guide: they are not calibrated" in check_report(stored)


@pytest.mark.figures
def test_a_folder_is_overwritten_only_when_asked(stored):
    (stored / "notes.txt").write_text("mine")
    before = contents(stored)
    refused = nnmcmc("run", "midland", "--out", stored, settings=NATIVE + BRIEF)
    assert (refused.exit_code, contents(stored)) == (2, before)
    assert "--overwrite" in refused.stderr
    nnmcmc("run", "midland", "--out", stored, "--overwrite", settings=NATIVE + BRIEF)
    assert summary_of(stored)["method"] == "metropolis"
    assert not [*stored.glob("filter.*"), *stored.glob("figures/filter.*")]
    assert (stored / "notes.txt").read_text() == "mine"


def test_overwrite_spares_a_folder_that_holds_no_run(tmp_path):
    for name in ("summary.json", "experiment.toml"):
        (tmp_path / name).write_text("mine")
    before = contents(tmp_path)
    assert nnmcmc("run", "midland", "--out", ".", "--overwrite", settings=SMALL).exit_code == 2
    assert contents(tmp_path) == before


def interrupt_after(monkeypatch, batches):
    calls = count()

    def interrupted(self, velocities, real=VSP.compact, **options):
        if len(velocities) == 5 and next(calls) >= batches:
            raise KeyboardInterrupt
        return real(self, velocities, **options)

    monkeypatch.setattr(VSP, "compact", interrupted)
    return [*NATIVE, *BRIEF, "sampler.chains=5", "seed=0"]


def test_ctrl_c_keeps_both_the_old_run_and_the_new_draws(stored, monkeypatch):
    before = {path: held for path, held in contents(stored).items() if "checkpoint" not in path.parts}
    outcome = nnmcmc("run", "midland", "--out", stored, "--overwrite", settings=interrupt_after(monkeypatch, 12))
    assert outcome.exit_code == 1
    assert before.items() <= contents(stored).items()
    assert summary_of(stored / "stopped")["draws"] > 5


def test_ctrl_c_before_any_work_leaves_nothing(tmp_path, monkeypatch):
    def interrupted(*arguments, **options):
        raise KeyboardInterrupt

    monkeypatch.setattr(VSP, "compact", interrupted)
    (tmp_path / "mine").mkdir()
    for out in ("mine", "new"):
        assert "Interrupted" in nnmcmc("run", "midland", "--out", out, settings=SMALL).stderr
    assert list(tmp_path.rglob("*")) == [tmp_path / "mine"]


def test_a_failed_run_says_so_in_the_terminal_the_summary_and_the_report(tmp_path):
    outcome = nnmcmc("run", "midland", "--out", "run", "--seed", 0, settings=[*NATIVE, *BRIEF, "prior.high=3500"])
    assert outcome.exit_code == 3
    places = (
        outcome.stderr,
        " ".join(summary_of(tmp_path / "run")["warnings"]),
        (tmp_path / "run/report.html").read_text(),
    )
    for text in places:
        assert "has not converged" in text
        assert "far worse than the noise allows" in text


@pytest.mark.figures
def test_a_solver_that_raises_leaves_the_draws_so_far(tmp_path, monkeypatch):
    batches = []

    def failing(self, velocities, real=VSP.compact, **options):
        batches.append(len(velocities))
        if batches.count(5) > 15:
            raise MemoryError("no room")
        return real(self, velocities, **options)

    monkeypatch.setattr(VSP, "compact", failing)
    outcome = nnmcmc("run", "midland", "--out", "run", "--seed", 0, settings=[*NATIVE, *BRIEF, "sampler.chains=5"])
    assert outcome.exit_code == 1
    assert re.search(r"raised MemoryError: no room. Parameters: v1=\d+.*so far are in \S*run", outcome.stderr)
    assert 5 < draws_of(tmp_path / "run").shape[1] < 20
    assert "stopped early" in (tmp_path / "run/report.html").read_text()


@pytest.mark.usefixtures("brief_training")
def test_classic_reports_the_papers_table(tmp_path):
    short = ["sampler.trials=300", "sampler.training_trials=100", "sampler.chains=2", "compare.draws=10"]
    outcome = nnmcmc("run", "midland-classic", "--out", "run", "--seed", 0, settings=NATIVE + short)
    summary = summary_of(tmp_path / "run")
    assert (summary["trials"], summary["draws"]) == (300, 75)
    assert summary["comparison"]["rows"]["acceptance"]["run"] == summary["acceptance"]
    for text in (outcome.stdout, (tmp_path / "run/report.html").read_text()):
        assert "seconds a rejection" in text
        assert "-84%" in text


def test_init_then_check(tmp_path):
    assert nnmcmc("init", "midland").exit_code == 0
    (tmp_path / "midland.toml").write_text(edited := (tmp_path / "midland.toml").read_text() + "draws = 7\n")
    assert nnmcmc("init", "midland").exit_code == 2
    assert (tmp_path / "midland.toml").read_text() == edited
    outcome = nnmcmc("check", "midland.toml", settings=["solver.spacing=16"])
    assert outcome.exit_code == 0
    assert "too coarse" in outcome.stderr
    for words in (
        "nodes at 16 m",
        "stability",
        "4.6 points per wavelength",
        "estimated time",
        "estimated memory",
    ):
        assert words in outcome.stdout


@pytest.mark.parametrize(
    "arguments",
    [
        "run midlnad",
        "run missing.toml",
        "run midland --set sampler.chians=2",
        "run midland --set prior.start=100",
        "run midland --device tpu",
        "run midland --device cuda:99",
        "run midland --seed -1",
        "init nothing",
        "report .",
    ],
)
def test_bad_input_gets_one_line_and_leaves_nothing(arguments, tmp_path):
    outcome = nnmcmc(*arguments.split())
    assert outcome.exit_code == 2
    assert re.fullmatch(r"Error: .+\n", outcome.stderr)
    assert not list(tmp_path.iterdir())


def test_help_loads_no_heavy_library():
    run = subprocess.run([sys.executable, "-X", "importtime", "-m", "nnmcmc", "--help"], capture_output=True, text=True)
    assert "Exit status" in run.stdout
    assert not re.search(r"\| +(torch|numpy|matplotlib|lightning|arviz)$", run.stderr, re.MULTILINE)
