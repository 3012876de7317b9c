"""Keeping a small value from each step of a long warm-up, without holding on to the solves' memory."""

from typing import Any, TypeVar

import torch
from torch import Tensor

from nnmcmc.problem.target import Point

PACKED = 64  # Steps whose values share one allocation.

Value = TypeVar("Value", bound=Tensor | Point)


def appended(history: tuple[Value, ...], value: Value) -> tuple[Value, ...]:
    """Return the history with one more value, which has the shape of the others.

    A small tensor that outlives a solve splits the memory that the solve freed, so the next solve must take more.
    Over thousands of steps that comes to gigabytes. So the latest values are moved into one tensor now and then.
    """
    history = (*history, value)
    if len(history) % PACKED:
        return history
    return history[:-PACKED] + _packed(history[-PACKED:])


def _packed(values: tuple[Any, ...]) -> tuple[Any, ...]:
    if isinstance(values[0], Point):
        return tuple(map(Point, *map(_packed, zip(*values, strict=True))))
    return torch.stack(values).unbind()
