"""The side of a ``NumPyModel`` that runs in its own process. It loads no torch, so that it starts at once."""

from typing import Any

import cloudpickle

_functions: list[Any] = []


def load(functions: bytes) -> None:
    _functions[:] = cloudpickle.loads(functions)


def call(which: int, *arguments: Any) -> Any:
    return _functions[which](*arguments)
