"""Layers whose interfaces are sought too."""

import csv

import pytest
import torch
import xarray
from browser import check_report
from command_line import nnmcmc, summary_of
from small_vsp import SMALL

from nnmcmc.experiment.kinds.vsp.problem import forward_models, truth_of
from nnmcmc.experiment.loading import load
from nnmcmc.experiment.resolve import resolve
from nnmcmc.seismic.ordered_prior import OrderedUniform


def test_a_depth_as_a_parameter_gives_the_data_of_that_depth_as_a_setting():
    keys = [*SMALL, "solver.kind=native", "survey.duration=0.25", "prior.low=3000", "prior.high=6500"]
    free = forward_models(resolve(load("midland-interfaces", keys)))[0]
    fixed = resolve(load("midland", [*keys, "model.tops=[800, 890.5, 961]"]))
    velocities = torch.tensor(truth_of(fixed))[None]
    data = free(torch.cat([velocities, torch.tensor([[890.5, 961]])], dim=1))
    torch.testing.assert_close(data, forward_models(fixed)[0](velocities), rtol=0, atol=1e-5 * float(data.max()))


def test_the_prior_is_uniform_on_the_ordered_part_of_its_box():
    low, high = torch.tensor([5.0, 0, 0.5, 0.6]).double(), torch.tensor([6.0, 2, 2.5, 4]).double()
    prior = OrderedUniform(low, high, 1)
    with torch.random.fork_rng():
        torch.manual_seed(0)
        draws, box = prior.sample((4000,)), torch.distributions.Uniform(low, high).sample((40_000,))
    kept = box[prior.log_prob(box).sum(1).isfinite()]
    assert (kept[:, 1:].diff() > 0).all()
    assert prior.log_prob(draws).isfinite().all()
    error = kept.std(0) * (1 / len(draws) + 1 / len(kept)) ** 0.5
    assert ((draws.mean(0) - kept.mean(0)).abs() < 5 * error).all()


@pytest.mark.rendered
@pytest.mark.usefixtures("brief_training")
def test_wide_bounds_keep_the_depths_in_order(tmp_path):
    keys = [*SMALL, "solver.kind=native", "prior.interfaces=60", "sampler.training_points=100", "sampler.draws=40"]
    outcome = nnmcmc("run", "midland-interfaces", "--out", "run", "--seed", 0, settings=keys)
    rows = summary_of(tmp_path / "run")["parameters"]
    assert [row["name"] for row in rows] == ["v1", "v2", "v3", "z2", "z3"]
    assert "tops z, m" in outcome.stdout
    draws = xarray.load_dataset("run/posterior.nc", group="posterior")["parameters"].to_numpy()
    assert (draws[..., 3] < draws[..., 4]).all()
    assert (tmp_path / "run/figures/depth_density.png").exists()
    with open("run/layers.csv", encoding="utf-8-sig") as file:
        tops = [float(layer["top_m"]) for layer in csv.DictReader(file)]
    assert tops == pytest.approx([800, rows[3]["median"], rows[4]["median"]])
    assert "Each top may lie anywhere" in check_report("run")
