"""What the methods that take some rows of the data at a time share."""

import math
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Generator, Tensor

from nnmcmc.problem.target import Target
from nnmcmc.samplers.base import Chains
from nnmcmc.samplers.preconditioned import Preconditioned
from nnmcmc.util.errors import InputError, require_count
from nnmcmc.util.factors import Factor, typical_eigenvalue

BATCHES = 10  # That the rows are parted into, by default. Empirical.
NOISE_TRIALS = 24  # Minibatches, to measure the gradient's noise. Empirical.


@dataclass(frozen=True, kw_only=True)
class Minibatched(Preconditioned):
    """Adds the setting ``batch``: the rows in a minibatch, which the chains share; by default a tenth of them."""

    whole_data_method: ClassVar[str]
    batch: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.batch is not None:
            require_count("batch", self.batch)

    def check_rows(self, rows: int | None) -> None:
        instead = f"Use {self.whole_data_method}, which is the same method on all the data."
        require_rows(self.name, rows, self.batch, instead)

    def batch_of(self, rows: int | None) -> int:
        return self.batch or math.ceil((rows or 0) / BATCHES)

    def init(self, target: Target, chains: int, generator: Generator) -> Chains:
        self.check_rows(target.likelihood.rows)
        return super().init(target, chains, generator)


def require_rows(who: str, rows: int | None, batch: int | None, instead: str) -> None:
    """Refuse a model that cannot predict ``batch`` rows of its data alone."""
    if rows is None:
        raise InputError(
            f"{who} needs a forward model that can predict some of its data alone: AcousticGrid, HelmholtzGrid, "
            f"StraightRays or your own Separable. {instead}"
        )
    if (batch or 0) > rows:
        raise InputError(f"batch is {batch}, but the data have only {rows} rows.")


def some_rows(target: Target, batch: int, generator: Generator) -> Tensor:
    """Draw a minibatch, without replacement."""
    return torch.randperm(target.likelihood.rows or 0, generator=generator, device=generator.device)[:batch]


def gradient_noise(
    target: Target, position: Tensor, gradient: Tensor, factor: Factor, batch: int, generator: Generator
) -> float:
    """Measure a minibatch's variance about the whitened ``gradient``, in the directions that hold most of it."""
    noisy = [target.value_and_grad(position, some_rows(target, batch, generator))[1] for _ in range(NOISE_TRIALS)]
    errors = factor.pull(torch.stack(noisy, dim=1)) - gradient[:, None]
    return sum(map(typical_eigenvalue, errors)) / len(errors)
