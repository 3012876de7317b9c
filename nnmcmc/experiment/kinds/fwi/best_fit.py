"""Writing a full-waveform experiment's MAP model to a file."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from nnmcmc.experiment import base
from nnmcmc.experiment.folder import SECTIONS
from nnmcmc.experiment.kinds.fwi.problem import build_problem
from nnmcmc.experiment.kinds.fwi.record import error_cut
from nnmcmc.experiment.kinds.fwi.resolve import Experiment
from nnmcmc.experiment.kinds.fwi.settings import Map
from nnmcmc.experiment.resuming import file_job
from nnmcmc.io.segy_writer import write_section
from nnmcmc.plotting.tables import against_start
from nnmcmc.run.context import RunContext
from nnmcmc.util.errors import InputError


def write_map(experiment: base.Experiment, out: Path, overwrite: bool, resume: bool, context: RunContext) -> str:
    """Returns how well it fits, in words."""
    if not isinstance(experiment, Experiment):
        raise InputError('map needs an experiment with kind = "fwi", such as marmousi-langevin.')
    experiment.settings.map.iterations = experiment.settings.map.iterations or Map().iterations
    with file_job(experiment, out, (".sgy", ".segy", ".npy"), overwrite, resume, context) as file:
        fits, earth = build_problem(replace(experiment, stages=[]), context).fits, experiment.earth
        assert fits.best is not None and fits.by_shot is not None  # noqa: PT018
        grid = experiment.survey.to_grid(fits.best.parameters).cpu().numpy()
        if out.suffix.lower() == ".npy":
            with file.open("wb") as opened:
                np.save(opened, grid)
        else:
            write_section(file, grid, 0.0, earth.spacing, earth.nodes(1), SECTIONS["map"])
    size, cut = fits.likelihood.size, error_cut(earth, earth.free(grid))
    scores = against_start("MAP", fits.by_shot.sum() / size, fits.start_misfit / size, cut)
    described = f"{grid.shape[0]} x {grid.shape[1]} velocities in m/s, {earth.spacing:g} m apart."
    return " ".join(filter(None, (described, scores, fits.unfinished()))).removesuffix(".")
