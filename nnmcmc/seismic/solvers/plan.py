"""All of a simulation but the velocities."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

from torch import Tensor

Order = Literal[2, 4, 8]


class Points(NamedTuple):
    """Sources or receivers, each a weighted sum of nodes. Unneeded nodes have weight zero.

    Attributes:
        nodes: ``(points, k, 2)`` rows and columns of the grid without its border. A point lists a node once.
        weights: ``(points, k)``, float32.
    """

    nodes: Tensor
    weights: Tensor


@dataclass(frozen=True)
class Plan:
    """What every solver is given. Nothing here follows the model, so a batch cannot matter.

    Attributes:
        shape: ``(nz, nx)`` without the border.
        border: the absorbing layer's width, in cells.
        substeps: time steps between two recorded samples. The first sample is at time zero.
        max_velocity: the highest velocity, in m/s, that the time step and the border are made for.
        wavelet: ``(steps + 1,)`` the source at every time step, and at the last sample.
        sources: one for each shot. All shots share the ``receivers``.
        order: of the Laplacian: 4 or 8, or 2 for operator upscaling.
        free_surface: whether pressure is zero on the first row, in place of a border above it.
        memory: bytes that the wavefields kept for a gradient may take; None leaves it to the solver.
    """

    shape: tuple[int, int]
    spacing: float
    border: int
    time_step: float
    substeps: int
    max_velocity: float
    frequency: float
    wavelet: Tensor
    sources: Points
    receivers: Points
    order: Order = 4
    free_surface: bool = False
    memory: float | None = None

    @property
    def steps(self) -> int:
        return len(self.wavelet) - 1

    @property
    def samples(self) -> int:
        return self.steps // self.substeps + 1

    @property
    def origin(self) -> tuple[int, int]:
        """The place of the first node in the grid with its border."""
        return 0 if self.free_surface else self.border, self.border

    @property
    def bordered_shape(self) -> tuple[int, int]:
        return self.origin[0] + self.shape[0] + self.border, self.shape[1] + 2 * self.border
