"""The length of split HMC's trajectories, for a posterior that is in some direction far wider than its Gaussian.

That happens where the directions that the data fix turn from draw to draw, as in the poorly lit part of a section: an
averaged Hessian holds them all. A quarter turn then moves along that direction as a random walk does. So a trajectory
is made a quarter period of the widest direction, as in Sountsov and Hoffman (2021).
"""

from dataclasses import dataclass, replace

import torch
from torch import Generator, Tensor

from nnmcmc.samplers.adaptation.warmup import Warmup
from nnmcmc.samplers.base import Adaptation, Chains, Info
from nnmcmc.samplers.mcmc.split import MOST_STEPS, QUARTER_TURN
from nnmcmc.util.serialisation import storable

# All are empirical.
WORTHWHILE = 2.0  # The least factor by which trajectories are lengthened,
FRACTION = 0.8  # to this fraction of the quarter period.
STEPS = 16  # Of the warm-up that follows, and measures the width again.
KEPT = 64  # The most draws of each chain that it is measured on.


@storable("length warm-up")
@dataclass(frozen=True)
class LengthWarmup(Adaptation):
    """A stage of warm-up that also gathers the chains' positions, in the coordinates that whiten the Gaussian."""

    warmup: Warmup
    positions: tuple[Tensor, ...] = ()

    @property
    def progress(self) -> float:
        return self.warmup.progress

    def update(self, chains: Chains, info: Info, generator: Generator) -> Chains:
        chains = self.warmup.update(chains, info, generator)
        white = chains.kernel.gaussian.whiten(chains.state.point.position).float()
        return replace(chains, adaptation=LengthWarmup(chains.adaptation, (*self.positions[1 - KEPT :], white)))


def widest(positions: Tensor) -> float:
    """Return the standard deviation of ``(draws, chains, dim)`` positions along their first principal component.

    Among many parameters, a few draws are wide in some direction by chance. So the direction is found from every other
    draw, and the width from the rest.
    """
    centred = positions - positions.mean((0, 1))
    even, odd = centred[::2].flatten(0, 1), centred[1::2].flatten(0, 1)
    direction = torch.linalg.eigh(even @ even.T)[1][:, -1] @ even
    return float((odd @ direction).square().mean().sqrt() / direction.norm().clamp(min=1e-30))


def lengthened(chains: Chains) -> Chains:
    """End a ``LengthWarmup``. If the trajectories are far too short, lengthen them and begin another."""
    stage: LengthWarmup = chains.adaptation
    kernel = chains.kernel
    if len(stage.positions) < STEPS:
        return replace(chains, adaptation=None)
    wanted = min(
        FRACTION * QUARTER_TURN * widest(torch.stack(stage.positions)), FRACTION * MOST_STEPS * kernel.step_size
    )
    if wanted < WORTHWHILE * kernel.length:
        return replace(chains, adaptation=None)
    following = replace(stage.warmup, steps=stage.warmup.steps + STEPS)
    return replace(chains, kernel=kernel.retuned(length=wanted), adaptation=LengthWarmup(following))
