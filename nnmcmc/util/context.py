"""What numerical code may ask of the run that it is part of."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from types import MappingProxyType
from typing import Any, Protocol, TypeVar

from torch import Tensor

BATCH = 8  # Models in one call during set-up: enough to thread over, few enough to bound memory. Empirical.

Value = TypeVar("Value")


class Pool(Protocol):
    """Workers that solves are sent to."""

    count: int

    def solve(self, likelihood: Any, job: str, *arguments: Any) -> Any:
        """Return ``getattr(likelihood, job)(*arguments)``."""

    def solve_each(self, likelihood: Any, job: str, *arguments: Any) -> list[Any]:
        """Do the same for each row of the first argument alone. An error of the model takes its result's place."""


class Context:
    """The context of code that runs on its own: it keeps and shows nothing. A run uses ``RunContext`` instead.

    Attributes:
        pool: the workers, or None to solve in this process.
        nan_solves: how many solves of the fine model have returned NaN, or raised.
        failures: for each level whose model has raised, at how many points it did, and its first error.
    """

    pool: Pool | None = None
    nan_solves = 0
    failures: Mapping[str, tuple[int, str]] = MappingProxyType({})

    @property
    def batch(self) -> int:
        """The number of models to solve in one call, where there is a choice."""
        return BATCH

    def phase(self, name: str, whole: bool = False) -> AbstractContextManager[None]:
        """Charge what happens inside to ``name``. An inner phase takes its own part, unless this one is ``whole``."""
        return nullcontext()

    def progress(self, fraction: float | None = None, note: str | None = None) -> None:
        """Report the fraction of the current phase that is done, or a remark on it."""

    def count(self, level: str, solves: float, seconds: float) -> None:
        """Count solves of the ``"fine"`` model, or of a coarse one."""

    def note_failures(self, level: str, count: int, cause: str) -> None:
        """Count points that were rejected because a level's model raised there."""
        before, first = self.failures.get(level, (0, cause))
        self.failures = {**self.failures, level: (before + count, first)}

    def cached(self, job: str, inputs: Sequence[Tensor | None], work: Callable[[], Value]) -> Value:
        """Return what ``work`` gives, or what it gave before a run was stopped.

        ``work`` must depend on ``inputs`` alone, and leave them as they are.
        """
        return work()

    def announce(self, sentence: str) -> None:
        """Show a remark above the progress bars, if there are any."""

    def warn(self, sentence: str, at_once: bool = False) -> None:
        """Add a warning to the run's summary. If the user could act on it meanwhile, also show it ``at_once``."""
