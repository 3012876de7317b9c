"""What an experiment makes of recorded shots and their start, before any long work."""

import numpy as np
import pytest
import small_shots
import xarray
from command_line import nnmcmc
from small_line import COARSE, sgt
from small_shots import SHAPE, record, velocity, write

from nnmcmc.experiment.loading import load
from nnmcmc.experiment.resolve import resolve
from nnmcmc.io.segy_writer import write_section


def resolved(*settings):
    return resolve(load("fwi", settings))


def warned(experiment, words):
    return any(words in warning for warning in experiment.warnings)


def test_three_keys_are_enough_and_check_states_the_time_and_the_memory(tmp_path, monkeypatch):
    settings = write(tmp_path)
    experiment = resolved(*settings)
    table = experiment.settings
    assert (table.sampler.method, table.sampler.chains, table.prior.kind) == ("hmc", 4, "matern")
    assert not experiment.warnings
    np.testing.assert_allclose(experiment.grid.start, velocity(lens=0))
    assert experiment.frequencies[0] < 2
    assert 7 < experiment.frequencies[-1] <= 9
    np.testing.assert_allclose(experiment.fitted.spread.sources[:, 1], small_shots.SOURCE_X)
    monkeypatch.setattr("nnmcmc.experiment.forecast.TIMING", 1e-3)
    outcome = nnmcmc("check", "fwi", settings=settings)
    assert all(words in outcome.output for words in ("in 7 shots", "estimated time", "estimated memory"))


def test_without_a_file_the_defaults_are_those_of_simulated_data():
    settings = load("fwi", ["model.file=a.npy"])
    assert (settings.sampler.method, settings.prior.kind, settings.solver.free_surface) == (
        "laplace-mh",
        "gaussian",
        False,
    )


def test_dead_traces_and_offsets_leave_shots_of_unequal_length(tmp_path):
    def kill(traces):
        traces[[5, 6, 40]] = 0
        return traces

    experiment = resolved(*write(tmp_path, kill), "data.offsets=[250, 800]")
    spread = experiment.fitted.spread
    distances = np.hypot(record()[2] - record()[3], 15)
    expected = set(np.flatnonzero((distances >= 250) & (distances <= 800))) - {5, 6, 40}
    assert set(spread.traces[spread.live]) == expected
    assert warned(experiment, "are dead")


def test_a_crooked_line_keeps_its_offsets_and_its_place(tmp_path):
    _, _, source_x, receiver_x = record()
    source_y, receiver_y = (np.round(60 * np.cos((x - 700) / 150)).astype(int) for x in (source_x, receiver_x))
    experiment = resolved(*write(tmp_path, headers={77: 10 * source_y, 85: 10 * receiver_y}))
    spread = experiment.fitted.spread
    assert warned(experiment, "crooked")
    np.testing.assert_allclose(spread.sources[:, 1], small_shots.SOURCE_X, atol=2)
    offsets = np.hypot(source_x - receiver_x, source_y - receiver_y)[spread.traces]
    np.testing.assert_allclose(
        np.abs(spread.receivers[..., 1] - spread.sources[:, 1:])[spread.live], offsets[spread.live], atol=0.01
    )


def test_the_start_may_lie_far_from_zero(tmp_path):
    _, _, source_x, receiver_x = record()
    settings = write(
        tmp_path, headers={73: (source_x + 500_000).astype(int), 81: (receiver_x + 500_000).astype(int), 71: 1}
    )
    outcome = nnmcmc("check", "fwi", settings=settings)
    assert (outcome.exit_code, "start.origin" in outcome.stderr) == (2, True)
    experiment = resolved(*settings, "start.origin=[500000, 0]", "report.points=[[500100, 50]]")
    assert experiment.grid.nodes(1)[0] == 500_000
    assert experiment.points == [SHAPE[1] + 2]
    np.testing.assert_allclose(experiment.fitted.spread.sources[:, 1], small_shots.SOURCE_X)


@pytest.mark.parametrize(
    "text",
    [
        "depth_m,velocity_m/s\n0,1800\n400,2280\n",
        "Vp (km/s);Depth (km)\n2,28;0,4\n1,8;0\n",
        "0 1800\n200 2040\n400 2280\n",
        "z,vp\n0,1800\n-400,2280\n",
    ],
)
def test_the_start_may_be_a_table(tmp_path, text):
    (tmp_path / "start.txt").write_text(text)
    grid = resolved(*write(tmp_path), f"start.file={tmp_path / 'start.txt'}").grid
    np.testing.assert_allclose(grid.start, np.broadcast_to(1800 + 1.2 * grid.nodes(0)[:, None], grid.shape))
    assert (grid.nodes(0)[[0, -1]] == [0, 400]).all()
    assert grid.nodes(1)[0] <= 15 < 1395 <= grid.nodes(1)[-1]


def test_the_start_may_be_segy_or_in_km_a_second_or_a_little_short(tmp_path):
    start = velocity(lens=0)
    settings = write(tmp_path, start=start[:, :-2] / 1000)
    experiment = resolved(*settings)
    np.testing.assert_allclose(experiment.grid.start, start)
    assert warned(experiment, "km/s")
    assert warned(experiment, "does not cover")
    write_section(tmp_path / "start.sgy", start, 0.0, 50.0, 50.0 * np.arange(SHAPE[1]), "START")
    np.testing.assert_allclose(resolved(settings[0], f"start.file={tmp_path / 'start.sgy'}").grid.start, start)


def test_water_in_the_start_is_known_unless_that_is_refused(tmp_path):
    start = velocity(lens=0)
    start[:4] = 1500
    settings = write(tmp_path, start=start)
    assert (resolved(*settings).grid.water, resolved(*settings, "model.water=0").grid.water) == (3, 0)


@pytest.mark.parametrize("kind", ["tomography", "refraction"])
def test_the_start_may_be_a_run_on_picks(tmp_path, kind):
    (tmp_path / "line.sgt").write_text(sgt())
    own = ["model.shape=[6, 5]"] if kind == "tomography" else [f"data.file={tmp_path / 'line.sgt'}", *COARSE]
    brief = ["sampler.warmup=2", "sampler.draws=4", "sampler.method=mala"]
    nnmcmc("run", kind, "--out", tmp_path / "picks", "--seed", 0, settings=[*own, *brief])
    _, _, source_x, receiver_x = record()
    scale = 1 if kind == "tomography" else 100  # The refraction line is short.
    headers = {73: (10 * source_x).astype(int), 81: (10 * receiver_x).astype(int), 71: -10 * scale, 69: -scale}
    settings = write(tmp_path, headers=headers)[0], f"start.run={tmp_path / 'picks'}", f"model.spacing={40 / scale}"
    grid = resolved(*settings).grid
    mean = xarray.load_dataset(tmp_path / "picks" / "posterior.nc", group="maps")["mean"].to_numpy()
    mean = 1 / mean if kind == "tomography" else mean
    assert mean.min() - 1e-6 <= grid.start.min() < grid.start.max() <= mean.max() + 1e-6
    assert grid.start[0].mean() == pytest.approx(mean[0].mean(), rel=0.2)


def test_a_grid_that_holds_only_part_of_the_band_is_given_that_part(tmp_path):
    experiment = resolved(*write(tmp_path), "solver.spacing=90")
    assert experiment.frequencies[-1] == pytest.approx(experiment.grid.start.min() / 4 / 90, rel=0.01)
    assert warned(experiment, "Only the lower part")


@pytest.mark.parametrize(
    ("settings", "files", "message"),
    [
        ([], {"headers": {73: 0, 81: 0, 41: 0, 49: 0}}, "gives no geometry"),
        (["start.file="], {}, "need a starting model"),
        (["model.spacing="], {}, "Set model.spacing"),
        (["model.spacing=25"], {}, "does not cover the survey"),
        ([], {"start": velocity(lens=0).T}, "model.fast_axis"),
        (["model.spacing=400"], {}, "too coarse for the band"),
        (["survey.frequencies=[3, 14]"], {}, "too coarse for survey.frequencies"),
        (["survey.frequencies=[3, 40]"], {}, "hold only up to"),
        (["data.offsets=[5000, 6000]"], {}, "holds no trace"),
        (["data.offsets=[600, 200]"], {}, "data.offsets must"),
        (["data.mute=[[0, 9000]]"], {}, "leave nothing"),
        (["data.end_mute=[[9, 1], [0, 2]]"], {}, "distances that rise"),
        (["data.held_out=[12]"], {}, "numbered from 1 to 7"),
        (["data.held_out=[1, 2, 3, 4, 5, 6, 7]"], {}, "none to fit"),
        (["data.damping=100"], {}, "late samples"),
        (["solver.kind=native"], {}, "solver.kind = helmholtz"),
        (["sampler.method=two-stage"], {}, "Set coarse.spacing"),
        (["model.span=[200, 900]"], {}, "leaves out sources"),
        ([], {"change": lambda traces: 0 * traces}, "are dead"),
        ([], {"headers": {73: 10 * np.arange(126)}}, "usable traces"),
    ],
)
def test_bad_input_is_refused_with_its_cause(tmp_path, settings, files, message):
    outcome = nnmcmc("run", "fwi", "--out", tmp_path / "run", settings=[*write(tmp_path, **files), *settings])
    assert (outcome.exit_code, message in " ".join(outcome.stderr.split())) == (2, True), outcome.output
    assert not (tmp_path / "run" / "summary.json").exists()
