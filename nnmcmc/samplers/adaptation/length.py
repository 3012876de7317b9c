"""The length of split HMC's trajectories, for a posterior that is in some direction far wider than its Gaussian.

That happens where the directions that the data fix turn from draw to draw, as in the poorly lit part of a section: an
averaged Hessian holds them all. Quarter turns then move along that direction as a random walk does. So trajectories are
made long enough to cross the draws' principal components, which is the aim of Sountsov and Hoffman (2021).
"""

from dataclasses import dataclass, replace

import torch
from torch import Generator, Tensor

from nnmcmc.samplers.adaptation.warmup import Warmup
from nnmcmc.samplers.base import Adaptation, Chains, Info
from nnmcmc.samplers.mcmc.split import MOST_STEPS
from nnmcmc.util.serialisation import storable

# All are empirical.
COMPONENTS = 3
WORTHWHILE = 3.0  # The least factor by which trajectories are lengthened. Cells that mix well only pay for it.
REACH = 1.2  # Standard deviations of the slowest component that a trajectory should cover.
LONGEST = 0.7  # The fraction of the most steps that it may take.
STEPS = 16  # Of the warm-up that follows; and the fewest that the components are measured on.
KEPT = 64  # The most that they are measured on.


@storable("length warm-up")
@dataclass(frozen=True)
class LengthWarmup(Adaptation):
    """A stage of warm-up that also gathers the chains' positions."""

    warmup: Warmup
    positions: tuple[Tensor, ...] = ()

    @property
    def progress(self) -> float:
        return self.warmup.progress

    def update(self, chains: Chains, info: Info, generator: Generator) -> Chains:
        chains = self.warmup.update(chains, info, generator)
        positions = (*self.positions[1 - KEPT :], chains.state.point.position)
        return replace(chains, adaptation=LengthWarmup(chains.adaptation, positions))


def moves_across(positions: Tensor) -> float:
    """Return the standard deviation over the RMS move, for the slowest of the first principal components.

    ``positions`` are ``(draws, chains, dim)``, and each parameter is standardised. Independent draws give 0.7.
    """
    flat = positions.flatten(0, 1)
    flat = ((flat - flat.mean(0)) / flat.std(0)).nan_to_num(0, 0, 0)
    scores = torch.linalg.svd(flat, full_matrices=False).U[:, :COMPONENTS].unflatten(0, positions.shape[:2])
    ratios = scores.var((0, 1)) / scores.diff(dim=0).square().mean((0, 1))
    return float(ratios.nan_to_num(0, 0, 0).max().sqrt())


def lengthened(chains: Chains) -> Chains:
    """End a ``LengthWarmup``. If the trajectories are far too short, lengthen them, and tune the step a little more."""
    stage: LengthWarmup = chains.adaptation
    kernel = chains.kernel
    if len(stage.positions) < STEPS or (factor := REACH * moves_across(torch.stack(stage.positions))) < WORTHWHILE:
        return replace(chains, adaptation=None)
    length = max(kernel.length, min(factor * kernel.length, LONGEST * MOST_STEPS * kernel.step_size))
    following = replace(stage.warmup, steps=stage.warmup.steps + STEPS)
    return replace(chains, kernel=kernel.retuned(length=length), adaptation=following)
