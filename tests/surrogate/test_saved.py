"""Filters in files."""

import pickle
from pathlib import Path

import pytest
import torch
from command_line import nnmcmc as command
from command_line import summary_of
from small_vsp import SMALL
from targets import CHAINS, DATA, LIMIT, SIGMA, gaussian, largest_error, linear

import nnmcmc
from nnmcmc.approx.surrogate.saved import read_filter

ROOT = Path(__file__).parents[2]
pytestmark = pytest.mark.usefixtures("brief_training")


def run(posterior, sampler, **options):
    return nnmcmc.sample(posterior, sampler, **{"draws": 5, "seed": 1, "progress": False} | options)


@pytest.fixture
def file(tmp_path):
    nnmcmc.train(gaussian().posterior, tmp_path / "f.safetensors", seed=0, progress=False)
    return tmp_path / "f.safetensors"


def test_a_saved_filter_spares_the_search_and_the_training(file):
    result = run((known := gaussian()).posterior, nnmcmc.NNMCMC(filter=file), chains=CHAINS, draws=60)
    assert largest_error(result.draws, known) < LIMIT
    assert set(result.summary["phases"]) == {"set-up", "warm-up", "sampling", "diagnostics"}
    assert result.summary["acceptance"] > 0.9
    with pytest.raises(nnmcmc.InputError, match="already exists"):
        nnmcmc.train(known.posterior, file)


def test_so_does_that_of_the_classic_method(tmp_path):
    keys, file = {"trials": 900, "training_trials": 200}, tmp_path / "f.safetensors"
    nnmcmc.train(gaussian().posterior, file, nnmcmc.ClassicNNMCMC(**keys), seed=0, progress=False)
    assert "training" not in run(gaussian().posterior, nnmcmc.ClassicNNMCMC(filter=file, **keys)).summary["phases"]
    assert "is one of nnmcmc-classic" in " ".join(
        run(gaussian().posterior, nnmcmc.NNMCMC(filter=file)).summary["warnings"]
    )


def test_for_another_problem_it_warns_and_refits(file):
    prior = gaussian().posterior.prior
    for named, (other, forward, data, sigma) in {
        "the data": (prior, linear, DATA + 0.01, SIGMA),
        "sigma": (prior, linear, DATA, 2 * SIGMA),
        "the prior": (torch.distributions.Normal(prior.loc, 3.0), linear, DATA, SIGMA),
        "the forward model": (prior, lambda m: 1.1 * linear(m), DATA, SIGMA),
    }.items():
        posterior = nnmcmc.Posterior(other, nnmcmc.GaussianLikelihood(forward, data, sigma))
        summary = run(posterior, nnmcmc.NNMCMC(filter=file)).summary
        assert f"which differs in {named}, so a new one is trained" in " ".join(summary["warnings"])
        assert "training" in summary["phases"]


def test_one_that_proposes_badly_is_replaced(file):
    saved = read_filter(file, torch.device("cpu"))
    saved.weights["experts.0.process.slopes"][:, 0] += 8
    saved.weights["experts.0.region.floors"] -= 100
    saved.write(file)
    assert "of its proposals accepted" in " ".join(
        run(gaussian().posterior, nnmcmc.NNMCMC(filter=file)).summary["warnings"]
    )


def test_what_is_no_filter_is_refused_and_never_unpickled(file, tmp_path):
    class Touches:
        def __reduce__(self):
            return Path.touch, (tmp_path / "unpickled",)

    for contents in (pickle.dumps(Touches()), file.read_bytes()[:-8], b""):
        file.write_bytes(contents)
        with pytest.raises(nnmcmc.InputError, match="damaged, or is no filter"):
            nnmcmc.NNMCMC(filter=file)
    assert not (tmp_path / "unpickled").exists()


def test_train_then_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    keys = [*SMALL, "solver.kind=native", "sampler.training_points=60", "seed=0"]
    assert "Wrote midland.safetensors" in command("train", "midland", settings=keys).stdout
    assert [path.name for path in tmp_path.iterdir()] == ["midland.safetensors"]
    command("run", "midland", "--out", "run", settings=[*keys, "sampler.filter=midland.safetensors", "sampler.draws=5"])
    assert summary_of(tmp_path / "run")["coarse_solves"] == 0
    assert (tmp_path / "run/filter.safetensors").exists()
    assert "no filter to train" in command("train", "tomography").stderr


def test_the_hub_gives_the_shipped_filter_and_its_posterior():
    module = torch.hub.load(str(ROOT), "midland_filter", source="local", pretrained=True)
    posterior = torch.hub.load(str(ROOT), "midland_posterior", source="local")
    result = run(posterior, nnmcmc.NNMCMC(filter=ROOT / "checkpoints/midland.safetensors"), chains=2, draws=8)
    assert "training" not in result.summary["phases"]
    predicted, true = module(result.draws.flatten(0, 1).float()), result.stats["misfit"].flatten()
    assert (predicted.shape, predicted.dtype) == ((16,), torch.float32)
    assert (predicted - true).square().mean().sqrt() < 0.3 * true.std()
