"""The frequency-domain solver. Each model is factorised once a frequency, for all its sources and their adjoints."""

import copy
import math
from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from nnmcmc.problem.forward import refuse_second_pass
from nnmcmc.seismic.solvers import nine_point
from nnmcmc.seismic.solvers.dissection import Dissection
from nnmcmc.seismic.solvers.elimination import Factors, Leaves, Span
from nnmcmc.seismic.solvers.plan import Points
from nnmcmc.seismic.solvers.threads import in_threads
from nnmcmc.util.sparse import compressed

if TYPE_CHECKING:
    from nnmcmc.seismic.solvers.frontal import Frontal

JOB_NODES = 20_000  # A CPU thread takes small matrices together, up to this many nodes.
GROWTH = 50.0  # A field that is fired or read in a box which magnifies more needs complex128 to keep four digits.
FRONTAL_GROWTH = 250.0  # The same for the CPU kernel, whose factors are rounded only once.
LOSS = 1e-5  # 1 / Q. Without it, a rare model has a box so near resonance that its data lose every digit.


class Stations:
    """Sources or receivers on a grid of ``shape`` nodes, in which the model begins at ``origin``."""

    def __init__(self, points: Points, origin: tuple[int, int], shape: tuple[int, int]) -> None:
        rows, columns = points.nodes[..., 0] + origin[0], points.nodes[..., 1] + origin[1]
        flat = rows * shape[1] + columns
        used = points.weights != 0
        self.count = len(flat)
        self.rows: Span = int(rows[used].min()), int(rows[used].max())
        self.nearest = flat.gather(1, points.weights.argmax(1, keepdim=True))[:, 0]
        self.nodes, which = flat[used].unique(return_inverse=True)
        places = torch.stack([used.nonzero()[:, 0], which])
        weights = points.weights[used].float()
        self.taps = places[0], flat[used], weights
        matrix = torch.sparse_coo_tensor(
            places, weights, (self.count, len(self.nodes)), check_invariants=True, device=weights.device
        )
        self._reading = compressed(matrix)
        self._spreading = compressed(matrix.T)

    def fire(self, factors: Factors, strengths: Tensor, wanted: Span | None = None) -> Tensor:
        """Return the solved field of ``(n, stations, k)`` strengths."""
        return factors.solve(self.nodes, _times(self._spreading, strengths), self.rows, wanted)

    def fire_each(self, factors: Factors, chosen: Tensor, wanted: Span | None = None) -> Tensor:
        """Solve for a field with a column for each chosen station."""
        alone = torch.arange(self.count, device=chosen.device)[:, None] == chosen
        return self.fire(factors, alone.to(torch.complex64).expand(factors.count, -1, -1), wanted)

    def read(self, factors: Factors, field: Tensor) -> Tensor:
        """Read a field at the stations, as ``(n, stations, k)``."""
        return _times(self._reading, field[factors.layout.rows[:, self.nodes]])


def _times(matrix: Tensor, values: Tensor) -> Tensor:
    """Multiply each of ``(n, rows, k)`` values by a real, sparse matrix, in complex64."""
    columns = values.transpose(0, 1).to(torch.complex64).resolve_conj().contiguous()
    product = matrix @ torch.view_as_real(columns).flatten(1)
    return torch.view_as_complex(product.view(-1, *columns.shape[1:], 2)).transpose(0, 1)


class Helmholtz:
    """The spectrum, under exp(-i omega t), of the pressure from a source whose spectrum is 1.

    Args:
        shape: ``(nz, nx)`` without the border.
        border: the minimum width of the absorbing layer, in cells. It grows to fill a grid that can be dissected.
        max_velocity: that for which the layer is made. It is no limit.
        losses: complex ``(frequencies, cells)`` factors on the stencil's diagonal, which attenuate the waves.
    """

    def __init__(
        self,
        shape: tuple[int, int],
        spacing: float,
        frequencies: Tensor,
        sources: Points,
        receivers: Points,
        border: int,
        max_velocity: float,
        free_surface: bool = False,
        losses: Tensor | None = None,
    ) -> None:
        device = frequencies.device
        self.grid = Dissection((shape[0] - 1 + border * (2 - free_surface), shape[1] - 1 + 2 * border), device)
        top, left = ((whole - part) // 2 for whole, part in zip(self.grid.shape, shape, strict=True))
        origin = 0 if free_surface else top, left
        self.sources, self.receivers = (Stations(some, origin, self.grid.shape) for some in (sources, receivers))
        self.turns = 2 * math.pi * spacing * frequencies.double()  # Over a velocity, it is radians a cell.
        axes = list(zip(self.grid.shape, origin, shape, strict=True))
        rows, columns = ((torch.arange(all_, device=device) - first).clamp(0, own - 1) for all_, first, own in axes)
        self.cells = (rows[:, None] * shape[1] + columns).flatten()  # The model's edges extend into the border.
        self.stretchings = down, across = [nine_point.stretching(*axis, self.turns / max_velocity) for axis in axes]
        self.areas = (down[:, ::2, None] * across[:, None, ::2]).flatten(1) * complex(1, -LOSS)
        if losses is not None:
            self.areas = self.areas * losses[:, self.cells]
        self._parts = _Parts(self)
        self.chosen = torch.arange(len(frequencies), device=device)
        # Once a large block has been freed, glibc keeps smaller ones for reuse. That saves a third of a solve.
        torch.empty(31_000_000, dtype=torch.uint8, device="cpu")

    def only(self, frequencies: Tensor) -> "Helmholtz":
        """Return the same solver for some of its frequencies, given as a mask."""
        other = copy.copy(self)
        other.chosen = self.chosen[frequencies]
        return other

    def __call__(self, velocity: Tensor, shots: Tensor) -> Tensor:
        """Map ``(n, nz, nx)`` in m/s to complex ``(n, frequencies, receivers, shots)``.

        A model that is not finite, or has under two nodes in a wavelength, gives NaN and does not disturb the others.
        """
        wavenumber = self.wavenumbers(velocity)
        usable = ((wavenumber > 0) & (wavenumber < math.pi)).flatten(1).all(1)[:, None, None]
        wavenumber = wavenumber.where(usable, 1.0)
        diagonal = nine_point.diagonal(wavenumber)[..., self.cells]
        keep = torch.is_grad_enabled() and diagonal.requires_grad
        solve = _FrontalSolve if velocity.device.type == "cpu" else _Solve
        recorded = solve.apply(diagonal.flatten(0, 1), self, shots, keep).unflatten(0, diagonal.shape[:2])
        sending, hearing = self.gains(wavenumber)
        return recorded * (hearing.where(usable, math.nan)[..., None] * sending[..., None, shots])

    def wavenumbers(self, velocity: Tensor) -> Tensor:
        """Return ``(n, frequencies, cells)``, in radians a cell."""
        return self.turns[self.chosen, None] / velocity.flatten(1)[:, None].double()

    def gains(self, wavenumber: Tensor) -> tuple[Tensor, Tensor]:
        """Return the gains of the sources, and of the receivers."""
        sending, hearing = (wavenumber[..., self.cells[some.nearest]] for some in (self.sources, self.receivers))
        return nine_point.gain(sending).float(), nine_point.gain(hearing).float()

    def factorise(self, diagonal: Tensor, frequencies: Tensor) -> Factors:
        """Factorise ``(n, nodes)`` values of q, given the index of each one's frequency among the solver's."""
        largest = float(diagonal.max())
        diagonal = self.areas[frequencies] * diagonal
        calm = sum(largest < 0.9 * nine_point.resonance(level.size) for level in self.grid.levels)
        factors = Factors(self.grid, self._parts.leaves.copies(frequencies, torch.complex64), diagonal, calm + 1)
        if all(factors.growth(rows) < GROWTH for rows in {self.sources.rows, self.receivers.rows}):
            return factors
        return Factors(self.grid, self._parts.leaves.copies(frequencies, torch.complex128), diagonal, 0)

    def in_jobs(self, count: int, work: Callable[[slice], Any]) -> list[Any]:
        """Run ``work`` on parts of a batch. Whole matrices keep a CPU's threads busier than shared products."""
        if self.areas.device.type != "cpu":
            step = max(1, 100 * JOB_NODES // len(self.cells))
            return [work(slice(start, start + step)) for start in range(0, count, step)]
        step = max(1, min(JOB_NODES // len(self.cells), math.ceil(count / torch.get_num_threads())))
        jobs = [slice(start, start + step) for start in range(0, count, step)]
        results = []
        if len(jobs) == 1:
            return [work(jobs[0])]
        in_threads(torch.no_grad()(work), jobs, lambda _, result: results.append(result))
        return results

    def gradient_bytes(self) -> float:
        """Count the bytes that one model keeps for its gradient: at each frequency, its factors and all its fields."""
        return len(self.chosen) * 8.0 * (self.grid.entries + len(self.cells) * self.sources.count)


class _Parts:
    """What each of the two ways to solve needs. It is made on first use, and a solver's copies share it."""

    def __init__(self, solver: Helmholtz) -> None:
        self._grid = solver.grid
        self._stretchings = solver.stretchings
        self._arguments = solver.areas, solver.sources.taps, solver.receivers.taps

    @cached_property
    def leaves(self) -> Leaves:
        return Leaves(self._grid, map(nine_point.cell_matrices, *self._stretchings))

    @cached_property
    def frontal(self) -> "Frontal":
        from nnmcmc.seismic.solvers.frontal import Frontal

        return Frontal(self._grid.shape, map(nine_point.cell_matrices, *self._stretchings), *self._arguments)


class _Solve(torch.autograd.Function):
    """Solves on any device. The matrix is symmetric, so the adjoint is the same solve, fired from the receivers."""

    @staticmethod
    def forward(ctx: Any, diagonal: Tensor, solver: Helmholtz, shots: Tensor, keep: bool) -> Tensor:
        ctx.solver = solver
        ctx.frequencies = solver.chosen.repeat(len(diagonal) // len(solver.chosen))
        ctx.kept = {}

        def work(some: slice) -> Tensor:
            recorded, kept = _record(solver, diagonal[some], ctx.frequencies[some], shots, keep)
            ctx.kept[some.start] = kept if keep else None
            return recorded

        return -torch.cat(solver.in_jobs(len(diagonal), work))

    @staticmethod
    def backward(ctx: Any, outer: Tensor) -> tuple[Tensor | None, ...]:
        refuse_second_pass()

        def work(some: slice) -> Tensor:
            return _gradient(ctx.solver, ctx.kept[some.start], ctx.frequencies[some], outer[some])

        return torch.cat(ctx.solver.in_jobs(len(outer), work)), None, None, None


def _record(
    solver: Helmholtz, diagonal: Tensor, frequencies: Tensor, shots: Tensor, keep: bool
) -> tuple[Tensor, tuple[Factors, Tensor]]:
    factors = solver.factorise(diagonal, frequencies)
    field = solver.sources.fire_each(factors, shots, None if keep else solver.receivers.rows)
    return solver.receivers.read(factors, field), (factors, field)


def _gradient(solver: Helmholtz, kept: tuple[Factors, Tensor], frequencies: Tensor, outer: Tensor) -> Tensor:
    factors, field = kept
    products = solver.receivers.fire(factors, outer.conj()).mul_(field).sum(1)
    return (products[factors.layout.rows] * solver.areas[frequencies]).real


class _FrontalSolve(torch.autograd.Function):
    """Solves with the CPU kernel. The rare matrix that float32 cannot solve goes the way of ``_Solve``."""

    @staticmethod
    def forward(ctx: Any, diagonal: Tensor, solver: Helmholtz, shots: Tensor, keep: bool) -> Tensor:
        frontal = solver._parts.frontal
        ctx.solver = solver
        ctx.frequencies = frequencies = solver.chosen.repeat(len(diagonal) // len(solver.chosen))
        ctx.kept = {}
        fired = (torch.arange(solver.sources.count, device="cpu")[:, None] == shots).numpy()
        diagonal = diagonal.detach()
        recorded = diagonal.new_empty(len(diagonal), solver.receivers.count, len(shots), dtype=torch.complex64)
        heard = recorded.numpy()

        def work(some: range) -> None:
            factors = frontal.factorise(diagonal.numpy()[some], frequencies.numpy()[some])
            for index, factor in zip(some, factors, strict=True):
                kept: Any
                if frontal.growth(factor) < FRONTAL_GROWTH:
                    heard[index], kept = frontal.record(factor, fired, solver.receivers.count, keep)
                else:
                    one, kept = _record(solver, diagonal[index, None], frequencies[index, None], shots, keep)
                    heard[index] = one[0].numpy()
                ctx.kept[index] = kept if keep else None

        step = min(frontal.together, math.ceil(len(diagonal) / torch.get_num_threads())) or 1
        in_threads(work, [range(len(diagonal))[start : start + step] for start in range(0, len(diagonal), step)])
        return -recorded

    @staticmethod
    def backward(ctx: Any, outer: Tensor) -> tuple[Tensor | None, ...]:
        refuse_second_pass()
        solver: Helmholtz = ctx.solver
        strengths = outer.detach().conj().resolve_conj().numpy()
        gradient = outer.new_empty(len(outer), len(solver.cells), dtype=torch.float64)
        rows = gradient.numpy()

        def work(index: int) -> None:
            if isinstance((kept := ctx.kept[index])[0], Factors):
                rows[index] = _gradient(solver, kept, ctx.frequencies[index, None], outer[index, None].detach())[0]
            else:
                rows[index] = solver._parts.frontal.gradient(kept, int(ctx.frequencies[index]), strengths[index])

        in_threads(work, range(len(outer)))
        return gradient, None, None, None
