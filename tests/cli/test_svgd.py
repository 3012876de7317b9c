"""SVGD experiments, their stages, and runs that start from others."""

import numpy as np
import pytest
import xarray
from browser import check_report
from command_line import nnmcmc, summary_of
from small_fwi import experiment_in

PARTICLES = ["sampler.method=svgd", "sampler.draws=", "sampler.warmup=", "map=", "sampler.chains=6"]
WEAK = ["start=", "prior.low=[[0, 1500], [400, 1900]]", "prior.high=[[0, 2300], [400, 3000]]", "data.noise=0.01"]
TIME_DOMAIN = ["solver.kind=native", "survey.frequencies=", "survey.frequency=6", "solver.border=250"]
STAGE = ["stages.frequency=[4]", "stages.spacing=[50]", "stages.iterations=[15]", "stages.batch=[2]"]


@pytest.fixture
def small(tmp_path):
    return experiment_in(tmp_path)


def run(experiment, folder, *settings):
    outcome = nnmcmc("run", experiment, "--out", folder, "--seed", 0, settings=settings)
    assert outcome.exit_code in (0, 3), outcome.output
    return summary_of(folder), xarray.load_datatree(folder / "posterior.nc"), outcome.output


@pytest.mark.rendered
def test_stages_from_a_weak_prior(small, tmp_path):
    last = "sampler.iterations=30", "sampler.batch=2"
    summary, tree, output = run(small, tmp_path / "a", *PARTICLES, *WEAK, *TIME_DOMAIN, *STAGE, *last)
    assert summary["fwi"]["misfit"]["draws"] < 0.3 * summary["fwi"]["misfit"]["prior_draws"]
    assert tree["posterior"]["parameters"].shape == (6, 1, 15 * 33)
    assert (tree["maps"]["sd"][:2] == 0).all()
    assert len(summary["stages"][0]["misfit"]) == 16
    assert summary["phases"]["stage 1"]["fine_solves"] > 2 * 6 * 15 * 2 / 8
    assert "MAP" not in summary["phases"]
    assert "underestimates the variance" in output
    assert "ESS" not in output
    drawn = {path.stem for path in (tmp_path / "a" / "figures").iterdir()}
    assert drawn >= {"sections", "errors", "line", "gathers", "descent"}
    assert "traces" not in drawn
    assert "The method takes short cuts" in check_report(tmp_path / "a")


def test_a_run_starts_another_on_a_finer_grid(small, tmp_path):
    coarse = "solver.spacing=50", "survey.frequencies=[4, 6]", "stages.frequency=[4]", "sampler.iterations=12"
    _, first, _ = run(small, tmp_path / "a", *PARTICLES, *WEAK, *coarse)
    barely = "sampler.iterations=1", "sampler.step_size=1e-6"
    _, second, _ = run(small, tmp_path / "b", *PARTICLES, *WEAK, f"start.run={tmp_path / 'a'}", *barely)
    np.testing.assert_allclose(second["maps"]["mean"][2::2, ::2], first["maps"]["mean"][1:], rtol=1e-3)
    on, between = (float(second["maps"]["sd"][offset::2, offset % 2 :: 2].mean()) for offset in (2, 3))
    assert on == pytest.approx(between, rel=0.15)
    assert nnmcmc("check", tmp_path / "b" / "experiment.toml").exit_code == 0


def test_any_kind_of_run_starts_another(tmp_path):
    small = "model.cell=750", "sampler.chains=20"
    run("tomography", tmp_path / "a", *small, "sampler.draws=20", "sampler.warmup=20")
    again = f"start.run={tmp_path / 'a'}", "sampler.method=svgd"
    run("tomography", tmp_path / "b", *small, *again, "sampler.iterations=1", "sampler.step_size=1e-6")
    before, after = (xarray.load_datatree(tmp_path / name / "posterior.nc")["posterior"]["parameters"] for name in "ab")
    np.testing.assert_allclose(after[:, 0], before[:, -1], rtol=1e-5)
    for experiment, message in (("tomography", "has 16 parameters"), (experiment_in(tmp_path), "of kind tomography")):
        outcome = nnmcmc("run", experiment, "--out", tmp_path / "c", settings=again[:1])
        assert (outcome.exit_code, message in outcome.output) == (2, True), outcome.output


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (["stages.frequency=[4]"], "laplace-mh has none"),
        ([*PARTICLES, "stages.spacing=[50]"], "Each stage needs a frequency"),
        ([*PARTICLES, "stages.frequency=[4, 7]", "stages.spacing=[50]"], "stages.spacing has 1"),
        ([*PARTICLES, "stages.frequency=[7, 4]"], "must rise"),
        ([*PARTICLES, "stages.frequency=[2]"], "Stage 1: survey.frequencies has none up to 2 Hz"),
        ([*PARTICLES, "stages.frequency=[4]", "stages.batch=[9]"], "Stage 1: batch is 9"),
        ([*PARTICLES[:-1], "sampler.chains=1"], "needs 2 or more"),
        ([*PARTICLES, "sampler.particles=9"], "set sampler.chains"),
        (["start.run=nowhere"], "nowhere does not exist"),
    ],
)
def test_bad_settings(small, settings, message):
    outcome = nnmcmc("check", small, settings=settings)
    assert outcome.exit_code == 2
    assert message in outcome.output
