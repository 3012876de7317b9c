"""Training an experiment's filter into a file."""

from pathlib import Path

from nnmcmc.experiment.base import Experiment
from nnmcmc.experiment.kinds import problem_of
from nnmcmc.experiment.resuming import file_job
from nnmcmc.ledger import Ledger
from nnmcmc.result import costs
from nnmcmc.sampling import check_trainable, trained_filter


def write_filter(experiment: Experiment, out: Path, overwrite: bool, resume: bool, ledger: Ledger) -> str:
    """Returns what it cost, in words."""
    check_trainable(experiment.sampler)
    with file_job(experiment, out, (".safetensors",), overwrite, resume, ledger) as file:
        trained_filter(problem_of(experiment, ledger).posterior, experiment.request, ledger).write(file)
    spent = costs(ledger)
    return f"{spent['seconds']:,.0f} s, {spent['fine_solves']:,} fine and {spent['coarse_solves']:,} coarse solves"
