"""What each kind of experiment does at each stage. ``loading`` lists their settings."""

from collections.abc import Callable
from dataclasses import replace
from importlib import import_module
from typing import Any, NamedTuple

from nnmcmc.experiment.base import Experiment, Problem
from nnmcmc.experiment.earlier_run import started_from
from nnmcmc.experiment.settings import Settings
from nnmcmc.run.context import RunContext


class Kind(NamedTuple):
    """``complete`` fills in the settings, and returns the kind's own ``Experiment``, which the others take."""

    complete: Callable[[Experiment], Experiment]
    check_memory: Callable[[Any], None]
    describe: Callable[[Any], dict[str, str]]
    build_problem: Callable[[Any, RunContext], Problem]


def kind_of(settings: Settings) -> Kind:
    """Each has a package with the modules ``resolve``, ``describe`` and ``problem``."""
    resolve, describe, problem = (
        import_module(f"{__package__}.{settings.package}.{name}") for name in ("resolve", "describe", "problem")
    )
    return Kind(resolve.complete, describe.check_memory, describe.describe, problem.build_problem)


def problem_of(experiment: Experiment, context: RunContext) -> Problem:
    problem = kind_of(experiment.settings).build_problem(experiment, context)
    if experiment.earlier and experiment.earlier.grids is None:  # A grid's kind has moved the draws to its own.
        return replace(problem, posterior=started_from(problem.posterior, experiment.earlier))
    return problem
