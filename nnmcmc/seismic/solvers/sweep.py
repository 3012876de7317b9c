"""What the CPU kernels share: their fields, their PML, and the order in which they take bands and steps.

A state is ``(FIELDS, bands, ...)``. A band is a few rows, at least as many as the stencil reaches. The first and the
last are outside the grid.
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
# A sweep takes as many steps as keep this many bytes of pressure and k in use, but no fewer than these. Empirical: a
# core's share of the last cache feeds long rows faster than the L2 cache feeds the short rows of tiles.
IN_FLIGHT, SHALLOWEST = 2_000_000, 4

_over_s, _times_s, stepped = part(pml.over_s), part(pml.times_s), part(pml.stepped)


class Border(NamedTuple):
    """The PML's profiles. Bands from ``top`` to ``bottom``, and columns from ``left`` to ``right``, need none."""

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


def sweeper(deepest: int, advance_band: Any, finish_band: Any = None) -> Any:
    """Make the time loop around a scheme's ``advance_band``, which returns the range of offsets that it has advanced.

    Sources fire only within that range. ``finish_band`` sees a band once they have. A sweep takes at most
    ``deepest`` steps.
    """

    @part
    def sweep(scheme: Any, state: np.ndarray, start: int, stop: int, fired: Traces, heard: Traces, extra: Any) -> None:
        """Take the time steps. Step n makes the pressure at time n + 1, in place of that at n - 1.

        Several steps go down the grid together, each one band behind the one before, so that the fields come from the
        far caches once a sweep and not once a step.
        """
        bands = state.shape[1] - 2
        plane = state.size // FIELDS
        flat = state.reshape(state.size)
        depth = max(SHALLOWEST, min(deepest, IN_FLIGHT // (3 * state.strides[1])))
        for first in range(start, stop, depth):
            last = min(first + depth, stop)
            for front in range(bands + last - first - 1):
                for step in range(max(first, first + front - bands + 1), min(last, first + front + 1)):
                    band = opaque(front - (step - first))
                    now, then = opaque((step & 1) * plane), opaque((~step & 1) * plane)
                    advanced = advance_band(scheme, state, band, now, then, step, extra)
                    inject(fired, band, step, flat, then, K * plane, advanced)
                    record(heard, band, step, flat, then)
                    if finish_band is not None:
                        finish_band(scheme, state, band, now, then, step, extra)

    return sweep
