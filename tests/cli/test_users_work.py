"""A run never replaces a file that it did not write, and shows a user's names as they are written."""

import html
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray
from browser import check_page
from command_line import nnmcmc, summary_of

from nnmcmc import InputError
from nnmcmc.plotting import chain_figures, pictures
from nnmcmc.run.checkpoint import folder as checkpoint
from nnmcmc.util.files import new_file

BRIEF = ["data.file=shots.csv", "model.layers=2", "sampler.method=adaptive-metropolis", "sampler.warmup=20"]
DERIVED = ["layers.csv", "report.html", "mean.sgy", "map.sgy", "filter.safetensors", "figures/profile.png"]


def run(*flags, draws=20):
    return nnmcmc("run", "checkshot", "--out", "run", "--seed", 1, *flags, settings=[*BRIEF, f"sampler.draws={draws}"])


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def put_own_files(folder):
    Path(folder, "figures").mkdir(parents=True, exist_ok=True)
    for name in DERIVED:
        Path(folder, name).write_text("mine")


@pytest.fixture
def finished():
    Path("shots.csv").write_text("tvd_m,owt_ms\n" + "".join(f"{100 * at},{50 * at + at % 2}\n" for at in range(1, 9)))
    assert run().exit_code in (0, 3)


@pytest.mark.usefixtures("finished")
def test_a_copy_of_the_experiment_file_does_not_make_a_folder_a_run():
    put_own_files("project")
    shutil.copy("run/experiment.toml", "project")
    for others in ({}, {"summary.json": '{"client": "A"}'}):
        for name, text in others.items():
            Path("project", name).write_text(text)
        before = contents("project")
        for flags in (["--resume"], ["--out", "project", "--overwrite"], ["--out", "project"]):
            assert nnmcmc("run", "project/experiment.toml", *flags).exit_code == 2
        assert nnmcmc("report", "project").exit_code == 2
        assert contents("project") == before


@pytest.mark.usefixtures("finished")
def test_files_put_into_a_run_outlive_all_that_is_done_to_it():
    put_own_files("run")
    for command in (lambda: nnmcmc("report", "run"), lambda: run("--resume", draws=30), lambda: run("--overwrite")):
        outcome = command()
        assert [Path("run", name).read_text() for name in DERIVED] == ["mine"] * len(DERIVED)
        assert "The run's is layers-2.csv" in outcome.stderr
        assert "Report: run/report-2.html" in outcome.stdout
        assert f"{summary_of(Path('run'))['parameters'][0]['median']:.8g}" in Path("run/layers-2.csv").read_text()
    assert not list(Path("run").rglob("*-3.*"))


@pytest.mark.usefixtures("finished")
def test_an_edited_export_is_kept_and_so_are_draws_that_the_user_saved():
    edited = Path("run/layers.csv").read_bytes() + b"checked against the log\n"
    Path("run/layers.csv").write_bytes(edited)
    np.save("run/draws.npy", np.ones(3))
    outcome = run("--resume", draws=30)
    assert (outcome.exit_code, "draws.npy" in outcome.stderr) == (2, True)
    Path("run/draws.npy").rename("mine.npy")
    run("--resume", draws=30)
    assert (summary_of(Path("run"))["draws"], Path("run/layers.csv").read_bytes()) == (30, edited)


@pytest.mark.usefixtures("finished")
def test_without_its_checkpoint_a_run_knows_its_files_by_their_contents():
    shutil.rmtree("run/checkpoint")
    names = set(contents("run"))
    Path("run/sd.sgy").write_text("mine")
    Path("run/figures/site.png").write_text("mine")
    shutil.copy("run/figures/profile.png", "run/figures/paper.png")
    shutil.copy("run/mean.sgy", "run/mean-1.sgy")
    Path("run/layers.csv").write_bytes(edited := Path("run/layers.csv").read_bytes() + b"checked\n")
    nnmcmc("report", "run")
    new = {path.name for path in set(contents("run")) - names}
    assert new == {"sd-2.sgy", "layers-2.csv", "written.sha256", "site.png", "paper.png", "mean-1.sgy"}
    assert Path("run/layers.csv").read_bytes() == edited
    assert Path("run/sd.sgy").read_text() == "mine"


@pytest.mark.usefixtures("finished")
def test_comments_and_other_programs_files_under_the_runs_own_names_are_kept():
    commented = Path("run/experiment.toml").read_text() + "# Ask the client about the datum.\n"
    Path("run/experiment.toml").write_text(commented)
    shutil.rmtree("run/figures")
    Path("run/figures").write_text("mine")
    assert run("--resume", draws=30).exit_code in (0, 3)
    assert [path.read_text() for path in Path("run").glob("experiment-*")] == [commented]
    assert Path("run/layers.csv").exists()
    Path("run/summary.json").write_text('{"client": "A"}')
    assert "that no run wrote" in run("--overwrite").stderr


def test_a_file_that_appears_during_the_work_is_left_alone(tmp_path):
    def work(out):
        with new_file(out, (".npy",), overwrite=False) as file:
            file.write_text("result")
            out.write_text("mine")

    with pytest.raises(InputError, match="The result is in"):
        work(tmp_path / "out.npy")
    assert sorted(contents(tmp_path).values()) == [b"mine", b"result"]


def test_removing_a_checkpoint_leaves_other_files(tmp_path):
    for name in ("nnmcmc-1.json", "nnmcmc-1-1.log", "notes.txt"):
        (tmp_path / name).touch()
    checkpoint.remove(tmp_path)
    assert list(contents(tmp_path)) == [tmp_path / "notes.txt"]


@pytest.mark.figures
@pytest.mark.usefixtures("finished")
def test_a_figure_that_fails_costs_no_other(monkeypatch):
    monkeypatch.setattr(pictures, "EXCUSED", (Exception,))
    monkeypatch.setattr(chain_figures, "densities", lambda *_: 1 / 0)
    outcome = run("--overwrite")
    assert outcome.exit_code in (0, 3)
    for text in (outcome.stderr, html.unescape(Path("run/report.html").read_text())):
        assert 'The figure "Densities by layer" could not be drawn (ZeroDivisionError' in text
    drawn = {"profile", "time_depth", "pick_fit", "prior", "correlations", "traces", "costs"}
    assert {path.stem for path in Path("run/figures").iterdir()} == drawn
    assert Path("run/layers.csv").exists()


@pytest.mark.rendered
def test_names_stay_text():
    names = ["rate [/s]", r"$\lamda$", "<b>:smile:", "=1+a/b", "速度", "\x1b[2J"]
    Path("model.py").write_text("def f(m):\n    return -0.5 * (m**2).sum(1)\n")
    settings = ["model.file=model.py", "model.function=f", "model.batched=true", "likelihood.kind=own"]
    settings += [f"prior.names={json.dumps(names)}", "prior.low=-1", "prior.high=1", "sampler.draws=20", *BRIEF[2:]]
    Path("names.toml").write_text('kind = "custom"')
    outcome = nnmcmc("run", "names.toml", "--out", "run", settings=settings)
    assert outcome.exit_code in (0, 3)
    assert "could not be drawn" not in outcome.stderr
    assert "\x1b" not in outcome.output
    assert all(name in outcome.stdout for name in names[:-1])
    assert xarray.load_dataset("run/posterior.nc", group="posterior")["parameter"].to_numpy().tolist() == names
    text = check_page("run/report.html")
    assert all(f"\n{name}\t" in text for name in [*names[:-1], r"\x1b[2J"])
