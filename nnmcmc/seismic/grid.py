"""The solvers' grid, and points that lie between its nodes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from nnmcmc.seismic.solvers.plan import Order, Plan, Points
from nnmcmc.seismic.survey import Recording, ricker

# A Kaiser-windowed sinc (Hicks, 2002): about 0.1% error down to four nodes a wavelength.
HALF_WIDTH = 4
KAISER = 6.31
MIN_BORDER = 5  # Cells.
MIN_POINTS = {4: 5.0, 8: 3.3}  # Nodes in the shortest wavelength, by order. Waves are then 1.2% slow at worst.


@dataclass(frozen=True)
class Axis:
    """Nodes at ``(first + i) * spacing`` metres, for i from 0 to ``count - 1``.

    A ``mirrored`` axis starts at a free surface, beyond which lies the field's negative image.
    """

    spacing: float
    first: int
    count: int
    mirrored: bool = False

    @staticmethod
    def covering(start: float, end: float, points: Sequence[float], spacing: float, mirrored: bool = False) -> "Axis":
        """Make an axis from ``start`` to ``end``, and further where a point's interpolation would reach the border."""
        first, last = math.floor(start / spacing + 1e-6), math.ceil(end / spacing - 1e-6)
        for place in (point / spacing for point in points):
            if abs(place - round(place)) > 1e-6:
                first = first if mirrored else min(first, math.ceil(place) - HALF_WIDTH)
                last = max(last, math.floor(place) + HALF_WIDTH)
        return Axis(spacing, first, last - first + 1, mirrored)

    @property
    def positions(self) -> Tensor:
        return self.spacing * torch.arange(self.first, self.first + self.count, dtype=torch.float64, device="cpu")

    def around(self, points: Sequence[float]) -> tuple[Tensor, Tensor]:
        """Return ``(points, k)`` nodes, and the weights that interpolate from them. They also spread a source."""
        place = torch.tensor(points, dtype=torch.float64, device="cpu")[:, None] / self.spacing
        between = (place - place.round()).abs() > 1e-6
        place = place.where(between, place.round())
        width = min(2 * HALF_WIDTH, self.count) if between.any() else 1
        start = (place.floor().long() - (width - 1) // 2 - self.first).clamp(0, self.count - width)
        nodes = start + torch.arange(width, device="cpu")
        weights = _sinc(nodes + self.first - place)
        return nodes, weights - _sinc(nodes + place) if self.mirrored else weights

    def weights(self, points: Sequence[float]) -> Tensor:
        """Return ``around`` as a ``(points, count)`` matrix."""
        return torch.zeros(len(points), self.count, dtype=torch.float64, device="cpu").scatter(1, *self.around(points))


def steps_across(length: float, step: float) -> int:
    """Count the fewest steps that cover a length or a time: at least one, and none more for rounding."""
    return max(1, math.ceil(length / step - 1e-6))


def _sinc(distance: Tensor) -> Tensor:
    window = torch.i0(KAISER * (1 - (distance / HALF_WIDTH) ** 2).clamp(min=0).sqrt())
    value = distance.sinc() * window / torch.i0(distance.new_tensor(KAISER)) * (distance.abs() < HALF_WIDTH)
    return value.where(distance != distance.round(), (distance == 0).double())


def locate(z: Axis, x: Axis, depths: Sequence[float], positions: Sequence[float]) -> Points:
    """Make one point for each pair of a depth and an x, in metres."""
    (rows, down), (columns, across) = z.around(depths), x.around(positions)
    nodes = torch.stack(torch.broadcast_tensors(rows[:, :, None], columns[:, None]), dim=-1)
    return Points(nodes.flatten(1, 2), (down[:, :, None] * across[:, None]).flatten(1).float())


@dataclass(frozen=True)
class Discretisation:
    """A solver's grid, in metres. ``substeps`` time steps make one sample of the data. The rest is as in ``Plan``."""

    spacing: float
    border: float
    substeps: int
    max_velocity: float
    order: Order = 4
    free_surface: bool = False
    memory: float | None = None

    def plan(
        self, z: Axis, x: Axis, sources: Points, receivers: Points, recording: Recording, device: torch.device
    ) -> Plan:
        time_step = recording.sample_interval / self.substeps
        times = time_step * torch.arange((recording.samples - 1) * self.substeps + 1, dtype=torch.float64, device="cpu")
        return Plan(
            shape=(z.count, x.count),
            spacing=self.spacing,
            border=steps_across(self.border, self.spacing),
            time_step=time_step,
            substeps=self.substeps,
            max_velocity=self.max_velocity,
            frequency=recording.frequency,
            wavelet=ricker(times, recording.frequency).to(device),
            sources=Points(*(part.to(device) for part in sources)),
            receivers=Points(*(part.to(device) for part in receivers)),
            order=self.order,
            free_surface=self.free_surface,
            memory=self.memory,
        )
