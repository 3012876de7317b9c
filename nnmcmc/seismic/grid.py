"""The solvers' grid, and points that lie between its nodes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

# A Kaiser-windowed sinc (Hicks, 2002): about 0.1% error down to four nodes a wavelength.
HALF_WIDTH = 4
KAISER = 6.31


@dataclass(frozen=True)
class Axis:
    """Nodes at ``(first + i) * spacing`` metres, for i from 0 to ``count - 1``."""

    spacing: float
    first: int
    count: int

    @staticmethod
    def covering(start: float, end: float, points: Sequence[float], spacing: float) -> "Axis":
        """From ``start`` to ``end``, and further where that keeps a point's interpolation out of the border."""
        first, last = math.floor(start / spacing + 1e-6), math.ceil(end / spacing - 1e-6)
        for place in (point / spacing for point in points):
            if abs(place - round(place)) > 1e-6:
                first = min(first, math.ceil(place) - HALF_WIDTH)
                last = max(last, math.floor(place) + HALF_WIDTH)
        return Axis(spacing, first, last - first + 1)

    @property
    def positions(self) -> Tensor:
        return self.spacing * torch.arange(self.first, self.first + self.count, dtype=torch.float64)

    def weights(self, points: Sequence[float]) -> Tensor:
        """``(points, count)``: interpolates from nodes to points. Its transpose spreads sources onto nodes."""
        place = torch.tensor(points, dtype=torch.float64)[:, None] / self.spacing
        distance = torch.arange(self.first, self.first + self.count) - place
        window = torch.i0(KAISER * (1 - (distance / HALF_WIDTH) ** 2).clamp(min=0).sqrt())
        between = distance.sinc() * window / torch.i0(place.new_tensor(KAISER)) * (distance.abs() < HALF_WIDTH)
        return between.where((place - place.round()).abs() > 1e-6, (distance.abs() < 0.5).double())
