"""The life cycle of a long job, from Python or the command line: its checkpoint, its workers, and how it stops."""

import os
import signal
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import torch

from nnmcmc.problem import fingerprint
from nnmcmc.problem.evaluator import Evaluator
from nnmcmc.problem.posterior import Posterior
from nnmcmc.run.checkpoint.folder import locked
from nnmcmc.run.checkpoint.journal import Journal
from nnmcmc.run.checkpoint.section import Section
from nnmcmc.run.cluster import Workers
from nnmcmc.run.context import RunContext
from nnmcmc.util.errors import InputError, ModelError, require_count, require_positive
from nnmcmc.util.randomness import seed_or_fresh


def open_journal(context: RunContext, path: Path | None, every: float | None, resume: bool = True) -> Journal:
    """Give a job the checkpoint in a folder that it has locked, and warn if the last save there was damaged."""
    context.keep_in(journal := Journal(path, every, resume))
    if journal.warning:
        context.warn(journal.warning)
    return journal


@contextmanager
def running(context: RunContext, workers: Workers | None, device: torch.device, advice: str) -> Iterator[None]:
    """Run a job on its workers, and save it when it ends or is stopped.

    A stop is saved before the workers are let go, which takes seconds. Its error gets the ``advice`` on resuming.
    """
    journal = context.journal
    try:
        with ExitStack() as afterwards, journal.guarding():
            if workers is not None:
                from nnmcmc.run.cluster.pool import pool_of

                with context.phase("workers"):
                    context.pool = afterwards.enter_context(pool_of(workers, device, context.warn))
            yield
            if journal.has_news:
                journal.save()
    except (KeyboardInterrupt, ModelError, OSError) as stop:
        if journal.has_saved:
            stop.add_note(advice)
        raise


@contextmanager
def python_job(posterior: Posterior, progress: bool, checkpoint: Any, every: Any, workers: Any) -> Iterator[RunContext]:
    """Check the arguments that the Python API's jobs share, and run the job with them."""
    if checkpoint is not None and not isinstance(checkpoint, str | os.PathLike):
        raise InputError(f"checkpoint must be the path of a folder, not {checkpoint!r}.")
    if every is not None and checkpoint is None:
        raise InputError("checkpoint_every needs a checkpoint: give a folder.")
    if every is not None and every != 0:
        require_positive("checkpoint_every", every)
    path = None if checkpoint is None else Path(checkpoint).absolute()
    workers = workers if workers is None or isinstance(workers, Workers) else Workers(workers)
    advice = f"The run is saved in {checkpoint}. The same call goes on from there."
    context = RunContext(progress)
    with ExitStack() as stack:
        if path is not None:
            stack.enter_context(locked(path, path))
        journal = open_journal(context, path, every)
        try:
            with context.showing(), running(context, workers, posterior.space.device, advice):
                yield context
        except (KeyboardInterrupt, ModelError, OSError) as stop:
            if journal.signals.terminated:  # A caller that catches Ctrl-C must not outlive SIGTERM.
                print("Terminated.", *getattr(stop, "__notes__", ()), file=sys.stderr)
                raise SystemExit(128 + signal.SIGTERM) from None
            raise


def recognise(journal: Journal, posterior: Posterior, facts: fingerprint.Fingerprint, seed: int | None) -> int:
    """Refuse a checkpoint of another job. Return the seed, which by default is the checkpoint's."""
    before = journal.notes.get("job", {})
    seed = seed_or_fresh(before.get("the seed") if seed is None else seed)
    require_count("seed", seed, 0)
    if journal.path is None:
        return seed
    if journal.resumed and not before:
        raise InputError(f"{journal.path} belongs to an experiment. Go on with `nnmcmc run --resume`.")
    now = facts | {"the seed": int(seed)} | fingerprint.of_posterior(posterior)
    if journal.resumed and (changed := fingerprint.differences(before, now)):
        raise InputError(
            f"The checkpoint in {journal.path} is of a run that differs in {', '.join(changed)}. Undo the change, or "
            "give another folder."
        )
    journal.notes["job"] = before or now
    return seed


def recognise_model(model: Evaluator, section: Section, device: torch.device, check: bool) -> None:
    """Keep a model's reference evaluations in a checkpoint. If that has some, ``check`` that the model is unchanged."""
    name = f"{model.level} witness"
    model.reference = section.get(name, device)
    model.on_reference = lambda reference: section.put(name, reference)
    if check and model.reference is not None and not model.agrees_with(model.reference):
        raise InputError(
            f"The {model.level} model has changed since the checkpoint in {section.folder.path}: it gives another "
            "misfit for the same parameters. Undo the change, or start a new run in another folder."
        )


def require_posterior(posterior: Any, job: str) -> None:
    if not isinstance(posterior, Posterior):
        raise InputError(f"{job} needs a Posterior, not {type(posterior).__name__}.")
