"""The tomography experiment as a user runs it."""

import json

import numpy as np
import pytest
import xarray
from browser import check_report
from command_line import nnmcmc
from scipy.stats import norm

from nnmcmc.run.diagnostics import arviz

FIGURES = {"velocity", "rays", "prior", "correlations", "moments", "marginals", "time_fit", "traces", "costs"}
SMALL = ["model.cell=500", "survey.sources=5", "survey.receivers=6"]


def run(folder, *settings, experiment="tomography"):
    outcome = nnmcmc("run", experiment, "--out", folder, "--seed", 0, settings=settings)
    assert outcome.exit_code == 0, outcome.output
    return json.loads((folder / "summary.json").read_text()), xarray.load_datatree(folder / "posterior.nc"), outcome


@pytest.mark.rendered
def test_the_default_run_matches_the_closed_form(tmp_path):
    summary, tree, _ = run(tmp_path)
    maps = tree["maps"]
    assert summary["converged"]
    assert "parameters" not in summary
    assert maps["mean"].shape == (30, 30)
    assert tree["constant_data"].sizes["ray"] == 15 * 25
    errors = arviz().mcse(tree["posterior"].to_dataset())["parameters"].to_numpy().reshape(30, 30)
    scores = ((maps["mean"] - maps["exact_mean"]) / errors).to_numpy()
    assert np.abs(scores).max() < norm.isf(1e-5 / 2 / 900)
    assert np.median(abs(maps["sd"] / maps["exact_sd"] - 1)) == summary["closed_form"]["sd_error_median"] < 0.05
    assert {path.stem for path in (tmp_path / "figures").iterdir()} == FIGURES
    assert not (tmp_path / "draws.npy").exists()
    assert "375 simulated travel times" in check_report(tmp_path)


def test_cross_hole_radar_is_fitted_to_its_stated_errors(tmp_path, public_data):
    summary, tree, _ = run(tmp_path, f"data.file={public_data}/field/arrenaes_AM13.csv")
    assert summary["converged"]
    assert tree["constant_data"].sizes["ray"] == 702
    assert 12**-0.5 < summary["rms_residual"] < 1  # The picks are rounded to multiples of their stated error.
    assert float((1 / tree["maps"]["mean"]).median()) == pytest.approx(0.14e9, rel=0.05)
    assert summary["closed_form"]["sd_error_median"] < 0.05
    assert "truth" not in tree["maps"]


def test_the_papers_settings_are_thinned_called_approximate_and_repeatable(tmp_path):
    settings = [*SMALL, "sampler.method=ula", "sampler.draws=2000", "sampler.thin=50", "report.points=[[100, 2900]]"]
    summary, tree, outcome = run(tmp_path / "a", *settings, experiment="tomography-full")
    assert (summary["exact"], summary["converged"], summary["draws"]) == (False, None, 40)
    assert tree["constant_data"]["cell"].item() == 30
    assert "ula is approximate" in outcome.stdout
    page = (tmp_path / "a" / "report.html").read_text()
    assert "ula is approximate" in page
    assert nnmcmc("report", tmp_path / "a").exit_code == 0
    assert (tmp_path / "a" / "report.html").read_text() == page
    assert run(tmp_path / "b", experiment=tmp_path / "a" / "experiment.toml")[1]["posterior"].equals(tree["posterior"])


def test_a_step_too_long_ends_with_its_name(tmp_path, monkeypatch):
    monkeypatch.setattr("nnmcmc.run.checkpoint.journal.QUICK", 1e6)  # A slow solve would be saved, and kept.
    settings = [*SMALL, "sampler.method=ula", "sampler.step_size=1e-6"]
    outcome = nnmcmc("run", "tomography-full", "--out", tmp_path / "run", settings=settings)
    assert outcome.exit_code == 1
    assert "would diverge: step_size = 1e-06" in outcome.stderr
    assert not (tmp_path / "run").exists()


def test_one_wrong_pick_is_named(tmp_path):
    ends = [(a, b) for a in range(0, 100, 20) for b in range(0, 100, 20)]
    rows = [f"0,{a},50,{b},{np.hypot(50, a - b) / 2 * (10 if (a, b) == (20, 40) else 1):.2f},0.1" for a, b in ends]
    (tmp_path / "picks.csv").write_text("\n".join(["sx_m,sz_m,rx_m,rz_m,t_ms,sd", *rows]))
    warnings = " ".join(run(tmp_path / "run", f"data.file={tmp_path}/picks.csv", "model.cell=25")[0]["warnings"])
    assert "far from the rest: line 9." in warnings
    assert "the worst first: line 9," in warnings
    assert "optima" not in warnings


def test_check_describes_a_file(tmp_path):
    (tmp_path / "picks.txt").write_text("sx sz rx rz t\n100 50 110 50 5\n100 70 110 50 11\n100 70 110 70 5\n")
    settings = [f"data.file={tmp_path}/picks.txt", "data.time_unit=ms", "data.length_unit=m", "data.error=1e-4"]
    outcome = nnmcmc("check", "tomography", settings=[*settings, "model.cell=2"])
    assert "10 x 5 cells of 2 x 2 m, from depth 50 m and x 100 m" in outcome.stdout
    assert "matern, 2020 m/s" in outcome.stdout


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("solver.kind=native", "another kind of experiment"),
        ("kind=vsp", "cannot change"),
        ("data.file=nowhere.csv", "does not exist"),
        ("model.cell=0.001", "needs about"),
        ("report.points=[[10, 5000]]", "outside the grid"),
        ("sampler.preconditioner=full", "Choose from"),
    ],
)
def test_bad_settings(setting, message):
    outcome = nnmcmc("check", "tomography", settings=[setting])
    assert outcome.exit_code == 2
    assert message in outcome.stderr


def test_a_strong_contrast_needs_bent_rays(tmp_path):
    """Between two holes, the velocity trebles with depth. The times are the closed form's."""
    depths = np.array([(a, b) for a in range(0, 41, 5) for b in range(0, 41, 5)])
    distances = np.hypot(40, np.diff(depths)[:, 0])
    times = np.arccosh(1 + (50 * distances) ** 2 / 2 / (1000 + 50 * depths).prod(1)) / 50
    valid = np.arange(81) % 10 != 3
    rows = [f"0,{a},40,{b},{time:.6f},{flag:d}" for (a, b), time, flag in zip(depths, times, valid, strict=True)]
    (tmp_path / "picks.csv").write_text("\n".join(["sx_m,sz_m,rx_m,rz_m,t_s,valid", *rows]))
    settings = [f"data.file={tmp_path}/picks.csv", "data.error=3e-4", "model.cell=4", "prior.spread=0.3"]
    assert "Straight rays are not good enough" in " ".join(run(tmp_path / "straight", *settings)[0]["warnings"])

    settings += ["model.rays=bent", "sampler.draws=30"]
    nnmcmc("run", "tomography", "--out", tmp_path / "bent", "--seed", 0, settings=settings)
    maps = xarray.load_dataset(tmp_path / "bent" / "posterior.nc", group="maps")
    assert (np.abs(maps["mean"] - 1 / (1000 + 50 * maps["depth"])) < 2 * maps["sd"]).mean() > 0.8
    assert np.median(maps["sd"] / maps["mean"]) < 0.15  # The prior's is 0.3.
    found = np.genfromtxt(tmp_path / "bent" / "predictions.csv", delimiter=",", names=True)
    assert (found["used"] == valid).all()
    assert ((found["low_s"] < times) & (times < found["high_s"])).all()
