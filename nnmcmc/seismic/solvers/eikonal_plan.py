"""The geometry of the eikonal scheme: a mesh that follows the ground, its local updates, and sources and receivers.

Slowness is constant in a cell, and times are kept at the corners. A corner P is updated through a cell from its two
neighbours there, A along the row and B along the column, by Fermat's principle (the Hopf-Lax update of Bornemann and
Rasch, 2006): its time is the least, over the points X between A and B, of the time interpolated at X plus the slowness
times |PX|. That is monotone on cells of any shape, and exact for plane waves and for head waves along cell edges.

The source's singularity is factored out additively (Luo and Qian, 2012), with each cell's own slowness. The times at A
and B are lowered by the slowness times what the distance from the source has there above its tangent plane at P. The
scheme is then exact for a circular front too, and of first order otherwise.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

ON_EDGE = 1e-6  # Cells. A source this near to an edge lies in the cells on both sides.
MOST_LOWERING = 0.9  # Of the lowering at which a path could take no time. Only edges beside a source reach it.
# The columns of Plan.corners, and of Plan.shapes. H is the distance from P to the line AB, and F the foot of that
# height, from B. A ray reaches P from between A and B if the cosine of its angle with BA is between LOW and HIGH.
P, A, B, CELL, EDGE_A, EDGE_B = range(6)
PA, PER_AB, H, F, LOW, HIGH = range(6)
_SIDES = ((0, -1), (0, 1), (-1, 0), (1, 0))  # From a node to its neighbours, in rows and columns.


@dataclass(frozen=True)
class Mesh:
    """Columns at ``x``, and rows at ``levels`` below a ``surface``, which is the ground's depth at each ``x``."""

    x: np.ndarray
    levels: np.ndarray
    surface: np.ndarray

    @property
    def shape(self) -> tuple[int, int]:
        """The rows and columns of cells."""
        return len(self.levels) - 1, len(self.x) - 1

    @property
    def nodes(self) -> np.ndarray:
        """The ``(nz + 1, nx + 1, 2)`` depths and x of the cells' corners."""
        return np.stack(np.broadcast_arrays(self.levels[:, None] + self.surface, self.x), axis=-1)

    def located(self, points: np.ndarray) -> np.ndarray:
        """Return the fractional row and column of ``(k, 2)`` depths and x."""
        below = points[:, 0] - np.interp(points[:, 1], self.x, self.surface)
        pairs = (below, self.levels), (points[:, 1], self.x)
        return np.column_stack([np.interp(values, edges, np.arange(len(edges))) for values, edges in pairs])


class Starts(NamedTuple):
    """The first times around each source. A shot's node starts at the sum of its cells' slownesses times lengths."""

    shots: np.ndarray
    nodes: np.ndarray
    cells: np.ndarray
    lengths: np.ndarray


class Plan:
    """All that a solve needs but the slownesses.

    Args:
        sources, receivers: ``(rays, 2)`` depths and x. By reciprocity, the end with fewer places is shot from.

    Attributes:
        corners, shapes: a row for each update. ``order`` lists those of one sweep.
        shots: ``(rays,)`` indices into ``origins``, the distinct places that are shot from.
        taps, weights: the ``(rays, 4)`` nodes around each ray's other end, and the weights of their times.
    """

    def __init__(self, mesh: Mesh, sources: np.ndarray, receivers: np.ndarray) -> None:
        if len(np.unique(receivers, axis=0)) < len(np.unique(sources, axis=0)):
            sources, receivers = receivers, sources
        self.mesh = mesh
        self.origins, self.shots = np.unique(sources, axis=0, return_inverse=True)
        self.corners, self.shapes = _updates(mesh)
        self.order = _order(*mesh.shape)
        self.starts = _starts(mesh, self.origins)
        self.taps, self.weights = _taps(mesh, sources, receivers)

    def lowerings(self, shots: slice) -> np.ndarray:
        """Return the factoring's lengths for some shots, as ``(edges, shots)``. Each node has an edge to each side."""
        nodes = self.mesh.nodes
        padded = np.pad(nodes, ((1, 1), (1, 1), (0, 0)), "edge")
        outward = nodes[:, :, None] - self.origins[shots]
        distance = np.linalg.norm(outward, axis=-1)
        outward /= distance.clip(min=np.finfo(float).tiny)[..., None]
        # No path through a corner of angle g is shorter than cos(g / 2) of the weighted mean of its sides.
        slopes = np.pad(np.abs(np.diff(self.mesh.surface) / np.diff(self.mesh.x)), 1, "edge")
        shortest = np.cos(np.pi / 4 + np.arctan(np.maximum(slopes[1:], slopes[:-1])) / 2)
        lengths = []
        for down, right in _SIDES:
            other = padded[1 + down :, 1 + right :][: nodes.shape[0], : nodes.shape[1]]
            edge = (other - nodes)[:, :, None]
            above = (
                np.linalg.norm(other[:, :, None] - self.origins[shots], axis=-1) - distance - (outward * edge).sum(-1)
            )
            lengths.append(above.clip(0, MOST_LOWERING * shortest[:, None] * np.linalg.norm(edge, axis=-1)))
        return np.stack(lengths, axis=2).reshape(-1, distance.shape[-1])


def _updates(mesh: Mesh) -> tuple[np.ndarray, np.ndarray]:
    """List the four updates through each cell: downward or upward, and to the right or the left."""
    nz, nx = mesh.shape
    up, left, row, column = (axis.ravel() for axis in np.indices((2, 2, nz, nx)))
    p = (row + 1 - up) * (nx + 1) + column + 1 - left
    a, b = p + 2 * left - 1, p + (2 * up - 1) * (nx + 1)
    corners = np.column_stack([p, a, b, row * nx + column, 4 * p + left, 4 * p + 2 + up])
    nodes = mesh.nodes.reshape(-1, 2)
    to_a, to_b = nodes[a] - nodes[p], nodes[b] - nodes[p]
    pa, pb, ab = (np.linalg.norm(side, axis=1) for side in (to_a, to_b, to_a - to_b))
    height = np.abs(to_a[:, 0] * to_b[:, 1] - to_a[:, 1] * to_b[:, 0]) / ab
    foot = (to_b * (to_b - to_a)).sum(1) / ab
    return corners, np.column_stack([pa, 1 / ab, height, foot, (foot - ab) / pa, foot / pb])


def _order(nz: int, nx: int) -> np.ndarray:
    """Order the updates of a sweep as a refracted ray goes: down the rows, along the columns, and up the rows.

    Each of the three passes follows a ray as long as it does not turn back along that pass's axis. Updates to the
    right and to the left alternate, which gives the processor two independent chains of work.
    """
    updates = np.arange(4 * nz * nx).reshape(2, 2, nz, nx)
    updates[1] = updates[1, :, ::-1].copy()
    updates[:, 1] = updates[:, 1, :, ::-1].copy()
    down, up = updates.transpose(0, 2, 3, 1)
    return np.concatenate([down, updates[::-1].transpose(3, 0, 2, 1), up], axis=None)


def _starts(mesh: Mesh, origins: np.ndarray) -> Starts:
    """Join each source by straight rays to the corners of the cells that hold it."""
    nz, nx = mesh.shape
    nodes = mesh.nodes
    entries = []
    for shot, place in enumerate(mesh.located(origins)):
        first, last = (np.floor(place + aside).astype(int).clip(0, (nz - 1, nx - 1)) for aside in (-ON_EDGE, ON_EDGE))
        for row in range(first[0], last[0] + 2):
            for column in range(first[1], last[1] + 2):
                rows = range(max(row - 1, first[0]), min(row, last[0]) + 1)
                columns = range(max(column - 1, first[1]), min(column, last[1]) + 1)
                length = np.linalg.norm(nodes[row, column] - origins[shot]) / len(rows) / len(columns)
                entries += [(shot, row * (nx + 1) + column, i * nx + j, length) for i in rows for j in columns]
    return Starts(*map(np.array, zip(*entries, strict=True)))


def _taps(mesh: Mesh, sources: np.ndarray, receivers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Interpolate bilinearly, with weights scaled so that the distance from the source is interpolated exactly."""
    nz, nx = mesh.shape
    place = mesh.located(receivers)
    cell = place.astype(int).clip(0, (nz - 1, nx - 1))
    down, right = (place - cell).T
    taps = (cell[:, 0] * (nx + 1) + cell[:, 1])[:, None] + [0, 1, nx + 1, nx + 2]
    weights = np.column_stack([(1 - down) * (1 - right), (1 - down) * right, down * (1 - right), down * right])
    interpolated = (weights * np.linalg.norm(mesh.nodes.reshape(-1, 2)[taps] - sources[:, None], axis=-1)).sum(1)
    exact = np.linalg.norm(receivers - sources, axis=1)
    return taps, weights * np.divide(exact, interpolated, np.zeros_like(exact), where=interpolated > 0)[:, None]
