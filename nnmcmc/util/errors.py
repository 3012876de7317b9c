"""The errors that nnmcmc raises on purpose."""

import difflib
import errno
import math
from collections.abc import Collection, Iterable, Sequence
from numbers import Integral, Real
from typing import Any


class InputError(ValueError):
    """The error raised for a wrong argument, setting or file. Its message names the cause and the fix.

    It is a ``ValueError``. A model whose output has the wrong shape raises it too. The command line prints its message
    and exits with status 2.

    Example:
        >>> try:
        ...     nnmcmc.sample(posterior, chains=0)
        ... except nnmcmc.InputError as error:
        ...     message = str(error)
        >>> "chains" in message
        True
    """


class ModelError(RuntimeError):
    """The error raised when a forward model or a likelihood fails, or a chain of an approximate method diverges.

    A model that raises only at some points does not stop a run; see docs/models.md. The original error is
    ``__cause__``.

    Args:
        message: what went wrong.
        parameters: the ``(n, dim)`` parameters that the model failed on. They are kept as an attribute.

    Attributes:
        result: a ``Result`` of the draws made until then, or None if there were none.

    Example:
        >>> def broken(parameters):
        ...     raise OSError("the licence server is down")
        >>> try:
        ...     nnmcmc.sample(nnmcmc.Posterior(prior, broken))
        ... except nnmcmc.ModelError as error:
        ...     print(error.__cause__)
        the licence server is down
    """

    def __init__(self, message: str, parameters: Any = None) -> None:
        super().__init__(message)
        self.parameters = parameters
        self.result: Any = None


class Diverged(ModelError):
    """A chain with no Metropolis test ran away. ``parameters`` are the chains' last sound ones."""


class Unavailable(ModelError):
    """The model could not be reached, or ran out of time. Other parameters would fare no better."""


class DiskError(OSError):
    """A run could not write its files. The message says what is kept."""


def cause_of(error: OSError) -> str:
    return "the disk is full" if error.errno == errno.ENOSPC else (error.strerror or str(error)).lower()


def suggest(word: str, choices: Iterable[str]) -> str:
    """Return a sentence that offers the nearest of ``choices``, or lists them all."""
    folded = {choice.lower(): choice for choice in choices}
    near = difflib.get_close_matches(word.lower(), folded, n=1, cutoff=0.7)
    return f"Did you mean {folded[near[0]]}?" if near else f"Choose from: {', '.join(folded.values())}."


def listed(items: Sequence[object], most: int) -> str:
    """List the first ``most`` items, and say how many more there are."""
    return ", ".join(map(str, items[:most])) + f" and {len(items) - most} more" * (len(items) > most)


def require_choice(what: str, value: object, choices: Collection[str]) -> None:
    if value not in choices:
        raise InputError(f"There is no {what} {value!r}. {suggest(str(value), choices)}")


def require_count(name: str, value: object, minimum: int = 1) -> None:
    """Refuse anything but a whole number of at least ``minimum``."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise InputError(f"{name} must be a whole number of at least {minimum}, not {value!r}.")


def require_positive(name: str, value: object) -> None:
    """Refuse anything but a finite number above zero. It may be a tensor or an array without axes."""
    value = value.item() if getattr(value, "ndim", None) == 0 and hasattr(value, "item") else value
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise InputError(f"{name} must be a finite number above zero, not {value!r}.")
