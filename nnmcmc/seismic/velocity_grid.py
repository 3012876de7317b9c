"""What the surveys over a grid of velocities share: free and fixed cells, and where sources and receivers lie."""

from typing import Any

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from nnmcmc.problem.forward import Banded
from nnmcmc.seismic.grid import Axis, locate
from nnmcmc.util.arrays import free_cells, indices, numbers
from nnmcmc.util.errors import InputError, require_positive

MIN_NODES = 5  # On a side: what the eighth-order stencil needs under a free surface.
NEAR = 3  # Cells from a source or a receiver, within which a wave's amplitude hardly grows.


class VelocityGrid(Banded):
    """A survey over a grid. ``sources`` and ``receivers`` are each depths and xs, as the user gave them."""

    def __init__(
        self,
        velocity: Any,
        spacing: float,
        sources: tuple[Any, Any],
        receivers: tuple[Any, Any],
        fixed: Any,
        free_surface: bool,
    ) -> None:
        require_positive("spacing", spacing)
        if not isinstance(free_surface, bool | np.bool_):
            raise InputError(f"free_surface must be True or False, not {free_surface!r}.")
        velocity = numbers("velocity", velocity).detach()
        spacing = float(spacing)
        free_surface = bool(free_surface)
        _check_velocity(velocity)
        device = velocity.device
        depth, width = (spacing * (count - 1) for count in velocity.shape)
        sources = _positions("source", *sources, depth, width, free_surface)
        receivers = _positions("receiver", *receivers, depth, width, free_surface)
        self._z = z = Axis.covering(0, depth, sources[0] + receivers[0], spacing, free_surface)
        self._x = x = Axis.covering(0, width, sources[1] + receivers[1], spacing)
        self._sources, self._receivers = locate(z, x, *sources), locate(z, x, *receivers)
        self._velocity = velocity.float().clone()
        self._free = free_cells(fixed, velocity.shape).to(device)
        # The solver's grid is wider where points lie between nodes near an edge. The edge is repeated there.
        self._rows = (torch.arange(z.count, device=device) + z.first).clamp(0, velocity.shape[0] - 1)
        self._columns = (torch.arange(x.count, device=device) + x.first).clamp(0, velocity.shape[1] - 1)
        self.dim = len(self._free)
        self._stations = [np.column_stack(points) / spacing for points in (sources, receivers)]

    def to_grid(self, parameters: Tensor, fill: float | None = None) -> Tensor:
        """Put the free cells' values back on the grid. This is the reverse of ``to_parameters``.

        Args:
            parameters: ``(..., dim)`` values of the free cells, row by row, such as velocities in m/s.
            fill: the value of the fixed cells. By default they get their velocity; for a gradient, give 0.

        Returns:
            The ``(..., nz, nx)`` grids.
        """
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
        """Take the free cells from a grid, row by row.

        Args:
            grid: ``(..., nz, nx)`` values, such as velocities in m/s.

        Returns:
            The ``(..., dim)`` values of the cells that are not fixed.
        """
        grid = numbers("The grid", grid).to(self._velocity.device)
        if grid.shape[-2:] != self._velocity.shape:
            raise InputError(f"The grid must have shape {tuple(self._velocity.shape)}, not {tuple(grid.shape)}.")
        return grid.flatten(-2)[..., self._free]

    def _step_scales(self) -> Tensor:
        """Return each cell's step scale. In 2-D, amplitude falls as the root of distance, on the way out and back."""
        cells = np.column_stack(np.unravel_index(self._free.cpu().numpy(), self._velocity.shape))
        scales = np.prod([np.sqrt(NEAR + KDTree(points).query(cells)[0]) for points in self._stations], axis=0)
        return torch.tensor(scales / scales.max(), device=self._free.device)

    def _widened(self, grids: Tensor) -> Tensor:
        return grids.index_select(-2, self._rows).index_select(
            -1, self._columns
        )  # Indexing sums gradients in no fixed order.

    def _for_solver(self, parameters: Tensor, shots: Any) -> tuple[Tensor, Tensor]:
        """Return the solver's grids, and the indices of the shots."""
        grids = self.to_grid(parameters)
        count = self.data_shape[0]
        if grids.ndim != 3:
            raise InputError(f"The parameters must be (n, {self.dim}), a row a model, not {tuple(parameters.shape)}.")
        return self._widened(grids), indices("shots", slice(None) if shots is None else shots, count).to(grids.device)


def _check_velocity(velocity: Tensor) -> None:
    if velocity.ndim != 2 or min(velocity.shape) < MIN_NODES:
        shape = tuple(velocity.shape)
        raise InputError(f"velocity must be (nz, nx), with at least {MIN_NODES} nodes a side, not {shape}.")
    for row, column in (~((velocity > 0) & velocity.isfinite())).nonzero()[:1].tolist():
        raise InputError(f"velocity is {velocity[row, column]:g} in row {row}, column {column}. It must be above zero.")
    if (highest := float(velocity.max())) < 100:
        raise InputError(f"velocity is at most {highest:g} m/s. Velocities are in m/s, not km/s: multiply by 1000.")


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
