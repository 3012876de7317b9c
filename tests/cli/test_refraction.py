"""Refraction lines as a user runs them."""

from pathlib import Path

import meshio
import numpy as np
import pytest
from browser import check_report
from command_line import nnmcmc, summary_of
from small_line import COARSE, ERROR, EXACT, FIRST_PICK, FIRST_SENSOR, PAIRS, TIMES, X, sgt

from nnmcmc import InputError
from nnmcmc.experiment.kinds.refraction.line import read_line
from nnmcmc.io.picks import PickReading
from nnmcmc.seismic.first_arrivals.horizons import depths_to


def table(name):
    return np.genfromtxt(Path("run", name), delimiter=",", names=True)


def read(text, name="line.sgt"):
    Path(name).write_text(text)
    return read_line(Path(name), PickReading(), warnings := []), " ".join(warnings)


def changed(values, at, new):
    values = values.copy()
    values[at] = new
    return values


@pytest.mark.rendered
def test_a_line_with_a_late_shot_an_outlier_and_picks_left_out():
    late = 0.003 * (PAIRS[:, 0] == 4)
    valid = np.arange(len(TIMES)) % 5 != 2
    Path("line.sgt").write_text(sgt(changed(TIMES + late, 40, TIMES[40] + 0.01), valid=valid.astype(int)))
    settings = ["data.file=line.sgt", "model.cell=1.5", "model.rows=8", "report.velocity=1300", "sampler.draws=40"]
    outcome = nnmcmc("run", "refraction", "--out", "run", "--seed", 0, settings=settings)
    assert outcome.exit_code in (0, 3), outcome.output
    summary = summary_of(Path("run"))
    picks = summary["picks"]
    assert summary["fit"]["explained"]
    assert FIRST_PICK + 40 in picks["outliers"]
    assert len(picks["outliers"]) <= 3
    assert ERROR / 2 < picks["error"] < 2 * ERROR
    delays = [delay["median"] for delay in picks["delays"]]
    assert delays[2] - np.median(delays) == pytest.approx(0.003, abs=3 * ERROR)
    assert picks["reciprocal"]["pairs"] > 10
    assert "The shot at x = 12 m has the largest delay" in outcome.stdout

    rows = table("predictions.csv")
    assert (rows["used"] == valid).all()
    assert (np.abs(rows["predicted_s"] - EXACT - late) < rows["high_s"] - rows["low_s"])[~valid].all()
    horizon = table("horizons.csv")
    assert np.median(horizon["depth_m"]) == pytest.approx(4, abs=2)  # The rows there are 2 m high.
    grid = table("grid.csv")
    assert grid["elevation_m"] + grid["depth_m"] == pytest.approx(100)
    assert np.median(grid["sd_over_prior"][:26]) < 0.5 < np.median(grid["sd_over_prior"][-26:])
    assert {"section", "horizons", "pick_fit"} < {path.stem for path in Path("run", "figures").iterdir()}
    mesh = meshio.read("run/grid.vtk")
    assert mesh.points[mesh.cells_dict["quad"], 1].mean(1) == pytest.approx(grid["elevation_m"])
    assert "is first reached" in check_report("run")


def test_a_run_is_repeated_from_its_own_experiment_file_on_the_coarse_level():
    Path("line.sgt").write_text(sgt())
    brief = ["sampler.method=two-stage", "sampler.warmup=4", "sampler.draws=8", "sampler.search=false"]
    nnmcmc("run", "refraction", "--out", "run", "--seed", 0, settings=["data.file=line.sgt", *COARSE, *brief])
    assert summary_of(Path("run"))["coarse_solves"] > 0
    assert nnmcmc("run", "run/experiment.toml", "--out", "again").exit_code == 3
    assert Path("again/grid.csv").read_text() == Path("run/grid.csv").read_text()


def test_a_table_is_the_same_line():
    elevations = 100 + X / 10
    line, _ = read(sgt(elevations=elevations))
    ends = np.column_stack([X, elevations])[PAIRS].reshape(-1, 4)
    rows = [";".join(f"{value:.3f}" for value in row) for row in np.column_stack([ends, 1e3 * TIMES])]
    other, _ = read("\n".join(["shot_x_m;shot_elevation_m;geophone_x_m;geophone_elevation_m;t_ms", *rows]), "line.csv")
    assert other.ground == pytest.approx(line.ground)
    assert other.picks.times == pytest.approx(line.picks.times)
    assert not line.picks.sources[:, 0].any()


@pytest.mark.parametrize(
    ("text", "words", "left_out"),
    [
        (sgt(changed(TIMES, 3, 0)), f"no time above zero, from line {FIRST_PICK + 3}", 1),
        (sgt(changed(TIMES, 3, -0.01)), f"no time above zero, from line {FIRST_PICK + 3}", 1),
        (sgt(pairs=changed(PAIRS, 5, (0, 20))), f"line {FIRST_PICK + 5}: there is no sensor 21", 1),
        (sgt(elevations=changed(0 * X, 5, 9)), f"line {FIRST_SENSOR + 5}: the sensor at x = 15 m is 9 m above", 7),
        (sgt(changed(TIMES, 1, 0.02)), f"lines {FIRST_PICK + 1} and {FIRST_PICK + 12}", 0),
    ],
    ids=["zero", "negative", "no such sensor", "above the ground", "reciprocal"],
)
def test_a_few_bad_picks_are_named_by_their_lines(text, words, left_out):
    line, warnings = read(text)
    assert words in warnings
    assert (~line.used).sum() == left_out


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (sgt(pairs=PAIRS - 1), f"line {FIRST_PICK}: there is no sensor 0"),
        (sgt(elevations=changed(0 * X, 4, 9)), f"line {FIRST_SENSOR + 4}: the sensor at x = 12 m is 9 m above"),
        (sgt(0 * TIMES), "no time above zero"),
        (sgt(1e3 * TIMES), "data.time_unit"),
        (sgt()[:-40], "line 99|cut short"),
    ],
    ids=["counted from zero", "a shot above the ground", "no times", "milliseconds", "cut short"],
)
def test_many_are_refused(text, words):
    with pytest.raises(InputError, match=words):
        read(text)


@pytest.mark.parametrize(("name", "picks"), [("koenigsee.sgt", 714), ("schilthorn.data", 595), ("refrapy_2.sgt", 207)])
def test_check_describes_the_public_lines(public_data, name, picks):
    outcome = nnmcmc("check", "refraction", settings=[f"data.file={public_data}/refraction/{name}"])
    assert (outcome.exit_code, f"{picks} picks" in outcome.stdout) == (0, True), outcome.output


def test_the_depth_to_a_velocity_is_where_it_is_first_reached():
    values = np.array([[1, 3, 1], [3, 1, 1], [1, 5, 1]], float)[None]
    assert depths_to(values, np.array([1.0, 2, 4]), 2).tolist() == [[1.5, 0, np.inf]]
