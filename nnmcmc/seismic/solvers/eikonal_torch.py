"""The eikonal solver in plain torch, for any device: all updates at once, repeated until no time falls.

Its gradient is that of the fixed point, by the adjoint iteration, so memory does not grow with the iterations.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from nnmcmc.seismic.solvers.eikonal_plan import CELL, EDGE_A, EDGE_B, A, B, P, Plan

UNREACHED = 1e20
TOLERANCE = 1e-12  # Of a time, or of the largest weight.


class TorchEikonal:
    """First arrivals in float64. Times are ``(n, shots, nodes)``."""

    def __init__(self, plan: Plan, device: torch.device) -> None:
        def tensor(values: object) -> Tensor:
            return torch.tensor(values, device=device)

        self._corners = tensor(plan.corners.T.copy())
        self._shapes = tensor(plan.shapes.T.copy())
        lowerings = tensor(plan.lowerings(slice(None)).T.copy())
        self._lowerings = lowerings[:, self._corners[EDGE_A]], lowerings[:, self._corners[EDGE_B]]
        self._shape = len(plan.origins), math.prod(count + 1 for count in plan.mesh.shape)
        shots, nodes, self._start_cells, self._start_lengths = map(tensor, plan.starts)
        self._starts = shots * self._shape[1] + nodes
        self._taps = tensor(plan.shots[:, None] * self._shape[1] + plan.taps)
        self._weights = tensor(plan.weights)

    def linearise(self, slowness: Tensor, gradient: bool) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
        """Return ``(n, rays)`` times, and the map from weights on them to their ``(n, cells)`` gradient."""
        times = slowness.new_full((len(slowness), *self._shape), UNREACHED)
        for _ in range(self._shape[1]):
            times, before = self._updated(times, slowness), times
            if (before - times <= TOLERANCE * times).all():
                break

        def pull(outer: Tensor) -> Tensor:
            with torch.enable_grad():
                leaves = times.clone().requires_grad_(), slowness.clone().requires_grad_()
                updated = self._updated(*leaves)
                (passed,) = torch.autograd.grad(self._arrivals(leaves[0]), leaves[0], outer)
            total = torch.zeros_like(slowness)
            for _ in range(self._shape[1]):
                passed, found = torch.autograd.grad(updated, leaves, passed, retain_graph=True)
                total += found
                if not (passed.abs() > TOLERANCE * outer.abs().max()).any():
                    break
            return total

        return self._arrivals(times), pull

    def _arrivals(self, times: Tensor) -> Tensor:
        return (times.flatten(1)[:, self._taps] * self._weights).sum(-1)

    def _updated(self, times: Tensor, slowness: Tensor) -> Tensor:
        pa, per_ab, height, foot, low, high = self._shapes
        s = slowness[:, None, self._corners[CELL]]
        from_a = times[..., self._corners[A]] - s * self._lowerings[0]
        from_b = times[..., self._corners[B]] - s * self._lowerings[1]
        cosine = ((from_a - from_b) * per_ab / s).clamp(low, high)
        new = (from_b + s * (foot * cosine + height * (1 - cosine.square()).sqrt())).minimum(from_a + s * pa)
        starts = torch.full_like(times, UNREACHED).flatten(1).index_fill(1, self._starts, 0)
        starts = starts.index_add(1, self._starts, slowness[:, self._start_cells] * self._start_lengths)
        return starts.view_as(times).scatter_reduce(2, self._corners[P].expand_as(new), new, "amin")
