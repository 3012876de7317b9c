"""What numerical code may ask of the run that it is part of."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, Protocol, TypeVar

from torch import Tensor

BATCH = 8  # Models in one call during set-up: enough to thread over, few enough to bound memory. Empirical.

Value = TypeVar("Value")


class Pool(Protocol):
    """Workers that solves are sent to."""

    count: int

    def solve(self, likelihood: Any, job: str, *arguments: Any) -> Any:
        """Return ``getattr(likelihood, job)(*arguments)``."""


class Context:
    """The context of code that runs on its own: it keeps and shows nothing. A run uses ``RunContext`` instead.

    Attributes:
        pool: the workers, or None to solve in this process.
        nan_solves: how many solves of the fine model have returned NaN.
    """

    pool: Pool | None = None
    nan_solves = 0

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

    def cached(self, job: str, inputs: Sequence[Tensor | None], work: Callable[[], Value]) -> Value:
        """Return what ``work`` gives, or what it gave before a run was stopped.

        ``work`` must depend on ``inputs`` alone, and leave them as they are.
        """
        return work()

    def warn(self, sentence: str, at_once: bool = False) -> None:
        """Add a warning to the run's summary. If the user could act on it meanwhile, also show it ``at_once``."""
