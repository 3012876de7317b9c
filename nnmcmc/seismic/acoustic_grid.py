"""The forward model of a 2-D survey over a grid of velocities."""

import math
import warnings
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from nnmcmc import memory as room
from nnmcmc.arrays import free_cells, indices, numbers
from nnmcmc.errors import InputError, require_positive
from nnmcmc.seismic.grid import LEAST_BORDER, LEAST_POINTS, Axis, Discretisation, locate
from nnmcmc.seismic.solvers.choice import finite_differences
from nnmcmc.seismic.solvers.solver import FIELDS, STEP_BYTES
from nnmcmc.seismic.solvers.stencils import stable_step
from nnmcmc.seismic.survey import BANDWIDTH, DELAY, Recording, checked_recording
from nnmcmc.separable import Separable

BORDER = 20  # Cells, by default.
LEAST_NODES = 5  # On a side: what the eighth-order stencil needs under a free surface.


class AcousticGrid(Separable):
    """Acoustic waves through a grid: a forward model from its free cells' velocities to traces.

    Calling it maps ``(n, dim)`` velocities to float32 pressure ``(n, shots, receivers, samples)``, with
    gradients by autograd. Units are m, s, m/s and Hz. Positions are measured from the first node, and may lie
    between nodes. Each x and its depth are a number or a list, and broadcast together.

    Args:
        velocity: ``(nz, nx)``. It gives the grid's shape, its device, and the values of the fixed cells.
        spacing: between nodes, on both axes.
        source_x, source_depth: a Ricker source for each shot.
        receiver_x, receiver_depth: the receivers, which all shots share.
        frequency: the wavelet's peak. It comes 1.2 periods after time zero.
        duration: of the record.
        max_velocity: the prior's upper bound, which the time step and the border are made for. A model with a
            velocity above it, or not above zero, is not solved and gives NaN.
        fixed: an ``(nz, nx)`` boolean mask of the cells that are not unknowns, such as water.
        sample_interval: by default a tenth of a period. The time step is the longest stable one that divides it.
        solver: ``"native"``, ``"deepwave"``, or ``"auto"`` for native on a CPU and deepwave on a GPU.
        order: of the differences in space, 4 or 8.
        border: the absorbing layer's width in metres; by default 20 times the spacing.
        free_surface: whether pressure is zero at depth zero, in place of a border above it.
        memory: bytes for the shots in hand and the wavefields of their gradient; by default 400 MB on a CPU.
    """

    def __init__(
        self,
        velocity: Any,
        spacing: float,
        *,
        source_x: Any,
        source_depth: Any,
        receiver_x: Any,
        receiver_depth: Any,
        frequency: float,
        duration: float,
        max_velocity: float,
        fixed: Any = None,
        sample_interval: float | None = None,
        solver: str = "auto",
        order: Literal[4, 8] = 4,
        border: float | None = None,
        free_surface: bool = False,
        memory: float | None = None,
    ) -> None:
        needed = {"spacing": spacing, "frequency": frequency, "duration": duration, "max_velocity": max_velocity}
        optional = {"sample_interval": sample_interval, "border": border, "memory": memory}
        for name, value in (needed | {name: value for name, value in optional.items() if value is not None}).items():
            require_positive(name, value)
        if order not in (4, 8):
            raise InputError(f"order must be 4 or 8, not {order!r}.")
        if not isinstance(free_surface, bool | np.bool_):
            raise InputError(f"free_surface must be True or False, not {free_surface!r}.")
        frequency, duration = float(frequency), float(duration)
        if duration < 2 * DELAY / frequency:
            raise InputError(f"duration = {duration:g} s is shorter than the wavelet, {2 * DELAY / frequency:.3g} s.")
        velocity = numbers("velocity", velocity).detach()
        if velocity.ndim != 2 or min(velocity.shape) < LEAST_NODES:
            shape = tuple(velocity.shape)
            raise InputError(f"velocity must be (nz, nx), with at least {LEAST_NODES} nodes a side, not {shape}.")
        spacing, max_velocity, device = float(spacing), float(max_velocity), velocity.device
        factory = finite_differences(solver, device)
        depth, width = (spacing * (count - 1) for count in velocity.shape)
        sources = _positions("source", source_depth, source_x, depth, width, free_surface)
        receivers = _positions("receiver", receiver_depth, receiver_x, depth, width, free_surface)
        recording = checked_recording(frequency, sample_interval and float(sample_interval), duration)
        substeps = max(1, math.ceil(recording.sample_interval / stable_step(spacing, max_velocity, order) - 1e-6))
        border = BORDER * spacing if border is None else float(border)
        if border < LEAST_BORDER * spacing:
            warnings.warn(f"border = {border:g} m is under {LEAST_BORDER} cells, so it will reflect.", stacklevel=2)
        grid = Discretisation(
            spacing, border, substeps, max_velocity, 4 if order == 4 else 8, bool(free_surface), memory
        )
        z = Axis.covering(0, depth, sources[0] + receivers[0], spacing, grid.free_surface)
        x = Axis.covering(0, width, sources[1] + receivers[1], spacing)
        _require_room(z, x, grid, recording, len(receivers[0]), device)
        _check_velocity(velocity, grid, frequency)

        self._velocity, self._free = velocity.float().clone(), free_cells(fixed, velocity.shape).to(device)
        # The solver's grid is wider where points lie between nodes near an edge. The edge is repeated there.
        self._rows = (torch.arange(z.count, device=device) + z.first).clamp(0, velocity.shape[0] - 1)
        self._columns = (torch.arange(x.count, device=device) + x.first).clamp(0, velocity.shape[1] - 1)
        self._solver = factory(grid.plan(z, x, locate(z, x, *sources), locate(z, x, *receivers), recording, device))
        self.data_shape = len(sources[0]), len(receivers[0]), recording.samples
        self.dim = len(self._free)
        self.times = recording.sample_interval * torch.arange(recording.samples, dtype=torch.float64, device=device)

    def __call__(self, parameters: Tensor, shots: Any = None) -> Tensor:
        """``shots`` lists the sources to fire, by their index; by default all."""
        grids, count = self.to_grid(parameters), self.data_shape[0]
        if grids.ndim != 3:
            raise InputError(f"The parameters must be (n, {self.dim}), a row a model, not {tuple(parameters.shape)}.")
        chosen = None if shots is None else indices("shots", shots, count).to(grids.device)
        if len(grids) and (top := self._solver.plan.max_velocity) < grids.detach().nan_to_num(0).max():
            warnings.warn(f"A model is faster than max_velocity, {top:g} m/s, so it gives NaN.", stacklevel=2)
        return self._solver(grids[:, self._rows][:, :, self._columns], chosen).mT

    def to_grid(self, parameters: Tensor, fill: float | None = None) -> Tensor:
        """``(..., dim)`` free cells, row by row, to ``(..., nz, nx)``. Fixed cells get their velocity, or ``fill``."""
        parameters = numbers("The parameters", parameters).to(self._velocity.device)
        if parameters.shape[-1:] != (self.dim,):
            raise InputError(
                f"The parameters have shape {tuple(parameters.shape)}, but the grid has {self.dim} free cells. "
                "to_parameters takes them from a grid."
            )
        known = self._velocity if fill is None else torch.full_like(self._velocity, fill)
        cells = known.flatten().to(parameters.dtype).expand(*parameters.shape[:-1], -1)
        return cells.index_copy(-1, self._free, parameters).unflatten(-1, self._velocity.shape)

    def to_parameters(self, grid: Any) -> Tensor:
        """``(..., nz, nx)`` to ``(..., dim)``."""
        grid = numbers("The grid", grid).to(self._velocity.device)
        if grid.shape[-2:] != self._velocity.shape:
            raise InputError(f"The grid must have shape {tuple(self._velocity.shape)}, not {tuple(grid.shape)}.")
        return grid.flatten(-2)[..., self._free]

    def rows_at_once(self, gradient: bool) -> int:
        return self._solver.shots_at_once(gradient)


def _positions(
    what: str, depths: Any, xs: Any, depth: float, width: float, free_surface: bool
) -> tuple[list[float], list[float]]:
    z, x = (numbers(f"{what}_{key}", value).cpu().double() for key, value in (("depth", depths), ("x", xs)))
    z, x = torch.atleast_1d(z, x)
    if z.ndim != 1 or x.ndim != 1 or 0 in (len(z), len(x)) or len({len(z), len(x)} - {1}) > 1:
        raise InputError(
            f"{what}_x and {what}_depth must each be a number or a list, and lists equally long and not empty. "
            f"Their shapes are {tuple(x.shape)} and {tuple(z.shape)}."
        )
    for key, values, length in (("depth", z, depth), ("x", x, width)):
        for value in values[~((values >= 0) & (values <= length * (1 + 1e-7)))].tolist():
            raise InputError(
                f"{what}_{key} = {value:g} m is outside the grid, which runs from 0 to {length:g} m. "
                "velocity is (nz, nx): a row for each depth."
            )
    if free_surface and (z == 0).any():
        raise InputError(f"{what}_depth = 0 is on the free surface, where pressure is zero. Put the {what}s below it.")
    z, x = torch.broadcast_tensors(z.clamp(max=depth), x.clamp(max=width))
    return z.tolist(), x.tolist()


def _require_room(
    z: Axis, x: Axis, grid: Discretisation, recording: Recording, receivers: int, device: torch.device
) -> None:
    """For one shot on each thread."""
    cells = math.prod(axis.count + 2 * grid.border / grid.spacing for axis in (z, x))
    steps, threads = recording.samples * grid.substeps, torch.get_num_threads() if device.type == "cpu" else 1
    room.require(
        4 * threads * (FIELDS * cells + recording.samples * receivers) + STEP_BYTES * steps,
        f"A grid of {cells:.3g} cells with its border, for {steps:.3g} time steps and {receivers} receivers,",
        "Use a coarser grid, a shorter record or a longer sample interval.",
        device,
    )


def _check_velocity(velocity: Tensor, grid: Discretisation, frequency: float) -> None:
    for row, column in (~((velocity > 0) & (velocity <= grid.max_velocity))).nonzero()[:1].tolist():
        raise InputError(
            f"velocity is {velocity[row, column]:g} in row {row}, column {column}. It must be above zero and at "
            f"most max_velocity, {grid.max_velocity:g} m/s."
        )
    if (highest := float(velocity.max())) < 100:
        raise InputError(f"velocity is at most {highest:g} m/s. Velocities are in m/s, not km/s: multiply by 1000.")
    points, least = float(velocity.min()) / (BANDWIDTH * frequency * grid.spacing), LEAST_POINTS[grid.order]
    if points < least:
        warnings.warn(
            f"The grid has {points:.1f} points in the shortest wavelength, where order {grid.order} needs {least:g}. "
            "The waves will disperse. Use a finer grid, a lower frequency"
            + (" or order=8." if grid.order == 4 else "."),
            stacklevel=3,
        )
