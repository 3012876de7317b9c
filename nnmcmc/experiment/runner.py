"""Running an experiment into a folder."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import torch

from nnmcmc.errors import ModelError
from nnmcmc.experiment.base import Experiment, Problem
from nnmcmc.experiment.comparison import compare
from nnmcmc.experiment.earlier_run import started_from
from nnmcmc.experiment.kinds import kind_of
from nnmcmc.experiment.record import write_run, write_settings
from nnmcmc.experiment.reporting import write_report
from nnmcmc.io import run_folder
from nnmcmc.ledger import Ledger
from nnmcmc.result import Result, costs
from nnmcmc.sampling import Interrupted, run


def run_experiment(experiment: Experiment, folder: Path, ledger: Ledger) -> dict[str, Any]:
    """Sample, write the folder, and return the summary.

    A run that the model or Ctrl-C stops still writes the draws that it has, and then raises. A run that is
    being replaced stays as it is until the new one has finished.
    """
    fresh = not any(folder.iterdir())
    if fresh:
        write_settings(folder, experiment)  # Other runs now see that the folder is taken.
    try:
        with ledger.showing():
            problem, result = _sample(experiment, folder, ledger)
    except BaseException:
        if fresh and [path.name for path in folder.iterdir()] == [run_folder.EXPERIMENT]:
            (folder / run_folder.EXPERIMENT).unlink()
        raise
    summary = result.summary
    fitted = None
    try:
        with ledger.phase("diagnostics"):
            fitted = problem.predict(result, ledger)
    finally:
        summary.update(costs(ledger))
        _store(experiment, folder, problem, result, fitted)
        (folder / run_folder.DRAWS).unlink()
    try:
        if baseline := getattr(experiment.settings, "compare", None):
            chains, seed = summary["chains"], summary["seed"]
            other = run(problem.posterior, baseline.method, chains, baseline.draws, None, seed, Ledger(progress=True))
            summary["comparison"] = compare(summary, other.summary)
            run_folder.write_summary(folder, summary)
        write_report(folder)
    except BaseException as stop:
        stop.add_note(f"The run itself is whole; `nnmcmc report {folder}` draws its report.")
        raise
    return summary


def _sample(experiment: Experiment, folder: Path, ledger: Ledger) -> tuple[Problem, Result]:
    problem = kind_of(experiment.settings).build_problem(experiment, ledger)
    if experiment.earlier and experiment.earlier.grids is None:  # A grid's kind has moved the draws to its own.
        problem = replace(problem, posterior=started_from(problem.posterior, experiment.earlier))
    table, seed = experiment.settings.sampler, experiment.settings.seed
    file = folder / run_folder.DRAWS
    file.unlink(missing_ok=True)  # That of a run which was killed, and is being replaced.
    try:
        lengths = table.chains, table.draws, table.max_draws
        return problem, run(problem.posterior, experiment.sampler, *lengths, seed, ledger, table.thin or 1, file)
    except (ModelError, Interrupted) as stop:
        if stop.result is not None:
            if (folder / run_folder.SUMMARY).exists():
                folder = run_folder.new_folder(folder / "stopped")
            _store(experiment, folder, problem, stop.result, None)
            file.unlink()
            stop.add_note(f"The {stop.result.summary['draws']} draws a chain so far are in {folder}.")
            write_report(folder)
        raise


def _store(experiment: Experiment, folder: Path, problem: Problem, result: Result, fitted: torch.Tensor | None) -> None:
    result.summary["warnings"] += experiment.cautions
    write_run(folder, experiment, result, problem.record(result, fitted))
