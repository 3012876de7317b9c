"""The report says what was found and assumed, can be zoomed and read out, and comes with its exports."""

import hashlib
import html
import json
import re
from pathlib import Path

import meshio
import numpy as np
import pytest
import torch
import xarray
from browser import check_page, check_report, opened, point_at
from command_line import nnmcmc, summary_of

from nnmcmc import Flat
from nnmcmc.experiment.plain_problem import _prior_draws
from nnmcmc.plotting.trust import trust
from nnmcmc.plotting.words import figures, rounded, with_interval
from nnmcmc.problem.priors import Prior

SMALL = ["model.cell=500", "survey.sources=5", "survey.receivers=8", "sampler.method=pcn", "sampler.draws=100"]
WELL = ["data.file=shots.csv", "model.tops=[0, 400]", "prior.low=1200", "prior.high=4500", "sampler.draws=40"]
ODD = '</title></script><img src=x onerror="alert(1)"> {{ 7 * 7 }} $x^$ 速度 \N{RIGHT-TO-LEFT OVERRIDE}' + "W" * 300


@pytest.fixture(scope="module")
def grid(tmp_path_factory):
    folder = tmp_path_factory.mktemp("grid") / "run"
    nnmcmc("run", "tomography", "--out", folder, "--seed", 5, settings=SMALL)
    return folder


def well(*settings, flags=(), out="run"):
    rows = [f"{100 * at},{50 * at + at % 2},{int(at != 3)}\n" for at in range(1, 9)]
    Path("shots.csv").write_text("tvd_m,owt_ms,valid\n" + "".join(rows))
    settings = [*WELL, "sampler.method=laplace-mh", *settings]
    return nnmcmc("run", "checkshot", "--out", out, "--seed", 3, *flags, settings=settings)


def words(folder="run"):
    page = Path(folder, "report.html").read_text().partition("<body>")[2].partition("<script>")[0]
    return html.unescape(re.sub(r"<[^>]*>", " ", page))


def numbers(readout):
    """The last number of each line, by the words that begin it."""
    return {name: float(value) for name, value in re.findall(r"^(.*?)(?: =|:) .*?(-?[\d.]+)[^\d\n]*$", readout, re.M)}


def test_the_answer_comes_first_and_the_record_last():
    well()
    text = words()
    last = np.genfromtxt("run/time_depth.csv", delimiter=",", names=True)[-1]
    time = with_interval(*(1e3 * last[f"twt{side}_s"] for side in ("", "_low", "_high")), "ms")
    checksum = hashlib.sha256(Path("shots.csv").read_bytes()).hexdigest()
    expected = ["Do not rely on this result", time, "7 first-break times from shots.csv", "1 pick (line 4 of the file)"]
    expected += ["vertical ray", "Gaussian errors", "1,200 to 4,500 m/s", "1 pick that it was not fitted to"]
    expected += [
        "The strongest is",
        "How well the chains mixed",
        "The seed was 3",
        f"torch {torch.__version__}",
        checksum,
    ]
    places = [text.index(piece) for piece in expected]
    assert places == sorted(places)
    assert str(Path.cwd()) not in text


def test_editing_the_experiment_file_changes_the_heading_and_not_the_assumptions():
    well("report.title=Well 7", "report.author=Site survey")
    assert re.match(r"\s*Well 7\s+Site survey", words())
    edited = Path("run/experiment.toml").read_text().replace("4500", "9000").replace("Well 7", "Well 8")
    Path("run/experiment.toml").write_text(edited)
    nnmcmc("report", "run", "--author", "Someone else")
    assert re.match(r"\s*Well 8\s+Someone else", words())
    assert "1,200 to 4,500 m/s" in words()
    assert "Resuming" in well("report.title=Longer", "sampler.draws=50", flags=["--resume"]).stderr
    assert re.match(r"\s*Longer", words())


@pytest.mark.parametrize(
    ("summary", "calibrated", "warnings", "level", "headline"),
    [
        ({"converged": True}, True, [], "good", "can be trusted"),
        ({"converged": True}, True, ["An outlier."], "warning", "read the warnings"),
        ({"converged": True}, False, [], "warning", "not calibrated"),
        ({"converged": None}, True, [], "warning", "approximate"),
        ({"converged": False}, True, [], "bad", "NOT converged"),
        ({"converged": True, "fit": {"explained": False}}, True, [], "bad", "NOT explain"),
        ({"converged": None, "fit": {"explained": False}}, False, [], "bad", "NOT explain"),
    ],
)
def test_the_verdict(summary, calibrated, warnings, level, headline):
    notice = trust(summary, calibrated, [], warnings)
    assert (notice.level, headline in notice.headline, list(notice.warnings)) == (level, True, warnings)


def test_numbers_have_the_figures_that_their_intervals_support():
    assert with_interval(2312.6, 2251.2, 2384.9, "m/s") == "2,310 m/s (90% interval 2,250 to 2,380)"
    assert [rounded(7.0123e-6, 2e-7), rounded(-0.001, 5), rounded(3, 0)] == ["7.01e-06", "0.0", "3"]
    assert [figures(0.13449), figures(12345.6), figures(999.9)] == ["0.134", "12,300", "1,000"]


def test_an_improper_prior_has_no_draws():
    draws = _prior_draws(Prior({"rate": torch.distributions.Uniform(2.0, 3.0), "shift": Flat()}))
    assert ((draws[:, 0] > 2) & (draws[:, 0] < 3)).all()
    assert np.isnan(draws[:, 1]).all()


def test_a_grid_is_exported_as_velocities(grid):
    table = np.genfromtxt(grid / "grid.csv", delimiter=",", names=True)
    draws = xarray.load_dataset(grid / "posterior.nc", group="posterior")["parameters"]
    assert [f"x={x:g} z={z:g}" for x, z in table[["x_m", "depth_m"]]] == draws["parameter"].to_numpy().tolist()
    velocities = 1 / draws.to_numpy().reshape(400, -1)
    assert table["median_m_s"] == pytest.approx(np.median(velocities, 0), rel=1e-5)
    assert table["sd_m_s"] == pytest.approx(velocities.std(0, ddof=1))
    held = (table["low_m_s"] <= velocities) & (velocities <= table["high_m_s"])
    assert held.mean(0) == pytest.approx(0.9, abs=0.02)
    mesh = meshio.read(grid / "grid.vtk")
    centres = mesh.points[mesh.cells_dict["quad"]].mean(1)
    assert centres == pytest.approx(np.column_stack([table["x_m"], -table["depth_m"], 0 * table["x_m"]]))
    for name in ("median_m_s", "sd_m_s", "low_m_s", "high_m_s"):
        assert mesh.cell_data[name][0].ravel() == pytest.approx(table[name])


def test_every_figure_is_a_file(grid):
    embedded = re.findall(r'<img id="(\w+)"', (grid / "report.html").read_text())
    assert sorted(embedded) == sorted(path.stem for path in (grid / "figures").iterdir())
    assert all(path.read_bytes().startswith(b"\x89PNG") for path in (grid / "figures").iterdir())


def test_a_section_shows_its_values_before_and_after_a_zoom(grid):
    table = np.genfromtxt(grid / "grid.csv", delimiter=",", names=True)

    def read(page, across, down):
        found = numbers(point_at(page, "velocity", across, down))
        cell = table[np.hypot(table["x_m"] - found["x"], table["depth_m"] - found["depth"]).argmin()]
        assert found["median velocity, m/s"] == pytest.approx(cell["median_m_s"], rel=1e-3)
        width = (cell["high_m_s"] - cell["low_m_s"]) / 2
        assert found["half-width of the 90% interval, m/s"] == pytest.approx(width, rel=1e-3)
        return np.array([found["x"], found["depth"]])

    with opened(grid / "report.html") as page:
        corners = [read(page, 0.11, 0.3), read(page, 0.25, 0.7)]
        page.mouse.down()
        point_at(page, "velocity", 0.11, 0.3)
        page.mouse.up()
        for place in (0.11, 0.3), (0.25, 0.7):
            assert (np.abs(read(page, *place) - np.mean(corners, 0)) < 0.45 * np.ptp(corners, axis=0)).all()
        assert page.locator("#velocity + canvas.zoomed").count() == 1
        page.locator("figure:has(#velocity)").get_by_text("Reset").click()
        assert read(page, 0.11, 0.3) == pytest.approx(corners[0], abs=30)


@pytest.mark.rendered
def test_a_profile_shows_its_values_and_odd_names_stay_text():
    well(f"report.title={json.dumps(ODD)}", "report.author=<b>A & B</b>", out=(folder := "<i>run & co"))
    text = check_report(folder)
    assert text.startswith(ODD.replace("\N{RIGHT-TO-LEFT OVERRIDE}", r"\u202e"))
    assert "<b>A & B</b> \N{MIDDLE DOT} Run <i>run & co" in text
    row = summary_of(Path(folder))["parameters"][1]
    with opened(Path(folder, "report.html")) as page:
        before = numbers(point_at(page, "profile", 0.3, 0.8))
        assert before["depth"] > row["top"]
        assert [before["median"], before["90% interval"]] == pytest.approx([row["median"], row["hpd_high"]], abs=0.1)
        page.mouse.down()
        page.mouse.up()
        page.mouse.wheel(0, -100)
        page.wait_for_selector("#profile + canvas.zoomed")
        assert numbers(point_at(page, "profile", 0.3, 0.8))["depth"] == pytest.approx(before["depth"], abs=2)


def test_the_check_of_a_page_would_notice_a_fault(grid, tmp_path):
    page = (grid / "report.html").read_text().replace("</header>", '</header><p style="width: 400px">wide</p>')
    (tmp_path / "page.html").write_text(page)
    with pytest.raises(AssertionError, match="wide"):
        check_page(tmp_path / "page.html")
    (tmp_path / "page.html").write_text(page.replace("</header>", '</header><img src="absent.png">'))
    with pytest.raises(AssertionError, match=r"file:.*ERR_FILE_NOT_FOUND"), opened(tmp_path / "page.html"):
        pass
