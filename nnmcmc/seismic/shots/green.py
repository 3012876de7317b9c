"""The forward model of recorded shots before their wavelets are known: the Green's function of each trace."""

import copy
import math
from collections.abc import Callable
from itertools import product
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from nnmcmc.seismic.grid import Axis, locate, steps_across
from nnmcmc.seismic.helmholtz_grid import BORDER, within_band
from nnmcmc.seismic.shots.spread import Spread
from nnmcmc.seismic.solvers import nine_point
from nnmcmc.seismic.solvers.helmholtz import Helmholtz
from nnmcmc.seismic.solvers.plan import Points
from nnmcmc.seismic.velocity_grid import VelocityGrid
from nnmcmc.util import memory

SHALLOWEST = 0.1  # Cells under a free surface. The pressure there is a multiple of what a vertical geophone records.
# The rest are empirical.
FASTER = 1.5  # The border is made for this multiple of the highest velocity.
FIELD_BYTES = 100e6  # That a CPU keeps of the shots' fields for a gradient,
FEWEST_SHOTS = 64  # unless that would leave fewer shots than this to share a factorisation.


class Medium(NamedTuple):
    """All but the velocities that the waves depend on.

    Attributes:
        loss: 1 / Q in the unknown cells. The velocities are those at the middle of the band.
        damping: the rate, in 1/s, of the exponential by which the traces are multiplied.
        radar: whether the loss is that of a constant conductivity, and not of a constant Q. It is then that at the
            middle of the band, and the velocities are those of high frequencies.
    """

    free_surface: bool = False
    loss: float = 0.0
    damping: float = 0.0
    radar: bool = False


class GreensFunctions(VelocityGrid):
    """Maps ``(n, dim)`` velocities to the spectra of a unit line source: ``(n, shots, channels, frequencies, 2)``.

    The solver records at a bounded number of stations, and each trace is interpolated from those. So the work grows
    as the shots, even where no two traces share a position.

    Args:
        velocity: ``(nz, nx)``. It gives the fixed cells, and the stencil's losses are exact at its velocities.
        spread: with positions from the grid's first node.
    """

    _rows_share_work = True

    def __init__(
        self,
        velocity: Tensor,
        spacing: float,
        fixed: np.ndarray,
        spread: Spread,
        frequencies: list[float],
        medium: Medium,
        border: float | None = None,
    ) -> None:
        device = velocity.device
        least = np.array([SHALLOWEST * spacing * medium.free_surface, 0.0])
        sources, receivers = np.maximum(spread.sources, least), np.maximum(spread.receivers, least).reshape(-1, 2)
        cells = receivers / spacing
        between = np.abs(cells - cells.round()) > 1e-6
        outline = spacing * np.unique(np.where(between, np.floor(cells) + 0.5, cells.round()), axis=0)
        super().__init__(velocity, spacing, tuple(sources.T), tuple(outline.T), fixed, medium.free_surface)
        self.frequencies = torch.tensor(frequencies, dtype=torch.float64, device=device)
        self.data_shape = (*spread.traces.shape, len(frequencies), 2)
        stations, taps, weights = _stations(self._z, self._x, receivers, len(sources))
        self.taps = taps.view(*spread.traces.shape, -1).to(device)  # The stations that each trace is made of,
        self.tap_weights = weights.view(self.taps.shape).to(device)  # and by how much.
        sent, heard = (Points(*(part.to(device) for part in some)) for some in (self._sources, stations))
        fastest = FASTER * float(velocity.max())
        losses = self._losses(spacing, medium)
        width = BORDER if border is None else steps_across(border, spacing)
        shape = self._z.count, self._x.count
        self.solver = Helmholtz(
            shape, spacing, self.frequencies, sent, heard, width, fastest, medium.free_surface, losses
        )

    def _losses(self, spacing: float, medium: Medium) -> Tensor:
        """Return the ``(frequencies, cells)`` factors that make the stencil's diagonal that of a complex wavenumber.

        A constant Q disperses the waves, as in Kolsky's (1956) model. The stations' gains stay real, which leaves a
        factor of a few per cent that is the same for all traces.
        """
        frequencies = self.frequencies[:, None]
        loss = self._widened(self.to_grid(self._velocity.new_full((self.dim,), medium.loss), fill=0)).flatten()
        slowness = spacing / self._widened(self._velocity).flatten().double()
        middle = (frequencies.min() * frequencies.max()).sqrt()
        if medium.radar:
            lossy = (1 - 1j * loss * middle / frequencies).sqrt()
        else:
            lossy = 1 - loss * (0.5j + (frequencies / middle).log() / math.pi)
        turns = 2 * math.pi * frequencies
        real = nine_point.diagonal(turns * slowness)
        return nine_point.diagonal((turns - 1j * medium.damping) * slowness * lossy) / real

    def __call__(self, parameters: Tensor, shots: Any = None) -> Tensor:
        return torch.view_as_real(self.spectra(parameters, shots).contiguous())

    def spectra(self, parameters: Tensor, shots: Any = None) -> Tensor:
        """Solve for complex ``(n, shots, channels, frequencies)``. ``shots`` are indices; by default all."""
        grids, shots = self._for_solver(parameters, shots)
        recorded = self.solver(grids, shots).permute(3, 2, 0, 1)
        first = recorded.shape[1] * torch.arange(len(shots), device=shots.device)
        taps, weights = self.taps[shots] + first[:, None, None], self.tap_weights[shots]
        rows = torch.view_as_real(recorded.contiguous()).view(len(shots) * recorded.shape[1], -1)
        traces = torch.nn.functional.embedding_bag(
            taps.flatten(0, 1), rows, mode="sum", per_sample_weights=weights.flatten(0, 1)
        )
        return torch.view_as_complex(traces.view(*taps.shape[:2], *recorded.shape[2:], 2)).permute(2, 0, 1, 3)

    def band(self, low: float, high: float) -> tuple[Self, Callable[[Tensor], Tensor]]:
        within = within_band(self.frequencies, low, high)
        other = copy.copy(self)
        other.frequencies = self.frequencies[within]
        other.solver = self.solver.only(within)
        other.data_shape = (*self.data_shape[:2], int(within.sum()), 2)
        return other, lambda data: data[..., within, :]

    def rows_at_once(self, gradient: bool) -> int:
        """Count the shots to solve at once. Those of a model share its factors, so they are split only if many."""
        device = self._velocity.device
        shots, channels, frequencies, _ = self.data_shape
        each = 8.0 * frequencies * (len(self.solver.cells) * gradient + 8 * (channels + self.solver.receivers.count))
        room = FIELD_BYTES if device.type == "cpu" else memory.budget(device)
        if (parts := math.ceil(shots / max(room / each, FEWEST_SHOTS))) > 1:
            return math.ceil(shots / parts)
        model = shots * each + 8.0 * frequencies * self.solver.grid.entries
        return shots * max(1, int(memory.budget(device) / model))


def _stations(z: Axis, x: Axis, receivers: np.ndarray, shots: int) -> tuple[Points, Tensor, Tensor]:
    """Choose where the solver records, and return each receiver's ``(receivers, taps)`` stations and weights.

    Along each axis a station lies either at a receiver's own position or on a node, whichever leaves less work.
    """
    ways = [_ways(axis, places) for axis, places in zip((z, x), receivers.T, strict=True)]
    best = None
    for down, across in product(*ways):
        reach = down.spread * across.spread
        taps = down.taps.shape[1] * across.taps.shape[1]
        places = np.unique(np.column_stack([down.taps[:, 0], across.taps[:, 0]]), axis=0)
        count = min(len(places) * taps, len(down.places) * len(across.places))
        work = count * (reach + 8) * shots + taps * len(receivers)
        if best is None or work < best[0]:
            best = work, down, across
    assert best is not None
    _, down, across = best
    pairs = (down.taps[:, :, None] * len(across.places) + across.taps[:, None]).reshape(len(receivers), -1)
    weights = (down.weights[:, :, None] * across.weights[:, None]).reshape(pairs.shape)
    used = np.unique(pairs[weights != 0])
    rows, columns = np.divmod(used, len(across.places))
    stations = locate(z, x, down.places[rows].tolist(), across.places[columns].tolist())
    index = np.searchsorted(used, pairs).clip(max=len(used) - 1)
    return stations, torch.from_numpy(index), torch.from_numpy(weights.astype(np.float32))


class _Way(NamedTuple):
    """Stations' ``places`` along an axis, each ``spread`` over so many nodes, and each receiver's taps on them."""

    places: np.ndarray
    spread: int
    taps: np.ndarray
    weights: np.ndarray


def _ways(axis: Axis, receivers: np.ndarray) -> list[_Way]:
    places, which = np.unique(receivers, return_inverse=True)
    nodes, weights = (part.numpy() for part in axis.around(places.tolist()))
    own = _Way(places, nodes.shape[1], which[:, None], np.ones((len(which), 1)))
    used, taps = np.unique(nodes, return_inverse=True)
    return [own, _Way(axis.positions.numpy()[used], 1, taps.reshape(nodes.shape)[which], weights[which])]
