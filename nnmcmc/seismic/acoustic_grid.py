"""The forward model of a 2-D survey over a grid of velocities."""

import math
import warnings
from collections.abc import Callable
from typing import Any, Literal

import torch
from scipy.fft import next_fast_len
from torch import Tensor

from nnmcmc.problem.forward import Separable
from nnmcmc.seismic.grid import MIN_BORDER, MIN_POINTS, Axis, Discretisation, steps_across
from nnmcmc.seismic.solvers.choice import finite_differences
from nnmcmc.seismic.solvers.solver import FIELDS, STEP_BYTES
from nnmcmc.seismic.solvers.stencils import stable_step
from nnmcmc.seismic.survey import BANDWIDTH, DELAY, Recording, checked_recording
from nnmcmc.seismic.velocity_grid import VelocityGrid
from nnmcmc.util import memory as room
from nnmcmc.util.errors import InputError, require_positive

BORDER = 20  # Cells, by default.


class AcousticGrid(VelocityGrid):
    """Simulate a 2-D acoustic survey over a grid of velocities, in the time domain.

    It is a forward model from the velocities of the free cells to traces, with gradients by autograd. Units are m, s,
    m/s and Hz. Positions are measured from the first node, and may lie between nodes. Each x and its depth are a number
    or a list, and broadcast together. See docs/solvers.md.

    Args:
        velocity: ``(nz, nx)``. It gives the grid's shape, its device, and the values of the fixed cells.
        spacing: between nodes, on both axes.
        source_x, source_depth: a Ricker source for each shot.
        receiver_x, receiver_depth: the receivers, which all shots share.
        frequency: the wavelet's peak. It comes 1.2 periods after time zero.
        duration: of the record.
        max_velocity: the prior's upper bound, which the time step and the border are made for. A model with a
            velocity above it, or not above zero, is not solved and gives NaN, so clamp an optimiser's steps.
        fixed: an ``(nz, nx)`` boolean mask of the cells that are not unknowns, such as water.
        sample_interval: by default a tenth of a period. The time step is the longest stable one that divides it.
        solver: ``"native"``, ``"deepwave"``, or ``"auto"`` for native on a CPU and deepwave on a GPU.
        order: of the differences in space, 4 or 8.
        border: the absorbing layer's width in metres; by default 20 times the spacing.
        free_surface: whether pressure is zero at depth zero, in place of a border above it.
        memory: bytes for the shots in hand and the wavefields of their gradient; by default 400 MB on a CPU, and half
            of a GPU's memory.

    Attributes:
        times: of the ``(samples,)`` samples, in s.
        dim: the number of free cells.

    Example:
        >>> start = torch.full((20, 40), 2000.0)
        >>> places = dict(source_x=[100, 800], source_depth=25, receiver_x=[0, 500, 900], receiver_depth=25)
        >>> model = nnmcmc.AcousticGrid(start, 25, frequency=5, duration=1, max_velocity=3000, **places)
        >>> parameters = model.to_parameters(start)[None].requires_grad_()
        >>> traces = model(parameters)
        >>> traces.shape
        torch.Size([1, 2, 3, 51])
        >>> traces.square().sum().backward()
        >>> model.to_grid(parameters.grad[0], fill=0).shape
        torch.Size([20, 40])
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
        needed = {"frequency": frequency, "duration": duration, "max_velocity": max_velocity}
        optional = {"sample_interval": sample_interval, "border": border, "memory": memory}
        for name, value in (needed | {name: value for name, value in optional.items() if value is not None}).items():
            require_positive(name, value)
        if order not in (4, 8):
            raise InputError(f"order must be 4 or 8, not {order!r}.")
        frequency, duration = float(frequency), float(duration)
        if duration < 2 * DELAY / frequency:
            raise InputError(f"duration = {duration:g} s is shorter than the wavelet, {2 * DELAY / frequency:.3g} s.")
        super().__init__(velocity, spacing, (source_depth, source_x), (receiver_depth, receiver_x), fixed, free_surface)
        spacing = float(spacing)
        max_velocity = float(max_velocity)
        device = self._velocity.device
        factory = finite_differences(solver, device)
        recording = checked_recording(frequency, sample_interval and float(sample_interval), duration)
        substeps = steps_across(recording.sample_interval, stable_step(spacing, max_velocity, order))
        border = BORDER * spacing if border is None else float(border)
        if border < MIN_BORDER * spacing:
            warnings.warn(f"border = {border:g} m is under {MIN_BORDER} cells, so it will reflect.", stacklevel=2)
        grid = Discretisation(
            spacing, border, substeps, max_velocity, 4 if order == 4 else 8, bool(free_surface), memory
        )
        self.data_shape = len(self._sources.nodes), len(self._receivers.nodes), recording.samples
        _require_room(self._z, self._x, grid, recording, self.data_shape[1], device)
        _check_velocity(self._velocity, grid, frequency)
        self._solver = factory(grid.plan(self._z, self._x, self._sources, self._receivers, recording, device))
        self.times = recording.sample_interval * torch.arange(recording.samples, dtype=torch.float64, device=device)

    def __call__(self, parameters: Tensor, shots: Any = None) -> Tensor:
        """Solve for the traces.

        Args:
            parameters: ``(n, dim)`` velocities of the free cells, in m/s.
            shots: the sources to fire, by their index; by default all.

        Returns:
            Float32 pressure, as ``(n, shots, receivers, samples)``.
        """
        return self._solved(*self._for_solver(parameters, shots))

    @property
    def _pairs(self) -> bool:  # type: ignore[override]
        return type(self).__call__ is AcousticGrid.__call__

    def _paired(self, parameters: Tensor, rows: Tensor) -> Tensor:
        grids, chosen = self._for_solver(parameters, rows)
        return self._solved(grids, chosen[:, None])[:, 0]

    def _solved(self, grids: Tensor, chosen: Tensor) -> Tensor:
        if len(grids) and (top := self._solver.plan.max_velocity) < grids.detach().nan_to_num(0).max():
            warnings.warn(f"A model is faster than max_velocity, {top:g} m/s, so it gives NaN.", stacklevel=2)
        return self._solver(grids, chosen).mT

    def band(self, low: float, high: float) -> tuple[Separable, Callable[[Tensor], Tensor]]:
        """Limit the model to a band, by a zero-phase filter that halves the amplitude at ``low`` and at ``high``."""
        samples = self.data_shape[2]
        interval = float(self.times[1])
        if low >= 0.5 / interval:
            raise InputError(f"The band from {low:g} Hz is above all that the record holds, {0.5 / interval:g} Hz.")
        length = next_fast_len(2 * samples, real=True)
        frequencies = torch.fft.rfftfreq(length, interval, device=self.times.device)
        response = 1 / (1 + (frequencies / high) ** 8) / (1 + (low / frequencies).nan_to_num(0) ** 8)

        def filtered(traces: Tensor) -> Tensor:
            return torch.fft.irfft(torch.fft.rfft(traces, length) * response, length)[..., :samples]

        return _Filtered(self, filtered), filtered

    def rows_at_once(self, gradient: bool) -> int:
        return self._solver.shots_at_once(gradient)


class _Filtered(Separable):
    def __init__(self, survey: AcousticGrid, function: Callable[[Tensor], Tensor]) -> None:
        self._survey = survey
        self._filter = function
        self.data_shape = survey.data_shape
        self._pairs = survey._pairs

    def __call__(self, parameters: Tensor, shots: Any = None) -> Tensor:
        return self._filter(self._survey(parameters, shots))

    def _paired(self, parameters: Tensor, rows: Tensor) -> Tensor:
        return self._filter(self._survey._paired(parameters, rows))

    def rows_at_once(self, gradient: bool) -> int:
        return self._survey.rows_at_once(gradient)


def _require_room(
    z: Axis, x: Axis, grid: Discretisation, recording: Recording, receivers: int, device: torch.device
) -> None:
    """Refuse a grid that has no room for one shot on each thread."""
    cells = math.prod(axis.count + 2 * grid.border / grid.spacing for axis in (z, x))
    steps = recording.samples * grid.substeps
    threads = torch.get_num_threads() if device.type == "cpu" else 1
    room.require(
        4 * threads * (FIELDS * cells + recording.samples * receivers) + STEP_BYTES * steps,
        f"A grid of {cells:.3g} cells with its border, for {steps:.3g} time steps and {receivers} receivers,",
        "Use a coarser grid, a shorter record or a longer sample interval.",
        device,
    )


def _check_velocity(velocity: Tensor, grid: Discretisation, frequency: float) -> None:
    for row, column in (velocity > grid.max_velocity).nonzero()[:1].tolist():
        raise InputError(
            f"velocity is {velocity[row, column]:g} in row {row}, column {column}. It must be at most "
            f"max_velocity, {grid.max_velocity:g} m/s."
        )
    points = float(velocity.min()) / (BANDWIDTH * frequency * grid.spacing)
    minimum = MIN_POINTS[grid.order]
    if points < minimum:
        warnings.warn(
            f"The grid has {points:.1f} points in the shortest wavelength, where order {grid.order} needs {minimum:g}. "
            "The waves will disperse. Use a finer grid"
            + (", a lower frequency or order=8." if grid.order == 4 else " or a lower frequency."),
            stacklevel=3,
        )
