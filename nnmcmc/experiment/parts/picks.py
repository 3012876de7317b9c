"""Predictions of the picks in a section, which ``tomography`` and ``refraction`` share."""

import time
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from nnmcmc.experiment.parts.tables import predictions_group
from nnmcmc.io.picks import Picks
from nnmcmc.util.context import BATCH, Context

if TYPE_CHECKING:
    from xarray import Dataset


def drawn_times(
    rays: Callable[[Tensor], Tensor], slowness: np.ndarray, device: torch.device, context: Context
) -> np.ndarray:
    """Return the times of ``(draws, cells)`` slownesses. Each distinct one is solved once, and counted."""
    began = time.perf_counter()
    first = np.r_[True, np.diff(slowness, axis=0).any(1)]
    parts = torch.tensor(slowness[first], device=device).split(BATCH)
    times = torch.cat([rays(part) for part in parts]).cpu().numpy()
    context.count("fine", len(times), time.perf_counter() - began)
    return times[first.cumsum() - 1]


def pick_predictions(
    rows: Picks, flags: dict[str, np.ndarray], placed: np.ndarray, times: np.ndarray, noise: np.ndarray
) -> "Dataset":
    """Tabulate every row of a file, with its ``flags``. The draws of ``times`` are of those that are ``placed``."""
    columns = {"line": np.arange(len(placed)) + 1 if rows.lines is None else rows.lines}
    for end, places in (("source", rows.sources), ("receiver", rows.receivers)):
        columns |= {f"{end}_x_m": places[:, 1], f"{end}_depth_m": places[:, 0]}
    indices = np.where(placed, placed.cumsum() - 1, -1)
    return predictions_group(columns | flags | {"time_s": rows.times}, indices, times, noise)
