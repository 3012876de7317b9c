"""The CPU kernels of the eikonal solver: Gauss-Seidel sweeps with a shot in each vector lane, and their adjoint.

Each update that lowers a time is written to a tape, with the direction of its ray. The adjoint runs the tape backwards,
so it is the gradient of exactly what was computed. A lane's result does not depend on the other lanes.
"""

from typing import Any

import numpy as np

from nnmcmc.seismic.solvers.compiled import kernel, part
from nnmcmc.seismic.solvers.eikonal_plan import CELL, EDGE_A, EDGE_B, HIGH, LOW, PA, PER_AB, A, B, F, H, P
from nnmcmc.seismic.solvers.simd import LANES, any_less, if_less, load, root, splat, spread, store, zero

UNREACHED = 1e20
GAIN = 1e-5  # The fraction by which an update must lower a time. The sweeps end when none does.
UNCHANGED = 2.0  # On the tape, in place of a cosine.
FULL = -1  # In place of the tape's length.


@part
def _lesser(left: Any, right: Any) -> Any:
    return if_less(left, right, left, right)


@part
def _greater(left: Any, right: Any) -> Any:
    return if_less(right, left, left, right)


@part
def _sweep(slowness: Any, mesh: Any, lowerings: Any, times: Any, stamps: Any, tape: Any) -> int:
    """Sweep until no time falls, and return the tape's length.

    ``stamps`` say when each node last changed and each update was last made, so that none is made again in vain.
    """
    corners, shapes, order, sweeps = mesh
    updates, cosines = tape
    changed, made = stamps
    one, enough, unchanged = splat(1.0), splat(1 - GAIN), splat(UNCHANGED)
    length, now, before = 0, 1, -1
    while length > before and now <= sweeps * len(order):
        if length + len(order) > len(updates):
            return FULL
        before = length
        for update in order:
            now += 1
            p, a, b = corners[update, P], corners[update, A], corners[update, B]
            if max(changed[a], changed[b]) <= made[update]:
                continue
            made[update] = now
            at = update * shapes.shape[1]
            cell = slowness[corners[update, CELL]]
            s = splat(cell)
            from_a = load(times, a * LANES) - s * load(lowerings, corners[update, EDGE_A] * LANES)
            from_b = load(times, b * LANES) - s * load(lowerings, corners[update, EDGE_B] * LANES)
            cosine = (from_a - from_b) * splat(shapes[update, PER_AB] / cell)
            cosine = _lesser(_greater(cosine, spread(shapes, at + LOW)), spread(shapes, at + HIGH))
            within = from_b + s * spread(shapes, at + F) * cosine
            within = within + s * spread(shapes, at + H) * root(one - cosine * cosine)
            new = _lesser(within, from_a + s * spread(shapes, at + PA))
            old = load(times, p * LANES)
            wanted = old * enough
            store(times, p * LANES, if_less(new, wanted, new, old))
            store(cosines, length * LANES, if_less(new, wanted, cosine, unchanged))
            updates[length] = update
            if any_less(new, wanted):
                changed[p] = now
                length += 1
    return length


@kernel
def solve(slowness: Any, mesh: Any, group: Any, work: Any, tape: Any, arrivals: Any) -> int:
    """Write the arrivals of one group of shots, and return the length of its tape, or ``FULL``."""
    lowerings, starts, cells, lengths, rays, taps, weights = group
    times, stamps, _ = work
    times[:] = UNREACHED
    stamps[0][:] = 0
    stamps[1][:] = 0
    for start in starts:
        times[start] = 0
        stamps[0][start // LANES] = 1
    for entry in range(len(starts)):
        times[starts[entry]] += lengths[entry] * slowness[cells[entry]]
    length = _sweep(slowness, mesh, lowerings, times, stamps, tape)
    for ray in range(len(rays)):
        total = 0.0
        for tap in range(4):
            total += weights[ray, tap] * times[taps[ray, tap]]
        arrivals[rays[ray]] = total
    return length


@kernel
def pull(outer: Any, mesh: Any, group: Any, work: Any, tape: Any, length: int, gradient: Any) -> None:
    """Add the gradient of a group's arrivals, weighted by ``outer``. Each shot's is left in ``work[2]``."""
    corners, shapes = mesh[:2]
    lowerings, starts, cells, lengths, rays, taps, weights = group
    adjoint, _, by_shot = work
    updates, cosines = tape
    adjoint[:] = 0
    by_shot[:] = 0
    for ray in range(len(rays)):
        for tap in range(4):
            adjoint[taps[ray, tap]] += weights[ray, tap] * outer[rays[ray]]
    one, none, unchanged = splat(1.0), zero(adjoint), splat(UNCHANGED)
    for entry in range(length - 1, -1, -1):
        update = updates[entry]
        at = update * shapes.shape[1]
        p, a, b = corners[update, P] * LANES, corners[update, A] * LANES, corners[update, B] * LANES
        taped, held = load(cosines, entry * LANES), load(adjoint, p)
        cosine = if_less(taped, unchanged, taped, none)
        path = spread(shapes, at + H) / root(one - cosine * cosine)
        toward_a = (spread(shapes, at + F) - cosine * path) * spread(shapes, at + PER_AB)
        passed = if_less(taped, unchanged, held, none)
        to_a = passed * toward_a
        to_b = passed - to_a
        store(adjoint, p, held - passed)
        store(adjoint, a, load(adjoint, a) + to_a)
        store(adjoint, b, load(adjoint, b) + to_b)
        cell = corners[update, CELL] * LANES
        lowered = to_a * load(lowerings, corners[update, EDGE_A] * LANES)
        lowered = lowered + to_b * load(lowerings, corners[update, EDGE_B] * LANES)
        store(by_shot, cell, load(by_shot, cell) + (passed * path - lowered))
    for entry in range(len(starts)):
        by_shot[cells[entry] * LANES + starts[entry] % LANES] += lengths[entry] * adjoint[starts[entry]]
    for cell in range(len(gradient)):
        total = np.float32(0)
        for lane in range(LANES):
            total += by_shot[cell * LANES + lane]
        gradient[cell] += total
