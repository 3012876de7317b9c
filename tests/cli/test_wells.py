"""Check shots and VSPs, from their files to the tables that an interpreter takes."""

import runpy
import shutil
from pathlib import Path

import lasio
import numpy as np
import pytest
from browser import check_report
from command_line import nnmcmc, summary_of
from las_text import las
from segy_bytes import segy

from nnmcmc.experiment.kinds import problem_of
from nnmcmc.experiment.loading import load
from nnmcmc.experiment.resolve import resolve
from nnmcmc.run.context import RunContext

BRIEF = ["sampler.method=pcn", "sampler.warmup=10", "sampler.draws=40"]
MEASURED = np.arange(200.0, 1500, 25)
RADIUS = 600 / np.radians(60)
ANGLES = np.radians((MEASURED - 500).clip(0, 600) / 10)
DOWN = MEASURED.clip(max=500) + RADIUS * np.sin(ANGLES) + (MEASURED - 1100).clip(min=0) / 2
EAST = RADIUS * (1 - np.cos(ANGLES)) + (MEASURED - 1100).clip(min=0) * np.sin(np.radians(60))
PATH = "MD (m),Inc (deg),Azi (deg)\n500,0,0\n1100,60,90\n1500,60,90\n"


def write(name, header, *columns):
    np.savetxt(name, np.column_stack(columns), "%.8g", ",", header=header, comments="")


def table(name):
    return np.genfromtxt(Path("run", name), delimiter=",", names=True)


def run(kind, *settings):
    outcome = nnmcmc("run", kind, "--out", "run", "--seed", 0, settings=[*BRIEF, *settings])
    assert outcome.exit_code in (0, 3), outcome.output
    return outcome


@pytest.mark.rendered
def test_a_deviated_well_with_an_offset_source_and_a_log():
    times = np.hypot(EAST + 200, DOWN - 30) / 2500 + np.random.default_rng(0).normal(0, 3e-4, len(DOWN))
    valid = np.abs(MEASURED - 800) > 100
    write("picks.csv", "md_m,first break (s),valid", MEASURED[::-1], times[::-1], valid[::-1])
    Path("path.csv").write_text(PATH)
    Path("well.las").write_text(las([(depth, 390) for depth in range(330, 1400, 2)]))
    geometry = ["survey.path=path.csv", "survey.wellhead=30", "survey.offset=200", "survey.azimuth=270"]
    run("checkshot", "data.file=picks.csv", "model.well=well.las", "data.time_zero=recorded", *geometry)
    summary = summary_of(Path("run"))
    assert (summary["fit"]["explained"], summary["time_depth"]["datum"]) == (True, "sea level")

    rows = table("predictions.csv")[::-1]
    assert (rows["used"] == valid).all()
    assert rows["time_s"] == pytest.approx(times)
    assert rows["depth_m"] == pytest.approx(DOWN - 30, abs=0.01)
    assert (np.abs(rows["predicted_s"] - times) < 1.5 * (rows["high_s"] - rows["low_s"])).all()

    curve = table("time_depth.csv")
    assert (np.abs(curve["owt_s"] - curve["depth_m"] / 2500) <= 1.5 * (curve["owt_high_s"] - curve["owt_low_s"])).all()
    assert curve["owt_high_s"][-1] - curve["owt_low_s"][-1] < 0.005
    assert np.interp(DOWN - 30, curve["tvdss_m"], curve["md_m"]) == pytest.approx(MEASURED, abs=0.05)
    drift = summary["drift"]
    assert drift["median"] == pytest.approx(drift["logged"] * 10e-6, abs=1.5 * (drift["high"] - drift["low"]))
    stored = lasio.read("run/time_depth.las")
    assert stored["TWT_HI"] == pytest.approx(2 * curve["owt_high_s"], abs=1e-6)
    assert (stored.params["DATUM"].value, stored.curves["VRMS"].unit) == ("sea level", "M/S")
    assert {"profile", "time_depth", "drift", "pick_fit"} <= {path.stem for path in Path("run/figures").iterdir()}
    assert nnmcmc("inspect", "run/time_depth.las", "--as", "checkshot").exit_code == 0
    assert "The well follows its surveyed path." in check_report("run")


@pytest.mark.parametrize(
    ("header", "columns", "keys", "words"),
    [
        ("md_m", [1.2 * MEASURED], ["survey.path=path.csv"], "does not cover the picks"),
        ("tvd_m", [MEASURED], ["survey.path=path.csv"], "does not cover the picks"),
        ("md_m,tvd_m", [MEASURED, 0.5 * (DOWN + MEASURED)], ["survey.path=path.csv"], "mixed kinds"),
        ("md_m,tvd_m", [MEASURED, DOWN - 30 * (MEASURED < 800)], [], "mixed kinds"),
        ("tvdss_m", [DOWN], ["survey.path=path.csv"], "Set survey.wellhead"),
        ("tvdss_m", [DOWN], ["model.well=well.las"], "mixed kinds"),
        ("md_m", [MEASURED], ["survey.path=path.csv", "survey.offset=100"], "Set survey.azimuth"),
        ("tvd_m", [DOWN], ["model.layering=inferred", "prior.low=1000"], "prior.low is for uniform layers"),
    ],
)
def test_depths_that_do_not_agree_are_refused(header, columns, keys, words):
    write("picks.csv", f"{header},owt_s", *columns, DOWN / 2500)
    Path("path.csv").write_text(PATH)
    Path("well.las").write_text(las([(depth, 390) for depth in range(330, 1400, 10)]))
    outcome = nnmcmc("check", "checkshot", settings=["data.file=picks.csv", *keys])
    assert (outcome.exit_code, words in outcome.stderr) == (2, True), outcome.stderr


def test_a_column_that_names_two_kinds_of_depth_is_refused():
    Path("picks.csv").write_text("depth_m,type,owt_ms\n100,TVD,50\n200,TVD,90\n330,MD,125\n")
    assert "TVD at line 2 and MD at line 4" in nnmcmc("inspect", "picks.csv").stderr


@pytest.mark.parametrize("layering", ["inferred", "uniform"])
def test_a_model_that_does_not_explain_the_picks_says_so(layering):
    times = DOWN / 2500 - 0.06 * (DOWN > 700) + np.random.default_rng(0).normal(0, 3e-4, len(DOWN))
    write("picks.csv", "tvd_m,owt_s", DOWN, times)
    keys = ["model.layering=uniform", "model.layers=1", "model.roughness=false"] * (layering == "uniform")
    outcome = run("checkshot", "data.file=picks.csv", *keys)
    assert "does NOT explain the data" in outcome.stdout
    assert "The model does NOT explain" in Path("run/report.html").read_text()
    assert len(table("predictions.csv")) == len(DOWN)


def test_every_row_is_predicted_whatever_it_holds_and_the_tables_are_written_once():
    rows = "0,0,1\n100,50,1\n150,bad,0\n200,91,1\n200,91,1\n,120,1\n300,126,1\n400,160,1\n500,190,0\n"
    Path("picks.csv").write_text("tvd_m,owt_ms,valid\n" + rows)
    run("checkshot", "data.file=picks.csv", "data.error=0.001")
    found = table("predictions.csv")
    assert found["used"].tolist() == [0, 1, 0, 1, 1, 0, 1, 1, 0]
    assert np.isfinite(found["high_s"]).tolist() == [False, True, True, True, True, False, True, True, True]
    Path("run/checkpoint/written.sha256").unlink()
    assert nnmcmc("report", "run").exit_code == 0
    assert not list(Path("run").glob("*-2.*"))


def test_a_run_of_uniform_layers_keeps_its_model_when_it_is_repeated():
    write("picks.csv", "tvd_m,owt_s", DOWN, DOWN / 2500 + np.random.default_rng(0).normal(0, 3e-4, len(DOWN)))
    run("checkshot", "data.file=picks.csv", "model.layers=2", "model.roughness=false")
    assert "layering" not in Path("run/experiment.toml").read_text()  # As a file of release 0.1.0 is.
    for changes in ([], ["model.roughness=true"]):
        assert len(resolve(load("run/experiment.toml", changes)).start) == 2


def test_a_run_that_began_with_uniform_layers_resumes_by_a_command_that_does_not_ask_for_them():
    write("picks.csv", "tvd_m,owt_s", DOWN, DOWN / 2500 + np.random.default_rng(0).normal(0, 3e-4, len(DOWN)))
    run("checkshot", "data.file=picks.csv", "model.layers=2", "model.layering=uniform")
    begun = load("run/experiment.toml", ["model.layering="])  # As release 0.1.0 noted it.
    settings = load("checkshot", ["data.file=picks.csv", "model.layers=2"])
    settings._keep_model_of(begun)
    assert resolve(settings).settings.prior == begun.prior
    assert "prior.start" in resolve(settings).settings.provenance["derived"]


def test_a_profile_starts_a_run_of_its_layers_and_tops_are_snapped_to_the_levels():
    feet = np.arange(200.0, 3000, 100)
    write("picks.csv", "tvd_ft,owt_s", feet, feet**0.9 / 3000 + np.random.default_rng(0).normal(0, 3e-4, len(feet)))
    run("checkshot", "data.file=picks.csv")
    following = resolve(load("checkshot", ["data.file=picks.csv", "start.run=run"]))
    assert following.edges[:-1].tolist() == [row["top"] for row in summary_of(Path("run"))["parameters"]]
    snapped = resolve(load("checkshot", ["data.file=picks.csv", "model.tops=[670.56, 883.9199]"]))
    assert snapped.tops.tolist() == [2200 * 0.3048]


@pytest.mark.parametrize(("heading", "shift"), [("depth_msl_m", 0), ("tvdgl_m", 0), ("elevation_m", 0), ("tvd_m", 25)])
def test_only_depths_from_the_wellhead_are_shifted_by_its_height(heading, shift):
    write("picks.csv", f"{heading},owt_s", DOWN, DOWN / 2500)
    found = resolve(load("checkshot", ["data.file=picks.csv", "survey.wellhead=25"]))
    assert found.picks.depths == pytest.approx(DOWN - shift)


@pytest.mark.rendered
def test_a_vsp_with_attenuation_coupling_hum_and_bad_traces():
    random, depths, times = np.random.default_rng(0), np.arange(60, 900, 15), 0.001 * np.arange(700)
    delays = np.interp(depths, [0, 400, 900], [0, 400 / 2000, 400 / 2000 + 500 / 3000])
    wavelet = np.fft.rfft((90 * times) ** 2 * np.exp(-120 * times) * np.sin(200 * times))
    frequencies = np.fft.rfftfreq(700, 0.001).clip(min=1e-9)
    law = -2j * np.pi * frequencies + (2j * frequencies * np.log(frequencies / 30) - np.pi * frequencies) / 50
    traces = np.fft.irfft(wavelet * np.exp(np.outer(delays, law))) / depths[:, None] * random.lognormal(0, 0.4, (56, 1))
    traces += 2e-6 * random.normal(size=traces.shape) + 2e-4 * np.sin(
        2 * np.pi * 50 * times + random.uniform(0, 6, (56, 1))
    )
    traces[19] *= -1
    traces[39] = 1e-3 * random.normal(size=700)
    Path("shot.sgy").write_bytes(segy(traces, {41: -depths, 73: 1}, interval=1000))
    outcome = run("vsp", "data.file=shot.sgy", "model.tops=[0, 60, 400]")
    summary = summary_of(Path("run"))
    assert {20, 40} <= set(summary["waveforms"]["bad_traces"])
    assert len(summary["waveforms"]["bad_traces"]) < 5
    assert ("Hum at 50 Hz" in outcome.stderr, "reversed, trace 20" in outcome.stderr) == (True, True)
    assert summary["waveforms"]["inverse_q"] == pytest.approx(1 / 50, rel=0.5)
    for row, truth in zip(summary["parameters"][1:], (2000, 3000), strict=True):
        assert abs(row["mean"] - truth) < 2 * row["sd"] < 0.05 * truth
    assert {"time_depth", "data_fit"} <= {path.stem for path in Path("run/figures").iterdir()}
    assert resolve(load("run/experiment.toml")).settings.data.fit == "direct"
    assert "Only the direct P wave is fitted." in check_report("run")


def test_the_two_shots_of_safod_agree_with_each_other_and_with_their_first_breaks(public_data, tmp_path):
    prepare = runpy.run_path(Path(__file__).parents[2] / "examples" / "safod.py")["prepare"]
    found = []
    for shot in (1, 2):
        settings = [*prepare(public_data / "safod", tmp_path, shot), "model.tops=[0, 100, 300, 500, 750, 1000, 1200]"]
        profile = problem_of(resolve(load("vsp", settings)), RunContext()).profile
        slowness = profile.draw(np.tile(profile.typical, (200, 1)), np.random.default_rng(0)).slowness
        bounds = np.array([100, 300, 500, 750, 1000, 1200])
        times = (slowness * np.diff(profile.edges)).cumsum(1)[:, np.searchsorted(profile.edges, bounds) - 1]
        found.append(np.diff(bounds) / np.diff(times))
    assert (np.abs(found[0].mean(0) - found[1].mean(0)) < 2 * found[0].std(0)).all()
    assert (np.abs(found[1].mean(0) - [2770, 3098, 3621, 5136, 5193]) < 2.5 * found[1].std(0)).all()


@pytest.mark.parametrize(
    ("picks", "path", "keys", "wellhead"),
    [
        ("Boreas1_vel.txt", "Boreas1_dev.txt", [], 21.1),
        ("volve_checkshot_15_9_19A.txt", "volve_path_15_9-19_A.txt", ["data.time_unit=ms"], 25),
    ],
)
def test_delivered_paths_and_picks_agree(public_data, picks, path, keys, wellhead):
    files = [f"data.file={public_data}/field/{picks}", f"survey.path={public_data}/field/{path}"]
    found = resolve(load("checkshot", [*files, "data.length_unit=m", *keys])).picks
    assert found.geometry.frame.wellhead == pytest.approx(wellhead, abs=0.1)
    assert not found.offsets.any()  # Their times are vertical.
    if found.shots.measured is not None:
        assert found.geometry.frame.of_measured(found.shots.measured) == pytest.approx(found.depths, abs=0.3)


def test_uniform_layers_warn_if_their_roughness_takes_up_the_pick_error():
    depths = np.arange(100.0, 2100, 50)
    slowness = np.exp(np.random.default_rng(0).normal(0, 0.2, len(depths))) / 2500
    write("picks.csv", "tvd_m,owt_s", depths, (np.diff(depths, prepend=0) * slowness).cumsum())
    uniform = "data.file=picks.csv", "model.layering=uniform", "model.tops=[0, 700, 1400]"
    assert "can hardly tell the two apart" in run("checkshot", *uniform).stderr
    shutil.rmtree("run")
    assert "can hardly tell the two apart" not in run("checkshot", *uniform, "data.error=0.001").stderr
