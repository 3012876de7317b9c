"""Factorising a batch of matrices along a ``Dissection``, and solving with the factors."""

from collections.abc import Iterable

import torch
from torch import Tensor

from nnmcmc.seismic.solvers.dissection import Dissection, Level

CACHED = 200_000  # Numbers that a CPU gathers at once.

Span = tuple[int, int]  # The first and the last of some rows of nodes.


class Leaves:
    """The smallest boxes of several matrices, from each one's ``(cells, 4, 4)`` matrices of the cells.

    Without the model, all boxes inside the border are alike, and so are those along each of its sides.
    """

    def __init__(self, dissection: Dissection, matrices: Iterable[Tensor]) -> None:
        inner: list[Tensor] = []
        level = dissection.levels[0]
        outer = []
        kinds = []
        for cells in matrices:
            nested = torch.view_as_real(cells).view(level.boxes[0], level.join[0], level.boxes[1], level.join[1], -1)
            distinct, kind = nested.transpose(1, 2).flatten(0, 1).unique(dim=0, return_inverse=True)
            example = kind.new_empty(len(distinct)).scatter_(0, kind, torch.arange(len(kind), device=kind.device))
            kinds.append(kind + sum(map(len, inner)))
            inner.append(level.inner_rows(cells)[example])
            outer.append(level.add_outer(cells.new_zeros(*level.rim.shape, level.rim.shape[1]), cells)[example])
        self._blocks = (torch.cat(inner), torch.cat(outer))
        self._kinds = torch.stack(kinds, dim=1)

    def copies(self, which: Tensor, dtype: torch.dtype) -> list[Tensor]:
        return [block.to(dtype).index_select(0, self._kinds[:, which].flatten()) for block in self._blocks]


class Factors:
    """The factors of ``n`` matrices.

    Pivots are chosen only within a box, so rounding errors grow in a box near resonance, and grow again in the boxes
    that hold it. The first ``single`` levels are in complex64, and the rest in complex128. Fields are in complex64
    unless there is no such level.

    Args:
        leaves: their ``Leaves.copies``, which are overwritten.
        diagonal: ``(n, nodes)``, which is added to them.
    """

    def __init__(self, dissection: Dissection, leaves: list[Tensor], diagonal: Tensor, single: int) -> None:
        self.count = len(diagonal)
        self.layout = dissection.layout(len(diagonal))
        self.dtype = leaves[0].dtype
        self._steps: list[tuple[Level, Tensor, Tensor]] = []
        rows, left = leaves
        for done, level in enumerate(dissection.levels):
            if done == single > 0:  # Of the errors so far, the asymmetric part would grow the most.
                left = left.add(left.mT).mul_(0.5).to(torch.complex128)
            rows = level.inner_rows(left) if done else rows
            own, across = rows.split([level.inner.shape[1], level.rim.shape[1]], dim=2)
            own.diagonal(dim1=1, dim2=2).add_(diagonal[:, level.inner].transpose(0, 1).flatten(0, 1))
            inverse = torch.linalg.inv_ex(own)[0].mT
            spread = rows.new_empty(across.shape).baddbmm_(inverse, across, beta=0, alpha=-1)
            left = level.add_outer(across.mT @ spread, left) if done else left.baddbmm_(across.mT, spread)
            self._steps.append((level, inverse.to(self.dtype), spread.to(self.dtype)))

    def growth(self, rows: Span) -> Tensor:
        """Return the most that a box on these rows magnifies a value on its rim."""
        parts = (spread[self._some(level, rows)] for level, _, spread in self._steps)
        return torch.stack([torch.view_as_real(part).abs().amax() for part in parts]).amax()

    def solve(self, nodes: Tensor, values: Tensor, given: Span, wanted: Span | None = None) -> Tensor:
        """Solve for ``(n, nodes, k)`` right-hand sides in the rows ``given``. Only the rows ``wanted`` are solved."""
        columns = values.shape[2]
        field = values.new_empty(sum(self.layout.sizes) + 1, columns, dtype=self.dtype)
        parts = zip(self._steps, field[:-1].split(self.layout.sizes), self.layout.rims, strict=True)
        steps = [(*step, own.view(len(rim), -1, columns), rim, self._some(step[0], given)) for step, own, rim in parts]
        for *_, own, _, fired in steps:
            own[fired] = 0
        field[self.layout.rows[:, nodes]] = values.to(self.dtype)
        for _, inverse, spread, own, rim, fired in steps:
            passed = (spread[fired].mT @ own[fired]).flatten(0, 1)
            field.scatter_add_(0, rim[fired].view(-1, 1).expand_as(passed), passed)  # index_add_ is far slower.
            own[fired] = inverse[fired] @ own[fired]
        field[-1] = 0
        for level, _, spread, own, rim, fired in reversed(steps):
            needed = self._some(level, wanted)
            length = max(1, CACHED // (rim.shape[1] * columns)) if field.device.type == "cpu" else len(rim)
            for start, stop, beta in ((0, fired.start, 0), (fired.start, fired.stop, 1), (fired.stop, len(rim), 0)):
                for first in range(max(start, needed.start), last := min(stop, needed.stop), length):
                    some = slice(first, min(first + length, last))
                    around = field.index_select(0, rim[some].flatten()).view(-1, rim.shape[1], columns)
                    own[some].baddbmm_(spread[some], around, beta=beta)
        return field

    def _some(self, level: Level, rows: Span | None) -> slice:
        """Select the boxes and matrices that may eliminate a node of these rows."""
        first, last = (0, level.boxes[0] - 1) if rows is None else (row // level.size[0] for row in rows)
        return slice(first * level.boxes[1] * self.count, (last + 1) * level.boxes[1] * self.count)
