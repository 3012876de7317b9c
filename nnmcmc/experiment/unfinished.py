"""The report of a run that is still going, or was stopped: from its checkpoint, with no step taken."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path

import torch

from nnmcmc.experiment import folder as run_folder
from nnmcmc.experiment.kinds import problem_of
from nnmcmc.experiment.outputs import Outputs
from nnmcmc.experiment.reporting import draw_report, drawing, save_report
from nnmcmc.experiment.resolve import resolve
from nnmcmc.experiment.resuming import noted_settings
from nnmcmc.experiment.runner import RUNNING
from nnmcmc.plotting.page import Document
from nnmcmc.plotting.report import Heading, draw_progress
from nnmcmc.run.checkpoint.journal import Journal
from nnmcmc.run.context import RunContext
from nnmcmc.run.sampling import MAIN, so_far
from nnmcmc.util.errors import InputError


def write_unfinished_report(folder: Path, title: str | None = None, author: str | None = None) -> str | None:
    """Write the report, and return how far the run has got. None, with nothing written, if its results are current."""
    has_results = (stamp := _stamp(folder)) is not None
    if not has_results and not (folder.is_dir() and run_folder.is_run(folder)):
        return None
    try:
        journal = Journal(folder / run_folder.CHECKPOINT, writable=False)
    except InputError:
        if has_results:
            return None
        raise
    replacing = has_results and journal.notes.get("replacing", False)
    if (has_results and journal.notes.get("stage") != RUNNING) or (replacing and not journal.has_snapshot(MAIN)):
        return None
    (context := RunContext()).keep_in(journal)
    spent = context.costs()
    warnings = list(filter(None, [journal.warning]))
    where = f"was last saved in the phase {journal.spent['phase']}" if journal.spent else "has not been saved yet"
    status = f"The run is unfinished, and {where}."
    warnings += ["The folder's other results are those of the run that this one will replace."] * replacing
    if journal.has_snapshot(MAIN):
        try:
            settings = noted_settings(journal)
            on_gpu = settings.provenance["device"] != "cpu" and torch.cuda.is_available()
            experiment = resolve(settings, "cuda" if on_gpu else "cpu")
            problem = problem_of(experiment, context)
            if result := so_far(problem.posterior, experiment.request, context, status):
                result.summary.update(spent, warnings=result.summary["warnings"] + warnings + experiment.warnings)
                groups = problem.record(result, None)
                status += f" It has {result.summary['draws']:,} draws a chain."
                report = partial(draw_report, folder, result.summary, groups, title, author)
                return status if _written(folder, report, stamp) else None
        except InputError as error:
            warnings.append(f"Its draws cannot be shown without its input files. {error}")
    heading = Heading(title or "An unfinished run", [author, f"Run {folder.resolve().name}"])
    written = _written(folder, lambda: draw_progress(heading, status, warnings, journal.spent and spent), stamp)
    return " ".join([status, *warnings]) if written else None


def _stamp(folder: Path) -> int | None:
    """Return when the results were written."""
    with suppress(OSError):
        return (folder / run_folder.SUMMARY).stat().st_mtime_ns
    return None


def _written(folder: Path, report: Callable[[], Document], stamp: int | None) -> bool:
    """Write a report, unless the run has stored its results meanwhile, and return whether it was written."""
    with drawing(folder):
        if _stamp(folder) not in (stamp, None):
            return False
        save_report(Outputs(folder), report())
    return True
