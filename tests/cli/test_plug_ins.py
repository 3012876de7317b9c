"""Kinds of experiment from other packages, found through real entry points."""

import doctest
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray
from browser import check_report
from command_line import nnmcmc, summary_of

from nnmcmc import Kind
from nnmcmc.experiment import kinds

ROOT = Path(__file__).parents[2]
EXAMPLE = ROOT / "examples" / "gravity_kind.py"
PAGE = (ROOT / "docs" / "extending-kinds.md").read_text(encoding="utf-8")
ENTRY_POINT, EXPERIMENT = re.findall(r"(?s)```ini\n(.*?)```", PAGE)
BRIEF = ["sampler.method=adaptive-metropolis", "sampler.warmup=10", "sampler.chains=2"]
TRUTH = {"x": 400, "depth": 120, "mass": 2}
FULLER = """
import gravity_kind, nnmcmc, pydantic

class Plot(nnmcmc.SettingsTable):
    width: int = 3

    @pydantic.model_validator(mode="after")
    def _odd(self):
        if self.width % 2 == 0:
            raise ValueError("width must be odd")
        return self

class Settings(gravity_kind.Settings):
    FREE = ("plot",)
    plot: Plot = Plot()

class Fuller(gravity_kind.Gravity):
    settings = Settings
    starts_from = ("gravity",)
    simulates = (".txt",)

    def findings(self, summary):
        return ["It is a sphere."]

    def exports(self, summary, groups):
        return {"draws.txt": lambda path: path.write_text(str(summary["draws"]))}

    def simulate(self, settings, resolve, file):
        file.write_text(str(resolve(settings).device))
        return "a word"

class Hollow(gravity_kind.Gravity):
    def build(self, experiment, context):
        return 3

class Loose(nnmcmc.Kind):
    settings = dict
"""


@pytest.fixture
def install(tmp_path, monkeypatch):
    """Give a function that installs a package's entry points, beside the example and its experiment."""
    (site := tmp_path / "site").mkdir()
    shutil.copy(EXAMPLE, site)
    (site / "fuller_kind.py").write_text(FULLER)
    monkeypatch.syspath_prepend(site)
    monkeypatch.setenv("PYTHONPATH", os.pathsep.join([str(site), str(ROOT)]))
    x = np.linspace(0, 1000, 41)
    gravity = 6.674e3 * TRUTH["mass"] * TRUTH["depth"] / np.hypot(x - TRUTH["x"], TRUTH["depth"]) ** 3
    table = np.c_[x, gravity + np.random.default_rng(0).normal(0, 0.005, 41)]
    np.savetxt("profile.csv", table, delimiter=",", header="x_m,gravity_mgal", comments="")
    Path("sphere.toml").write_text(EXPERIMENT)
    Path("fuller.toml").write_text(EXPERIMENT.replace("gravity", "fuller"))

    def forget():
        sys.path_importer_cache.pop(str(site), None)
        kinds._entries.cache_clear()
        kinds._loaded.cache_clear()

    def install(package, *entries):
        (folder := site / f"{package}-1.0.dist-info").mkdir(exist_ok=True)
        (folder / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {package}\nVersion: 1.0\n")
        (folder / "entry_points.txt").write_text("\n".join(["[nnmcmc.kinds]", *entries]))
        os.utime(site, ns=(0, len(list(site.iterdir()))))  # Its listing is cached by this time.
        forget()

    install("gravity", ENTRY_POINT.splitlines()[1].replace('"', ""))
    yield install
    forget()


def run(out, *flags, draws=10, settings=(), name="sphere.toml"):
    settings = [*BRIEF, f"sampler.draws={draws}", *settings]
    return nnmcmc("run", name, "--out", out, "--seed", 0, *flags, settings=settings)


def draws_of(folder):
    return xarray.load_dataset(f"{folder}/posterior.nc", group="posterior")["parameters"].to_numpy()


def test_the_page_holds_the_example_which_is_short():
    assert f"```python\n{EXAMPLE.read_text(encoding='utf-8')}```" in PAGE
    assert len(EXAMPLE.read_text(encoding="utf-8").splitlines()) < 60


def test_the_example_runs_from_a_shell_and_finds_the_sphere(install):
    command = [sys.executable, "-m", "nnmcmc", "run", "sphere.toml", "--out", "run", "--seed", "0"]
    outcome = subprocess.run([*command, "--set", "sampler.method=laplace-mh"], capture_output=True, text=True)
    assert outcome.returncode == 0, outcome.stderr
    for row in summary_of(Path("run"))["parameters"]:
        assert abs(row["mean"] - TRUTH[row["name"]]) < 4 * row["sd"] < 0.05 * TRUTH[row["name"]]
    assert {path.stem for path in Path("run/figures").iterdir()} >= {"profile", "parameters", "fit", "traces", "costs"}
    assert "could not be drawn" not in Path("run/report.html").read_text()


@pytest.mark.rendered
def test_the_example_of_the_reference_runs(install, tmp_path):
    code = "".join(example.source for example in doctest.DocTestParser().get_examples(Kind.__doc__))
    (tmp_path / "site" / "coin_kind.py").write_text(f"import nnmcmc, torch\n{code}")
    install("coin", "coin = coin_kind:Coin")
    Path("coin.toml").write_text('kind = "coin"')
    assert "7 heads" in nnmcmc("check", "coin.toml").stdout
    assert "ten tosses" in nnmcmc("simulate", "coin.toml", "--out", "tosses.txt").stdout
    run("run", name="coin.toml")
    assert float(Path("run/chance.txt").read_text()) == summary_of(Path("run"))["parameters"][0]["median"]
    text = check_report("run")
    assert text.startswith("The chance of heads")
    assert (
        text.index("so the data are within it") < text.index("The tosses.") < text.index("The tosses are independent.")
    )


def test_it_is_checked_resumed_and_reported(install):
    assert "3 parameters" in nnmcmc("check", "sphere.toml").stdout
    assert run("whole", draws=20).exit_code == run("run").exit_code == 3
    assert "Resuming" in run("run", "--resume", draws=20).stderr
    np.testing.assert_array_equal(draws_of("run"), draws_of("whole"))
    assert "differs in data.sigma" in run("run", "--resume", draws=30, settings=["data.sigma=1"]).stderr
    Path("profile.csv").write_text("x_m,gravity_mgal\n0,1\n9,1\n")
    assert "the contents of data.file" in run("run", "--resume", draws=30).stderr

    Path("profile.csv").unlink()
    shutil.rmtree("run/checkpoint")
    assert not nnmcmc("report", "run").stderr
    assert "The profile" in Path("run/report.html").read_text()
    install("gravity")
    outcome = nnmcmc("report", "run")
    assert (outcome.exit_code, "no kind of experiment 'gravity'" in outcome.stderr) == (2, True)


def test_workers_give_the_same_draws(install, local_ray):
    assert run("here").exit_code == run("there", settings=["run.workers=2"]).exit_code == 3
    np.testing.assert_allclose(draws_of("there"), draws_of("here"), rtol=1e-9)  # A batch rounds otherwise than a row.


def test_the_other_methods_of_a_kind_are_called(install):
    install("fuller", "fuller = fuller_kind:Fuller")
    run("first")
    assert "It is a sphere." in run("run", name="fuller.toml", settings=["start.run=first"]).stdout
    run("run", "--resume", name="fuller.toml", draws=12, settings=["start.run=first", "plot.width=5"])
    assert {path.name: path.read_text() for path in Path("run").glob("*.txt")} == {"draws.txt": "12"}
    assert "a run of kind fuller" in run("other", settings=["start.run=run"]).stderr
    assert "Wrote out.txt: a word." in nnmcmc("simulate", "fuller.toml", "--out", "out.txt").stdout
    assert "does not take" in nnmcmc("simulate", "sphere.toml", "--out", "other.txt").stderr


@pytest.mark.parametrize(
    ("setting", "words"),
    [
        ("data.sigma=0", "data.sigma must be the noise in mGal, above zero, not 0."),
        ("data.sigm=1", "Did you mean data.sigma?"),
        ("data=", "data must be a table, written [data], and is missing."),
        ("plot.width=wide", "plot.width must be a valid integer, not 'wide'."),
        ("plot.width=2", "plot: width must be odd."),
        ("data.file=nowhere.csv", "nowhere.csv"),
    ],
)
def test_its_keys_get_plain_errors(install, setting, words):
    install("fuller", "fuller = fuller_kind:Fuller")
    outcome = nnmcmc("check", "fuller.toml", settings=[setting])
    assert (outcome.exit_code, words in outcome.stderr) == (2, True), outcome.stderr


@pytest.mark.parametrize(
    ("entry", "words"),
    [
        ("fuller = absent:Kind", "from absent:Kind of the package other (ModuleNotFoundError"),
        ("fuller = gravity_kind:Gravty", "has no attribute 'Gravty'"),
        ("fuller = gravity_kind:Data", "not a subclass of nnmcmc.Kind"),
        ("fuller = fuller_kind:Loose", "not a subclass of nnmcmc.Settings"),
        ("fuller = fuller_kind:Hollow", "must return a nnmcmc.Posterior, not int"),
        ("fulller = fuller_kind:Fuller", "Did you mean fulller?"),
    ],
)
def test_a_bad_plug_in_stops_only_its_own_kind(install, entry, words):
    install("other", entry)
    outcome = nnmcmc("check", "fuller.toml")
    assert (outcome.exit_code, words in outcome.stderr) == (2, True), outcome.stderr
    assert "Did you mean model.cell?" in nnmcmc("check", "tomography", settings=["model.cel=600"]).stderr


def test_a_name_that_is_claimed_twice(install):
    install("other", "gravity = fuller_kind:Fuller", "tomography = fuller_kind:Fuller")
    outcome = nnmcmc("check", "sphere.toml")
    assert outcome.exit_code == 2
    assert re.search("of the package other and .* of the package gravity", outcome.stderr)
    outcome = nnmcmc("check", "tomography", settings=["model.cell=600"])
    assert (outcome.exit_code, "is built in, so the plug-in" in outcome.stderr) == (0, True)
