"""First-arrival travel times along bent rays, by the eikonal equation, under any topography."""

import copy
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from nnmcmc.problem.forward import Separable, refuse_second_pass
from nnmcmc.seismic.rays import positions
from nnmcmc.seismic.solvers.eikonal_plan import Mesh, Plan
from nnmcmc.util.arrays import batch_of, indices, numbers, pair_of, shape_of
from nnmcmc.util.errors import InputError, require_count
from nnmcmc.util.memory import require

MOST_SWEEPS = 100  # Rough models settle in about five.
ROUNDING = 1e-6  # Of the grid's size, by which a position may lie outside it.
BYTES = 150  # For each cell and shot, about.


class BentRays(Separable):
    """Compute first-arrival times along bent rays through a grid of slownesses.

    It solves the eikonal equation, so it has diving waves, head waves and diffractions. Its error is of first order in
    the cell's size, and autograd gives its discrete adjoint. A model with a slowness that is not above zero gives NaN.
    A CPU solves in float32, 8 or 16 shots at a time; other devices use plain torch. docs/solvers.md has the method.

    Args:
        shape: ``(nz, nx)`` cells. No ray leaves them.
        spacing: a cell's size in m: a number, or its height and width.
        source_x, source_depth, receiver_x, receiver_depth: the ends of the rays, as for ``StraightRays``.
        surface: the ground's depth in m at the ``nx + 1`` edges of the columns; zero by default. The rows follow it.
        heights: of the ``nz`` rows in m, in place of the one in ``spacing``.
        sweeps: the most that a CPU makes. By default they go on until no time changes. One is three times as fast, and
            within about 0.2% on a refraction line.

    Example:
        >>> rays = nnmcmc.BentRays((2, 20), 5, source_x=0, source_depth=0, receiver_x=[5, 100], receiver_depth=0)
        >>> slowness = torch.tensor([1 / 500, 1 / 2000]).repeat_interleave(20)
        >>> rays(slowness[None]).round(decimals=2)
        tensor([[0.0100, 0.0700]], dtype=torch.float64)
        >>> rays.lengths(slowness).shape
        torch.Size([2, 40])
        >>> cheap = rays.coarser()
    """

    _rows_share_work = True

    def __init__(
        self,
        shape: tuple[int, int],
        spacing: Any,
        *,
        source_x: Any,
        source_depth: Any,
        receiver_x: Any,
        receiver_depth: Any,
        surface: Any = None,
        heights: Any = None,
        sweeps: int | None = None,
    ) -> None:
        self.shape = shape_of(shape)
        self.dim = math.prod(self.shape)
        if sweeps is not None:
            require_count("sweeps", sweeps)
        self._sweeps = min(sweeps or MOST_SWEEPS, MOST_SWEEPS)
        mesh = _mesh(self.shape, pair_of("spacing", spacing), surface, heights)
        given = {"source_depth": source_depth, "source_x": source_x}
        found = positions(given | {"receiver_depth": receiver_depth, "receiver_x": receiver_x})
        ends = [_on_mesh(mesh, end, found[f"{end}_depth"], found[f"{end}_x"]) for end in ("source", "receiver")]
        self.data_shape = (len(ends[0]),)
        shots = min(len(np.unique(end, axis=0)) for end in ends)
        require(BYTES * self.dim * max(shots, 16), f"A survey of {shots:,} shots", "Use fewer shots or cells.")
        self._ends = ends
        self._plan = Plan(mesh, *ends)
        self._solvers: dict[torch.device, Any] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_solvers": {}}

    def __call__(self, parameters: Tensor, rays: Any = None) -> Tensor:
        """Compute the times of the first arrivals.

        Args:
            parameters: ``(n, nz * nx)`` slownesses in s/m, row by row.
            rays: those to give, by their index; by default all.

        Returns:
            The ``(n, rays)`` times in s, in float64.
        """
        parameters = batch_of(parameters, self.dim)
        times = _Times.apply(parameters.double(), self, torch.is_grad_enabled() and parameters.requires_grad)
        return times if rays is None else times[:, indices("rays", rays, times.shape[1]).to(times.device)]

    def lengths(self, slowness: Any) -> Tensor:
        """Compute the Jacobian of the times, which is each ray's length in each cell.

        Args:
            slowness: one model, ``(nz * nx,)``, in s/m.

        Returns:
            The ``(rays, nz * nx)`` lengths, in m.
        """
        slowness = numbers("slowness", slowness).detach().double()
        if slowness.shape != (self.dim,) or not _solvable(slowness[None]):
            raise InputError(f"slowness must be {self.dim} numbers above zero, one for each cell.")
        require(8.0 * self.dim * self.data_shape[0], "The rays' lengths", "Use fewer rays or cells.")
        return self._solver(torch.device("cpu")).jacobian(slowness.cpu()).to(slowness.device)

    def coarser(self, factor: int = 2) -> Separable:
        """Make a cheap version of this model, which traces the same rays through blocks of cells.

        Args:
            factor: the cells on a side of a block. A block has their mean slowness.

        Returns:
            A forward model that takes this one's parameters, for a ``coarse`` likelihood.
        """
        require_count("factor", factor)
        fine = self._plan.mesh
        rows, columns = (np.r_[np.arange(0, count, factor), count] for count in self.shape)
        mesh = Mesh(fine.x[columns], fine.levels[rows], fine.surface[columns])
        blocks = copy.copy(self)
        blocks.shape, blocks.dim = mesh.shape, math.prod(mesh.shape)
        blocks._ends = []
        for depth, x in (end.T for end in self._ends):  # Each keeps its depth below the ground.
            shift = np.interp(x, mesh.x, mesh.surface) - np.interp(x, fine.x, fine.surface)
            blocks._ends.append(np.column_stack([depth + shift, x]))
        blocks._plan = Plan(mesh, *blocks._ends)
        return _Blocked(blocks, _means(fine.levels, rows), _means(fine.x, columns))

    def _linearise(self, slowness: Tensor, gradient: bool = True) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
        """Return the times of float64 slownesses, and the map from weights on them to their gradient."""
        solver = self._solver(slowness.device)
        if (solvable := _solvable(slowness)).all():
            return solver.linearise(slowness, gradient)
        times, pull = solver.linearise(slowness.where(solvable, 1.0), gradient)
        return times.where(solvable, math.nan), lambda outer: pull(outer.where(solvable, 0)).where(solvable, math.nan)

    def _normal_matrix(self, parameters: Tensor, scale: Tensor) -> tuple[Callable[[Tensor], Tensor], float]:
        weighted = self.lengths(parameters) * scale[..., None]
        return lambda vectors: vectors @ weighted.T @ weighted, self._jacobian_solves

    @property
    def _jacobian_solves(self) -> int:
        """One for the times, and one for each pass of the adjoint."""
        return 1 + int(np.bincount(self._plan.shots).max())

    def _solver(self, device: torch.device) -> Any:
        if device not in self._solvers:
            if device.type == "cpu":
                from nnmcmc.seismic.solvers.eikonal_native import NativeEikonal

                self._solvers[device] = NativeEikonal(self._plan, self._sweeps)
            else:
                from nnmcmc.seismic.solvers.eikonal_torch import TorchEikonal

                self._solvers[device] = TorchEikonal(self._plan, device)
        return self._solvers[device]


class _Blocked(Separable):
    """Rays through blocks of cells. ``down`` and ``across`` take the blocks' means along each axis."""

    _rows_share_work = True

    def __init__(self, rays: BentRays, down: Tensor, across: Tensor) -> None:
        self._rays = rays
        self._down = down
        self._across = across
        self.data_shape = rays.data_shape

    def __call__(self, parameters: Tensor, rays: Any = None) -> Tensor:
        cells = parameters.double().unflatten(1, (self._down.shape[1], self._across.shape[1]))
        return self._rays((self._down.to(cells) @ cells @ self._across.to(cells).T).flatten(1), rays)


def _means(edges: np.ndarray, kept: np.ndarray) -> Tensor:
    """Return the ``(blocks, cells)`` weights of the mean over each interval between the edges that are ``kept``."""
    cells = np.arange(len(edges) - 1)
    weights = np.diff(edges) * ((kept[:-1, None] <= cells) & (cells < kept[1:, None]))
    return torch.tensor(weights / weights.sum(1, keepdims=True), device="cpu")


class _Times(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, slowness: Tensor, rays: BentRays, gradient: bool) -> Tensor:
        times, ctx.pull = rays._linearise(slowness.detach(), gradient)
        return times

    @staticmethod
    def backward(ctx: Any, outer: Tensor) -> tuple[Tensor, None, None]:
        refuse_second_pass()
        return ctx.pull(outer), None, None


def _solvable(slowness: Tensor) -> Tensor:
    """Say, as ``(n, 1)``, whether each model's slownesses are above zero, and within float32's reach."""
    low, high = slowness.aminmax(dim=1, keepdim=True)
    return (low > 1e-15) & (high < 1e9)


def _mesh(shape: tuple[int, int], sizes: tuple[float, float], surface: Any, heights: Any) -> Mesh:
    nz, nx = shape
    values = []
    for name, given, usual, count in (("heights", heights, sizes[0], nz), ("surface", surface, 0.0, nx + 1)):
        found = np.full(count, usual) if given is None else numbers(name, given).detach().double().cpu().numpy()
        if found.shape != (count,) or not np.isfinite(found).all():
            raise InputError(f"{name} must be {count} finite numbers, for a grid of {nz} x {nx} cells.")
        values.append(found)
    if not (values[0] > 0).all():
        raise InputError("heights must be above zero.")
    return Mesh(sizes[1] * np.arange(nx + 1), np.r_[0, values[0].cumsum()], values[1])


def _on_mesh(mesh: Mesh, end: str, depths: Tensor, xs: Tensor) -> np.ndarray:
    """Return ``(rays, 2)`` depths and x, which must lie between the ground and the grid's base."""
    depth, x = depths.cpu().numpy(), xs.cpu().numpy()
    width, thickness = mesh.x[-1], mesh.levels[-1]
    for at in np.flatnonzero(~(np.abs(x / width - 0.5) <= 0.5 + ROUNDING))[:1]:
        raise InputError(f"{end}_x = {x[at]:g} m is outside the grid, which runs from 0 to {width:g} m.")
    ground = np.interp(x, mesh.x, mesh.surface)
    for at in np.flatnonzero(~(np.abs((depth - ground) / thickness - 0.5) <= 0.5 + ROUNDING))[:1]:
        raise InputError(
            f"{end}_depth = {depth[at]:g} m is {'above the ground' if depth[at] < ground[at] else 'outside the grid'}. "
            f"At x = {x[at]:g} m, the grid's depths run from {ground[at]:g} to {ground[at] + thickness:g} m."
        )
    return np.column_stack([depth.clip(ground, ground + thickness), x.clip(0, width)])
