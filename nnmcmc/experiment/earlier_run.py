"""``start.run``: a finished run's draws, as the start of another."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

from nnmcmc.approx.optimisers.map_search import INSIDE
from nnmcmc.experiment.folder import read_run
from nnmcmc.experiment.legacy import stored_kind
from nnmcmc.experiment.settings import Settings
from nnmcmc.plotting.contents import Groups
from nnmcmc.problem.posterior import Posterior
from nnmcmc.util.errors import InputError

MOST = 16  # Starts for a method that may search from each.


class Earlier(NamedTuple):
    """The ``(n, dim)`` draws of a finished run, and the groups of its posterior.nc."""

    draws: np.ndarray
    groups: Groups


def read_earlier(settings: Settings, other_kinds: tuple[str, ...], particles: bool) -> Earlier | None:
    """Read each chain's last draw and, if more are wanted, earlier ones of the run's second half."""
    if not settings.start.run:
        return None
    folder = Path(settings.start.run)
    try:
        _, groups = read_run(folder)
        stored = groups["posterior"]["parameters"]
        kind = stored_kind(groups)
    except InputError as error:
        raise InputError(f"start.run: {error}") from None
    except KeyError:
        raise InputError(f"start.run: {folder} holds no draws.") from None
    if kind not in (settings.kind, *other_kinds):
        raise InputError(f"start.run is a run of kind {kind}, whose parameters are not those of kind {settings.kind}.")
    chains, length, dim = stored.shape
    count = settings.sampler.chains if particles else min(settings.sampler.chains, MOST)
    steps = np.unique(np.linspace(length - 1, length // 2, -(-count // chains)).astype(int))[::-1]
    draws = stored.to_numpy()[:, steps].swapaxes(0, 1).reshape(-1, dim)[:count]
    return Earlier(draws, groups)


def check_count(earlier: Earlier | None, dim: int) -> None:
    if earlier and earlier.draws.shape[1] != dim:
        raise InputError(
            f"start.run has {earlier.draws.shape[1]:,} parameters, and this experiment has {dim:,}. Give a run of the "
            "same layers or cells."
        )


def started_from(posterior: Posterior, earlier: Earlier) -> Posterior:
    """Start a posterior at an earlier run's draws, which are moved within the prior's bounds."""
    check_count(earlier, posterior.dim)
    low, high = posterior.space.limits()
    margin = INSIDE * (high - low).nan_to_num(0, 0, 0)
    start = torch.tensor(earlier.draws, dtype=low.dtype, device=low.device).clamp(low + margin, high - margin)
    return Posterior(posterior.prior, posterior.likelihood, posterior.coarse, names=posterior.names, start=start)
