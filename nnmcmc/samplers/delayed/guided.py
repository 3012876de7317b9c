"""``nnmcmc`` for many parameters: split HMC whose trajectories follow the corrected coarse model.

A trajectory is reversible and keeps volume whatever gradient it follows. So one fine solve at its end, in the
Metropolis test, keeps the chain exact.
"""

import math
from dataclasses import dataclass, fields, replace
from functools import cached_property

import torch
from torch import Generator, Tensor

from nnmcmc.approx.surrogate.guide import Guide, fit_guide
from nnmcmc.problem.target import Point, Target
from nnmcmc.samplers.base import Chains
from nnmcmc.samplers.mcmc.split import SplitHamiltonian, SplitState
from nnmcmc.util.serialisation import storable

GUIDE = "guide"  # The key of its facts.


@storable("guided hmc")
@dataclass(frozen=True, kw_only=True)
class Guided(SplitHamiltonian):
    """Split HMC that steers by ``guide``, a correction of the coarse model of ``target``."""

    guide: Guide
    target: Target

    @cached_property
    def _steering(self) -> Target:
        return self.guide.density(self.target)

    def steer(self, position: Tensor, density: Target) -> tuple[Point, Tensor]:
        return self._steering.value_and_grad(position)

    def at(self, position: Tensor, density: Target) -> SplitState:
        """Steer by the guide or, where it fails, by the Gaussian alone. A guide must not wall off a region."""
        state = super().at(position, density)
        failed = ~state.point.log_density.isfinite()
        return state._replace(acceleration=state.acceleration.masked_fill(failed[:, None], 0))

    def failures(self, state: SplitState, energy: Tensor) -> tuple[Tensor, Tensor]:
        """End no trajectory early. The guide's density says nothing of the posterior's walls, and is cheap."""
        never = torch.zeros_like(energy, dtype=torch.bool)
        return never, never

    def ended(self, state: SplitState, density: Target) -> SplitState:
        return state._replace(point=density.evaluate(state.point.position))


def guided(chains: Chains, least: float, generator: Generator) -> Chains:
    """Put the warmed-up chains of split HMC on a guide, or say why not: its acceptance would be under ``least``."""
    target, kernel = chains.density, chains.kernel
    if not target.coarse_matches or target.levels[1].lacks_gradient(chains.state.point.position[:1]):
        target.context.warn(
            f"With {target.dim:,} parameters, a surrogate needs a coarse model of the same data, with a gradient. The "
            "run went on as hmc, which is exact too."
        )
        return chains
    guide, errors = fit_guide(target, kernel.gaussian, generator)
    facts = chains.facts | {GUIDE: {name: error if error < math.inf else None for name, error in errors.items()}}
    # Between independent draws, a normal error of standard deviation s is accepted at the rate erfc(s / 2).
    if (acceptance := math.erfc(min(errors.values()) / 2)) < least:
        target.context.warn(
            f"The coarse model did not pay: even when corrected, its log density is off by {min(errors.values()):.2g}, "
            f"so {acceptance:.0%} of its trajectories would be accepted. The run went on as hmc, which is exact too. "
            "Ask for hmc next time, or give a finer coarse model."
        )
        return replace(chains, facts=facts)
    tuned = {field.name: getattr(kernel, field.name) for field in fields(kernel)}
    start = replace(chains.start, point=chains.state.point)
    return replace(Chains.of(start, Guided(**tuned, guide=guide, target=target)), facts=facts)
