"""The benchmark of Aristoff and Bangerth (SIAM Review 65(4), 2023), on nnmcmc's public API alone.

    python examples/aristoff_bangerth.py z_hat.txt

z_hat.txt holds its 169 measurements; it is in MCMC-Laplace of github.com/dealii/code-gallery. A membrane obeys
-div(a grad u) = 10 on the unit square, with u = 0 on its edge. The stiffness a is sought on an 8 x 8 grid.
"""

import argparse

import numpy as np
import scipy.sparse
import torch
from scipy.linalg import cho_solve_banded, cholesky_banded

import nnmcmc

SIGMA = 0.05
MESHES = (32, 16, 8)  # Cells along a side: the benchmark's own, and two coarse levels.
# A bilinear element's stiffness, for its corners row by row.
ELEMENT = np.array([[4, -1, -1, -2], [-1, 4, -2, -1], [-1, -2, 4, -1], [-2, -1, -1, 4]]) / 6


class Membrane:
    """From the 64 coefficients to the deflection at 13 x 13 points, on a mesh of ``cells`` x ``cells``."""

    def __init__(self, cells: int = 32) -> None:
        self.size, self.width, self.load = (cells - 1) ** 2, cells + 1, np.full((cells - 1) ** 2, 10 / cells**2)
        nodes = np.pad(np.arange(self.size).reshape(cells - 1, -1), 1, constant_values=self.size)  # Edges last.
        self.corners = np.stack([nodes[:-1, :-1], nodes[:-1, 1:], nodes[1:, :-1], nodes[1:, 1:]], -1).reshape(-1, 4)
        blocks = np.arange(cells) * 8 // cells
        self.owner = (8 * blocks[:, None] + blocks).ravel()

        # The lower band of the matrix is linear in the coefficients.
        row, column, owner, value = np.broadcast_arrays(
            self.corners[:, :, None], self.corners[:, None], self.owner[:, None, None], ELEMENT
        )
        used = (row >= column) & (row < self.size)
        places = (column * self.width + row - column)[used], owner[used]
        self.assembly = scipy.sparse.csr_array((value[used], places), (self.size * self.width, 64))

        hats = (1 - np.abs(cells * np.arange(1, 14)[:, None] / 14 - np.arange(1, cells))).clip(min=0)
        self.probes = scipy.sparse.csr_array(np.einsum("ix,jy->ijyx", hats, hats).reshape(169, -1))
        self._solved: dict[bytes, tuple[np.ndarray, np.ndarray]] = {}

    def __call__(self, theta: np.ndarray) -> np.ndarray:
        try:
            return self.probes @ self._solve(theta)[1]
        except np.linalg.LinAlgError:  # Contrasts beyond float64.
            return np.full(169, np.nan)

    def gradient(self, theta: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """By the adjoint, which has the same matrix."""
        factor, field = self._solve(theta)
        adjoint = cho_solve_banded((factor, True), self.probes.T @ weights, check_finite=False)
        here, there = (np.append(values, 0)[self.corners] for values in (field, adjoint))
        return -np.bincount(self.owner, (here @ ELEMENT * there).sum(1))

    def _solve(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The last few are kept, since their gradients are asked for next."""
        if (key := theta.tobytes()) not in self._solved:
            factor = cholesky_banded((self.assembly @ theta).reshape(-1, self.width).T, lower=True, check_finite=False)
            self._solved = dict(list(self._solved.items())[-15:])
            self._solved[key] = factor, cho_solve_banded((factor, True), self.load, check_finite=False)
        return self._solved[key]


def posterior_of(data: np.ndarray) -> nnmcmc.Posterior:
    """The prior's density in theta is exp(-sum(ln theta)^2 / 8), so ln theta is N(4, 2^2)."""
    models = [nnmcmc.NumPyModel(mesh, gradient=mesh.gradient) for mesh in map(Membrane, MESHES)]
    fine, *coarse = (nnmcmc.GaussianLikelihood(model, data, SIGMA) for model in models)
    return nnmcmc.Posterior(
        torch.distributions.LogNormal(torch.full((64,), 4.0, dtype=torch.float64), 2.0),
        fine,
        coarse,
        names=[f"theta{index}" for index in range(64)],
        start=torch.ones(64),
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", help="the path of z_hat.txt")
    parser.add_argument("--draws", type=int, default=1000, help="for each of four chains")
    arguments = parser.parse_args()
    result = nnmcmc.sample(posterior_of(np.loadtxt(arguments.data)), "hmc", draws=arguments.draws, seed=0)
    with np.printoptions(precision=3, suppress=True, linewidth=100):
        print("The posterior's mean:", result.moments.mean.reshape(8, 8).numpy(), sep="\n")
    print(f"converged: {result.summary['converged']}", *result.summary["warnings"], sep="\n")


if __name__ == "__main__":
    main()
