"""Telling a model that has no answer at some points from one that has broken down, and wording its errors."""

import math
import sysconfig
import traceback
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from nnmcmc.util.errors import ModelError
from nnmcmc.util.serialisation import storable

# Errors of the program or of the machine. They say nothing about the parameters, wherever they are raised.
BREAKDOWNS = (
    AttributeError,
    ImportError,
    LookupError,
    MemoryError,
    NameError,
    NotImplementedError,
    OSError,
    RecursionError,
    SyntaxError,
    SystemError,
    TypeError,
    torch.OutOfMemoryError,
)
OUT_OF_MEMORY = ("can't allocate memory", "not enough memory", "out of memory", "bad_alloc")  # In a RuntimeError.
QUOTED = 300  # Characters of an error, in a warning.
SHOWN = 4  # Rows of parameters in an error,
NAMED = 20  # and parameters of each.


@storable("partly solved")
class PartlySolved(NamedTuple):
    """A batch's result, with NaN in the ``failed`` rows at which the model raised. ``cause`` quotes the first error."""

    result: Any
    failed: int
    cause: str


def is_breakdown(error: BaseException | None) -> bool:
    """Say whether an error's kind shows that the parameters are not its cause."""
    return isinstance(error, BREAKDOWNS) or any(words in str(error).lower() for words in OUT_OF_MEMORY)


def partly_solved(outcomes: Sequence[Any], example: Any) -> PartlySolved:
    """Join the results of single rows, among which are errors. ``example`` is the result of a row that worked."""
    errors = [outcome for outcome in outcomes if isinstance(outcome, BaseException)]
    rows = [_nan_like(example) if isinstance(outcome, BaseException) else outcome for outcome in outcomes]
    result = torch.cat(rows) if isinstance(example, Tensor) else tuple(map(torch.cat, zip(*rows, strict=True)))
    words = " ".join(str(errors[0]).split()).rstrip(".")
    quoted = words[:QUOTED] + " ..." * (len(words) > QUOTED)
    return PartlySolved(result, len(errors), f"{type(errors[0]).__name__}: {quoted}.{_place_of(errors[0])}")


def _nan_like(result: Any) -> Any:
    return torch.full_like(result, math.nan) if isinstance(result, Tensor) else tuple(map(_nan_like, result))


def model_error(level: str, error: BaseException | None, culprits: Tensor, names: list[str], why: str) -> ModelError:
    """Word the error that ends a run. ``why`` says why the points were not merely rejected, or is empty."""
    described = "; or ".join(_described(row, names) for row in culprits[:SHOWN])
    message = f"The {level} model raised {type(error).__name__}: {error}. Parameters: {described}.{_place_of(error)}"
    if culprits.dtype == torch.float32 and "double" in str(error).lower():
        why = "The parameters are float32, as the prior is. For float64 data, build a prior from float64 tensors."
    return ModelError(f"{message} {why}".rstrip(), culprits)


def _described(row: Tensor, names: list[str]) -> str:
    shown = [f"{name}={value:.9g}" for name, value in zip(names[:NAMED], row.tolist(), strict=False)]
    return ", ".join(shown) + (", ..." if len(row) > NAMED else "")


def _place_of(error: BaseException | None) -> str:
    """Return a sentence that names the last line of the user's own code before an error, if there is one."""
    libraries = (str(Path(__file__).parents[1]), *map(sysconfig.get_path, ("stdlib", "purelib")))
    frames = traceback.extract_tb(getattr(error, "__traceback__", None))
    own = [frame for frame in frames if not frame.filename.startswith(libraries)]
    return f" It was at {own[-1].filename}, line {own[-1].lineno}." if own else ""
