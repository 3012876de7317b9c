"""A NumPy function of one parameter vector, as a forward model."""

import weakref
from collections.abc import Callable, Mapping
from concurrent.futures import BrokenExecutor
from contextlib import suppress
from typing import Any

import numpy as np

from nnmcmc.adapters import child
from nnmcmc.adapters.external import External, NoAnswer
from nnmcmc.util.errors import InputError

IDLE = 60  # Seconds after which the function's process ends, if it is not called.


class NumPyModel(External):
    """Wrap a NumPy function of one parameter vector as a forward model.

    A function that returns one number is a log-likelihood, and can be given to ``Posterior`` itself.

    Args:
        function: from a float64 ``(dim,)`` array to an array of the data's shape. NaN rejects the move. Under
            a dict of priors it gets a dict of arrays and numbers instead, and ``gradient`` may return one.
        gradient: from that vector and an array of weights, to the ``(dim,)`` gradient of ``sum(weights * data)``.
            The gradient methods need it.
        timeout: seconds for one call. With it, the function runs in a process of its own, which is killed with its
            children when time is up. A crash then ends only that process.
        retries: further tries after a call raises, crashes or times out, with waits that double from 0.5 s to 30 s. If
            the last crashes or times out, the run stops; if it raises, the point is treated as for any model.

    Example:
        >>> model = nnmcmc.NumPyModel(lambda m: m[0] + m[1] * np.arange(3.0))
        >>> model(torch.tensor([[1.0, 2.0]])).tolist()
        [[1.0, 3.0, 5.0]]
    """

    def __init__(
        self,
        function: Callable[[Any], Any],
        *,
        gradient: Callable[[Any, np.ndarray], Any] | None = None,
        timeout: float | None = None,
        retries: int = 0,
    ) -> None:
        super().__init__(timeout, retries)
        for name, given in (("function", function), ("gradient", gradient or function)):
            if not callable(given):
                raise InputError(f"{name} must be callable, not {type(given).__name__}.")
        self._functions: list[Any] = [function, gradient]
        self.has_gradient = gradient is not None
        self._process: Any = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_process": None}

    def evaluate(self, vector: np.ndarray) -> Any:
        return self._in_time(0, self._argument(vector))

    def pull_back(self, vector: np.ndarray, weights: np.ndarray) -> Any:
        gradient = self._in_time(1, self._argument(vector), weights)
        if self.layout and isinstance(gradient, Mapping):
            return self.layout.join(gradient, "The gradient")[0]
        return gradient

    def _argument(self, vector: np.ndarray) -> Any:
        """Return the vector or, under a dict of priors, its arrays and numbers by name."""
        return {name: part[()] for name, part in self.layout.split(vector).items()} if self.layout else vector

    def _in_time(self, which: int, *arguments: Any) -> Any:
        if self.timeout is None:
            return self._functions[which](*arguments)
        future = None
        try:
            future = self._started().submit(child.call, which, *arguments)
            future.exception(self.timeout)
        except BaseException as error:
            if self._process is not None:
                self._process.shutdown(kill_workers=True)
            self._process = None
            if isinstance(error, TimeoutError):
                raise NoAnswer(f"took over {self.timeout:g} s") from None
            raise
        if isinstance(future.exception(), BrokenExecutor):
            self._process = None
            raise NoAnswer("crashed") from future.exception()
        return future.result()

    def _started(self) -> Any:
        """Start the function's process if need be. That is not part of a call's time."""
        import cloudpickle
        import loky

        if self._process is not None:
            with suppress(BrokenExecutor):  # Something may have ended it while it was idle.
                self._process.submit(int).result()
                return self._process
        try:
            functions = cloudpickle.dumps(self._functions)
        except Exception as error:
            raise InputError(
                f"With a timeout the function needs its own process, and cannot go there: {error}."
            ) from None
        self._process = loky.ProcessPoolExecutor(1, timeout=IDLE, initializer=child.load, initargs=(functions,))
        weakref.finalize(self, self._process.shutdown, wait=False)
        if isinstance(self._process.submit(int).exception(), BrokenExecutor):
            raise InputError("The function's own process could not load it. Its error is printed above.")
        return self._process
