"""What the methods that take some rows of the data at a time share."""

import math
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Generator, Tensor

from nnmcmc.problem.target import Target
from nnmcmc.samplers.preconditioned import Chains, Preconditioned
from nnmcmc.util.errors import InputError, require_count
from nnmcmc.util.factors import Factor, typical_eigenvalue

TRIALS = 24  # Minibatches, to measure the gradient's noise.


@dataclass(frozen=True, kw_only=True)
class Minibatched(Preconditioned):
    whole_data_method: ClassVar[str]
    batch: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.batch is not None:
            require_count("batch", self.batch)

    def check_rows(self, rows: int | None) -> None:
        instead = f"Use {self.whole_data_method}, which is the same method on all the data."
        require_rows(self.name, rows, self.batch, instead)

    def batch_of(self, rows: int) -> int:
        return self.batch or math.ceil(rows / 10)

    def init(self, target: Target, chains: int, generator: Generator) -> Chains:
        self.check_rows(target.likelihood.rows)
        return super().init(target, chains, generator)

    def minibatch(self, target: Target, generator: Generator) -> Tensor:
        return _some_rows(target, self.batch_of(target.likelihood.rows or 0), generator)


def require_rows(who: str, rows: int | None, batch: int | None, instead: str) -> None:
    if rows is None:
        raise InputError(
            f"{who} needs a forward model that can predict some of its data alone: AcousticGrid, HelmholtzGrid, "
            f"StraightRays or your own Separable. {instead}"
        )
    if (batch or 0) > rows:
        raise InputError(f"batch is {batch}, but the data have only {rows} rows.")


def gradient_noise(
    target: Target, position: Tensor, force: Tensor, factor: Factor, batch: int, generator: Generator
) -> float:
    """The variance of a minibatch's whitened gradient about ``force``, in the directions that hold most of it."""
    gradients = [target.value_and_grad(position, _some_rows(target, batch, generator))[1] for _ in range(TRIALS)]
    errors = factor.pull(torch.stack(gradients, dim=1)) - force[:, None]
    return sum(map(typical_eigenvalue, errors)) / len(errors)


def _some_rows(target: Target, batch: int, generator: Generator) -> Tensor:
    return torch.randperm(target.likelihood.rows or 0, generator=generator, device=generator.device)[:batch]
