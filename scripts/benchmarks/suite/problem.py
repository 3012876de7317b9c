"""What a problem of the suite is: a posterior, its known answer, and tags that say what makes it hard."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

import nnmcmc
from benchmarks.results.store import ROOT
from benchmarks.suite.answers import Answer

TAGS = {"gradient", "no-gradient", "residual", "bare", "multimodal", "heavy-tailed", "curved", "bounded", "costly"}


@dataclass(frozen=True)
class Problem:
    """A posterior with a known answer.

    Attributes:
        tags: ``gradient`` or ``no-gradient``, ``residual`` or ``bare``, and any of the other ``TAGS``.
        posterior: makes the posterior.
        answer: works out or reads the known answer. It is for scoring only.
        held_out: whether the problem is kept out of all tuning.
        quantities: from ``(..., dim)`` parameters to the ``(..., n)`` quantities that the answer describes.
        mode_of: from ``(..., dim)`` parameters to the index of the mode that each lies in.
        data: the folder within ``NNMCMC_DATA`` that the problem reads.
    """

    name: str
    dim: int
    tags: set[str]
    posterior: Callable[[], nnmcmc.Posterior]
    answer: Callable[[], Answer]
    held_out: bool = False
    quantities: Callable[[np.ndarray], np.ndarray] = np.asarray
    mode_of: Callable[[np.ndarray], np.ndarray] | None = None
    data: str | None = None

    @property
    def available(self) -> bool:
        """Whether the data that it reads are there."""
        return self.data is None or (data_folder() / self.data).is_dir()


def data_folder() -> Path:
    return Path(os.environ.get("NNMCMC_DATA", ROOT.parent / "shared" / "data"))


def tensor(values: object) -> Tensor:
    return torch.tensor(values, dtype=torch.float64)


def without_gradient(function: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
    """Pass the parameters through NumPy, which no kind of automatic differentiation can follow."""
    return lambda m: function(torch.from_numpy(m.detach().numpy()))
