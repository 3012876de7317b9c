"""What the CPU kernels share: their fields, their PML, and the order in which they take rows and steps.

A state is ``(FIELDS, rows, ...)``, with as many rows of zeros above and below as the stencil reaches.
"""

from typing import Any, NamedTuple

import numpy as np

from nnmcmc.seismic.solvers import pml
from nnmcmc.seismic.solvers.compiled import aligned, part
from nnmcmc.seismic.solvers.simd import load, opaque, spread, store
from nnmcmc.seismic.solvers.taps import Traces, inject, record

# Pressure at even steps is field 0, and at odd steps field 1. The next five belong to the PML: the memories of
# its four filters, and the flux that the rows below will need. They are touched only in the border's strips.
OVER_X, OVER_Z, TIMES_X, TIMES_Z, FLUX_Z, K = range(2, 8)
FIELDS = 8
IN_FLIGHT = 200_000  # Bytes of pressure and k that a sweep works on at once: within any recent L2 cache.

_over_s, _times_s, stepped = part(pml.over_s), part(pml.times_s), part(pml.stepped)


class Border(NamedTuple):
    """The PML's profiles. Rows from ``top`` to ``bottom``, and columns from ``left`` to ``right``, need none."""

    along_z: np.ndarray
    along_x: np.ndarray
    top: int
    bottom: int
    left: int
    right: int


def at_rest(*shape: int) -> np.ndarray:
    state = aligned(FIELDS, *shape)
    state.fill(0)
    return state


@part
def of_columns(profile: np.ndarray, decay: int, at: int) -> tuple[Any, Any]:
    """Load a vector of columns' decay, which is row ``decay`` of the profile, and their gain, which is the next."""
    length = profile.size >> 2
    return load(profile, decay * length + at), load(profile, (decay + 1) * length + at)


@part
def of_row(profile: np.ndarray, decay: int, at: int) -> tuple[Any, Any]:
    """Load one row's decay and gain, in every lane."""
    length = profile.size >> 2
    return spread(profile, decay * length + at), spread(profile, (decay + 1) * length + at)


@part
def divide(value: Any, state: np.ndarray, at: int, decay_and_gain: tuple[Any, Any]) -> Any:
    """Apply ``pml.over_s``, with its memory in the state."""
    result, memory = _over_s(value, load(state, at), decay_and_gain[0], decay_and_gain[1])
    store(state, at, memory)
    return result


@part
def multiply(value: Any, state: np.ndarray, at: int, decay: Any) -> Any:
    """Apply ``pml.times_s``, with its memory in the state."""
    result, memory = _times_s(value, load(state, at), decay)
    store(state, at, memory)
    return result


def sweeper(advance_row: Any, finish_row: Any = None) -> Any:
    """Make the time loop around a scheme's ``advance_row``. ``finish_row`` sees a row once its sources have fired."""

    @part
    def sweep(
        scheme: Any, state: np.ndarray, reach: int, start: int, stop: int, fired: Traces, heard: Traces, extra: Any
    ) -> None:
        """Take the time steps. Step n makes the pressure at time n + 1, in place of that at n - 1.

        Several steps go down the grid together, each as close behind the one before as the stencil's ``reach``
        allows, so that the fields come from the far caches once a sweep and not once a step.
        """
        rows = state.shape[1] - 2 * reach
        plane = state.size // FIELDS
        flat = state.reshape(state.size)
        depth = max(3, min(12, IN_FLIGHT // (3 * reach * state.strides[1])))
        for first in range(start, stop, depth):
            last = min(first + depth, stop)
            for front in range(rows + (last - first - 1) * reach):
                for step in range(first, last):
                    row = opaque(front - (step - first) * reach)
                    if 0 <= row < rows:
                        now, then = opaque((step & 1) * plane), opaque((~step & 1) * plane)
                        advance_row(scheme, state, row, now, then)
                        inject(fired, row, step, flat, then, K * plane)
                        record(heard, row, step, flat, then)
                        if finish_row is not None:
                            finish_row(scheme, state, row, now, then, step, extra)

    return sweep
