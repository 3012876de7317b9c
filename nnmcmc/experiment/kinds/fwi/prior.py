"""A full-waveform experiment's prior, from the table ``[prior]``."""

import numpy as np
import torch
from torch.distributions import Distribution, Normal, Uniform

from nnmcmc.approx.evidence import Scales
from nnmcmc.experiment.kinds.fwi.parameterisation import Parameterisation
from nnmcmc.experiment.kinds.fwi.settings import Prior
from nnmcmc.problem.priors.grids import ROCK, LogMaternPrior

# The first guesses at a Matern prior's scales, where they are to be inferred. Both are empirical.
LOG_SD = 0.1
LENGTHS = (3, 6)  # In cells, down and across.


def build_prior(table: Prior, grid: Parameterisation, device: torch.device, scales: Scales | None) -> Distribution:
    """Make the prior of the unknown cells. A Matern one has the inferred ``scales`` in it, if there are any yet."""
    start, low, high = (torch.tensor(grid.free(each), device=device) for each in (grid.start, grid.low, grid.high))
    if table.kind == "gaussian":
        return Normal(start.float(), float(table.sd or 0))
    if table.kind == "uniform":
        return Uniform(low.float(), high.float(), validate_args=False)
    shape = grid.shape[0] - grid.water, grid.shape[1]
    top, bottom = np.broadcast_to(table.log_sd or LOG_SD, 2)
    log_sd = torch.tensor(np.geomspace(top, bottom, shape[0])[:, None], device=device)
    length = table.length or [cells * grid.spacing for cells in LENGTHS]
    guess = LogMaternPrior(shape, start, log_sd, length, spacing=grid.spacing, smoothness=table.smoothness or ROCK)
    return scales.applied_to(guess) if scales else guess


def inferred(table: Prior) -> tuple[bool, ...]:
    """Say which of a prior's ``Scales`` the settings leave to the data."""
    return tuple(table.kind == "matern" and not given for given in [table.log_sd] * 2 + [table.length] * 2)


def prior_in_words(table: Prior, grid: Parameterisation) -> str:
    if table.kind == "uniform":
        return f"uniform, {grid.low.min():g} to {grid.high.max():g} m/s"
    if table.kind == "gaussian":
        return f"gaussian, {table.sd:g} m/s about the start"
    scales = ", ".join(f"{key} {getattr(table, key) or 'inferred'}" for key in ("log_sd", "length", "smoothness"))
    return f"matern, of log velocity about the start: {scales}"
