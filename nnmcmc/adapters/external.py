"""What the adapters share: one parameter vector at a time, bounded retries, and a gradient for autograd."""

import time
import traceback
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from nnmcmc.problem.forward import refuse_second_pass
from nnmcmc.problem.layout import Layout
from nnmcmc.util.arrays import tensor_of
from nnmcmc.util.errors import InputError, Unavailable, require_count, require_positive

FIRST_WAIT, LONGEST_WAIT = 0.5, 30.0  # Seconds before a retry. The wait doubles.


class NoAnswer(Exception):
    """The model ran out of time, or could not be reached. The message completes "The model ..."."""


class External:
    """A model from ``(n, dim)`` to ``(n, ...)``. Subclasses write ``evaluate`` and, for a gradient, ``pull_back``."""

    has_gradient = False
    layout: Layout | None = None  # How the vectors of the last call were made from a dict, if they were.

    def __init__(self, timeout: float | None, retries: int) -> None:
        if timeout is not None:
            require_positive("timeout", timeout)
        require_count("retries", retries, 0)
        self.timeout = timeout and float(timeout)
        self.retries = int(retries)

    def __call__(self, parameters: Tensor | Mapping[str, Tensor]) -> Tensor:
        """Run the model on each row of a batch.

        Args:
            parameters: ``(n, dim)``, or a dict of tensors with a leading ``n``.

        Returns:
            The outputs, stacked along a first axis of ``n``.
        """
        self.layout = None
        if isinstance(parameters, Mapping) and all(isinstance(one, Tensor) and one.ndim for one in parameters.values()):
            self.layout = Layout({name: values.shape[1:] for name, values in parameters.items()})
            parameters = self.layout.join(parameters, "parameters")
        if not isinstance(parameters, Tensor) or parameters.ndim != 2:
            raise InputError("The parameters must be an (n, dim) tensor, a row a model, or a dict of (n, ...) tensors.")
        return _Through.apply(parameters if self.has_gradient else parameters.detach(), self)

    def evaluate(self, vector: np.ndarray) -> Any:
        raise NotImplementedError

    def pull_back(self, vector: np.ndarray, weights: np.ndarray) -> Any:
        """Return the gradient of ``sum(weights * evaluate(vector))``."""
        raise NotImplementedError

    def each(self, work: Callable[..., Any], *columns: np.ndarray) -> Iterable[Any]:
        return map(work, *columns)

    def tried(self, work: Callable[..., Any], *arguments: Any) -> Any:
        for attempt in range(self.retries + 1):
            if attempt:  # Even a sleep of no length takes as long as a small solve.
                time.sleep(min(FIRST_WAIT * 2 ** (attempt - 1), LONGEST_WAIT))
            try:
                return work(*(np.array(value) if isinstance(value, np.ndarray) else value for value in arguments))
            except InputError:
                raise
            except SystemExit as error:  # It would end the run with no word, and perhaps with status 0.
                *_, (frame, _) = traceback.walk_tb(error.__traceback__)
                if frame.f_globals.get("__name__", "").startswith("ray."):  # That is how Ray takes SIGTERM.
                    raise
                failure: Exception = RuntimeError(f"it called sys.exit({error.code!r})")
            except Exception as error:
                failure = error
        if not isinstance(failure, NoAnswer):
            raise failure
        tries = f", in each of {self.retries + 1} tries" * bool(self.retries)
        vector = arguments[0] if arguments and isinstance(arguments[0], np.ndarray) else None
        where = "" if vector is None else f" Parameters: {np.array2string(vector, threshold=20, max_line_width=999)}."
        parameters = None if vector is None else torch.tensor(vector[None], device="cpu")
        raise Unavailable(f"The model {failure}{tries}.{where}", parameters) from failure.__cause__


class _Through(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, parameters: Tensor, model: External) -> Tensor:
        ctx.model = model
        ctx.vectors = parameters.detach().double().cpu().numpy().copy()
        outputs = model.each(lambda vector: model.tried(model.evaluate, vector), ctx.vectors)
        return _stacked(outputs, "The model").to(parameters.device)

    @staticmethod
    def backward(ctx: Any, weights: Tensor) -> tuple[Tensor, None]:
        refuse_second_pass()
        model = ctx.model

        def pulled(vector: np.ndarray, weights: np.ndarray) -> Any:
            return model.tried(model.pull_back, vector, weights) if np.isfinite(weights).all() else np.nan * vector

        gradients = _stacked(model.each(pulled, ctx.vectors, weights.cpu().numpy()), "The model's gradient")
        if gradients.shape != ctx.vectors.shape:
            raise InputError(f"The gradient has shape {tuple(gradients.shape[1:])}, not {ctx.vectors.shape[1:]}.")
        return gradients.to(weights.device), None


def _stacked(outputs: Iterable[Any], who: str) -> Tensor:
    arrays = []
    for output in outputs:
        try:
            array = tensor_of(output).detach().cpu().numpy()
        except (TypeError, ValueError, RuntimeError):
            array = np.array(None)
        if array.dtype.kind not in "fiu":
            raise InputError(f"{who} must return an array of real numbers, not {output!r:.80}.")
        arrays.append(array.astype(float))
    # A model that fails may say so with a single NaN.
    shapes = {array.shape for array in arrays if array.ndim or not np.isnan(array)}
    if len(shapes) > 1:
        raise InputError(f"{who} returned arrays of several shapes: {', '.join(map(str, sorted(shapes)))}.")
    return torch.from_numpy(np.stack(np.broadcast_arrays(*arrays)))
