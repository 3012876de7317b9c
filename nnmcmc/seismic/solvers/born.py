"""Gauss-Newton Hessian products for the Helmholtz solver, from the fields of all sources and all receivers.

A datum's derivative by node i is U[i, source] G[i, receiver] (the Born approximation). So once those fields are known,
a product needs no solve. There are only about two independent fields for each wavelength along a line of stations.
"""

from collections.abc import Callable
from itertools import combinations_with_replacement
from typing import NamedTuple

import torch
from torch import Tensor

from nnmcmc.seismic.solvers import nine_point
from nnmcmc.seismic.solvers.helmholtz import Helmholtz

KEPT = 1e-7  # Combinations of stations whose fields have less than this fraction of the largest power are dropped.
TILE = 768  # Nodes along a side of one piece of the Hessian.


class Derivatives(NamedTuple):
    """What the velocities decide at each frequency, and how that follows each cell's velocity.

    Attributes:
        diagonal: ``(frequencies, nodes)``, that of the stencil.
        of_diagonal, of_gain: ``(frequencies, cells)`` derivatives of the diagonal, and of a station's log gain.
        sending, hearing: the gains of the sources, and of the receivers.
    """

    diagonal: Tensor
    of_diagonal: Tensor
    of_gain: Tensor
    sending: Tensor
    hearing: Tensor

    @staticmethod
    def at(solver: Helmholtz, velocity: Tensor) -> "Derivatives":
        """Find them at ``(nz, nx)`` velocities."""
        wavenumber = solver.wavenumbers(velocity[None])[0]
        by_velocity = -wavenumber / velocity.flatten()
        of_diagonal = (_derivative(nine_point.diagonal, wavenumber) * by_velocity).float()
        of_gain = (_derivative(lambda k: nine_point.gain(k).log(), wavenumber) * by_velocity).float()
        diagonal = nine_point.diagonal(wavenumber)[:, solver.cells]
        return Derivatives(diagonal, of_diagonal, of_gain, *solver.gains(wavenumber))


class Born:
    """The matrix Re(J^H J) about ``(nz, nx)`` velocities, with one of ``weights`` for each frequency.

    ``owners`` gives each cell's unknown, as a number below ``dim``; or -1.

    The gain at a station also follows the velocity there. That has the same form, so each station is one more node.
    """

    def __init__(self, solver: Helmholtz, velocity: Tensor, owners: Tensor, dim: int, weights: Tensor) -> None:
        sources = solver.sources
        receivers = solver.receivers
        device = velocity.device
        cells = torch.cat([solver.cells, solver.cells[sources.nearest], solver.cells[receivers.nearest]])
        unknown = owners.flatten()[cells] >= 0
        self._owners = owners.flatten()[cells][unknown]
        self._dim = dim
        diagonal, of_diagonal, of_gain, sending, hearing = Derivatives.at(solver, velocity)

        def fields(some: slice) -> list[tuple[Tensor, Tensor]]:
            return [at(index) for index in range(len(diagonal))[some]]

        def at(index: int) -> tuple[Tensor, Tensor]:
            frequency = solver.chosen[index, None]
            factors = solver.factorise(diagonal[index, None], frequency)
            sent, heard = (
                stations.fire_each(factors, torch.arange(stations.count, device=device)).mul_(gains[index])
                for stations, gains in ((sources, sending), (receivers, hearing))
            )
            data = -hearing[index, :, None] * receivers.read(factors, sent)[0]
            rows = factors.layout.rows[0]
            own = [torch.diag(of_gain[index, solver.cells[stations.nearest]]) for stations in (sources, receivers)]
            strength = solver.areas[frequency].T * of_diagonal[index, solver.cells, None]
            sent, heard = sent[rows].to(data.dtype).mul_(strength.to(data.dtype)), heard[rows].to(data.dtype)
            sent, heard = torch.cat([sent, own[0], data]), torch.cat([heard, data.T, own[1]])
            sent, heard = _balanced(sent[unknown] * weights[index], heard[unknown])
            return _fewer_columns(sent), _fewer_columns(heard)

        self._fields = [pair for pairs in solver.in_jobs(len(diagonal), fields) for pair in pairs]

    def __call__(self, vectors: Tensor) -> Tensor:
        """Multiply ``(k, dim)`` vectors by the matrix."""
        ranks = [(sent.shape[1], heard.shape[1]) for sent, heard in self._fields]
        scattering, tiling = costs(len(self._owners), ranks, len(vectors))
        on_nodes = vectors.to(self._fields[0][0].real.dtype).T[self._owners]
        products = self._scattered(on_nodes) if scattering < tiling else self._by_tiles(on_nodes)
        return products.new_zeros(self._dim, len(vectors)).index_add_(0, self._owners, products).T.double()

    def _scattered(self, vectors: Tensor) -> Tensor:
        """Multiply by scattering each column to the data and back."""
        products = torch.zeros_like(vectors)
        for sent, heard in self._fields:
            for vector, product in zip(vectors.T, products.T, strict=True):
                data = heard.T @ (sent * vector[:, None])
                product += (heard @ data.conj()).mul_(sent).sum(1).real
        return products

    def _by_tiles(self, vectors: Tensor) -> Tensor:
        """Multiply by tiles of the entries Re((U U^H) (G G^H)). Each is made, used for all columns, and dropped."""
        products = torch.zeros_like(vectors)
        pieces = [slice(start, start + TILE) for start in range(0, len(vectors), TILE)]
        for rows, columns in combinations_with_replacement(pieces, 2):
            tile = vectors.new_zeros(len(vectors[rows]), len(vectors[columns]))
            for sent, heard in self._fields:
                tile += (sent[rows] @ sent[columns].mH).mul_(heard[rows] @ heard[columns].mH).real
            products[rows].addmm_(tile, vectors[columns])
            if rows != columns:
                products[columns].addmm_(tile.T, vectors[rows])
        return products


def costs(nodes: int, ranks: list[tuple[int, int]], vectors: int) -> tuple[float, float]:
    """Count the operations of the two ways to multiply, from each frequency's source and receiver fields."""
    scattering = 16.0 * nodes * vectors * sum(sent * (heard + 20) for sent, heard in ranks)
    return scattering, nodes**2 * (2.0 * vectors + 4 * sum(sent + heard + 20 for sent, heard in ranks))


def _derivative(function: Callable[[Tensor], Tensor], values: Tensor) -> Tensor:
    with torch.enable_grad():
        leaf = values.detach().requires_grad_()
        return torch.autograd.grad(function(leaf).sum(), leaf)[0]


def _balanced(sent: Tensor, heard: Tensor) -> tuple[Tensor, Tensor]:
    """Give both fields' rows equal size, so that what is weak in one is weak in the data. Only the product matters."""
    sizes = [torch.view_as_real(rows).flatten(1).norm(dim=1, keepdim=True) for rows in (sent, heard)]
    ratio = (sizes[1] / sizes[0]).sqrt().nan_to_num(1, 1, 1).clamp(min=1e-15)
    return sent.mul_(ratio), heard.div_(ratio)


def _fewer_columns(fields: Tensor) -> Tensor:
    """Return the same fields, mixed by a unitary matrix, which leaves J^H J as it is."""
    gram = sum(part.mH @ part for part in (rows.to(torch.complex128) for rows in fields.split(4096)))
    powers, mixtures = torch.linalg.eigh(gram)
    return fields @ mixtures[:, powers >= KEPT * powers[-1]].to(fields.dtype)
