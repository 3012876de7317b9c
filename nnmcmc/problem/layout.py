"""How named parameters of any shape lie in one vector."""

import math
from collections.abc import Mapping
from itertools import product
from typing import Any

import torch
from torch import Tensor

from nnmcmc.util.arrays import numbers
from nnmcmc.util.errors import InputError, suggest


class Layout:
    """Named arrays, end to end in their order, each row by row.

    Attributes:
        shapes: of each name's array; ``()`` for a number.
        columns: where each lies in the vector.
        dim: the vector's length.
    """

    def __init__(self, shapes: Mapping[str, tuple[int, ...]]) -> None:
        self.shapes = {name: tuple(shape) for name, shape in shapes.items()}
        self.columns: dict[str, slice] = {}
        self.dim = 0
        for name, shape in self.shapes.items():
            self.columns[name] = slice(self.dim, self.dim + math.prod(shape))
            self.dim += math.prod(shape)

    def labels(self) -> list[str]:
        """Name each entry of the vector: ``rate``, ``beta[0]``, ``weights[1, 2]``."""
        return [
            f"{name}{list(index) if index else ''}"
            for name, shape in self.shapes.items()
            for index in product(*map(range, shape))
        ]

    def split(self, vectors: Any) -> dict[str, Any]:
        """Turn a ``(..., dim)`` tensor or array into ``(..., *shape)`` ones, by name."""
        leading = tuple(vectors.shape[:-1])
        return {name: vectors[..., self.columns[name]].reshape(leading + shape) for name, shape in self.shapes.items()}

    def join(self, named: Mapping[str, Any], what: str) -> Tensor:
        """Turn arrays by name into ``(n, dim)``. Each has its own shape, or a leading ``n``; a number fills a shape."""
        for name in named:
            if name not in self.shapes:
                raise InputError(f"{what} has {name!r}, which the prior has not. {suggest(str(name), self.shapes)}")
        if missing := [name for name in self.shapes if name not in named]:
            raise InputError(f"{what} lacks {', '.join(missing)}. It needs every name of the prior.")
        parts = []
        for name, shape in self.shapes.items():
            values = numbers(f"{what}[{name!r}]", named[name])
            values = values if values.ndim else values.expand(shape)
            if shape not in (values.shape, values.shape[1:]):
                raise InputError(
                    f"{what}[{name!r}] has shape {tuple(values.shape)}. It must be {shape}, or that after a leading n."
                )
            parts.append(values.reshape(-1, math.prod(shape)))
        if len(counts := {len(part) for part in parts} - {1}) > 1:
            raise InputError(f"The values of {what} have different numbers of rows: {sorted(counts)}.")
        device = next((value.device for value in named.values() if isinstance(value, Tensor)), parts[0].device)
        return torch.cat([part.to(device).expand(max(counts, default=1), -1) for part in parts], dim=1)
