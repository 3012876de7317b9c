"""Writing a finished run into its folder."""

import re
from pathlib import Path

import tomli_w

from nnmcmc.experiment import folder as run_folder
from nnmcmc.experiment.base import Experiment
from nnmcmc.experiment.outputs import Outputs
from nnmcmc.plotting.contents import Groups
from nnmcmc.run.result import Result
from nnmcmc.util.files import numbered

HEADER = "# Every setting of this run, as resolved. `nnmcmc run experiment.toml` runs it again.\n\n"


def write_settings(folder: Path, experiment: Experiment) -> None:
    tables = experiment.settings.model_dump(exclude_none=True)
    tables |= {name: tables.pop(name) for name in ("sampler", "run", "provenance")}  # After the problem's own.
    text = tomli_w.dumps({name: table for name, table in tables.items() if table != {}})
    _keep_comments(folder)
    run_folder.write_text(folder / run_folder.EXPERIMENT, HEADER + text)


def _keep_comments(folder: Path) -> None:
    """Copy the experiment file before it is written anew, if the user has written comments in it."""
    if (path := folder / run_folder.EXPERIMENT).exists():
        old = path.read_bytes()
        if re.search(rb"(?m)^[^\"'#\n]*(\"[^\"\n]*\"[^\"'#\n]*)*#", old.replace(HEADER.strip().encode(), b"")):
            copies = numbered(folder / "experiment-edited.toml")
            next(copy for copy in copies if not copy.exists() or copy.read_bytes() == old).write_bytes(old)


def write_run(folder: Path, experiment: Experiment, result: Result, groups: Groups) -> None:
    """Write a run's results. The summary goes last, so a folder that has one is whole."""
    outputs = Outputs(folder)
    (folder / run_folder.SUMMARY).unlink(missing_ok=True)
    outputs.remove("*")
    run_folder.write_groups(folder, groups)
    write_settings(folder, experiment)
    if result._filter is not None:
        with outputs.writing(run_folder.FILTER) as partial:
            result._filter.write(partial)
    result.summary["warnings"] += outputs.warnings
    run_folder.write_summary(folder, result.summary)
