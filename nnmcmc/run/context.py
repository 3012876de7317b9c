"""Where a run's time and solves go, and the progress bars that show it."""

import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import asdict, dataclass
from typing import Any, Protocol

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskID, TextColumn
from rich.text import Text

from nnmcmc.run.checkpoint.journal import Journal


@dataclass
class Cost:
    """What one phase spent. ``seconds`` includes the two solvers' seconds."""

    seconds: float = 0.0
    fine_solves: int = 0
    coarse_solves: int = 0
    fine_seconds: float = 0.0
    coarse_seconds: float = 0.0


class Pool(Protocol):
    count: int

    def solve(self, likelihood: Any, job: str, *arguments: Any) -> Any: ...


class RunContext:
    """Charges every second and every solve to exactly one named phase.

    Since it reaches every solve, it also carries the ``journal`` that records them and the ``pool`` that makes them.
    """

    def __init__(self, progress: bool = False, since: float | None = None) -> None:
        self.costs: dict[str, Cost] = {}
        self.nan_solves = 0
        self.journal = Journal()
        self.pool: Pool | None = None
        self._part = self._shown = 0.0
        self._phase, self._whole = "set-up", False
        self._working = self._phase  # The last to have begun or solved. It outlasts a stop.
        self._since = time.perf_counter() if since is None else since
        self._tasks: dict[str, TaskID] = {}
        self._notes: dict[str, str] = {}
        self._shares: dict[str, float] = {}
        self.bars = Progress(
            TextColumn("{task.description:<13}"),
            BarColumn(bar_width=18),
            TextColumn("{task.fields[status]}"),
            console=Console(stderr=True, quiet=not progress),
            refresh_per_second=2,
            disable=not progress,
        )

    def keep_in(self, journal: Journal) -> None:
        """What earlier processes spent on the run is added, and the total is saved with it."""
        self.journal, before = journal, journal.spent or {"phases": {}, "part": 0.0}
        now, self._part = self.costs, before["part"]
        self.costs = {name: Cost(**cost) for name, cost in before["phases"].items()}
        for name, cost in now.items():
            earlier = asdict(self.costs.get(name, Cost()))
            self.costs[name] = Cost(**{key: value + earlier[key] for key, value in asdict(cost).items()})
        journal.costs = lambda: {
            "phases": {name: asdict(cost) for name, cost in self.settle().items()},
            "part": self._part,
            "phase": self._working,
        }

    def warn(self, sentence: str) -> None:
        """At once, above the bars."""
        self.bars.console.print(Text.assemble(("Warning: ", "bold yellow"), sentence), soft_wrap=True)

    def showing(self) -> AbstractContextManager[object]:
        """The bars run within the outermost of these."""
        return nullcontext() if self.bars.live.is_started else self.bars

    @contextmanager
    def phase(self, name: str, whole: bool = False) -> Iterator[None]:
        """Charge what happens inside to ``name``. An inner phase takes its own part, unless this one is ``whole``."""
        if self._whole:
            yield
            return
        outer, self._whole = self._phase, whole
        self._switch(name)
        self._working = name
        if name not in self._tasks:
            self._tasks[name] = self.bars.add_task(name, total=None, status="")
        self.bars.update(self._tasks[name], total=None)
        try:
            yield
        finally:
            self._shown, self._whole = 0.0, False
            self.progress()
            self._switch(outer)
            self.bars.update(self._tasks[name], total=1, completed=1)

    def cached(self, job: str, inputs: Any, work: Any) -> Any:
        return self.journal.call(job, inputs, work)

    def count(self, level: str, share: float, seconds: float) -> None:
        """Count solves of the ``"fine"`` or ``"coarse"`` model. Parts of solves are counted once they add up."""
        cost, solves = self._current(), int(self._part + share + 1e-9)
        self._part, self._working = self._part + share - solves, self._phase
        if level == "fine":
            cost.fine_solves += solves
            cost.fine_seconds += seconds
        else:
            cost.coarse_solves += solves
            cost.coarse_seconds += seconds
        self.progress()

    def progress(self, share: float | None = None, note: str | None = None) -> None:
        """Update the current phase's bar: the share of it that is done, and a remark."""
        if self.bars.disable or self._phase not in self._tasks:
            return
        if note is not None:
            self._notes[self._phase] = note
        if share is not None:
            self._shares[self._phase] = share
        if time.perf_counter() < self._shown + 0.1:  # A bar's update can cost more than a step.
            return
        self._shown, share = time.perf_counter(), self._shares.pop(self._phase, None)
        cost = self._current()
        parts = [
            f"{cost.seconds + time.perf_counter() - self._since:4.0f} s",
            f"{cost.fine_solves:,} fine" if cost.fine_solves else "",
            f"{cost.coarse_solves:,} coarse" if cost.coarse_solves else "",
            self._notes.get(self._phase, ""),
        ]
        task = self._tasks[self._phase]
        self.bars.update(task, status=", ".join(filter(None, parts)))
        if share is not None:
            self.bars.update(task, total=1, completed=min(share, 0.99))

    def settle(self) -> dict[str, Cost]:
        """The costs up to this moment."""
        self._switch(self._phase)
        return self.costs

    def _current(self) -> Cost:
        return self.costs.get(self._phase) or self.costs.setdefault(self._phase, Cost())

    def _switch(self, name: str) -> None:
        now = time.perf_counter()
        self._current().seconds += now - self._since
        self._phase, self._since = name, now
