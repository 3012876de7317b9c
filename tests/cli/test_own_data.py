"""From files on disk to a posterior, by the commands alone."""

import csv
import json
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest
import segyio
from browser import check_report
from command_line import nnmcmc, summary_of
from las_text import las
from scipy.optimize import minimize_scalar
from small_vsp import SMALL

NATIVE = [*SMALL, "solver.kind=native"]


def write_shots(path, depths, times):
    np.savetxt(path, np.column_stack([depths, 1e3 * times]), delimiter=",", header="tvd_m,owt_ms", comments="")


def test_boreas_agrees_with_its_sonic_log(public_data):
    files = (
        f"data.file={public_data}/field/boreas1_checkshot.csv",
        f"model.well={public_data}/wells/poseidon_boreas1.las",
    )
    layers = "model.tops=[4025, 4300, 4600, 4850]", "model.tops_measured=true", "model.layers=15"
    assert nnmcmc("run", "checkshot", "--out", "run", "--seed", 0, settings=[*files, *layers]).exit_code == 0
    rows = summary_of(Path("run"))["parameters"][-4:]
    assert rows[0]["top"] == pytest.approx(4003.5, abs=0.1)
    for row, sonic, allowed in zip(rows, (3194, 3568, 3957, 4596), (0.06, 0.06, 0.06, 0.1), strict=True):
        assert row["median"] == pytest.approx(sonic, rel=allowed)
        assert row["log_velocity"] == pytest.approx(sonic, rel=0.005)


@pytest.mark.rendered
def test_bent_rays_with_an_inferred_error():
    def fermat(depth):
        if depth <= 400:
            return np.hypot(300, depth) / 2000
        return minimize_scalar(lambda x: np.hypot(x, 400) / 2000 + np.hypot(300 - x, depth - 400) / 3500, (0, 300)).fun

    depths = np.arange(20.0, 1000, 10)
    write_shots("picks.csv", depths, np.array([*map(fermat, depths)]) + np.random.default_rng(0).normal(0, 1e-3, 98))
    settings = ["data.file=picks.csv", "survey.offset=300", "model.tops=[0, 400]"]
    assert nnmcmc("run", "checkshot", "--out", "run", "--seed", 0, settings=settings).exit_code == 0
    summary = summary_of(Path("run"))
    assert summary["picks"]["error"] == pytest.approx(1e-3, rel=4 / np.sqrt(2 * len(depths)))
    for row, truth in zip(summary["parameters"], (2000, 3500), strict=True):
        assert abs(row["mean"] - truth) < 4 * row["sd"] < 0.03 * truth


def test_a_given_error_gives_the_least_squares_deviation_and_names_stay_text():
    name, log, depths = "=1+1<b>$x^{$.csv", "_@<i>$\\a$.las", np.arange(100.0, 1001, 100)
    write_shots(name, depths, depths / 2500)
    Path(log).write_text(las([(depth, 400) for depth in range(0, 1001, 2)]))
    settings = [f"data.file={name}", f"model.well={log}", "data.error=0.002", "model.layers=1"]
    assert nnmcmc("run", "checkshot", "--out", "run", "--seed", 0, settings=settings).exit_code == 0
    (row,) = summary_of(Path("run"))["parameters"]
    assert row["sd"] == pytest.approx(2500**2 * 0.002 / np.linalg.norm(depths), rel=5 / np.sqrt(2 * row["ess"]))
    assert "=1+1&lt;b&gt;" in Path("run/report.html").read_text()
    (layer,) = csv.DictReader(Path("run/layers.csv").read_text("utf-8-sig").splitlines())
    assert (layer["data_file"], float(layer["log_velocity_m_s"])) == (f"'{name}", pytest.approx(2500))
    for statistic in ("mean", "sd"):
        with segyio.open(f"run/{statistic}.sgy", ignore_geometry=True) as file:
            assert file.trace[0] == pytest.approx(row[statistic])


@pytest.mark.rendered
def test_a_rough_log_simulated_on_another_grid_is_recovered_from_its_file():
    rng, depths = np.random.default_rng(0), np.arange(0.5, 256)
    slowness = np.where(depths < 120, 330, 270) * (1 + 0.06 * rng.normal(size=32).repeat(8))
    Path("well.las").write_text(las(list(zip([0, *depths, 256], np.pad(slowness, 1, "edge"), strict=True))))
    earth = ["model.well=well.las", "model.tops=[0, 120]", "model.top=0"]
    other = ["simulate.blocked=false", "simulate.wavelet=berlage", "simulate.noise_band=[5, 45]", "data.noise=0.05"]
    made = nnmcmc(
        "simulate",
        "midland",
        "--out",
        "a.sgy",
        settings=[*NATIVE, *earth, *other, "model.layers=2", "solver.spacing=4"],
    )
    assert made.exit_code == 0, made.output
    assert nnmcmc("run", "vsp", "--out", "run", "--seed", 0, settings=["data.file=a.sgy", *earth]).exit_code == 0
    summary = summary_of(Path("run"))
    assert summary["waveforms"]["spreading"] == "2d"
    assert summary["waveforms"]["roughness"] > 0.01
    for row in summary["parameters"]:
        assert abs(row["mean"] - row["log_velocity"]) < 4 * row["sd"] < 0.05 * row["mean"]
        assert "truth" not in row
    assert {"profile", "wavelet", "data_fit"} <= {path.stem for path in Path("run/figures").iterdir()}

    # The stored experiment gives the same posterior, and derives its values anew once it is changed.
    brief = ["sampler.method=metropolis", "sampler.warmup=2", "sampler.draws=5"]
    for folder, changes in (("same", []), ("narrower", ["data.band=[5, 25]"])):
        nnmcmc("run", "run/experiment.toml", "--out", folder, settings=[*brief, *changes])
    first, same, narrower = (
        tomllib.loads(Path(run, "experiment.toml").read_text()) for run in ("run", "same", "narrower")
    )
    assert same["provenance"] == first["provenance"]
    assert summary_of(Path("same"))["waveforms"]["roughness"] == summary["waveforms"]["roughness"]
    assert narrower["solver"]["spacing"] > first["solver"]["spacing"]
    assert "The traces are fitted whole." in check_report("run")


@pytest.mark.parametrize(("file", "keys"), [("a.sgy", []), ("a.npy", ["data.sample_interval=0.005"])])
def test_an_experiment_inverts_the_file_that_it_simulated(file, keys):
    assert nnmcmc("simulate", "midland", "--out", file, settings=NATIVE).exit_code == 0
    brief = ["sampler.method=two-stage", "sampler.warmup=20", "sampler.draws=100", "wavelet.kind=ricker"]
    nnmcmc("run", "midland", "--out", "run", "--seed", 0, settings=[*NATIVE, f"data.file={file}", *keys, *brief])
    summary = summary_of(Path("run"))
    assert summary["waveforms"]["relative_residual"] < 0.03
    for row in summary["parameters"]:
        assert row["median"] == pytest.approx(row["log_velocity"], rel=0.01)


def test_a_run_on_recorded_waveforms_starts_another():
    nnmcmc("simulate", "midland", "--out", "a.sgy", settings=NATIVE)
    recorded = [*NATIVE, "data.file=a.sgy", "wavelet.kind=ricker", "model.roughness=false"]
    brief = ["sampler.method=metropolis", "sampler.warmup=2", "sampler.draws=5"]
    nnmcmc("run", "midland", "--out", "first", settings=[*recorded, *brief])
    again = nnmcmc("run", "midland", "--out", "second", settings=[*recorded, *brief, "start.run=first"])
    assert Path("second/summary.json").exists(), again.output


def test_a_simulated_file_reads_back_to_its_survey_and_is_not_overwritten():
    nnmcmc("simulate", "midland", "--out", "a.sgy", settings=NATIVE)
    facts = json.loads(nnmcmc("inspect", "a.sgy", "--json").stdout)
    wanted = {"traces": 128, "shots": 4, "dt": 0.005, "source_x": [16, 244], "receiver_depth": [4, 252], "warnings": []}
    assert {key: facts[key] for key in wanted} == wanted
    before, again = Path("a.sgy").read_bytes(), nnmcmc("simulate", "midland", "--out", "a.sgy")
    assert (again.exit_code, Path("a.sgy").read_bytes()) == (2, before)
    assert "--overwrite" in again.output


def test_a_velocity_grid_is_the_truth_of_simulated_picks():
    np.save("model.npy", np.repeat([[2.0, 2.0, 4.0, 4.0]], 4, axis=0))
    keys = ["model.file=model.npy", "model.spacing=100", "model.cell=50", "data.error=1e-9"]
    assert nnmcmc("simulate", "tomography", "--out", "picks.csv", settings=keys).exit_code == 0
    x, z, to_x, to_z, time, _ = np.loadtxt("picks.csv", delimiter=",", skiprows=1)[0]
    assert time == pytest.approx(1e3 * np.hypot(x - to_x, z - to_z) * (1 / 2000 + 1 / 4000) / 2)


def test_inspect_does_not_load_torch():
    write_shots("picks.csv", np.array([100, 200]), np.array([0.05, 0.09]))
    command = [sys.executable, "-X", "importtime", "-m", "nnmcmc", "inspect", "picks.csv"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "max one way time   0.09" in done.stdout
    assert " torch" not in done.stderr
