"""When a run is saved, and how it finds its way back.

Between two steps a run can take a *snapshot* of its whole state. Elsewhere, as in a mode search, its state lies in
the middle of some function. There the journal records what each solve gave. A run that resumes goes back to its last
snapshot, or its beginning, and runs the same code on the same random numbers. The recorded solves then cost nothing.
"""

import time
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar

import torch
from torch import Tensor

from nnmcmc.run.checkpoint.folder import Folder
from nnmcmc.run.checkpoint.section import SNAPSHOT, Section, logs_of
from nnmcmc.run.checkpoint.signals import Signals
from nnmcmc.util.errors import DiskError, ModelError, cause_of
from nnmcmc.util.serialisation import encode

# All are empirical.
EVERY = 10.0  # Seconds between saves, by default,
PATIENCE = 200  # or this many times what the last one took, up to LONGEST.
LONGEST = 600.0
SNAPSHOT_EVERY = 0.2  # Seconds. A snapshot is free only beside that much work.
# A solve is not recorded, but made again, if it takes under QUICK seconds or gives over RATE bytes for each.
QUICK = 0.005
RATE = 4e6
MOST_PENDING = 250e6  # Bytes of recorded solves that bring a save forward.
AROUND = "set-up"

_Value = TypeVar("_Value")


class Journal:
    """Records a run's solves and snapshots, saves them when due, and replays them. It needs a ``path`` to keep any.

    Args:
        every: seconds between saves. At zero, every solve and step is saved.
        resume: whether to load what ``path`` holds. If not, that is replaced at the first save.
        writable: if not, the run is only read, as for a report.

    Attributes:
        notes: JSON that is saved with the run, to recognise it by.
        costs: gives the costs so far, as JSON. ``spent`` is what it gave at the last save of an earlier process.
        warning: says so if the last checkpoint was damaged.
    """

    def __init__(
        self, path: Path | None = None, every: float | None = None, resume: bool = True, writable: bool = True
    ) -> None:
        self.path = path
        self.every = every
        self.writable = writable and path is not None
        self._folder = None if path is None else Folder(path, shared=not writable)
        state, self.warning = self._folder.load() if self._folder and resume else (None, None)
        self.resumed = self.has_saved = state is not None
        state = state or {"notes": {}, "costs": None, "sections": {}, "saves": 0, "seconds": 0.0}
        self.notes: dict[str, Any] = state["notes"]
        self.spent, self.saves, self.seconds = state["costs"], state["saves"], state["seconds"]
        self.costs: Callable[[], Any] = lambda: self.spent
        self.signals = Signals()
        self._stopped = False
        self._sections: dict[str, Section] = {}
        self._unopened: dict[str, Any] = state["sections"]
        self.current = self._open(AROUND)
        self._last_snapshot = 0.0
        self._due = time.perf_counter() + (EVERY if every is None else every)

    @contextmanager
    def section(self, name: str) -> Iterator[Section | None]:
        """Record in the section of one run. Solves outside all runs are in a section of their own."""
        outer, self.current = self.current, self._open(name)
        try:
            yield self.current
        finally:
            self.current = outer

    @property
    def has_news(self) -> bool:
        return any(section.has_news for section in self._sections.values())

    def has_snapshot(self, name: str) -> bool:
        saved = self._sections[name].saved if name in self._sections else self._unopened.get(name)
        return bool(saved and SNAPSHOT in saved["values"])

    @contextmanager
    def guarding(self) -> Iterator[None]:
        """Save the run before Ctrl-C, SIGTERM or a model's failure ends it."""
        if not self.writable:
            yield
            return
        with self.signals.caught():
            try:
                yield
            except (KeyboardInterrupt, SystemExit, ModelError) as stop:
                self.save_for(stop)
                raise
            except Exception as stop:
                if self.has_saved and self.has_news and not isinstance(stop, DiskError):
                    self.save_for(stop)
                raise

    def save_for(self, stop: BaseException) -> None:
        """Save a stopping run, once, if there is anything to keep. If that fails too, the stop says so."""
        self.signals.handled()
        if not self._stopped and (self.has_saved or self.has_news):
            self._stopped = True
            try:
                with suppress(KeyboardInterrupt):  # A second one.
                    self.save()
            except DiskError as error:
                stop.add_note(str(error))

    def call(self, job: str, inputs: Sequence[Tensor | None], work: Callable[[], _Value]) -> _Value:
        """Return what ``work`` gives, or gave before. It must depend on ``inputs`` alone, and leave them as they are.

        It may make such calls itself. That serves where they give much, and it little.
        """
        if (section := self.current) is None:
            return work()
        number, section.count = section.count, section.count + 1
        assert inputs[0] is not None
        if (result := section.recorded(number, lambda: _digest(job, inputs), inputs[0].device)) is not None:
            return result
        began = time.perf_counter()
        result = work()
        self.signals.check()  # A model that swallowed Ctrl-C has not given its true result.
        if self.writable and ((took := time.perf_counter() - began) >= QUICK or self.every == 0):
            encoded = encode(result)
            if sum(tensor.nbytes for tensor in encoded[1]) <= RATE * took or self.every == 0:
                section.record(number, _digest(job, inputs), encoded)
            self.seconds += time.perf_counter() - began - took
        self._tick(section)
        return result

    def once(self, work: Callable[[], _Value], device: torch.device) -> _Value:
        """Do the one long job outside the runs. Once it is done, its result stands in for its solves."""
        if self.current is not None and (result := self.current.get(SNAPSHOT, device)) is not None:
            return result
        result = work()
        self.snapshot(lambda: (result, 0), now=True)
        return result

    def snapshot(self, capture: Callable[[], tuple[Any, int]], now: bool = False) -> None:
        """Take a snapshot, if one is due or ``now``. ``capture`` gives the run's state and its number of rows."""
        if self.current is None or not self.writable:
            return
        if (began := time.perf_counter()) >= self._last_snapshot + SNAPSHOT_EVERY or now or began >= self._due:
            with self.signals.held():
                self.current.snapshot(*capture())
            self._last_snapshot = time.perf_counter()
            self.seconds += self._last_snapshot - began
            self._tick(self.current)

    def save(self, **notes: Any) -> None:
        if self._folder is None or not self.writable:
            return
        began = time.perf_counter()
        with self.signals.held():
            self.notes |= notes
            try:
                written = {name: section.write() for name, section in self._sections.items()}
                sections = self._unopened | written
                counts = {"saves": self.saves + 1, "seconds": self.seconds + time.perf_counter() - began}
                state = {"notes": self.notes, "costs": self.costs(), "sections": sections, **counts}
                self._folder.commit(state, [log for saved in sections.values() for log in logs_of(saved)])
            except OSError as error:
                self._folder.abandon()
                for section in self._sections.values():
                    section.forget_unsaved()
                raise self._failure(error) from error
            for name, saved in written.items():
                self._sections[name].committed(saved)
            took = time.perf_counter() - began
            self.saves = self.saves + 1
            self.seconds = self.seconds + took
            self.has_saved = True
            self._due = began + took + (min(max(EVERY, PATIENCE * took), LONGEST) if self.every is None else self.every)

    def close_account(self) -> None:
        """Freeze the costs that later saves give."""
        self.spent = self.costs()
        self.costs = lambda: self.spent

    def _open(self, name: str) -> Section | None:
        if self._folder is None:
            return None
        self._sections[name] = Section(self._folder, self._unopened.pop(name, None))
        return self._sections[name]

    def _tick(self, section: Section) -> None:
        self.signals.check()
        if time.perf_counter() >= self._due or section.pending_bytes > MOST_PENDING:
            self.save()

    def _failure(self, error: OSError) -> DiskError:
        kept = " The one before it is whole." if self.has_saved else ""
        return DiskError(f"A checkpoint could not be written to {self.path}: {cause_of(error)}.{kept}")


def _digest(job: str, inputs: Sequence[Tensor | None]) -> str:
    arrays = [tensor.detach().contiguous().cpu().numpy() for tensor in inputs if tensor is not None]
    return " ".join([job, *(f"{array.shape}{zlib.crc32(array.data):x}" for array in arrays)])
