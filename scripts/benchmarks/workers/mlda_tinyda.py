"""tinyDA's multilevel delayed acceptance on Aristoff-Bangerth, in its own environment, with the example's meshes.

Its chains are stepped in turn, in this process, so Ray is never started.
"""

import runpy
import sys
import time
from pathlib import Path
from types import SimpleNamespace
from typing import Any
from unittest.mock import MagicMock

import numpy as np
import tinyDA
from serving import serve

sys.modules.update(torch=MagicMock(), nnmcmc=MagicMock())  # The meshes need neither.
EXAMPLE = runpy.run_path(str(Path(__file__).parents[3] / "examples" / "aristoff_bangerth.py"))
# Its own gradient of a Gaussian prior inverts the covariance at every step. This spares it that.
tinyDA.proposal.grad_log_p = lambda white, prior: prior.grad_logpdf(white)
MEAN, DEVIATION = 4.0, 2.0  # Of the prior of ln theta.


class Model:
    """A mesh, as a function of w in ln theta = centre + factor w."""

    def __init__(self, cells: int, centre: np.ndarray, factor: np.ndarray) -> None:
        self.mesh, self.centre, self.factor = EXAMPLE["Membrane"](cells), centre, factor

    def __call__(self, white: np.ndarray) -> np.ndarray:
        return self.mesh(np.exp(self.centre + self.factor @ white))

    def gradient(self, white: np.ndarray, weights: np.ndarray) -> np.ndarray:
        theta = np.exp(self.centre + self.factor @ white)
        return (theta * self.mesh.gradient(theta, weights)) @ self.factor


class Peer:
    def __init__(self, data: str) -> None:
        self.data = np.loadtxt(data)

    def sample(
        self, given: str, seed: int, budget: float, proposal: str, subchains: list[int], error_model: bool
    ) -> np.ndarray:
        """Return ``(chains, draws, 64)`` coefficients. ``given`` holds the mode, its covariance and the starts."""
        deadline = time.process_time() + budget
        np.random.seed(seed)
        centre, factor, starts = (np.load(given)[name] for name in ("centre", "factor", "starts"))
        dim = len(centre)
        if "pcn" in proposal:  # These move about the prior, so it is the prior that is whitened.
            shape = factor @ factor.T / DEVIATION**2
            centre, factor = np.full(dim, MEAN), DEVIATION * np.eye(dim)
        proposals = {
            "walk": lambda: tinyDA.GaussianRandomWalk(np.eye(dim), 0.1, adaptive=True, period=25),
            "adaptive": lambda: tinyDA.AdaptiveMetropolis(0.01 * np.eye(dim), t0=60 * dim, period=25, adaptive=True),
            "mala": lambda: tinyDA.MALA(0.2, adaptive=True, period=25),
            "pcn": lambda: tinyDA.CrankNicolson(0.01, adaptive=True, period=25),
            "weighted pcn": lambda: tinyDA.OperatorWeightedCrankNicolson(shape, 0.01, adaptive=True),
        }
        prior = SimpleNamespace(
            logpdf=lambda white: -np.square((centre + factor @ white - MEAN) / DEVIATION).sum() / 2,
            grad_logpdf=lambda white: (MEAN - centre - factor @ white) @ factor / DEVIATION**2,
            rvs=lambda: np.zeros(dim),
            cov=np.eye(dim),
        )
        models = [Model(cells, centre, factor) for cells in EXAMPLE["MESHES"]]
        noise = EXAMPLE["SIGMA"] ** 2 * np.eye(len(self.data))

        def chain_from(start: np.ndarray) -> Any:
            coarse = tinyDA.AdaptiveGaussianLogLike if error_model else tinyDA.GaussianLogLike
            kinds = tinyDA.GaussianLogLike, coarse, coarse
            levels = [
                tinyDA.Posterior(prior, kind(self.data, noise), model)
                for kind, model in zip(kinds, models, strict=True)
            ]
            white, errors = np.linalg.solve(factor, start - centre), "state-independent" if error_model else None
            return tinyDA.MLDAChain(levels[::-1], proposals[proposal](), subchains[::-1], white, errors, False)

        chains = [chain_from(start) for start in starts]
        with np.errstate(all="ignore"):
            while time.process_time() < deadline:
                for chain in chains:
                    chain.sample(1, progressbar=False)
        return np.exp(centre + np.array([[link.parameters for link in chain.chain] for chain in chains]) @ factor.T)


serve(Peer)
