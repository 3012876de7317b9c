"""What all wave solvers do alike: choose shots, and keep bad velocities from the kernels."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from nnmcmc.seismic.solvers.plan import Plan
from nnmcmc.util import memory

FIELDS = 10  # About how many grids a shot takes while it runs.
STEP_BYTES = 150  # What a time step takes in the wavelet, its spectrum and the kernels' timetables.
COPIES = 8  # About how many times its record a shot takes, with its misfit in float64 and that misfit's gradient.


class Solver:
    """The base class of time-domain solvers. Subclasses write ``solve``."""

    def __init__(self, plan: Plan) -> None:
        self.plan = plan

    def __call__(self, velocity: Tensor, shots: Tensor | None = None) -> Tensor:
        """Map velocities ``(n, nz, nx)`` in m/s, to float32 pressure ``(n, shots, samples, receivers)``.

        ``shots`` are indices of the plan's sources, by default all; or a row of them for each model. A model with a
        velocity that is not above zero and at most ``max_velocity`` is not solved: it gives NaN, and disturbs no other.
        """
        plan = self.plan
        if velocity.shape[1:] != plan.shape:
            raise ValueError(f"The solver takes grids of shape {plan.shape}, not {tuple(velocity.shape[1:])}.")
        if shots is None:
            shots = torch.arange(len(plan.sources.nodes), device=velocity.device)
        shots = shots.expand(len(velocity), -1)
        needed = shots.numel() * self._record_bytes()
        memory.require(needed, "This batch's record", "Take fewer models or shots at a time.", velocity.device)
        lowest, highest = velocity.detach().flatten(1).aminmax(dim=1)
        usable = (lowest > 0) & (highest <= plan.max_velocity)
        if len(velocity) and usable.all():
            return self.solve(velocity.float(), shots)
        # Made from the velocities, so that autograd gives these models a gradient of NaN and not an error.
        failed = math.nan * velocity[~usable].float().sum((1, 2))
        recorded = failed.new_empty(*shots.shape, plan.samples, len(plan.receivers.nodes))
        recorded[~usable] = failed[:, None, None, None]
        if usable.any():
            recorded[usable] = self.solve(velocity[usable].float(), shots[usable])
        return recorded

    def solve(self, velocity: Tensor, shots: Tensor) -> Tensor:
        """Solve for float32 velocities that are known to be usable, and ``(n, k)`` shots."""
        raise NotImplementedError

    def gradient_bytes(self) -> float:
        """Count the bytes that one shot keeps for its gradient: here, a wavefield for every step."""
        return 4.0 * math.prod(self.plan.bordered_shape) * self.plan.steps

    def shots_at_once(self, gradient: bool) -> int:
        """Count the shots, of whichever models, that fit the memory budget. Every thread gets the same number."""
        device = self.plan.wavelet.device
        threads = torch.get_num_threads() if device.type == "cpu" else 1
        budget = self.plan.memory or memory.budget(device)
        each = COPIES * self._record_bytes() + 4 * FIELDS * math.prod(self.plan.bordered_shape)
        if gradient:
            each += self.gradient_bytes()
            memory.require(threads * each, "A gradient", "Use a coarser grid or a shorter record.", device)
        return threads * max(1, int(budget / each / threads))

    def _record_bytes(self) -> float:
        return 4.0 * self.plan.samples * len(self.plan.receivers.nodes)


def squared_courant(plan: Plan, velocity: Tensor, shape: tuple[int, int]) -> Tensor:
    """Return k = (v dt / h)^2 on a bordered grid of ``shape``, into which the model's edges are extended.

    It is zero on a free surface, which keeps the pressure there at zero.
    """
    top, left = plan.origin
    nz, nx = plan.shape
    k = (velocity * (plan.time_step / plan.spacing)) ** 2
    k = pad(k, (left, shape[1] - nx - left, top, shape[0] - nz - top), mode="replicate")
    return pad(k[:, 1:], (0, 0, 1, 0)) if plan.free_surface else k
