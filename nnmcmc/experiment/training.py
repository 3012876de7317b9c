"""Training an experiment's surrogate into a file."""

from pathlib import Path

from nnmcmc.experiment.base import Experiment
from nnmcmc.experiment.kinds import problem_of
from nnmcmc.experiment.resuming import file_job
from nnmcmc.run.context import RunContext
from nnmcmc.run.sampling import check_trainable, trained_filter


def write_filter(experiment: Experiment, out: Path, overwrite: bool, resume: bool, context: RunContext) -> str:
    """Train the surrogate and write it, and return what it cost, in words."""
    check_trainable(experiment.sampler)
    with file_job(experiment, out, (".safetensors",), overwrite, resume, context) as file:
        trained_filter(problem_of(experiment, context).posterior, experiment.request, context).write(file)
    spent = context.costs()
    return f"{spent['seconds']:,.0f} s, {spent['fine_solves']:,} fine and {spent['coarse_solves']:,} coarse solves"
