"""The plan of the Helmholtz solver's CPU kernel: a nested dissection (George, 1973) as a list of fronts.

A box of nodes is cut in two by a line of nodes, again and again. A *front* is the dense matrix of one such line, or of
a whole box that is too small to cut, together with the *rim* of nodes around the box. Eliminating the front's own nodes
leaves a matrix on the rim, which is added to the parent's front. Nodes on the grid's edge are
zero, and are left out. A node's *rank* is its place in the order of elimination.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

SMALLEST = 8  # Nodes, up to which a box is not cut. Empirical.
ABSENT = -(2**30)  # Its sum with any place in a workspace is negative.
NEIGHBOURS = [(down, across) for down in (-1, 0, 1) for across in (-1, 0, 1)]


class Fronts(NamedTuple):
    """The fronts, each after its children. Arrays of ``_bounds`` say where each front's part of another array lies.

    A front's *panel* holds the columns of its own nodes: first the rim's rows, and then its own. What it leaves on its
    rim is a lower triangle, with one spare entry after each row.

    Attributes:
        nodes: the flat index in the grid of the node of each rank.
        own_bounds: of the ranks that a front eliminates.
        rims, rim_bounds: the ranks of a front's rim, rising.
        parents: -1 for the last front.
        workspace: where each front's triangle begins among the entries of a workspace, and last that workspace's size.
            Its first entry is zero.
        in_children: for each front's own nodes and then its rim, and for either child, the start of that node's row in
            the workspace, and its column. Both are ``ABSENT`` if the node is not on the child's rim.
        entries, entry_bounds: where in the front's panel each entry of the sparse matrix goes.
        factor_bounds: of a front's factor, which has a row for each of its nodes, and a column for each own node.
    """

    nodes: np.ndarray
    own_bounds: np.ndarray
    rims: np.ndarray
    rim_bounds: np.ndarray
    parents: np.ndarray
    workspace: np.ndarray
    in_children: np.ndarray
    entries: np.ndarray
    entry_bounds: np.ndarray
    factor_bounds: np.ndarray

    def owners(self, ranks: np.ndarray) -> np.ndarray:
        """Return the fronts that eliminate these ranks."""
        return np.searchsorted(self.own_bounds, ranks, side="right") - 1

    def reached_from(self, ranks: np.ndarray) -> np.ndarray:
        """Mark the fronts that eliminate these ranks, and their ancestors. Only those carry a source there."""
        reached = np.zeros(len(self.parents), bool)
        fronts = np.unique(self.owners(ranks))
        while len(fronts := fronts[fronts >= 0]):
            reached[fronts] = True
            fronts = np.unique(self.parents[fronts])
        return reached

    def stacked(self) -> np.ndarray:
        """Give each rank a place on a stack that holds only one front and its ancestors at a time."""
        counts = np.diff(self.own_bounds)
        ends = [0] * (len(counts) + 1)  # The last stands for a missing parent.
        for front in reversed(range(len(counts))):
            ends[front] = ends[self.parents[front]] + counts[front]
        return np.arange(len(self.nodes)) + np.repeat(ends[:-1] - self.own_bounds[1:], counts)


class _Box(NamedTuple):
    own: np.ndarray
    rim: np.ndarray
    children: tuple[int, ...]
    slot: int  # Fronts of one slot are never needed at once.


@lru_cache(4)  # Solvers that differ only in their frequencies or their losses share a plan.
def plan_fronts(shape: tuple[int, int]) -> tuple[Fronts, np.ndarray]:
    """Plan a grid's fronts. Also return, for each of their ``entries``, 9 times its node plus its neighbour's index."""
    boxes: list[_Box] = []
    _dissect(np.arange(shape[0] * shape[1]).reshape(shape), 0, boxes)
    nodes = np.concatenate([box.own for box in boxes])
    rank = ranks_of(nodes, shape)
    rims = [np.sort(ranks[ranks >= 0]) for ranks in (rank[box.rim] for box in boxes)]
    own_bounds, rim_bounds = _bounds([len(box.own) for box in boxes]), _bounds([len(rim) for rim in rims])
    slots = np.array([box.slot for box in boxes])
    largest = np.zeros(slots.max() + 1, np.int64)
    np.maximum.at(largest, slots, row_start(np.diff(rim_bounds)))
    workspace = 1 + np.append(_bounds(largest.tolist())[slots], largest.sum())
    parents = np.full(len(boxes), -1)
    in_children = np.full((own_bounds[-1] + rim_bounds[-1], 2, 2), ABSENT, np.int32)
    steps = np.array(NEIGHBOURS) @ (shape[1], 1)
    entries, sources = [], []
    for front, (box, rim) in enumerate(zip(boxes, rims, strict=True)):
        own = len(box.own)
        members = np.concatenate([np.arange(*own_bounds[front : front + 2]), rim])
        for side, child in enumerate(box.children):
            parents[child] = front
            rows = own_bounds[front] + rim_bounds[front] + np.searchsorted(members, rims[child])
            in_children[rows, side, 1] = places = np.arange(len(rows))
            in_children[rows, side, 0] = workspace[child] + row_start(places)
        around = rank[box.own[:, None] + steps]
        columns, which = np.nonzero(around >= members[:own, None])
        entries.append((np.searchsorted(members, around[columns, which]) - own) % len(members) * own + columns)
        sources.append(len(NEIGHBOURS) * box.own[columns] + which)
    fronts = Fronts(
        nodes=nodes,
        own_bounds=own_bounds,
        rims=np.concatenate(rims),
        rim_bounds=rim_bounds,
        parents=parents,
        workspace=workspace,
        in_children=in_children,
        entries=np.concatenate(entries),
        entry_bounds=_bounds([len(some) for some in entries]),
        factor_bounds=_bounds((np.diff(own_bounds) * np.diff(own_bounds + rim_bounds)).tolist()),
    )
    return fronts, np.concatenate(sources)


def row_start(row: Any) -> Any:
    """Return where a row begins in the triangle that a front leaves."""
    return row * (row + 3) >> 1


def ranks_of(nodes: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """Invert ``Fronts.nodes``: return each node's rank, or -1 on the grid's edge."""
    rank = np.full(shape[0] * shape[1], -1)
    rank[nodes] = np.arange(len(nodes))
    return rank


def _dissect(framed: np.ndarray, slot: int, boxes: list[_Box]) -> int:
    """List the boxes within a grid of nodes whose outermost ones are its rim, and return the index of the whole."""
    if framed.shape[0] < framed.shape[1]:
        framed = framed.T
    own = framed[1:-1, 1:-1]
    children: tuple[int, ...] = ()
    if own.size > SMALLEST:
        middle = len(framed) // 2
        deeper = slot // 2 * 2 + 2
        children = _dissect(framed[: middle + 1], deeper, boxes), _dissect(framed[middle:], deeper + 1, boxes)
        own = framed[middle, 1:-1]
    rim = np.concatenate([framed[0], framed[-1], framed[1:-1, 0], framed[1:-1, -1]])
    boxes.append(_Box(own.ravel(), rim, children, slot))
    return len(boxes) - 1


def _bounds(lengths: list[int]) -> np.ndarray:
    return np.concatenate([[0], np.cumsum(lengths)])
