"""Full-waveform experiments as a user runs them, on a small generated model."""

import numpy as np
import pytest
import torch
import xarray
from browser import check_report
from command_line import nnmcmc, summary_of
from small_fwi import experiment_in, velocity

from nnmcmc.experiment.folder import read_run
from nnmcmc.experiment.kinds import problem_of
from nnmcmc.experiment.kinds.fwi.statements import section_of
from nnmcmc.experiment.kinds.fwi.synthetic import Simulation
from nnmcmc.experiment.loading import built_in, load
from nnmcmc.experiment.parts.data import Observed
from nnmcmc.experiment.parts.grids import on_nodes
from nnmcmc.experiment.resolve import resolve
from nnmcmc.io.velocity_model import ModelReading, read_velocity_model
from nnmcmc.run.context import RunContext

COMMON = {"sections", "velocity_moments", "errors", "columns", "marginals", "misfits", "traces", "costs"}
COMMON |= {"section", "prior", "correlations"}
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
    grid = np.genfromtxt(tmp_path / "a" / "grid.csv", delimiter=",", names=True)
    assert grid["median_m_s"] == pytest.approx(maps["median"].to_numpy().ravel())
    assert "with a standard deviation of 100 m/s" in check_report(tmp_path / "a")


EXACT = (
    "prior.kind=matern",
    "data.spacing=12.5",
    "sampler.method=hmc",
    "sampler.chains=4",
    "map.bands=",
    "map.iterations=",
)


@pytest.mark.rendered
def test_an_exact_posterior_from_the_data_of_a_finer_grid(small, tmp_path):
    settings = *EXACT, "sampler.draws=25", "model.span=[200, 700]", "model.bottom=300", "survey.frequencies=[4, 9]"
    summary, tree = run(small, tmp_path / "a", *settings, status=3)
    maps, scores = tree["maps"], summary["fwi"]
    np.testing.assert_allclose(maps["truth"], velocity()[:13, 8:29], rtol=1e-6)
    assert summary["tuned"]["preconditioner"] == "gauss-newton"
    assert summary["acceptance"] > 0.6
    assert scores["prior"]["inferred"] == ["log_sd", "length"]
    assert len(scores["modelling_error"]["sd"]) == 2
    assert abs(scores["misfit"]["draws"] - 1) < 5 * (2 / (8 * 30 * 2 * 2)) ** 0.5
    assert scores["coverage"]["draws"] > 0.75
    assert scores["sd_over_prior_by_depth"][0] < 0.8
    cells = tree["constant_data"]["cell"].to_numpy()
    draws = tree["posterior"]["parameters"].to_numpy().reshape(100, -1)
    correlations = np.array(list(section_of(*read_run(tmp_path / "a")).correlations().values()))
    np.testing.assert_allclose(correlations[:, 2:].reshape(3, -1), np.corrcoef(draws.T)[cells], atol=1e-6)
    assert figures(tmp_path / "a") == COMMON | {"spectra"}
    again = nnmcmc("run", small, "--out", tmp_path / "a", "--resume", settings=[*settings, "sampler.draws=26"])
    assert again.exit_code == 3, again.output
    assert summary_of(tmp_path / "a")["fwi"]["prior"] == scores["prior"]
    assert "The data chose its spread and lengths." in check_report(tmp_path / "a")


def test_the_likelihood_allows_for_the_coarser_grid(small):
    """With so little noise, the grids' difference would be many times the noise."""
    given = "prior.log_sd=[0.03, 0.05]", "prior.length=100", "data.noise=1e-3", "survey.frequencies=[9]"
    problem = problem_of(resolve(load(str(small), [*EXACT, *given])), RunContext())
    fits, prior = problem.fits, problem.posterior.prior
    truth = torch.tensor(fits.data.truth)[None]
    plain, allowing = (
        each.score(each.misfit(truth)) for each in (fits.data.likelihood(fits.likelihood.forward), fits.likelihood)
    )
    assert allowing < 1.5 < 5 < plain
    assert (prior.length, prior.log_sd[[0, -1]].tolist()) == ((100, 100), pytest.approx([0.03, 0.05]))


def test_a_start_file_is_cut_as_the_model_is(small):
    settings = (
        "model.span=[200, 700]",
        "model.bottom=300",
        f"start.file={small.parent / 'model.npy'}",
        "start.smoothing=",
    )
    np.testing.assert_allclose(resolve(load(str(small), settings)).grid.start, velocity()[:13, 8:29])


def test_nnmcmc_gets_a_coarse_grid_where_one_can_be_solved(small):
    assert resolve(load(str(small), [*EXACT, "sampler.method=nnmcmc", "survey.frequencies=[16]"])).coarse is None
    experiment = resolve(load(str(small), [*EXACT, "sampler.method=nnmcmc", "survey.frequencies=[4]"]))
    start = experiment.forward.to_parameters(experiment.grid.start)[None]
    assert experiment.settings.coarse.spacing == 50
    assert experiment.coarse.forward.dim < experiment.forward.dim / 3
    own = experiment.forward(start)
    assert 0 < (experiment.finer(start) - own).norm() < (experiment.coarse(start) - own).norm() < 0.3 * own.norm()


@pytest.mark.parametrize(
    ("setting", "words"),
    [
        ("data.spacing=24", "data.spacing = 24 m must be at most 20 m"),
        ("coarse.spacing=26", "coarse.spacing = 26 m must be at least 31.25 m"),
        ("coarse.spacing=90", "With coarse.spacing = 90 m"),
        ("prior.sd=100", 'prior.sd is for prior.kind = "gaussian"'),
        ("prior.log_sd=300", "prior.log_sd"),
        ("prior.kind=uniform", "prior.length is for prior.kind"),
        ("model.span=[500, 100]", "model.span must rise"),
        ("model.bottom=900", "model.bottom = 900 m is below"),
        ("start.smoothing=", "A matern prior is centred on the start"),
    ],
)
def test_bad_settings_of_an_exact_run_are_named(small, setting, words):
    outcome = nnmcmc("check", small, settings=[*EXACT, "prior.length=100", setting])
    assert outcome.exit_code == 2
    assert words in " ".join(outcome.stderr.split())


def test_langevin_in_the_time_domain(small, tmp_path):
    sampler = "sampler.method=adam-langevin", "sampler.preconditioner=none", "sampler.step_size=1e-3", "sampler.draws=9"
    summary, tree = run(small, tmp_path / "a", *TIME_DOMAIN, *sampler, "sampler.warmup=0", "map.iterations=5")
    assert summary["phases"]["MAP"]["fine_solves"] >= 2 * 3 * 5
    assert summary["fwi"]["misfit"]["mean"] < summary["fwi"]["misfit"]["start"] / 2
    assert tree["posterior"].sizes["parameter"] == 15 * 33
    assert figures(tmp_path / "a") == COMMON | {"gathers"}


@pytest.mark.figures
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


def test_simulating_needs_no_start(small):
    assert nnmcmc("simulate", small, "--out", "line.sgy", settings=["start.smoothing="]).exit_code == 0
    assert "traces             240" in nnmcmc("inspect", "line.sgy").stdout
