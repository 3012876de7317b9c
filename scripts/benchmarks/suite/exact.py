"""Exact draws and evidences: by quadrature in one or two dimensions, and by rejection."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

DRAWS = 200_000  # Their errors are a seventh of those of a run with an ESS of 4,000.
CELLS = {1: 40_000, 2: 1_000}  # Along each axis of a grid. The narrowest mode spans ten of them or more.


class Exact(NamedTuple):
    """``(count, dim)`` independent draws of a density, and the log of its integral with that figure's error."""

    values: np.ndarray
    log_evidence: float
    log_evidence_error: float = 0.0


def on_grid(
    log_density: Callable[[Tensor], Tensor], limits: Sequence[tuple[float, float]], generator: np.random.Generator
) -> Exact:
    """Integrate a density of ``(n, 1)`` or ``(n, 2)`` points by the midpoint rule, and draw from the cells."""
    low, high = np.array(limits, dtype=float).T
    cells = CELLS[len(limits)]
    step = (high - low) / cells
    centres = low + step * (np.indices([cells] * len(limits)).reshape(len(limits), -1).T + 0.5)
    logs = log_density(torch.from_numpy(centres)).numpy()
    masses = np.exp(logs - logs.max())
    counts = generator.multinomial(DRAWS, masses / masses.sum())
    chosen = generator.permutation(np.repeat(np.arange(len(counts)), counts))
    values = centres[chosen] + step * generator.uniform(-0.5, 0.5, (DRAWS, len(limits)))
    return Exact(values, float(logs.max() + math.log(masses.sum() * step.prod())))


def product(factors: Sequence[Exact]) -> Exact:
    """Put independent factors, each from ``on_grid``, side by side."""
    return Exact(np.hstack([one.values for one in factors]), sum(one.log_evidence for one in factors))


def by_rejection(
    proposed: np.ndarray, log_factor: np.ndarray, log_bound: float, generator: np.random.Generator
) -> Exact:
    """Draw from a normalised density times a factor, given draws of the density and a bound on the factor."""
    chances = np.exp(log_factor - log_bound)
    error = chances.std() / chances.mean() / math.sqrt(len(chances))
    return Exact(proposed[generator.random(len(chances)) < chances], log_bound + math.log(chances.mean()), float(error))


def log_normal(value: Tensor, mean: Tensor | float, sd: Tensor | float) -> Tensor:
    log_sd = sd.log() if isinstance(sd, Tensor) else math.log(sd)
    return -(((value - mean) / sd) ** 2) / 2 - (log_sd + math.log(2 * math.pi) / 2)


def rotation(dim: int) -> np.ndarray:
    """Return a fixed orthogonal matrix that mixes all coordinates: the discrete cosine transform of type IV."""
    index = np.arange(dim) + 0.5
    return math.sqrt(2 / dim) * np.cos(math.pi / dim * index * index[:, None])
