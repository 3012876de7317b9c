"""The life cycle of a long job, from Python or the command line: its checkpoint, its workers, and how it stops."""

import os
import signal
import sys
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import torch

from nnmcmc.problem.posterior import Posterior
from nnmcmc.run.checkpoint.folder import locked
from nnmcmc.run.checkpoint.journal import Journal
from nnmcmc.run.cluster import Workers
from nnmcmc.run.context import RunContext
from nnmcmc.util.errors import InputError, ModelError, require_positive


def open_journal(
    context: RunContext, path: Path | None, every: float | None, resume: bool = True, warn: Any = None
) -> Journal:
    """Give a job the checkpoint in a folder that it has locked, and ``warn`` if the last save there was damaged."""
    context.keep_in(journal := Journal(path, every, resume))
    if journal.warning:
        (warn or context.warn)(journal.warning)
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
        journal = open_journal(context, path, every, warn=lambda sentence: warnings.warn(sentence, stacklevel=6))
        try:
            with context.showing(), running(context, workers, posterior.space.device, advice):
                yield context
        except (KeyboardInterrupt, ModelError, OSError) as stop:
            if journal.signals.terminated:  # A caller that catches Ctrl-C must not outlive SIGTERM.
                print("Terminated.", *getattr(stop, "__notes__", ()), file=sys.stderr)
                raise SystemExit(128 + signal.SIGTERM) from None
            raise


def require_posterior(posterior: Any, job: str) -> None:
    if not isinstance(posterior, Posterior):
        raise InputError(f"{job} needs a Posterior, not {type(posterior).__name__}.")
