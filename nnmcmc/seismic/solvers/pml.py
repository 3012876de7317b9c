"""The perfectly matched layer (PML) of the native and upscaling solvers; docs/solvers.md derives it.

Each axis is stretched by s = 1 + sigma / (i omega). Let z be one time step ahead, and a = sigma dt / 2. The
trapezoid rule gives s = (1 - decay / z) / (gain (1 - 1 / z)), with gain = 1 / (1 + a) and decay = (1 - a) gain.
With k = (v dt / h)^2, and F a first derivative, the scheme is

    s_x s_z (z - 2 + 1 / z) p = -k (s_z F_x^T (F_x p / s_x) + s_x F_z^T (F_z p / s_z))

The functions that apply it use only +, - and *, so they serve tensors and the kernels' vectors alike.
"""

import math
from typing import Any

import torch
from torch import Tensor

from nnmcmc.seismic.solvers.plan import Plan

DECAY, GAIN, FLUX_DECAY, FLUX_GAIN = range(4)  # The rows of a profile.
# sigma at the outer edge, in units of max_velocity / spacing. It rises as the square of the depth. With less,
# grazing waves come back from the outer edge; with more, slow waves come back from the rise.
STRENGTH = 2.0
ECHO = 1e-5  # An echo this faint is lost in float32's rounding of the data.
SMOOTH = 64  # Cells, from which the echo of sigma's rise is lost there too. Empirical.


def widest_useful(shape: tuple[int, int]) -> int:
    """Return the border, in cells, beyond which a wider one absorbs no better.

    The strongest echo is that of the fastest wave along the grid's longest side, of L cells. It meets the outer edge of
    a border of B cells at a cosine of 2 B / L, and so comes back weakened by exp(-4 STRENGTH B^2 / (3 L)).
    """
    return max(SMOOTH, math.ceil(math.sqrt(-math.log(ECHO) * 3 * max(shape) / (4 * STRENGTH))))


def profile(plan: Plan, axis: int, cells: int, flux_offset: float) -> Tensor:
    """Return an axis's ``(4, cells)`` PML coefficients: at the nodes, and at fluxes ``flux_offset`` after them."""
    place = torch.arange(cells, dtype=torch.float64, device="cpu") - plan.origin[axis]
    place = torch.stack([place, place + flux_offset])
    depth = (-place).maximum(place - (plan.shape[axis] - 1)).clamp(0, plan.border) / plan.border
    a = STRENGTH * plan.max_velocity / plan.spacing * depth**2 * plan.time_step / 2
    return torch.stack([(1 - a) / (1 + a), 1 / (1 + a)], dim=1).flatten(0, 1).float()


def interior(plan: Plan, axis: int, reach: int = 0, block: int = 1, lanes: int = 1) -> tuple[int, int]:
    """Return the first block that needs no PML along an axis, and the first after it that does again.

    A cell reads the fluxes up to ``reach`` before it. Both are multiples of ``lanes``. Where the two strips meet,
    both are the axis's end, which makes one strip of them.
    """
    before = plan.origin[axis]
    unit = block * lanes
    start, stop = math.ceil((before + reach) / unit) if before else 0, (before + plan.shape[axis] - 1) // unit
    if stop < start:
        start = stop = math.ceil(plan.bordered_shape[axis] / unit)
    return start * lanes, stop * lanes


def over_s(value: Any, memory: Any, decay: Any, gain: Any) -> tuple[Any, Any]:
    """Return the next value of a series divided by s, and the filter's next memory."""
    total = value + memory
    return gain * total, decay * total - value


def times_s(value: Any, memory: Any, decay: Any) -> tuple[Any, Any]:
    """Return the next value of a series times s and its gain, and the filter's next memory."""
    total = value + memory
    return total, total - decay * value


def stepped(across: Any, down: Any, k: Any, now: Any, before: Any, x: Any, z: Any, in_x: bool, in_z: bool) -> Any:
    """Return the next pressure. ``across`` and ``down`` are the right side's terms without k, after ``times_s``.

    ``x`` and ``z`` are each a decay and a gain. ``in_x`` or ``in_z`` may be false where those are 1, to save work.
    """
    force = (x[1] * across if in_x else across) + (z[1] * down if in_z else down)
    if in_x and in_z:
        return k * force + (z[0] * now + x[0] * (now - z[0] * before))
    if in_x or in_z:
        return k * force + (now + (x[0] if in_x else z[0]) * (now - before))
    return k * force + (now + now - before)
