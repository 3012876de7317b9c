"""An experiment's checkpoint: what it notes of the experiment, and whether a later command asks for the same one."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from nnmcmc.experiment.base import Experiment
from nnmcmc.experiment.kinds import kind_named
from nnmcmc.experiment.settings import HEADING, Settings
from nnmcmc.problem.fingerprint import differences
from nnmcmc.run.checkpoint.folder import locked, remove, states_in
from nnmcmc.run.checkpoint.journal import Journal
from nnmcmc.run.context import RunContext
from nnmcmc.run.job import open_journal, running
from nnmcmc.util.errors import InputError
from nnmcmc.util.files import checkpoint_beside, new_file

# What may change on the way, in any kind of experiment: how long it runs, where, and its report's heading.
FREE = ("sampler.draws", "sampler.max_draws", "run", "provenance", *HEADING)


def noted_settings(journal: Journal) -> Settings:
    try:
        return kind_named(journal.notes["settings"]["kind"]).settings.model_validate(journal.notes["settings"])
    except KeyError:
        raise InputError(f"{journal.path} is the checkpoint of a Python program, and of no experiment.") from None
    except ValidationError:
        raise InputError(f"The checkpoint in {journal.path} was written by a newer nnmcmc. Upgrade.") from None


def carry_over(settings: Settings, journal: Journal) -> None:
    """Keep the seed, the thinning and the model that were chosen when the run began, unless others are asked for."""
    if journal.resumed:
        before = noted_settings(journal)
        settings.seed = before.seed if settings.seed is None else settings.seed
        settings.sampler.thin = settings.sampler.thin or before.sampler.thin or 1
        if type(before) is type(settings):
            settings._keep_model_of(before)


def note(experiment: Experiment, journal: Journal, what: Path) -> None:
    """Note the settings in the checkpoint, and refuse one of another experiment."""
    tables = experiment.settings.model_dump(exclude_none=True)
    now = type(experiment.settings).model_validate(tables)  # Read back as the noted ones are, with the same defaults.
    if journal.resumed and (changed := differences(_facts(noted_settings(journal)), _facts(now))):
        raise InputError(
            f"{what} was begun with an experiment that differs in {', '.join(changed)}. Undo the change to go on, or "
            "give another --out to start anew."
        )
    journal.notes["settings"] = tables


@contextmanager
def file_job(
    experiment: Experiment, out: Path, endings: tuple[str, ...], overwrite: bool, resume: bool, context: RunContext
) -> Iterator[Path]:
    """For a command that writes one file. Its checkpoint lies beside that until it is done."""
    path = checkpoint_beside(out.absolute())
    with new_file(out, endings, overwrite) as file, locked(path, out):
        if states_in(path) and not (resume or overwrite):
            raise InputError(f"{path} holds unfinished work. Give --resume to go on, or --overwrite to start anew.")
        note(experiment, open_journal(context, path, experiment.settings.run.checkpoint_every, resume), out)
        advice = f"The work so far is in {path}. The same command with --resume goes on from there."
        with context.showing(), running(context, experiment.workers, experiment.device, advice):
            yield file
    remove(path)


def noted_seed(out: Path) -> int | None:
    """Return the seed of a ``file_job`` that is to be resumed."""
    journal = Journal(checkpoint_beside(out), writable=False)
    return noted_settings(journal).seed if journal.resumed else None


def _facts(settings: Settings) -> dict[str, Any]:
    """Collect what must not change in a resumed run. An input file is known by its contents, so it may be moved."""
    facts: dict[str, Any] = {"the device": settings.provenance["device"].partition(":")[0]}
    for name, table in settings.model_dump(exclude_none=True).items():
        facts |= {f"{name}.{key}": value for key, value in table.items()} if isinstance(table, dict) else {name: table}
    for key, name in settings._files().items():
        if facts.pop(key, None) is not None:
            known = name != "filter"  # That is read once, and the run may have written its own over it.
            facts[f"the contents of {key}"] = {"sha256": known and settings.provenance["sha256"].get(name)}
    facts.setdefault("sampler.thin", 1)
    free = {*FREE, *settings.FREE}
    return {key: value for key, value in facts.items() if not free & {key, key.partition(".")[0]}}
