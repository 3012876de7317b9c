"""Carrying a model's error from a worker to the main process.

Ray would pickle the error itself. That fails for one that holds a lock or a file, or whose class takes other
arguments than it passes on to ``Exception``, and the error's words are then lost.
"""

import traceback
from contextlib import suppress
from dataclasses import dataclass

import cloudpickle

from nnmcmc.problem.failures import is_breakdown
from nnmcmc.util.errors import InputError


@dataclass(frozen=True)
class Failure:
    """An error as plain text and, where that is possible, as a pickle too."""

    class_name: str
    message: str
    trace: str
    is_input_error: bool
    is_breakdown: bool
    pickled: bytes

    @classmethod
    def of(cls, error: Exception) -> "Failure":
        """Describe an error that was raised on a worker."""
        pickled = b""
        with suppress(Exception):
            pickled = cloudpickle.dumps(error)
        trace = "".join(traceback.format_exception(error))
        return cls(type(error).__name__, str(error), trace, isinstance(error, InputError), is_breakdown(error), pickled)

    def error(self) -> Exception:
        """Make the error again or, failing that, one with its name and words. Its cause is the worker's traceback."""
        error = self._unpickled()
        if error is None:
            base = InputError if self.is_input_error else SystemError if self.is_breakdown else RuntimeError
            error = type(self.class_name, (base,), {})(self.message)
        error.__cause__ = RuntimeError(f"On the worker:\n{self.trace}")
        return error

    def _unpickled(self) -> Exception | None:
        with suppress(Exception):
            if str(error := cloudpickle.loads(self.pickled)) == self.message:
                return error
        return None
