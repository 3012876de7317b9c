"""Both promises, against what each release itself recorded: programs keep working, and what was stored opens."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray
from brief_runs import posterior_of
from browser import check_report
from command_line import nnmcmc as command
from command_line import summary_of
from public_interface import describe

import nnmcmc

NEWER = [
    "predictions.csv",
    "grid.csv",
    "grid.vtk",
    *(f"figures/{name}.png" for name in ("rays", "prior", "correlations")),
]


@pytest.fixture(params=sorted(Path(__file__).parent.glob("release-*")), ids=lambda path: path.name)
def release(request):
    return request.param


@pytest.fixture
def interfaces(release):
    return json.loads((release / "interface.json").read_text()), describe()


def draws_of(run):
    return xarray.load_dataset(run / "posterior.nc", group="posterior")["parameters"].to_numpy()


def test_no_name_is_lost(interfaces):
    then, now = interfaces
    for part in ("names", "methods", "experiments"):
        assert set(then[part]) <= set(now[part])
    for name, attributes in then["attributes"].items():
        assert set(attributes) <= set(now["attributes"][name]), name


def test_every_call_keeps_its_meaning(interfaces):
    """Arguments keep their places and names, none loses its default, and a new one has a default."""
    then, now = interfaces
    for name, signature in then["calls"].items():
        old, new = signature.split(), now["calls"][name].split()
        places = [[one.rstrip("=") for one in some if one[0] != "*"] for some in (old, new)]
        assert places[1][: len(places[0])] == places[0], name
        assert {one.strip("*=") for one in old} <= {one.strip("*=") for one in new}, name
        assert {one.lstrip("*") for one in new if one[-1] != "="} <= {one.lstrip("*") for one in old}, name


def test_every_command_keeps_its_arguments_and_flags(interfaces):
    def flags(arguments):
        return {(name, one["is_flag"]) for one in arguments for name in one["names"]}

    def places(arguments):
        return [one["names"] for one in arguments if one["names"][0][0] != "-"]

    then, now = interfaces
    for name, old in then["commands"].items():
        new = now["commands"][name]
        assert flags(old) <= flags(new), name
        assert places(new)[: len(places(old))] == places(old), name
        assert flags(one for one in new if one["required"]) <= flags(one for one in old if one["required"]), name


def test_every_setting_keeps_its_key_and_choices(interfaces):
    then, now = interfaces
    for kind, keys in then["settings"].items():
        for key, choices in keys.items():
            assert set(choices.split()) <= set(now["settings"][kind][key].split()), key


@pytest.mark.figures
def test_a_finished_run_opens_whole_and_is_extended(release, tmp_path):
    run = shutil.copytree(release / "finished", tmp_path / "run")
    names = {path.relative_to(run) for path in run.rglob("*") if "checkpoint" not in path.parts[-2:]}
    assert command("report", run).exit_code == 0
    assert (run / "mean.sgy").read_bytes()[3600:] == (release / "finished/mean.sgy").read_bytes()[3600:]
    assert "Resuming" in command("run", run / "experiment.toml", "--resume", settings=["sampler.draws=30"]).stderr
    assert draws_of(run).shape[1] == 30
    np.testing.assert_allclose(draws_of(run)[:, :20], draws_of(release / "finished"), rtol=1e-12)
    assert set(summary_of(release / "finished")) <= set(summary_of(run))
    now = {path.relative_to(run) for path in run.rglob("*") if "checkpoint" not in path.parts[-2:]}
    assert now == names | {*map(Path, NEWER)}


@pytest.mark.rendered
@pytest.mark.parametrize(
    ("stored", "assumed"), [("release-0.1.0/finished", "a Laplacian prior"), ("version1/run", "equally likely")]
)
def test_a_stored_runs_report_is_drawn_in_the_present_form(stored, assumed, tmp_path):
    run = shutil.copytree(Path(__file__).parent / stored, tmp_path / "run")
    assert not command("report", run).stderr
    text = check_report(run)
    assert assumed in text
    assert "with nnmcmc 0.1.0" in text


@pytest.mark.figures
def test_an_edited_experiment_file_is_not_taken_for_a_stored_runs_assumptions(release, tmp_path):
    run = shutil.copytree(release / "finished", tmp_path / "run")
    file = run / "experiment.toml"
    file.write_text(file.read_text().replace("spread = 0.1", "spread = 0.37"))
    assert command("report", run).exit_code == 0
    page = (run / "report.html").read_text()
    assert ("has been changed or lost" in page, "standard deviation of 37%" in page) == (True, False)
    outcome = command("compare", release / "finished", run, "--out", tmp_path / "both.html")
    assert "The settings of run are unknown" in outcome.stdout


def test_a_stopped_run_ends_as_it_would_have(release, tmp_path):
    run = shutil.copytree(release / "stopped", tmp_path / "run")
    assert draws_of(run).shape[1] < 20
    assert "Resuming" in command("run", run / "experiment.toml", "--resume").stderr
    np.testing.assert_allclose(draws_of(run), draws_of(release / "finished"), rtol=1e-5)


def test_a_stored_experiment_keeps_its_meaning(release, tmp_path):
    outcome = command("run", release / "finished/experiment.toml", "--out", tmp_path / "run")
    assert outcome.exit_code in (0, 3)
    then, now = (
        xarray.load_dataset(run / "posterior.nc", group="constant_data")
        for run in (release / "finished", tmp_path / "run")
    )
    for name in ("source", "receiver", "observed", "error"):
        np.testing.assert_allclose(now[name], then[name], rtol=1e-6)


def test_a_filter_spares_the_training(release):
    method = nnmcmc.NNMCMC(filter=release / "filter.safetensors")
    summary = nnmcmc.sample(posterior_of(), method, draws=30, seed=0, progress=False).summary
    assert "training" not in summary["phases"]
    assert "filter.safetensors" not in " ".join(summary["warnings"])
