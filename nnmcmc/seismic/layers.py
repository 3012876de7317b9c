"""Flat layers: blocking a sonic log into them, and putting them on a grid."""

from dataclasses import dataclass

import numpy as np
from torch import Tensor
from torch.nn.functional import pad


@dataclass(frozen=True)
class Layers:
    """Flat layers. ``tops`` are in metres below the model's top, so the first is 0. ``velocities`` are in m/s."""

    tops: np.ndarray
    velocities: np.ndarray
    thickness: float

    @property
    def edges(self) -> np.ndarray:
        return np.append(self.tops, self.thickness)

    def cell_fractions(self, depths: Tensor, spacing: float) -> Tensor:
        return cell_fractions(depths.new_tensor(self.tops[1:]), depths, spacing)


def cell_fractions(interfaces: Tensor, depths: Tensor, spacing: float) -> Tensor:
    """Return ``(..., nodes, layers)`` fractions of each node's cell in each layer. The outer layers have no end."""
    above = ((interfaces[..., None, :] - depths[:, None]) / spacing + 0.5).clamp(0, 1)
    return pad(pad(above, (1, 0)), (0, 1), value=1.0).diff(dim=-1)


def on_nodes(velocities: Tensor, fractions: Tensor) -> Tensor:
    """Map ``(n, layers)`` to ``(n, nodes)``. Averaging 1/v^2 makes the data continuous in an interface's depth."""
    squares = velocities.to(fractions.dtype) ** -2
    return (squares @ fractions.T if fractions.ndim == 2 else (squares[:, None] * fractions).sum(-1)).rsqrt()


def bounded_profile(velocities: Tensor, fractions: Tensor, highest: float) -> Tensor:
    """Apply ``on_nodes`` in float32, with NaN for a model that has a velocity outside zero to ``highest``."""
    usable = ((velocities > 0) & (velocities <= highest)).all(1, keepdim=True)
    profile = on_nodes(velocities.where(usable, highest), fractions)
    # A mean of velocities at the bound may round to above it.
    return (profile - (profile.detach() - highest).relu()).float().masked_fill(~usable, np.nan)


def mean_slowness(depth: np.ndarray, slowness: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Return the mean of a log between consecutive edges. The log is linear between samples, and so across gaps."""
    time = np.r_[0.0, np.cumsum(np.diff(depth) * (slowness[1:] + slowness[:-1]) / 2)]
    above = np.clip(np.searchsorted(depth, edges, side="right") - 1, 0, len(depth) - 1)
    rest = (edges - depth[above]) * (slowness[above] + np.interp(edges, depth, slowness)) / 2
    return np.diff(time[above] + rest) / np.diff(edges)


def best_splits(values: np.ndarray, count: int, minimum: int) -> np.ndarray:
    """Find where each of ``count`` runs starts, for the minimum squared error about the runs' means.

    Every run has at least ``minimum`` values. Dynamic programming finds the optimum exactly.
    """
    size = len(values)
    total = np.r_[0.0, np.cumsum(values - values.mean())]
    # The squared error is a constant less the sum of each run's total^2 / length, which is maximised.
    score = np.full((count + 1, size + 1), -np.inf)
    score[0, 0] = 0.0
    start = np.zeros((count + 1, size + 1), dtype=int)
    for end in range(minimum, size + 1):
        starts = np.arange(end - minimum + 1)
        options = score[:-1, : len(starts)] + (total[end] - total[starts]) ** 2 / (end - starts)
        score[1:, end], start[1:, end] = options.max(1), options.argmax(1)
    splits = [size]
    for run in range(count, 0, -1):
        splits.append(int(start[run, splits[-1]]))
    return np.array(splits[:0:-1])


def best_chords(depths: np.ndarray, times: np.ndarray, count: int, tried: int = 200) -> np.ndarray:
    """Find the tops of ``count`` layers, among the rising ``depths``, whose chords follow ``times`` most closely.

    Where there are enough depths, every layer but the first has one inside it. About ``tried`` of them are tried.
    """
    kept = np.unique(np.r_[0, np.linspace(1, len(depths) - 1, max(tried, 3 * count)).round()].astype(int))
    depths = depths[kept]
    times = times[kept]
    size = len(kept)
    minimum = 2 if size > 2 * count else 1
    cost = np.full((size, size), np.inf)
    for first in range(size - 1):
        down, later = depths[first + 1 :] - depths[first], times[first + 1 :] - times[first]
        slope = later / down
        cost[first, first + 1 :] = np.cumsum(later**2) - 2 * slope * np.cumsum(down * later)
        cost[first, first + 1 :] += slope**2 * np.cumsum(down**2)
        cost[first, first + 1 : first + minimum * (first > 0)] = np.inf
    total = np.r_[0.0, np.full(size - 1, np.inf)]
    starts = []
    for _ in range(count):
        options = total[:, None] + cost
        total = options.min(0)
        starts.append(options.argmin(0))
    splits = [size - 1]
    for start in starts[::-1]:
        splits.append(int(start[splits[-1]]))
    return depths[splits[:0:-1]]
