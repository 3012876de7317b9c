"""What surrounds a long job: its checkpoint, its workers, and what it says when it is stopped."""

import os
import signal
import sys
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import torch

from nnmcmc.problem import fingerprint
from nnmcmc.problem.posterior import Posterior
from nnmcmc.run.checkpoint.folder import locked
from nnmcmc.run.checkpoint.journal import Journal
from nnmcmc.run.cluster import Workers
from nnmcmc.run.context import RunContext
from nnmcmc.util.errors import DiskError, InputError, ModelError, require_count, require_positive
from nnmcmc.util.randomness import seed_or_fresh

STOPS = (KeyboardInterrupt, ModelError, DiskError)  # What a run can be resumed after.


@contextmanager
def run_context(context: RunContext, journal: Journal, workers: Workers | None, device: torch.device) -> Iterator[None]:
    """A stop is saved before the workers are let go, which takes seconds."""
    context.keep_in(journal)
    with ExitStack() as afterwards, journal.guarding():
        if workers is not None:
            from nnmcmc.run.cluster.pool import pool_of

            with context.phase("workers"):
                context.pool = afterwards.enter_context(pool_of(workers, device, context.warn))
        yield


@contextmanager
def supervised(context: RunContext, posterior: Posterior, checkpoint: Any, every: Any, workers: Any) -> Iterator[None]:
    """``run_context``, for the arguments of the Python API."""
    if checkpoint is not None and not isinstance(checkpoint, str | os.PathLike):
        raise InputError(f"checkpoint must be the path of a folder, not {checkpoint!r}.")
    if every is not None and checkpoint is None:
        raise InputError("checkpoint_every needs a checkpoint: give a folder.")
    if every is not None and every != 0:
        require_positive("checkpoint_every", every)
    path = None if checkpoint is None else Path(checkpoint).absolute()
    workers = workers if workers is None or isinstance(workers, Workers) else Workers(workers)
    with ExitStack() as stack:
        if path is not None:
            stack.enter_context(locked(path, path))
        journal = Journal(path, every)
        if journal.warning:
            warnings.warn(journal.warning, stacklevel=4)
        try:
            with context.showing(), run_context(context, journal, workers, posterior.space.device):
                yield
                if journal.has_news:
                    journal.save()
        except STOPS as stop:
            if journal.has_saved:
                stop.add_note(f"The run is saved in {checkpoint}. The same call goes on from there.")
            if journal.signals.terminated:  # A caller that catches Ctrl-C must not outlive SIGTERM.
                print("Terminated.", *getattr(stop, "__notes__", ()), file=sys.stderr)
                raise SystemExit(128 + signal.SIGTERM) from None
            raise


def recognise(journal: Journal, posterior: Posterior, facts: fingerprint.Fingerprint, seed: int | None) -> int:
    """Refuses a checkpoint of another job. Returns the seed, which by default is the checkpoint's."""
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


def require_posterior(posterior: Any, job: str) -> None:
    if not isinstance(posterior, Posterior):
        raise InputError(f"{job} needs a Posterior, not {type(posterior).__name__}.")
