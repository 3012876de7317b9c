"""What the methods that take some rows of the data at a time share."""

import math
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Generator, Tensor

from nnmcmc.errors import InputError, require_count
from nnmcmc.samplers.preconditioned import Chains, Preconditioned
from nnmcmc.target import Target


@dataclass(frozen=True, kw_only=True)
class Minibatched(Preconditioned):
    whole_data_method: ClassVar[str]
    batch: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.batch is not None:
            require_count("batch", self.batch)

    def check_rows(self, rows: int | None) -> None:
        if rows is None:
            raise InputError(
                f"{self.name} needs a forward model that can predict some of its data alone: AcousticGrid, "
                f"HelmholtzGrid, StraightRays or your own Separable. Use {self.whole_data_method}, which is the same "
                "method on all the data."
            )
        if (self.batch or 0) > rows:
            raise InputError(f"batch is {self.batch}, but the data have only {rows} rows.")

    def batch_of(self, rows: int) -> int:
        return self.batch or math.ceil(rows / 10)

    def init(self, target: Target, chains: int, generator: Generator) -> Chains:
        self.check_rows(target.likelihood.rows)
        return super().init(target, chains, generator)

    def minibatch(self, target: Target, generator: Generator) -> Tensor:
        rows = target.likelihood.rows or 0
        return torch.randperm(rows, generator=generator, device=generator.device)[: self.batch_of(rows)]
