"""Writing an experiment's simulated data to a file."""

from pathlib import Path

from nnmcmc.experiment.base import Experiment
from nnmcmc.experiment.kinds import kind_of
from nnmcmc.experiment.resolve import resolve
from nnmcmc.experiment.settings import Settings
from nnmcmc.util.errors import InputError
from nnmcmc.util.files import new_file


def write_simulation(settings: Settings, out: Path, overwrite: bool, device: str, warnings: list[str]) -> str:
    """Have the experiment's kind simulate its data, and return what was written, in words."""
    kind = kind_of(settings)
    if not kind.simulates:
        raise InputError(f"simulate does not take an experiment of the kind {settings.kind}.")
    experiments: list[Experiment] = []

    def resolved(settings: Settings) -> Experiment:
        experiments.append(resolve(settings, device))
        return experiments[-1]

    with new_file(out, kind.simulates, overwrite) as file:
        written = kind.simulate(settings, resolved, file)
    warnings += [warning for experiment in experiments for warning in experiment.warnings]
    return written
