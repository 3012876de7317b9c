"""The plan of a nested dissection (George, 1973), for symmetric nine-point matrices on a grid.

Cells are joined into boxes, and boxes into larger ones. Each join eliminates the nodes that it encloses, and leaves a
dense matrix on the new box's rim. All boxes of a level have one shape, so a level is a few batched products, for all
its boxes and all matrices at once. Nodes on the grid's edge are zero. Every rim ends in one spare node, which is zero
too, and takes the entries that nothing needs.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

LEAVES = (4, 5, 6)  # Cells along a side of the smallest boxes.
SMALL = 8  # Boxes with fewer cells a side are joined along both axes at once. That moves less memory.

Pair = tuple[int, int]


def joins(cells: int) -> list[int]:
    """Factorise the minimum number of cells, from ``cells`` up, that can be dissected."""
    options = []
    for leaf in LEAVES:
        for last in ([], [3]):
            halvings = max(0, math.ceil(math.log2(cells / leaf / math.prod(last))))
            options.append([leaf, *[2] * halvings, *last])
    return min(options, key=lambda factors: (math.prod(factors), factors.count(3)))


class Part(NamedTuple):
    """Where a smaller box's entries go: its ``rows`` of inner nodes to ``inner``, and all entries to ``outer``."""

    rows: Tensor
    inner: Tensor
    outer: Tensor


@dataclass(frozen=True)
class Level:
    """A level of ``boxes`` of ``size`` cells, each joined from ``join`` smaller ones.

    ``inner`` and ``rim`` are ``(boxes, k)``: the flat indices of the nodes that a box eliminates, and of its rim.
    """

    join: Pair
    boxes: Pair
    size: Pair
    inner: Tensor
    rim: Tensor
    parts: list[Part]

    def inner_rows(self, smaller: Tensor) -> Tensor:
        """Assemble ``(boxes * n, inner, inner + rim)`` from the smaller boxes' ``(boxes * n, k, k)`` matrices."""
        few, many = self.inner.shape[1], self.rim.shape[1]
        total = smaller.new_zeros(len(smaller) // len(self.parts), few, few + many)
        for part, matrices in self._each(smaller):
            rows = matrices.index_select(3, part.rows).flatten(3)
            total.view(*rows.shape[:3], -1).scatter_add_(3, part.inner.expand_as(rows), rows)
        total[..., -1] = 0
        return total

    def add_outer(self, total: Tensor, smaller: Tensor) -> Tensor:
        """Add the rest of the smaller boxes' entries to ``(boxes * n, rim, rim)``."""
        for part, matrices in self._each(smaller):
            entries = matrices.flatten(3)
            total.view(*entries.shape[:3], -1).scatter_add_(3, part.outer.expand_as(entries), entries)
        return total

    def _each(self, smaller: Tensor) -> Iterator[tuple[Part, Tensor]]:
        nested = smaller.view(self.boxes[0], self.join[0], self.boxes[1], self.join[1], -1, *smaller.shape[1:])
        return zip(self.parts, (nested[:, row, :, column] for row, column in np.ndindex(self.join)), strict=True)


class Layout(NamedTuple):
    """Where a batch's nodes lie along a field's first axis: level by level, then box by box. The last row is zero.

    Attributes:
        rows: ``(n, nodes)``.
        rims: ``(boxes * n, k)`` for each level.
        sizes: the rows of each level.
    """

    rows: Tensor
    rims: list[Tensor]
    sizes: list[int]


class Dissection:
    """The nested dissection of a grid of ``shape`` nodes, which has at least ``cells`` cells each way."""

    def __init__(self, cells: Pair, device: torch.device) -> None:
        down, across = (joins(count) for count in cells)
        self.shape = math.prod(down) + 1, math.prod(across) + 1
        self.levels = list(self._levels(down, across, device))
        self._layouts: dict[int, Layout] = {}

    @property
    def entries(self) -> int:
        """The number of entries in one matrix's factors."""
        return sum(level.inner.numel() * (level.inner.shape[1] + level.rim.shape[1]) for level in self.levels)

    def layout(self, count: int) -> Layout:
        if count not in self._layouts:
            sizes = [count * level.inner.numel() for level in self.levels]
            device = self.levels[0].inner.device
            rows = torch.full((count, math.prod(self.shape)), sum(sizes), device=device)
            for level, own in zip(self.levels, torch.arange(sum(sizes), device=device).split(sizes), strict=True):
                rows[:, level.inner] = own.view(len(level.inner), count, -1).transpose(0, 1)
            rims = [rows[:, level.rim].transpose(0, 1).flatten(0, 1) for level in self.levels]
            self._layouts[count] = Layout(rows, rims, sizes)
        return self._layouts[count]

    def _levels(self, down: list[int], across: list[int], device: torch.device) -> Iterator[Level]:
        """Plan the levels of joins. A join of large boxes lengthens their shorter side."""
        size = (1, 1)
        rim = np.array(list(np.ndindex(2, 2)))
        join = (down.pop(0), across.pop(0))
        spares = 0
        while True:
            smaller = [rim + np.multiply(size, place) for place in np.ndindex(join)]
            size = size[0] * join[0], size[1] * join[1]
            nodes = np.unique(np.concatenate(smaller), axis=0)
            whole = np.add(size, 1) == self.shape
            on_side = (nodes == 0) | (nodes == size)
            inner, rim = nodes[~on_side.any(1)], nodes[on_side.any(1) & ~(on_side & whole).any(1)]
            number = np.full(np.add(size, 1), spare := len(inner) + len(rim))
            number[tuple(np.concatenate([inner, rim]).T)] = np.arange(spare)
            numbers = (np.pad(number[tuple(part.T)], (0, spares), constant_values=spare) for part in smaller)
            parts = [_part(some, len(inner), len(rim) + 1, device) for some in numbers]
            boxes = (self.shape[0] - 1) // size[0], (self.shape[1] - 1) // size[1]
            corners = np.array(list(np.ndindex(boxes)))[:, None] * size
            own, around = ((corners + some) @ (self.shape[1], 1) for some in (inner, rim))
            tables = [torch.tensor(table, device=device) for table in (own, np.pad(around, ((0, 0), (0, 1))))]
            yield Level(join, boxes, size, tables[0], tables[1], parts)
            if not (down or across):
                return
            both = max(size) < SMALL
            deeper = down and (size[0] <= size[1] or not across)
            join = (
                down.pop(0) if down and (both or deeper) else 1,
                across.pop(0) if across and (both or not deeper) else 1,
            )
            spares = 1


def _part(numbers: np.ndarray, few: int, many: int, device: torch.device) -> Part:
    """Place a smaller box's nodes, by ``numbers``, among the ``few`` inner ones and the ``many`` of the rim."""
    rows = np.flatnonzero(numbers < few)
    on_rim = np.where(numbers < few, many - 1, numbers - few)
    tables = rows, numbers[rows, None] * (few + many) + numbers, on_rim[:, None] * many + on_rim
    return Part(*(torch.tensor(table.ravel(), device=device) for table in tables))
