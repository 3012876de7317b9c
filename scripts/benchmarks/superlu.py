"""The Helmholtz misfit and gradient by SciPy's SuperLU, on the matrices of a ``HelmholtzGrid``."""

import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import scipy.sparse
import torch
from scipy.sparse.linalg import splu
from threadpoolctl import threadpool_limits

from nnmcmc.problem.likelihoods import GaussianLikelihood
from nnmcmc.seismic.solvers import nine_point


class SuperLU:
    """All that does not follow the model is made once. A frequency has a thread, and one factorisation for all solves.

    Args:
        ordering: "dissection", or one of SuperLU's own.
        columns: right-hand sides in one call.
    """

    def __init__(self, likelihood: GaussianLikelihood, dtype: str, ordering: str, columns: int) -> None:
        self.likelihood, self.dtype, self.columns = likelihood, dtype, columns
        self.solver = solver = likelihood.forward._solver
        self.ordering = "NATURAL" if ordering == "dissection" else ordering
        inner = np.arange(math.prod(solver.grid.shape)).reshape(solver.grid.shape)[1:-1, 1:-1]
        self.nodes = np.array(_dissected(inner)) if ordering == "dissection" else inner.ravel()
        self.constant = [
            _matrix(down.numpy(), across.numpy())[self.nodes][:, self.nodes].astype(dtype).tocsc()
            for down, across in zip(*solver.stretchings, strict=True)
        ]
        self.diagonal = np.flatnonzero(np.equal(*self.constant[0].tocoo().coords))
        self.areas = solver.areas.numpy()[:, self.nodes]
        self.sources, self.receivers = (self._points(stations) for stations in (solver.sources, solver.receivers))
        self.fired = np.asfortranarray(self.sources.T.toarray().astype(dtype))
        self.pool = ThreadPoolExecutor(torch.get_num_threads())

    def __call__(self, parameters: torch.Tensor) -> tuple[float, torch.Tensor]:
        """At ``(1, dim)``. The steps from velocities to the diagonal, and back, are the product's own."""
        survey, solver, leaf = self.likelihood.forward, self.solver, parameters.clone().requires_grad_()
        wavenumber = solver.wavenumbers(survey._widened(survey.to_grid(leaf)))[0]
        inputs = nine_point.diagonal(wavenumber)[:, solver.cells[self.nodes]], *solver.gains(wavenumber)
        with threadpool_limits({"libscipy_openblas": 1}):
            parts = list(self.pool.map(self._one, range(len(wavenumber)), *(x.detach().numpy() for x in inputs)))
        misfits, *slopes = (np.array(values) for values in zip(*parts, strict=True))
        return misfits.sum(), torch.autograd.grad(inputs, leaf, [torch.from_numpy(slope) for slope in slopes])[0]

    def _one(self, index: int, diagonal: np.ndarray, sending: np.ndarray, hearing: np.ndarray) -> tuple:
        matrix, scale = self.constant[index].copy(), float(self.likelihood.scale)
        matrix.data[self.diagonal] += self.areas[index] * diagonal
        factors = splu(matrix, self.ordering, diag_pivot_thresh=0.001, options={"SymmetricMode": True})
        observed = torch.view_as_complex(self.likelihood.data)[..., index].numpy().T
        misfit, by_sending, by_hearing, products = 0.0, [], 0.0, 0.0
        for start in range(0, len(sending), self.columns):
            some = slice(start, start + self.columns)
            field, gains = factors.solve(self.fired[:, some]), hearing[:, None] * sending[some]
            predicted = -gains * (self.receivers @ field)
            residual = scale * (predicted - observed[:, some])
            misfit += np.square(np.abs(residual)).sum(dtype=float)
            adjoint = factors.solve((self.receivers.T @ (2 * scale * gains * residual.conj())).astype(self.dtype))
            products += np.einsum("ij,ij->i", field, adjoint)
            by_gain = 2 * scale * (residual.conj() * predicted).real
            by_sending, by_hearing = [*by_sending, *by_gain.sum(0)], by_hearing + by_gain.sum(1)
        return misfit, (self.areas[index] * products).real, by_sending / sending, by_hearing / hearing

    def _points(self, stations) -> scipy.sparse.csr_array:
        weights = np.zeros((stations.count, math.prod(self.solver.grid.shape)), np.float32)
        weights[:, stations.nodes] = stations._reading.to_dense()
        return scipy.sparse.csr_array(weights[:, self.nodes])


def _matrix(down: np.ndarray, across: np.ndarray) -> scipy.sparse.csr_array:
    """s_x s_z (X + Z + CORNER X Z), written out afresh from the two axes' stretching."""
    seconds, weights = [], []
    for stretch in (down, across):
        count = len(stretch) // 2
        first = scipy.sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(count, count + 1))
        seconds.append(-first.T @ scipy.sparse.diags_array(1 / stretch[1::2]) @ first)
        weights.append(scipy.sparse.diags_array(stretch[::2]))
    (z, x), kron = seconds, scipy.sparse.kron
    return (kron(z, weights[1]) + kron(weights[0], x) + nine_point.CORNER * kron(z, x)).tocsr()


def _dissected(nodes: np.ndarray) -> list[int]:
    if nodes.size <= 9:
        return nodes.ravel().tolist()
    nodes = nodes.T if nodes.shape[0] > nodes.shape[1] else nodes
    middle = nodes.shape[1] // 2
    return _dissected(nodes[:, :middle]) + _dissected(nodes[:, middle + 1 :]) + nodes[:, middle].tolist()
