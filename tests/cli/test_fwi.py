"""Full-waveform experiments as a user runs them, on a small generated model."""

import numpy as np
import pytest
import xarray
from command_line import nnmcmc, summary_of
from small_fwi import experiment_in, velocity

from nnmcmc.experiment.kinds.fwi.synthetic import Simulation
from nnmcmc.experiment.loading import built_in
from nnmcmc.experiment.parts.data import Observed
from nnmcmc.experiment.parts.grids import on_nodes
from nnmcmc.io.velocity_model import ModelReading, read_velocity_model

COMMON = {"sections", "velocity_moments", "errors", "columns", "marginals", "misfits", "traces", "costs"}
TIME_DOMAIN = ["solver.kind=native", "survey.frequencies=", "survey.frequency=6"]


@pytest.fixture
def small(tmp_path):
    return experiment_in(tmp_path)


def run(experiment, folder, *settings, status=0):
    outcome = nnmcmc("run", experiment, "--out", folder, "--seed", 0, settings=settings)
    assert outcome.exit_code == status, outcome.output
    return summary_of(folder), xarray.load_datatree(folder / "posterior.nc")


def figures(folder):
    return {path.stem for path in (folder / "figures").iterdir()}


@pytest.mark.rendered
def test_the_six_steps_with_subsets(small, tmp_path):
    settings = "prior.kind=gaussian", "prior.sd=100", "sampler.method=subsampled-mh", "sampler.batch=2"
    summary, tree = run(small, tmp_path / "a", *settings)
    maps, scores = tree["maps"], summary["fwi"]
    assert summary["converged"] is None
    assert scores["misfit"]["map"] < 1.1 < 3 < scores["misfit"]["start"]
    assert scores["upper_error_cut"]["map"] > 0.25
    assert scores["sd_by_depth"]["laplace"][0] < scores["sd_by_depth"]["laplace"][-1] < 100
    inside = (maps["laplace_low"] <= maps["truth"]) & (maps["truth"] <= maps["laplace_high"])
    assert scores["coverage"]["laplace"] == pytest.approx(float(inside[2:].mean()))
    assert (maps["mean"][:2] == 1500).all()
    assert (maps["sd"][:2] == 0).all()
    assert tree["constant_data"].sizes["subset"] == 100
    assert figures(tmp_path / "a") == COMMON | {"spectra", "subsets", "spectrum"}
    for name in ("mean", "map"):
        section = read_velocity_model(tmp_path / "a" / f"{name}.sgy", ModelReading(), [])
        np.testing.assert_allclose(section.velocity, maps[name], rtol=1e-6)
        assert section.spacing == (25, 25)
    again, _ = run(tmp_path / "a" / "experiment.toml", tmp_path / "b")
    assert again["points"] == summary["points"]
    assert again["warnings"] == summary["warnings"]


def test_langevin_in_the_time_domain(small, tmp_path):
    sampler = "sampler.method=adam-langevin", "sampler.preconditioner=none", "sampler.step_size=1e-3", "sampler.draws=9"
    summary, tree = run(small, tmp_path / "a", *TIME_DOMAIN, *sampler, "sampler.warmup=0", "map.iterations=5")
    assert summary["phases"]["MAP"]["fine_solves"] >= 2 * 3 * 5
    assert summary["fwi"]["misfit"]["mean"] < summary["fwi"]["misfit"]["start"] / 2
    assert tree["posterior"].sizes["parameter"] == 15 * 33
    assert figures(tmp_path / "a") == COMMON | {"gathers"}


def test_data_without_a_truth_are_inverted_and_reported(small, tmp_path, monkeypatch):
    def without_truth(*arguments):
        data = observe(*arguments)
        return Observed(data.values, data.sigma, "shots.sgy")

    observe = Simulation.observe
    monkeypatch.setattr(Simulation, "observe", without_truth)
    particles = "sampler.method=svgd", "sampler.draws=", "sampler.warmup=", "sampler.chains=3", "sampler.iterations=2"
    summary, tree = run(small, tmp_path / "a", *particles, "map.iterations=1")
    assert "truth" not in {*tree["maps"], *summary["points"][0]}
    assert figures(tmp_path / "a") == COMMON - {"errors", "traces"} | {"spectra", "line", "descent"}


def test_the_map_alone(small, tmp_path):
    outcome = nnmcmc("map", small, "--out", tmp_path / "map.npy", settings=["data.noise=0.01"])
    assert "Against the start, the MAP model's misfit is 98" in outcome.output
    assert np.load(tmp_path / "map.npy")[6, 16] > velocity()[6, 0] + 150  # The lens.
    assert nnmcmc("map", small, "--out", tmp_path / "map.npy").exit_code == 2
    assert nnmcmc("map", "tomography", "--out", tmp_path / "other.npy").exit_code == 2


def test_another_spacing_keeps_a_gradient_and_a_mean():
    ramp = np.add.outer(2.0 * np.arange(9), np.arange(5))
    np.testing.assert_allclose(on_nodes(ramp, (10, 10), (17, 9), 5), np.add.outer(np.arange(17), np.arange(9) / 2))
    np.testing.assert_allclose(on_nodes(np.indices((9, 9))[0] % 2, (10, 10), (5, 5), 20)[1:-1], 0.5)


@pytest.mark.parametrize("name", [name for name in built_in() if name.startswith(("marmousi", "compass"))])
def test_the_built_in_experiments_pass_the_check(name, public_data, monkeypatch):
    monkeypatch.setenv("NNMCMC_DATA", str(public_data))
    monkeypatch.setattr("nnmcmc.experiment.forecast.timed", lambda work: 1.0)
    monkeypatch.setattr("nnmcmc.util.memory.installed", lambda device=None: 64e9)
    outcome = nnmcmc("check", name)
    assert outcome.exit_code == 0, outcome.output
    assert "estimated time" in outcome.output


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (["model.name=marmusi"], "Did you mean marmousi"),
        (["model.file="], "Give the true model"),
        (["model.water=900"], "leaves no rock"),
        (["solver.spacing=200"], "At least 5 a side"),
        (["survey.source_span=[0, 900]"], "x = 900 m, outside the model"),
        (["survey.frequencies="], "needs survey.frequencies"),
        (["solver.kind=native"], "needs survey.frequency"),
        ([*TIME_DOMAIN, "prior.high=2000"], "the true model is faster"),
        (["map.bands=[2]"], "holds none of the frequencies"),
        (["prior.kind=gaussian"], "needs prior.sd"),
        (["prior.low=1.5"], "must be in m/s"),
        (["prior.low=[[0, 1500], [400, 4000]]"], "At a depth of 325 m"),
        (["start.smoothing="], "There is no start"),
        (["report.points=[[100, 10]]"], "in the water"),
        (["sampler.method=subsampled-mh", "sampler.batch=9"], "only 8 rows"),
    ],
)
def test_bad_settings_are_refused_before_any_solve(small, settings, message):
    outcome = nnmcmc("check", small, settings=settings)
    assert outcome.exit_code == 2
    assert message in outcome.output
