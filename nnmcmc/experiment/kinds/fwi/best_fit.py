"""Writing a full-waveform experiment's MAP model to a file."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from nnmcmc.experiment.folder import SECTIONS
from nnmcmc.experiment.kinds.fwi.inversion import Inversion
from nnmcmc.experiment.kinds.fwi.record import Fits, against_start, error_cut
from nnmcmc.experiment.kinds.fwi.settings import Map
from nnmcmc.experiment.parts.data import Synthetic
from nnmcmc.experiment.resuming import file_job
from nnmcmc.io.segy_writer import write_section
from nnmcmc.run.context import RunContext


def write_map(
    experiment: Inversion, fit: Callable[[], Fits], out: Path, overwrite: bool, resume: bool, context: RunContext
) -> str:
    """Find the MAP model by ``fit`` and write it, and return how well it fits, in words."""
    grid = experiment.grid
    experiment.settings.map.iterations = experiment.settings.map.iterations or Map().iterations
    with file_job(experiment, out, (".sgy", ".segy", ".npy"), overwrite, resume, context) as file:
        fits = fit()
        assert fits.best is not None and fits.by_shot is not None  # noqa: PT018
        velocities = experiment.forward.to_grid(fits.best.parameters).cpu().numpy()
        if out.suffix.lower() == ".npy":
            with file.open("wb") as opened:
                np.save(opened, velocities)
        else:
            write_section(file, velocities, grid.origin[0], grid.spacing, grid.nodes(1), SECTIONS["map"])
    size = fits.likelihood.size
    cut = error_cut(grid, grid.free(velocities), fits.data.truth) if isinstance(fits.data, Synthetic) else None
    scores = against_start("MAP", fits.by_shot.sum() / size, fits.start_misfit / size, cut)
    described = f"{grid.shape[0]} x {grid.shape[1]} velocities in m/s, {grid.spacing:g} m apart."
    return " ".join(filter(None, (described, scores, fits.unfinished()))).removesuffix(".")
