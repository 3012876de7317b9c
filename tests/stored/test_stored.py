"""What earlier releases stored still opens."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
import xarray
from brief_runs import brief, posterior_of
from command_line import nnmcmc as command
from nnmcmc.checkpoint.journal import Journal
from nnmcmc.surrogate.saved import read_filter
from safetensors.torch import load_file, save_file

import nnmcmc

SETS = sorted(Path(__file__).parent.glob("version*"))
CHECKPOINTS = [path for folder in SETS for path in sorted(folder.glob("checkpoints/*"))]
pytestmark = pytest.mark.usefixtures("brief_training")


def test_there_is_a_set():
    assert SETS
    assert len(CHECKPOINTS) >= 8


@pytest.mark.parametrize("stored", SETS, ids=lambda path: path.name)
def test_a_run_is_reported_and_extended(stored, tmp_path):
    def draws():
        return xarray.load_dataset(run / "posterior.nc", group="posterior")["parameters"].to_numpy()

    run = shutil.copytree(stored / "run", tmp_path / "run")
    before = draws()
    assert command("report", run).exit_code == 0
    assert (run / "layers.csv").exists()
    assert "Resuming" in command("run", run / "experiment.toml", "--resume", settings=["sampler.draws=12"]).stderr
    assert draws().shape[1] == 12
    np.testing.assert_allclose(draws()[:, :10], before, rtol=1e-12)


@pytest.mark.parametrize("stored", CHECKPOINTS, ids=lambda path: f"{path.parts[-3]}-{path.name}")
def test_a_checkpoint_goes_on(stored, tmp_path):
    folder = shutil.copytree(stored, tmp_path / "checkpoint")
    before = Journal(folder).spent["phases"]
    result = brief(stored.stem, posterior_of(), checkpoint=folder)
    assert result.draws.isfinite().all()
    assert result.summary["phases"].get("mode search") == before.get("mode search")
    assert result.summary["fine_solves"] > sum(phase["fine_solves"] for phase in before.values())


@pytest.mark.parametrize("stored", SETS, ids=lambda path: path.name)
def test_a_filter_is_used(stored, tmp_path):
    file, options = stored / "filter.safetensors", {"draws": 30, "seed": 0, "progress": False}
    for each in stored.glob("filter*.safetensors"):
        result = nnmcmc.sample(posterior_of(), nnmcmc.NNMCMC(filter=each), **options)
        assert "training" not in result.summary["phases"]

    weights = {name: values for name, values in load_file(file).items() if not name.startswith("search.")}
    save_file(weights, bare := tmp_path / "bare.safetensors", {"format_version": "1", "method": "nnmcmc"})
    whole, earliest = (read_filter(path, torch.device("cpu")).module()(result.draws[0]) for path in (file, bare))
    assert earliest.equal(whole)
    warnings = nnmcmc.sample(posterior_of(), nnmcmc.NNMCMC(filter=bare), **options).summary["warnings"]
    assert "does not say what problem" in " ".join(warnings)
