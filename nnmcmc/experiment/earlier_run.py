"""``start.run``: a finished run's draws, as the start of another."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

from nnmcmc.approx.optimisers.map_search import INSIDE
from nnmcmc.experiment.folder import read_run
from nnmcmc.experiment.settings import Settings
from nnmcmc.problem.posterior import Posterior
from nnmcmc.util.errors import InputError

MOST = 16  # Starts for a method that may search from each.
LAYERED = {"vsp", "recorded", "checkshot"}  # Runs of layer velocities. A vsp with a file is stored as "recorded".


class Earlier(NamedTuple):
    """``draws`` is ``(n, dim)``. If they are of a full-waveform run, ``grids`` has them with the water."""

    draws: np.ndarray
    grids: np.ndarray | None
    spacing: float


def read_earlier(settings: Settings, particles: bool) -> Earlier | None:
    """Each chain's last draw. If more are wanted, earlier ones of the run's second half too."""
    if not settings.start.run:
        return None
    folder, count = Path(settings.start.run), settings.sampler.chains
    try:
        _, groups = read_run(folder)
        stored, kind = groups["posterior"]["parameters"], groups["constant_data"].attrs.get("kind", "vsp")
    except InputError as error:
        raise InputError(f"start.run: {error}") from None
    except KeyError:
        raise InputError(f"start.run: {folder} holds no draws.") from None
    if kind != settings.kind and not {kind, settings.kind} <= LAYERED:
        raise InputError(f"start.run is a run of kind {kind}, whose parameters are not those of kind {settings.kind}.")
    (chains, length, dim), count = stored.shape, count if particles else min(count, MOST)
    steps = np.unique(np.linspace(length - 1, length // 2, -(-count // chains)).astype(int))[::-1]
    draws = stored.to_numpy()[:, steps].swapaxes(0, 1).reshape(-1, dim)[:count]
    grids, spacing = None, 0.0
    if kind == "fwi":
        maps = groups["maps"]
        grids, spacing = np.tile(maps["mean"].to_numpy(), (len(draws), 1, 1)), float(maps.attrs["cell"][0])
        grids[:, maps.attrs["water_rows"] :] = draws.reshape(len(draws), -1, maps.sizes["x"])
    return Earlier(draws, grids, spacing)


def check_count(earlier: Earlier | None, dim: int) -> None:
    if earlier and earlier.draws.shape[1] != dim:
        raise InputError(
            f"start.run has {earlier.draws.shape[1]:,} parameters, and this experiment has {dim:,}. Give a run of the "
            "same layers or cells."
        )


def started_from(posterior: Posterior, earlier: Earlier) -> Posterior:
    """Draws outside the prior's bounds are moved within them."""
    check_count(earlier, posterior.dim)
    low, high = posterior.space.limits()
    margin = INSIDE * (high - low).nan_to_num(0, 0, 0)
    start = torch.tensor(earlier.draws, dtype=low.dtype, device=low.device).clamp(low + margin, high - margin)
    return Posterior(posterior.prior, posterior.likelihood, posterior.coarse, names=posterior.names, start=start)
