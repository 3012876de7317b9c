"""Running an experiment into a folder."""

import json
from pathlib import Path
from typing import Any

import torch

from nnmcmc.experiment import folder as run_folder
from nnmcmc.experiment import resuming
from nnmcmc.experiment.base import Experiment, Problem
from nnmcmc.experiment.comparison import compare
from nnmcmc.experiment.kinds import problem_of
from nnmcmc.experiment.record import write_run, write_settings
from nnmcmc.experiment.reporting import write_report
from nnmcmc.run.checkpoint.folder import remove, states_in
from nnmcmc.run.checkpoint.journal import Journal
from nnmcmc.run.context import RunContext
from nnmcmc.run.driver import Request
from nnmcmc.run.job import open_journal, running
from nnmcmc.run.result import Result
from nnmcmc.run.sampling import Interrupted, run
from nnmcmc.run.storage import DrawFile
from nnmcmc.util.errors import DiskError, InputError, ModelError, cause_of

# The checkpoint's note of how far the folder's other files have got.
RUNNING = "running"
STORED = "stored"
FINISHED = "finished"
BASELINE = "baseline"  # The folder, within the checkpoint, of a comparison's other run.


def run_experiment(experiment: Experiment, folder: Path, context: RunContext, advice: str) -> dict[str, Any]:
    """Sample, write the folder, and return the summary.

    A run that the model or Ctrl-C stops still writes the draws that it has, and then raises. A run that is
    being replaced keeps its results until the new one has finished.

    Args:
        context: holds the folder's checkpoint.
        advice: on how to resume, for the error of a run that stops.
    """
    journal = context.journal
    has_results = (folder / run_folder.SUMMARY).exists()
    if has_results and _is_done(experiment, journal, folder):
        context.warn(f"The run in {folder} has finished already. To extend it, raise sampler.draws.")
        return json.loads((folder / run_folder.SUMMARY).read_bytes())
    resuming.note(experiment, journal, folder)
    run_folder.check_draws(folder, running=journal.notes.get("stage") == RUNNING)
    journal.notes["stage"] = RUNNING
    if not journal.notes.setdefault("replacing", has_results) and not has_results:
        write_settings(folder, experiment)  # Other runs now see that the folder is taken.
    if not journal.resumed and states_in(folder / run_folder.CHECKPOINT):
        journal.save()  # At once, so that --resume cannot find the run that is being replaced.
    try:
        with run_folder.keeping_draws(folder), running(context, experiment.workers, experiment.device, advice):
            return _run(experiment, folder, context)
    except BaseException as stop:
        left = {path.name for path in folder.iterdir()} - {run_folder.EXPERIMENT, run_folder.CHECKPOINT}
        if not left and not journal.has_saved:
            (folder / run_folder.EXPERIMENT).unlink(missing_ok=True)
        if isinstance(stop, OSError) and not isinstance(stop, DiskError) and stop.errno:
            error = DiskError(f"The run could not write {stop.filename or folder}: {cause_of(stop)}.")
            for note in getattr(stop, "__notes__", ()):
                error.add_note(note)
            raise error from stop
        raise


def check_resumable(folder: Path, journal: Journal) -> None:
    """Refuse to resume in a folder whose results have lost their checkpoint."""
    if not journal.resumed and (folder / run_folder.SUMMARY).exists():
        raise InputError(
            f"{folder} holds a run's results but no checkpoint, so the run cannot go on. Give another --out, or "
            "--overwrite in place of --resume."
        )


def _is_done(experiment: Experiment, journal: Journal, folder: Path) -> bool:
    if journal.notes.get("stage") != FINISHED:
        return False
    before, now = resuming.noted_settings(journal).sampler, experiment.settings.sampler
    resuming.note(experiment, journal, folder)
    return (before.draws, before.max_draws) == (now.draws, now.max_draws)


def _run(experiment: Experiment, folder: Path, context: RunContext) -> dict[str, Any]:
    with context.showing():
        problem, result = _sample(experiment, folder, context)
    summary = result.summary
    fitted = None
    try:
        with context.phase("diagnostics"):
            fitted = problem.predict(result, context)
    finally:
        summary.update(context.costs())
        _store(experiment, folder, problem, result, fitted)
        (folder / run_folder.DRAWS).unlink()
    assert context.journal.path is not None
    if context.journal.notes["replacing"]:
        remove(context.journal.path / BASELINE)
    context.journal.close_account()  # The baseline and the report are no part of the run's costs.
    context.journal.save(stage=STORED, replacing=False)
    try:
        if request := experiment.baseline:
            summary["comparison"] = compare(summary, _baseline(problem, request, context).summary)
            run_folder.write_summary(folder, summary)
        for warning in write_report(folder):
            context.warn(warning)
    except BaseException as stop:
        stop.add_note(f"The run itself is whole; `nnmcmc report {folder}` draws its report.")
        raise
    context.journal.save(stage=FINISHED)
    return summary


def _sample(experiment: Experiment, folder: Path, context: RunContext) -> tuple[Problem, Result]:
    problem = problem_of(experiment, context)
    journal = context.journal
    file = DrawFile(folder / run_folder.DRAWS, ours=True)
    try:
        return problem, run(problem.posterior, experiment.request, context, file)
    except (ModelError, Interrupted) as stop:
        if stop.result is not None:
            place = run_folder.new_folder(folder / "stopped") if journal.notes["replacing"] else folder
            _store(experiment, place, problem, stop.result, None)
            file.path.unlink()
            if place == folder:
                journal.save(stage=STORED)
            stop.add_note(f"The {stop.result.summary['draws']} draws a chain so far are in {place}.")
            write_report(place)
        raise


def _baseline(problem: Problem, request: Request, main: RunContext) -> Result:
    """Run the baseline of a comparison, with costs and a checkpoint of its own."""
    assert main.journal.path is not None
    (path := main.journal.path / BASELINE).mkdir(exist_ok=True)
    context = RunContext(progress=True)
    context.pool = main.pool
    open_journal(context, path, main.journal.every).signals = main.journal.signals
    return run(problem.posterior, request, context)


def _store(experiment: Experiment, folder: Path, problem: Problem, result: Result, fitted: torch.Tensor | None) -> None:
    result.summary["warnings"] += experiment.warnings
    write_run(folder, experiment, result, problem.record(result, fitted))
