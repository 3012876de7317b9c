"""Checkpoints and filters in the coordinates of a declared support, which is how the first release wrote them."""

import pytest
import torch
from loose_priors import LOOSE, measured
from torch.distributions import Uniform

import nnmcmc
from nnmcmc.problem import fingerprint

OPTIONS = {"seed": 0, "progress": False}
WALK = nnmcmc.Metropolis(warmup=5)
NORMS = [
    1500.0999755859375,
    4500.7001953125,
    3.6620466198961767,
    3000.400146484375,
    866.1986694335938,
]  # As the first release computed them.


def posterior_of(name, declared=False):
    posterior = nnmcmc.Posterior(LOOSE[name][0], measured(1.8, 1.2))
    if declared:
        posterior.space = posterior.space.in_declared_coordinates()
    return posterior


def test_a_float32_prior_keeps_its_fingerprint():
    posterior = nnmcmc.Posterior(Uniform(torch.tensor([1500.1]), torch.tensor([4500.7])), lambda m: m[:, 0])
    sketch = fingerprint.of_posterior(posterior)["the prior"]["sketch"]
    assert [row[0] for row in sketch] == pytest.approx(NORMS, rel=2e-7)


@pytest.mark.parametrize(("name", "mistaken"), [("log-uniform", False), ("subclass, too narrow", True)])
def test_a_checkpoint_goes_on_in_its_own_coordinates(name, mistaken, tmp_path, monkeypatch):
    def declared(target):
        return target.with_prior(target.prior.in_declared_coordinates())

    with monkeypatch.context() as patch:  # As a run is, once its checkpoint has been upgraded.
        patch.setattr("nnmcmc.run.driver.precise_for_inputs", declared)
        nnmcmc.sample(posterior_of(name), WALK, draws=10, checkpoint=tmp_path, **OPTIONS)
    resumed = nnmcmc.sample(posterior_of(name), WALK, draws=20, checkpoint=tmp_path, **OPTIONS)
    assert resumed.draws.equal(nnmcmc.sample(posterior_of(name, True), WALK, draws=20, **OPTIONS).draws)
    assert ("earlier version" in resumed.summary["warnings"][0]) == mistaken


@pytest.mark.usefixtures("brief_training")
def test_a_filter_is_used_in_its_own_coordinates(tmp_path):
    nnmcmc.train(posterior_of("mirrored beta", True), file := tmp_path / "filter.safetensors", **OPTIONS)
    result = nnmcmc.sample(posterior_of("mirrored beta"), nnmcmc.NNMCMC(filter=file), draws=10, **OPTIONS)
    assert "training" not in result.summary["phases"]


def test_a_changed_mirror_is_noticed():
    def mirrored_about(centre):
        transform = torch.distributions.AffineTransform(centre, -1.0)
        prior = torch.distributions.TransformedDistribution(torch.distributions.Exponential(torch.ones(1)), transform)
        return fingerprint.of_posterior(nnmcmc.Posterior(prior, lambda m: m[:, 0]))

    assert fingerprint.differences(mirrored_about(-5.0), mirrored_about(-6.0)) == [fingerprint.COORDINATES]
