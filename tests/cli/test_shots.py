"""Recorded shots, inverted as a user does. They come from another solver, with wavelets that the run is not told."""

import numpy as np
import pytest
import torch
import xarray
from browser import check_report
from command_line import nnmcmc, summary_of
from small_fwi import experiment_in
from small_shots import FREQUENCIES, INTERVAL, record, velocity, write

from nnmcmc.approx.optimisers import lbfgs
from nnmcmc.experiment.kinds import problem_of
from nnmcmc.experiment.kinds.fwi.recorded import fitting, problem
from nnmcmc.experiment.loading import load
from nnmcmc.experiment.resolve import resolve
from nnmcmc.io.velocity_model import ModelReading, read_velocity_model
from nnmcmc.run.context import RunContext

PLAIN = ["solver.free_surface=false", "model.q=1e9", "data.correction=none"]
BRIEF = ["sampler.draws=4", "sampler.warmup=2"]


def run(folder, *settings, status=(0, 3), options=()):
    outcome = nnmcmc("run", "fwi", "--out", folder, "--seed", 0, *options, settings=settings)
    assert outcome.exit_code in status, outcome.output
    return summary_of(folder)


def review_of(*settings):
    return problem_of(resolve(load("fwi", settings)), RunContext()).review


@pytest.fixture(autouse=True)
def _short_searches(monkeypatch):
    """Most of a fit's time is in the stages, whose only job is to find the right valley."""
    monkeypatch.setattr(fitting, "SEARCHES", 1)
    monkeypatch.setattr(lbfgs.lbfgs, "__defaults__", (30, None, False))
    monkeypatch.setattr("nnmcmc.approx.evidence.ROUNDS", 1)


@pytest.mark.rendered
def test_the_lens_is_found_and_held_and_unseen_shots_are_predicted(tmp_path, monkeypatch):
    monkeypatch.setattr("nnmcmc.approx.evidence.ROUNDS", 3)
    settings = *write(tmp_path), FREQUENCIES, "data.held_out=[3]", "sampler.draws=25", "sampler.warmup=2"
    summary = run(tmp_path / "run", *settings)
    shots = summary["shots"]
    assert (shots["free_surface"], shots["correction"], summary["fit"]["explained"]) == (False, "none", True)
    assert shots["q"] is None or shots["q"] > 200
    assert np.mean(shots["held_out"]["mean"]) < np.mean(shots["held_out"]["start"]) / 4
    maps = xarray.load_dataset(tmp_path / "run" / "posterior.nc", group="maps")
    truth = velocity()
    assert np.linalg.norm(maps["mean"] - truth) < np.linalg.norm(maps["start"] - truth) / 2
    assert ((maps["hpd_low"] <= truth) & (truth <= maps["hpd_high"])).mean() > 0.8
    np.testing.assert_allclose(
        read_velocity_model(tmp_path / "run" / "mean.sgy", ModelReading(), []).velocity, maps["mean"], rtol=1e-6
    )
    assert {"band", "spectra", "phases", "sections"} <= {path.stem for path in (tmp_path / "run" / "figures").iterdir()}
    assert not any("could not be drawn" in warning for warning in summary["warnings"])
    again = resolve(load(str(tmp_path / "run" / "experiment.toml")))
    assert (again.frequencies, again.warnings, again.settings.solver.free_surface) == ([2.5, 4.5, 7], [], None)
    assert "which is that of start.npy" in check_report(tmp_path / "run")


def test_the_data_choose_a_free_surface(tmp_path):
    facts = review_of(*write(tmp_path, free_surface=True), FREQUENCIES).facts
    assert (facts["free_surface"], facts["correction"]) == (True, "none")


def test_the_data_choose_a_point_source_and_an_attenuation(tmp_path):
    def spread_and_attenuate(traces):
        distances = np.abs(record()[2] - record()[3])[:, None]
        frequencies = np.fft.rfftfreq(512, INTERVAL).clip(min=1e-3)
        loss = distances / 1900 * frequencies / 20 * (np.pi - 2j * np.log(frequencies / 4.2))
        return np.fft.irfft(np.fft.rfft(traces, 512) * np.exp(-loss))[:, : traces.shape[1]] / np.sqrt(distances)

    facts = review_of(*write(tmp_path, spread_and_attenuate), FREQUENCIES).facts
    assert not facts["free_surface"]
    assert facts["correction"] != "none"
    assert 14 < facts["q"] < 28


def test_a_start_that_skips_cycles_is_reported_though_the_fit_recovers(tmp_path):
    review = review_of(*write(tmp_path, start=1.6 * velocity(lens=0)), "survey.frequencies=[7]", *PLAIN)
    assert review.warnings[0].startswith("The start skips cycles")
    assert not review.faults


def test_a_fit_that_stays_out_of_phase_denies_convergence(tmp_path):
    def delay_far_traces(traces):
        far = np.abs(record()[2] - record()[3]) > 500
        traces[far] = np.roll(traces[far], 5, axis=1)
        return traces

    review = review_of(*write(tmp_path, delay_far_traces), "survey.frequencies=[7]", "prior.log_sd=0.01", *PLAIN)
    summary = {"converged": True, "warnings": []}
    review.record(summary, {"constant_data": xarray.Dataset()}, review.fit.mode)
    assert (summary["converged"], summary["fit"]["explained"]) == (False, False)
    assert "skips cycles" in summary["warnings"][0]


def test_scales_that_run_away_are_left_at_their_guess_and_that_is_a_fault(tmp_path, monkeypatch):
    def infer_scales(target, start, generator, free, revise, real=fitting.infer_scales):
        if any(free):
            raise fitting.Runaway
        return real(target, start, generator, free, revise)

    monkeypatch.setattr(fitting, "infer_scales", infer_scales)
    review = review_of(*write(tmp_path), "survey.frequencies=[4]", *PLAIN)
    assert review.fit.scales is None
    assert "first guess" in review.faults[-1]


@pytest.fixture(scope="module")
def fitted_once(tmp_path_factory):
    """The settings of a line, and what stands in for its fit, which is the same for every method."""
    settings = [*write(tmp_path_factory.mktemp("line")), "survey.frequencies=[3, 5]", *PLAIN]
    found = []

    def fit_shots(*arguments):
        found.extend(found[:1] or [fitting.fit_shots(*arguments)])
        return found[0]

    return settings, fit_shots


@pytest.mark.parametrize(
    "method",
    [
        ["sampler.method=adam-langevin", "sampler.batch=3", "prior.kind=uniform", "map.iterations=3", *BRIEF],
        ["sampler.method=laplace-mh", "prior.sd=50", "map.iterations=3", *BRIEF],
        ["sampler.method=subsampled-two-stage", "sampler.batch=3", "sampler.rank=20", *BRIEF],
        ["sampler.method=svgd", "sampler.chains=4", "sampler.iterations=3"],
        ["sampler.method=multilevel", "coarse.spacing=75", "sampler.subchains=2", *BRIEF],
    ],
    ids=lambda method: method[0].partition("=")[2],
)
def test_the_other_methods_run_on_recorded_shots(tmp_path, fitted_once, method, monkeypatch):
    monkeypatch.setattr(problem, "fit_shots", fitted_once[1])
    summary = run(tmp_path / "run", *fitted_once[0], *method)
    assert summary["fwi"]["misfit"]["mean"] < summary["fwi"]["misfit"]["start"] / 2


def test_a_resumed_run_keeps_its_fit_and_stays_on_its_device(tmp_path, monkeypatch):
    settings = (
        *write(tmp_path),
        "survey.frequencies=[3, 5]",
        "data.held_out=[2]",
        "data.amplitudes=false",
        "sampler.warmup=0",
        "sampler.chains=2",
        "solver.free_surface=false",
    )
    with torch.device("meta"):
        first = run(tmp_path / "run", *settings, "sampler.draws=4")
    monkeypatch.setattr(problem, "fit_shots", None)
    second = run(tmp_path / "run", *settings, "sampler.draws=6", options=["--resume"])
    assert (second["draws"], second["shots"]["noise"]) == (6, first["shots"]["noise"])


def test_what_simulate_writes_is_read_back_and_mapped(tmp_path):
    small, file = experiment_in(tmp_path), tmp_path / "shots.sgy"
    assert nnmcmc("simulate", small, "--out", file).exit_code == 0
    settings = [f"data.file={file}", *PLAIN, "map.iterations=3"]
    simulated, recorded = resolve(load(str(small))), resolve(load(str(small), settings))
    np.testing.assert_allclose(recorded.fitted.spread.sources[:, 1], simulated.survey.source_x, atol=1e-3)
    outcome = nnmcmc("map", small, "--out", tmp_path / "map.npy", settings=settings)
    assert outcome.exit_code == 0, outcome.output
    found, start = (
        recorded.grid.free(grid) - recorded.truth for grid in (np.load(tmp_path / "map.npy"), recorded.grid.start)
    )
    assert np.linalg.norm(found) < 0.9 * np.linalg.norm(start)
