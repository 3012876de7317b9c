"""The sampler that the docs add, in one file outside the package."""

import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray
from brief_runs import assert_same, posterior_of
from command_line import nnmcmc as command
from command_line import summary_of
from targets import CHAINS, LIMIT, largest_error, skewed

import nnmcmc
from nnmcmc.samplers import by_name

ROOT = Path(__file__).parents[2]
EXAMPLE = ROOT / "examples" / "barker_sampler.py"
PAGE = (ROOT / "docs" / "extending-samplers.md").read_text(encoding="utf-8")
ENTRY = PAGE.partition("```ini\n")[2].splitlines()[1].replace('"', "")
BRIEF = ["model.cell=1200", "sampler.method=barker", "sampler.warmup=10", "sampler.chains=2"]


@pytest.fixture(autouse=True)
def _installed(tmp_path, monkeypatch):
    (folder := tmp_path / "site" / "barker-1.0.dist-info").mkdir(parents=True)
    (folder / "METADATA").write_text("Metadata-Version: 2.1\nName: barker\nVersion: 1.0\n")
    entries = [ENTRY, "absent = nowhere:Sampler", "misnamed = barker_sampler:Barker"]
    (folder / "entry_points.txt").write_text("\n".join(["[nnmcmc.samplers]", *entries]))
    shutil.copy(EXAMPLE, folder.parent)
    monkeypatch.syspath_prepend(folder.parent)
    monkeypatch.chdir(tmp_path)
    yield
    sys.modules.pop("barker_sampler", None)


def run(out, draws, *flags):
    outcome = command(
        "run", "tomography", "--out", out, "--seed", 0, *flags, settings=[*BRIEF, f"sampler.draws={draws}"]
    )
    assert outcome.exit_code == 3, outcome.stderr  # So few draws have not converged.
    return xarray.load_dataset(f"{out}/posterior.nc", group="posterior")["parameters"].to_numpy()


def test_the_page_holds_the_example_which_is_short():
    assert f"```python\n{EXAMPLE.read_text(encoding='utf-8')}```" in PAGE
    assert len(EXAMPLE.read_text(encoding="utf-8").splitlines()) < 60


@pytest.mark.parametrize("delayed", [False, True])
def test_it_is_exact_alone_and_within_delayed_acceptance_of_a_wrong_model(delayed):
    names = vars(sys.modules[by_name("barker").__module__]).copy()
    exec(PAGE.split("```python\n")[-1].partition("```")[0], names)
    known, method = skewed("wrong"), names["DelayedBarker"]() if delayed else "barker"
    result = nnmcmc.sample(known.posterior, method, chains=3 * CHAINS, draws=200, seed=0, progress=False)
    assert largest_error(result.draws, known) < LIMIT


def test_it_resumes_after_a_stop_in_warm_up(monkeypatch):
    monkeypatch.setattr("nnmcmc.run.checkpoint.journal.SNAPSHOT_EVERY", 0)
    options = {"draws": 20, "seed": 0, "progress": False}
    sampler = by_name("barker")(warmup=20)
    whole = nnmcmc.sample(posterior_of(), sampler, **options)
    steps = []

    def step(chains, generator, real=nnmcmc.samplers.Chains.step):
        steps.append(None)
        if len(steps) == 10:
            raise KeyboardInterrupt
        return real(chains, generator)

    monkeypatch.setattr(nnmcmc.samplers.Chains, "step", step)
    with pytest.raises(KeyboardInterrupt):
        nnmcmc.sample(posterior_of(), sampler, checkpoint="saved", **options)
    assert_same(nnmcmc.sample(posterior_of(), sampler, checkpoint="saved", **options), whole)
    assert len(steps) == 41


def test_the_command_line_runs_extends_and_reports_it():
    run("run", 10)
    np.testing.assert_array_equal(run("run", 20, "--resume"), run("whole", 20))
    assert summary_of(Path("run"))["method"] == "barker"
    assert "barker" in (page := Path("run/report.html").read_text())
    assert "could not be drawn" not in page


def test_workers_give_the_same_draws(local_ray):
    sampler, options = by_name("barker")(warmup=5), {"draws": 5, "chains": 2, "seed": 0, "progress": False}
    here, there = (nnmcmc.sample(posterior_of(), sampler, workers=count, **options) for count in (None, 2))
    assert_same(there, here)
    assert "workers" in there.summary["phases"]


@pytest.mark.parametrize(
    ("name", "words"),
    [("absent", "cannot be loaded from nowhere"), ("misnamed", "whose name is"), ("barkr", "mean barker")],
)
def test_a_bad_name_or_entry_point_is_explained(name, words):
    with pytest.raises(nnmcmc.InputError, match=words):
        by_name(name)
