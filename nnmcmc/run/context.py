"""The context of a job: where its time and solves go, its warnings, and the progress bars that show them."""

import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import asdict, dataclass
from typing import Any

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskID, TextColumn
from rich.text import Text
from torch import Tensor

from nnmcmc.run.checkpoint.journal import Journal
from nnmcmc.util.context import BATCH, Context, Value

REFRESH = 0.1  # Seconds between updates of a bar, each of which can cost more than a step.


@dataclass
class Spent:
    """What one phase spent. ``seconds`` includes the solvers' seconds. Every level but the first counts as coarse."""

    seconds: float = 0.0
    fine_solves: int = 0
    coarse_solves: int = 0
    fine_seconds: float = 0.0
    coarse_seconds: float = 0.0


class RunContext(Context):
    """Charges every second and every solve to exactly one named phase, and caches solves in a ``journal``.

    Args:
        progress: show progress bars on standard error.
        since: when the job began, by ``time.perf_counter``.
    """

    def __init__(self, progress: bool = False, since: float | None = None) -> None:
        self.journal = Journal()
        self._spent: dict[str, Spent] = {}
        self._partial_solve = 0.0
        self._phase = "set-up"
        self._whole = False
        self._working = self._phase  # The last phase to have begun or solved. It outlasts a stop.
        self._since = time.perf_counter() if since is None else since
        self._warnings: list[str] | None = None
        self._refreshed = 0.0
        self._tasks: dict[str, TaskID] = {}
        self._notes: dict[str, str] = {}
        self._fractions: dict[str, float] = {}
        self._bars = Progress(
            TextColumn("{task.description:<13}"),
            BarColumn(bar_width=18),
            TextColumn("{task.fields[status]}"),
            console=Console(stderr=True, quiet=not progress),
            refresh_per_second=2,
            disable=not progress,
        )

    @property
    def batch(self) -> int:
        """Enough for every worker. A resumed run keeps its first size, or its recorded solves would not match."""
        return self.journal.notes.setdefault("batch", max(BATCH, self.pool.count if self.pool else 0))

    def keep_in(self, journal: Journal) -> None:
        """Add what earlier processes spent on the job, and have the journal save the total from now on."""
        self.journal = journal
        before = journal.spent or {"phases": {}, "part": 0.0}
        self._partial_solve = before["part"]
        now = self._spent
        self._spent = {name: Spent(**spent) for name, spent in before["phases"].items()}
        for name, spent in now.items():
            earlier = asdict(self._spent.get(name, Spent()))
            self._spent[name] = Spent(**{key: value + earlier[key] for key, value in asdict(spent).items()})
        journal.costs = lambda: {"phases": self.costs()["phases"], "part": self._partial_solve, "phase": self._working}

    def costs(self) -> dict[str, Any]:
        """Return the part of a summary that says what has been spent so far, in all and by phase."""
        self._switch(self._phase)
        phases = {name: asdict(spent) for name, spent in self._spent.items()}
        totals = {
            key: sum(spent[key] for spent in phases.values()) for key in ("seconds", "fine_solves", "coarse_solves")
        }
        failed = self.failures.get("fine", (0,))[0]
        return totals | {"nan_solves": self.nan_solves, "failed_solves": failed, "phases": phases}

    def cached(self, job: str, inputs: Sequence[Tensor | None], work: Callable[[], Value]) -> Value:
        return self.journal.call(job, inputs, work)

    @contextmanager
    def collecting(self) -> Iterator[list[str]]:
        """Gather the warnings of one run, for its summary."""
        outer = self._warnings
        self._warnings = []
        try:
            yield self._warnings
        finally:
            self._warnings = outer

    def warn(self, sentence: str, at_once: bool = False) -> None:
        """Collect a warning. Outside a run it is shown at once: above the bars, or without them as Python's."""
        if self._warnings is not None:
            self._warnings.append(sentence)
        if self._warnings is not None and not at_once:
            return
        if self._bars.disable:
            warnings.warn(sentence, stacklevel=2)
        else:
            self._bars.console.print(Text.assemble(("Warning: ", "bold yellow"), sentence), soft_wrap=True)

    def announce(self, sentence: str) -> None:
        self._bars.console.print(Text(sentence), soft_wrap=True)

    def showing(self) -> AbstractContextManager[object]:
        """Show the bars, within the outermost of these."""
        return nullcontext() if self._bars.live.is_started else self._bars

    @contextmanager
    def phase(self, name: str, whole: bool = False) -> Iterator[None]:
        if self._whole:
            yield
            return
        outer = self._phase
        self._switch(name)
        self._whole = whole
        self._working = name
        if name not in self._tasks:
            self._tasks[name] = self._bars.add_task(name, total=None, status="")
        self._bars.update(self._tasks[name], total=None)
        try:
            yield
        finally:
            self._whole = False
            self._refreshed = 0.0
            self.progress()
            self._switch(outer)
            self._bars.update(self._tasks[name], total=1, completed=1)

    def count(self, level: str, solves: float, seconds: float) -> None:
        """Count solves. Parts of solves, such as minibatches, are counted once they add up."""
        whole = int(self._partial_solve + solves + 1e-9)
        self._partial_solve += solves - whole
        self._working = self._phase
        spent = self._current()
        if level == "fine":
            spent.fine_solves += whole
            spent.fine_seconds += seconds
        else:
            spent.coarse_solves += whole
            spent.coarse_seconds += seconds
        self.progress()

    def progress(self, fraction: float | None = None, note: str | None = None) -> None:
        if self._bars.disable or self._phase not in self._tasks:
            return
        if note is not None:
            self._notes[self._phase] = note
        if fraction is not None:
            self._fractions[self._phase] = fraction
        if time.perf_counter() < self._refreshed + REFRESH:
            return
        self._refreshed = time.perf_counter()
        spent = self._current()
        parts = [
            f"{spent.seconds + time.perf_counter() - self._since:4.0f} s",
            f"{spent.fine_solves:,} fine" if spent.fine_solves else "",
            f"{spent.coarse_solves:,} coarse" if spent.coarse_solves else "",
            self._notes.get(self._phase, ""),
        ]
        task = self._tasks[self._phase]
        self._bars.update(task, status=", ".join(filter(None, parts)))
        if (fraction := self._fractions.pop(self._phase, None)) is not None:
            self._bars.update(task, total=1, completed=min(fraction, 0.99))

    def _current(self) -> Spent:
        return self._spent.get(self._phase) or self._spent.setdefault(self._phase, Spent())

    def _switch(self, name: str) -> None:
        now = time.perf_counter()
        self._current().seconds += now - self._since
        self._phase = name
        self._since = now
