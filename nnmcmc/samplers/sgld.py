"""Stochastic gradient Langevin dynamics."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Generator, Tensor

from nnmcmc.errors import InputError, require_count
from nnmcmc.factors import typical_eigenvalue
from nnmcmc.randomness import quick_normal
from nnmcmc.samplers.mala import langevin_move
from nnmcmc.samplers.preconditioned import Chains
from nnmcmc.samplers.unadjusted import STEP, Unadjusted
from nnmcmc.target import Target

TRIALS = 24  # Minibatches, to measure the gradient's noise.


@dataclass(frozen=True, kw_only=True)
class SGLD(Unadjusted):
    """ULA on the misfit of a fresh minibatch of rows, scaled up to all rows (Welling and Teh, 2011). Approximate.

    The forward model must be ``Separable``: its rows are shots or rays. The step is constant. By default it is
    ``ula``'s, shortened for the minibatch's noise. For the other settings, see docs/gradients.md.

    Args:
        batch: rows in a minibatch, which the chains share; by default a tenth of them.
    """

    name = "sgld"
    takes_hessian_step = True
    batch: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.batch is not None:
            require_count("batch", self.batch)

    def init(self, target: Target, chains: int, generator: Generator) -> Chains:
        rows = target.likelihood.rows
        if rows is None:
            raise InputError(
                "sgld needs a forward model that can predict some of its data alone: AcousticGrid, StraightRays or "
                "your own Separable. Use ula, which is the same method on all the data."
            )
        if (self.batch or 0) > rows:
            raise InputError(f"batch is {self.batch}, but the data have only {rows} rows.")
        return super().init(target, chains, generator)

    def advance(self, state: Chains, generator: Generator) -> Chains:
        position = langevin_move(state, quick_normal(generator, *state.force.shape), state.step_size)
        point, gradient = state.target.slope(position, self._minibatch(state.target, generator))
        return state.at(point, state.factor.pull(gradient))

    def with_safe_step(self, state: Chains, safe: float, generator: Generator) -> Chains:
        """Noise of variance v in the gradient adds tau v / 2 to the share by which a variance is too large."""
        target, position, force = state.target, state.point.position[:4], state.force[:4]
        gradients = [target.slope(position, self._minibatch(target, generator))[1] for _ in range(TRIALS)]
        errors = state.factor.pull(torch.stack(gradients, dim=1)) - force[:, None]
        noise = sum(map(typical_eigenvalue, errors)) / len(errors)
        return replace(state, step_size=1 / (1 / safe + noise / STEP))

    def _minibatch(self, target: Target, generator: Generator) -> Tensor:
        rows = target.likelihood.rows or 0
        return torch.randperm(rows, generator=generator, device=generator.device)[: self.batch or math.ceil(rows / 10)]
