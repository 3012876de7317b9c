"""The Gaussian at an optimum that lies in a corner of the region where the model works."""

import math

import pytest
import torch
from torch.distributions import Normal

import nnmcmc
from nnmcmc.approx.gaussian import Mode
from nnmcmc.approx.mode.shape import shape_at
from nnmcmc.problem.target import Target
from nnmcmc.util.factors import Dense

WIDTH = 0.1
REGIONS = {"positive": lambda m: (m >= 0).all(1), "ordered": lambda m: (m.diff() >= 0).all(1)}


@pytest.mark.parametrize("region", REGIONS)
@pytest.mark.parametrize("autograd", [True, False])
@pytest.mark.parametrize("guess", [0.03, 0.1, 3.0])
def test_a_corner_is_not_mistaken_for_a_narrow_peak(region, autograd, guess):
    def log_likelihood(m):
        return (-(m / WIDTH).square().sum(1) / 2).where(REGIONS[region](m), math.nan)

    corner = torch.zeros(3).double()
    target = Target.of(nnmcmc.Posterior(Normal(corner, 100.0), log_likelihood))
    peak = target.evaluate(corner[None])
    for seed in range(8):
        axes = torch.linalg.qr(torch.randn(3, 3, generator=torch.Generator().manual_seed(seed)).double())[0]
        rough = Mode(corner, Dense(guess * axes), float(peak.misfit), float(peak.log_density))
        widths = torch.linalg.svdvals(shape_at(target, rough, autograd).factor.matrix)
        assert widths.min() > WIDTH / 5
        assert widths.max() < 5 * WIDTH
