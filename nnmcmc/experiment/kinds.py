"""What each kind of experiment does at each stage. ``loading`` lists their settings."""

from collections.abc import Callable
from typing import Any, NamedTuple

from nnmcmc.experiment.base import Experiment, Problem
from nnmcmc.experiment.tomography import describe as tomography_describe
from nnmcmc.experiment.tomography import problem as tomography_problem
from nnmcmc.experiment.tomography import resolve as tomography_resolve
from nnmcmc.experiment.vsp import describe, estimate, problem, resolve
from nnmcmc.ledger import Ledger


class Kind(NamedTuple):
    """``complete`` fills in the settings, and returns the kind's own ``Experiment``, which the others take."""

    complete: Callable[[Experiment], Experiment]
    check_memory: Callable[[Any], None]
    describe: Callable[[Any], dict[str, str]]
    build_problem: Callable[[Any, Ledger], Problem]


KINDS = {
    "vsp": Kind(resolve.complete, estimate.check_memory, describe.describe, problem.build_problem),
    "tomography": Kind(
        tomography_resolve.complete,
        tomography_describe.check_memory,
        tomography_describe.describe,
        tomography_problem.build_problem,
    ),
}


def kind_of(experiment: Experiment) -> Kind:
    return KINDS[experiment.settings.kind]
