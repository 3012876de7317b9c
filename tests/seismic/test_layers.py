from itertools import combinations

import numpy as np
import pytest
import torch
from small_vsp import LAYERS, VELOCITIES

from nnmcmc.seismic.layers import best_splits, mean_slowness, on_nodes


@pytest.mark.parametrize("least", [1, 3])
def test_blocking_is_the_best_of_all_splits(least):
    values = np.random.default_rng(0).normal(size=16)
    allowed = [cuts for cuts in combinations(range(1, 16), 3) if np.diff([0, *cuts, 16]).min() >= least]
    best = min(allowed, key=lambda cuts: sum(run.var() * len(run) for run in np.split(values, cuts)))
    assert best_splits(values, 4, least).tolist() == [0, *best]


def test_mean_slowness_integrates_between_uneven_samples():
    depth = np.array([0.0, 1.0, 7.0, 10.0])
    assert mean_slowness(depth, 2 + depth, np.array([0.5, 4.0, 10.0])) == pytest.approx([4.25, 9.0])


def test_a_cut_cell_averages_one_over_v_squared():
    shares = LAYERS.cell_fractions(torch.tensor([-8.0, 72.0, 80.0, 400.0], dtype=torch.float64), 8.0)
    cut = (7 / 8 / 3000**2 + 1 / 8 / 3600**2) ** -0.5
    assert on_nodes(VELOCITIES, shares)[0].tolist() == pytest.approx([3000, cut, 3600, 3200])
