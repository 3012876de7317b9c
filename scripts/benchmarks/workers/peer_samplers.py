"""tinyDA and emcee, in their own environment. Log densities come through a pipe from ``contestant.py``."""

import json
import os
import sys
import time
from collections.abc import Callable
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import emcee
import numpy as np
import scipy.stats

REQUESTS = os.fdopen(os.dup(1), "wb")
os.dup2(2, 1)  # Whatever a library prints goes to stderr.
Given = dict[str, np.ndarray]


def log_density(positions: np.ndarray, fine: bool = True) -> np.ndarray:
    REQUESTS.write(np.array([fine, len(positions)], np.int64).tobytes() + positions.tobytes())
    REQUESTS.flush()
    return np.frombuffer(sys.stdin.buffer.read(8 * len(positions))).copy()


def tinyda() -> Callable[..., np.ndarray]:
    """Its chains are stepped in turn, in this process, so Ray is never started."""
    import tinyDA

    def posterior(fine: bool) -> Any:
        flat, passed_on = SimpleNamespace(logpdf=lambda _: 0.0), SimpleNamespace(loglike=lambda output: output[0])
        return tinyDA.Posterior(flat, passed_on, lambda position: log_density(position[None], fine))

    def sample(given: Given, subchain: int, proposal: str) -> np.ndarray:
        covariance, dim = given["factor"] @ given["factor"].T, len(given["centre"])
        step = 2.38**2 / dim * covariance
        proposals = {
            "walk": lambda: tinyDA.GaussianRandomWalk(step, adaptive=True, period=25),
            "adaptive": lambda: tinyDA.AdaptiveMetropolis(step, t0=60 * dim, period=25, adaptive=True),
            "student-t": lambda: tinyDA.IndependenceSampler(scipy.stats.multivariate_t(given["centre"], covariance, 5)),
        }
        chains = [
            tinyDA.DAChain(posterior(False), posterior(True), proposals[proposal](), subchain, initial_parameters=start)
            for start in given["starts"]
        ]
        while time.time() < given["deadline"]:
            for chain in chains:
                chain.sample(1, progressbar=False)
        return np.array([[link.parameters for link in chain.chain_fine] for chain in chains])

    return sample


def ensemble(given: Given, walkers: int, move: str) -> np.ndarray:
    moves = {"stretch": emcee.moves.StretchMove(), "de": emcee.moves.DEMove(), "kde": emcee.moves.KDEMove()}
    sampler = emcee.EnsembleSampler(walkers, len(given["centre"]), log_density, moves=moves[move], vectorize=True)
    draws = []
    for state in sampler.sample(given["starts"], iterations=None, store=False):
        draws.append(state.coords.copy())
        if time.time() > given["deadline"]:
            break
    return np.stack(draws, axis=1)


def main() -> None:
    method, settings, seed, folder = json.loads(sys.argv[1])
    sample = tinyda() if method == "tinyda" else ensemble
    np.random.seed(seed)
    REQUESTS.write(b"!")
    REQUESTS.flush()
    sys.stdin.buffer.read(1)
    with np.errstate(all="ignore"):
        np.save(Path(folder) / "draws.npy", sample(dict(np.load(Path(folder) / "given.npz")), **settings))


main()
