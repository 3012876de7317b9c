"""The registry of kinds of experiment: the packages here, and the entry points of the group ``nnmcmc.kinds``.

Each package here has a module ``kind`` with a ``KIND``. A kind is imported when it is first asked for, so one that
is broken stops only the experiments that name it.
"""

import pkgutil
from collections.abc import Iterator, Mapping
from functools import cache
from importlib.metadata import EntryPoint, entry_points
from typing import TYPE_CHECKING

from nnmcmc.experiment.settings import Settings
from nnmcmc.util.errors import InputError, suggest

if TYPE_CHECKING:
    from nnmcmc.experiment.base import Experiment, Problem
    from nnmcmc.experiment.kind import Kind
    from nnmcmc.run.context import RunContext

GROUP = "nnmcmc.kinds"


@cache
def _entries() -> dict[str, list[EntryPoint]]:
    """List the entry points that claim each name. A plug-in cannot take the name of a built-in kind."""
    built_in = [module.name for module in pkgutil.iter_modules(__path__)]
    entries = {name: [EntryPoint(name, f"{__name__}.{name}.kind:KIND", GROUP)] for name in built_in}
    for entry in entry_points(group=GROUP):
        entries.setdefault(entry.name, []).append(entry)
    return entries


def _source(entry: EntryPoint) -> str:
    return f"{entry.value} of the package {entry.dist.name if entry.dist else 'nnmcmc'}"


def ignored_plug_ins(name: str) -> list[str]:
    """Return a warning for each plug-in that claims this name, if it is that of a built-in kind."""
    return [
        f"The kind {name} is built in, so the plug-in {_source(entry)} is ignored. Give its entry point another name."
        for entry in _entries().get(name, [])[1:]
    ]


def kind_named(name: object) -> "Kind":
    """Return the kind of this name. Raises ``InputError`` if it is missing, broken, or claimed by two plug-ins."""
    if not isinstance(name, str) or name not in _entries():
        raise InputError(
            f"There is no kind of experiment {name!r}. {suggest(str(name), _entries())} If it comes from a plug-in, "
            "install that package."
        )
    first, *others = _entries()[name]
    if others and first.dist:
        sources = " and ".join(sorted(map(_source, (first, *others))))
        raise InputError(f"The kind {name} is claimed by {sources}. Uninstall all but one.")
    return _loaded(name)


@cache
def _loaded(name: str) -> "Kind":
    from nnmcmc.experiment.kind import Kind

    entry = _entries()[name][0]
    try:
        kind = entry.load()
        kind = kind() if isinstance(kind, type) and issubclass(kind, Kind) else kind
        if not isinstance(kind, Kind):
            raise TypeError("it is not a subclass of nnmcmc.Kind")
        if not (isinstance(kind.settings, type) and issubclass(kind.settings, Settings)):
            raise TypeError("its settings are not a subclass of nnmcmc.Settings")
    except (Exception, SystemExit) as error:
        if entry.dist is None:
            raise
        raise InputError(
            f"The kind {name} could not be loaded from {_source(entry)} ({type(error).__name__}: {error}). Repair or "
            "reinstall that package."
        ) from error
    return kind


def kind_of(settings: Settings) -> "Kind":
    """Return the kind that an experiment's settings name."""
    return kind_named(settings.kind)


def problem_of(experiment: "Experiment", context: "RunContext") -> "Problem":
    """Have an experiment's kind build its problem. What it warns of joins the experiment's warnings."""
    with context.collecting() as warnings:
        problem = kind_of(experiment.settings)._problem(experiment, context)
    experiment.warnings.extend(warnings)
    return problem


class Schemas(Mapping[str, type[Settings]]):
    """The class of each kind's settings, by the kind's name."""

    def __getitem__(self, name: str) -> type[Settings]:
        if name not in _entries():
            raise KeyError(name)
        return kind_named(name).settings

    def __iter__(self) -> Iterator[str]:
        return iter(_entries())

    def __len__(self) -> int:
        return len(_entries())
