"""The plan of the Helmholtz solver's CPU kernel: a nested dissection (George, 1973) as a list of fronts.

A box of nodes is cut in two by a line of nodes, again and again. A *front* is the dense matrix of one such line, or of
a whole box that is too small to cut, together with the *rim* of nodes around the box. Eliminating the front's own nodes
leaves a matrix on the rim, which is added to the parent's front. Nodes on the grid's edge are
zero, and are left out. A node's *rank* is its place in the order of elimination.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

SMALLEST = 8  # Nodes, up to which a box is not cut. Empirical.
NEIGHBOURS = [(down, across) for down in (-1, 0, 1) for across in (-1, 0, 1)]


class Fronts(NamedTuple):
    """The fronts, each after its children. Arrays of ``_bounds`` say where each front's part of another array lies.

    Attributes:
        nodes: the flat index in the grid of the node of each rank.
        own_bounds: of the ranks that a front eliminates.
        rims, rim_bounds: the ranks of a front's rim, rising.
        in_parent: beside ``rims``, the row of each of those nodes in the parent's front.
        children: ``(fronts, 2)``; -1 for a box that is not cut.
        workspace: where each front begins among the entries of a workspace, and last that workspace's size.
        entries, entry_bounds: where in the front's lower triangle each entry of the sparse matrix goes.
        factor_bounds: of a front's factor, which has a row for each own node, and a column for each of its nodes.
    """

    nodes: np.ndarray
    own_bounds: np.ndarray
    rims: np.ndarray
    rim_bounds: np.ndarray
    in_parent: np.ndarray
    children: np.ndarray
    workspace: np.ndarray
    entries: np.ndarray
    entry_bounds: np.ndarray
    factor_bounds: np.ndarray

    def reached_from(self, ranks: np.ndarray) -> np.ndarray:
        """Mark the fronts that eliminate these ranks, and their ancestors. Only those carry a source there."""
        reached = np.zeros(len(self.children) + 1, bool)  # The last stands for a missing child.
        reached[np.searchsorted(self.own_bounds, ranks, side="right") - 1] = True
        for front, (first, second) in enumerate(self.children.tolist()):
            reached[front] |= reached[first] or reached[second]
        return reached[:-1]


class _Box(NamedTuple):
    own: np.ndarray
    rim: np.ndarray
    children: tuple[int, int]
    slot: int  # Fronts of one slot are never needed at once.


@lru_cache(4)  # Solvers that differ only in their frequencies or their losses share a plan.
def plan_fronts(shape: tuple[int, int]) -> tuple[Fronts, np.ndarray]:
    """Plan a grid's fronts. Also return, for each of their ``entries``, 9 times its node plus its neighbour's index."""
    boxes: list[_Box] = []
    _dissect(np.arange(shape[0] * shape[1]).reshape(shape), 0, boxes)
    nodes = np.concatenate([box.own for box in boxes])
    rank = ranks_of(nodes, shape)
    rims = [np.sort(ranks[ranks >= 0]) for ranks in (rank[box.rim] for box in boxes)]
    own_bounds = _bounds([len(box.own) for box in boxes])
    members = [np.concatenate([np.arange(*own_bounds[i : i + 2]), rim]) for i, rim in enumerate(rims)]
    in_parent = list(rims)
    steps = np.array(NEIGHBOURS) @ (shape[1], 1)
    entries, sources = [], []
    for box, own in zip(boxes, members, strict=True):
        for child in box.children if box.children[0] >= 0 else ():
            in_parent[child] = np.searchsorted(own, rims[child])
        around = rank[box.own[:, None] + steps]
        columns, which = np.nonzero(around >= own[: len(box.own), None])
        entries.append(np.searchsorted(own, around[columns, which]) * len(own) + columns)
        sources.append(len(NEIGHBOURS) * box.own[columns] + which)
    sizes = np.array([len(own) for own in members])
    slots = np.array([box.slot for box in boxes])
    largest = np.zeros(slots.max() + 1, np.int64)
    np.maximum.at(largest, slots, sizes**2)
    fronts = Fronts(
        nodes=nodes,
        own_bounds=own_bounds,
        rims=np.concatenate(rims),
        rim_bounds=_bounds([len(rim) for rim in rims]),
        in_parent=np.concatenate(in_parent),
        children=np.array([box.children for box in boxes]),
        workspace=np.append(_bounds(largest.tolist())[slots], largest.sum()),
        entries=np.concatenate(entries),
        entry_bounds=_bounds([len(some) for some in entries]),
        factor_bounds=_bounds((np.diff(own_bounds) * sizes).tolist()),
    )
    return fronts, np.concatenate(sources)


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
    children = -1, -1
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
