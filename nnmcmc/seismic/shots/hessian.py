"""Products with the Gauss-Newton Hessian of shots whose wavelets are fitted.

A datum's derivative by a node is the source's field there times the receiver's (the Born approximation). What the
fitted wavelet makes of that is a small matrix for each shot. Each trace has its own weight, so the Jacobian is made a
shot at a time, used for all the vectors, and dropped: memory does not grow with the shots.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from nnmcmc.seismic.shots.green import FEWEST_SHOTS, GreensFunctions
from nnmcmc.seismic.solvers.born import Derivatives
from nnmcmc.util.sparse import compressed

ROWS = 512  # Of the Jacobian, that are multiplied together. Empirical.
STEP = 1e-7  # Of a difference in float64, as a fraction of a shot's largest datum.

# From the ``(..., shots, channels, frequencies)`` Green's functions of these shots and frequencies, to their data.
Fitted = Callable[[Tensor, slice, slice], Tensor]


class ShotHessian:
    """The matrix Re(J^H J) at ``(dim,)`` velocities.

    Attributes:
        solves: what one product costs in the solver, however many its vectors.
    """

    def __init__(self, green: GreensFunctions, parameters: Tensor, fitted: Fitted) -> None:
        self._green = green
        self._fitted = fitted
        solver = green.solver
        self.solves = 1 + solver.receivers.count / solver.sources.count
        self._derivatives = Derivatives.at(solver, green._widened(green.to_grid(parameters)))
        numbers = torch.arange(green.dim, dtype=torch.float64, device=parameters.device)
        owners = green._widened(green.to_grid(numbers, fill=-1)).long().flatten()[solver.cells]
        self._nodes = (owners >= 0).nonzero()[:, 0]
        self._station_owners = owners[solver.receivers.nearest]
        places = torch.stack([owners[self._nodes], torch.arange(len(self._nodes), device=owners.device)])
        ones = torch.ones(len(self._nodes), device=owners.device)
        shape = green.dim, len(self._nodes)
        self._summing = compressed(
            torch.sparse_coo_tensor(places, ones, shape, check_invariants=True, device=ones.device)
        )

    def __call__(self, vectors: Tensor) -> Tensor:
        """Multiply ``(k, dim)`` vectors by the matrix."""
        columns = vectors.float().T.contiguous()
        solver = self._green.solver
        indices = range(len(solver.chosen))

        def some(part: slice) -> Tensor:
            return sum((self._at_frequency(index, columns) for index in indices[part]), torch.zeros_like(columns))

        return torch.stack(solver.in_jobs(len(indices), some)).sum(0).T.double()

    def _at_frequency(self, index: int, columns: Tensor) -> Tensor:
        solver = self._green.solver
        found = self._derivatives
        device = columns.device
        frequency = solver.chosen[index, None]
        factors = solver.factorise(found.diagonal[index, None], frequency)
        rows = factors.layout.rows[0, self._nodes]
        strength = (solver.areas[frequency][0] * found.of_diagonal[index, solver.cells])[self._nodes, None]
        heard = solver.receivers.fire_each(factors, torch.arange(solver.receivers.count, device=device))
        heard = (heard[rows] * found.hearing[index]).mul_(strength).to(torch.complex64)
        of_gain = found.of_gain[index, solver.cells[solver.receivers.nearest]]
        products = torch.zeros_like(columns)
        pending: list[Tensor] = []
        for shots in torch.arange(solver.sources.count, device=device).split(FEWEST_SHOTS):
            sent = solver.sources.fire_each(factors, shots)
            recorded = -found.hearing[index, :, None] * solver.receivers.read(factors, sent)[0]
            for shot, field, own in zip(shots.tolist(), sent[rows].T.to(torch.complex64), recorded.T, strict=True):
                stations, mixing = self._mixing(shot, index, own)
                scattered = torch.view_as_real(heard.index_select(1, stations).mul_(field[:, None])).flatten(1)
                by_station = torch.view_as_complex((self._summing @ scattered).unflatten(1, (-1, 2)))
                (free,) = (self._station_owners[stations] >= 0).nonzero(as_tuple=True)
                by_station[self._station_owners[stations[free]], free] += (own * of_gain)[stations[free]]
                pending.append(torch.view_as_real(by_station).flatten(1) @ mixing)
                if sum(part.shape[1] for part in pending) >= ROWS or shot == solver.sources.count - 1:
                    transposed = torch.cat(pending, dim=1)
                    products.addmm_(transposed, transposed.T @ columns)
                    pending = []
        return products

    def _mixing(self, shot: int, index: int, recorded: Tensor) -> tuple[Tensor, Tensor]:
        """Return the stations that a shot uses, and the real matrix from their changes to its rows of the Jacobian."""
        stations, taps = self._green.taps[shot].unique(return_inverse=True)
        weights = self._green.tap_weights[shot]
        reading = weights.new_zeros(len(taps), len(stations)).scatter_add_(1, taps, weights).T.to(torch.complex128)
        green = recorded[stations].to(reading.dtype) @ reading
        step = STEP * green.abs().max()
        changes = torch.stack([reading, 1j * reading], dim=1).flatten(0, 1)
        varied = torch.cat([green[None], green + step * changes])[:, None, :, None]
        data = self._fitted(varied, slice(shot, shot + 1), slice(index, index + 1))
        matrix = torch.view_as_real((data[1:] - data[0]) / step).flatten(1)
        if matrix.shape[1] > len(matrix):
            matrix = torch.linalg.qr(matrix.T, mode="r").R.T
        return stations, matrix.float()
