"""What every wave solver is given, and what it returns."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

# Velocities (n, nz, nx) in m/s, to pressure (n, shots, samples, columns, rows), both float32.
Solver = Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class Plan:
    """All of a simulation but the velocities. Nothing here follows the model, so a batch cannot matter.

    Attributes:
        shape: ``(nz, nx)`` without the border.
        border: the absorbing layer's width on each side, in cells.
        substeps: time steps between two recorded samples. The first sample is at time zero.
        max_velocity: the highest velocity, in m/s, that the time step and the border are made for.
        wavelet: ``(steps,)`` the source at every time step.
        source_nodes: ``(shots, k, 2)`` rows and columns, with ``source_weights`` ``(shots, k)``.
        rows, columns: pressure is recorded wherever one of each cross.
    """

    shape: tuple[int, int]
    spacing: float
    border: int
    time_step: float
    substeps: int
    max_velocity: float
    frequency: float
    wavelet: Tensor
    source_nodes: Tensor
    source_weights: Tensor
    rows: Tensor
    columns: Tensor

    @property
    def samples(self) -> int:
        return (len(self.wavelet) - 1) // self.substeps + 1


def stable_step(spacing: float, max_velocity: float, courant: float) -> float:
    """The longest time step, in s, of a scheme that is stable up to ``courant``, less a margin of 3%."""
    return 0.97 * courant * spacing / (math.sqrt(2) * max_velocity)
