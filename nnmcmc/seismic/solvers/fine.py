"""deepwave as a solver: the reference, and the path for GPUs."""

import math
import warnings

import torch
from torch import Tensor

from nnmcmc.seismic.solvers.plan import Plan
from nnmcmc.seismic.solvers.solver import Solver
from nnmcmc.seismic.solvers.stencils import courant_limit


class Deepwave(Solver):
    """A solver by deepwave, on the plan's device, with gradients by autograd.

    It sums a gradient over every ``gradient_interval`` steps. Above 1, a residual's noise aliases into it.
    """

    def __init__(self, plan: Plan, gradient_interval: int = 1) -> None:
        import deepwave  # Slow to load, so not before the settings have been checked.

        super().__init__(plan)
        self._propagate = deepwave.scalar
        self._interval = gradient_interval
        # deepwave's free surface lies one row above its grid, so it is not given the first row.
        self._skipped = int(plan.free_surface)
        lift = plan.sources.nodes.new_tensor([self._skipped, 0])
        self._sources = (plan.sources.nodes - lift).clamp(min=0)
        # deepwave adds -v^2 dt^2 * amplitude to a node, and a point source is 1 / spacing^2 there.
        self._weights = -plan.sources.weights[..., None] / plan.spacing**2
        nodes = plan.receivers.nodes - lift
        weights = plan.receivers.weights
        self._interpolation = None
        if (weights == 1).all() and len(nodes.flatten(0, 1).unique(dim=0)) == len(nodes):
            self._nodes = nodes[:, 0]
        else:  # deepwave records each node once.
            receivers, entries = weights.nonzero().T
            self._nodes, columns = nodes[receivers, entries].unique(dim=0, return_inverse=True)
            self._interpolation = torch.sparse_coo_tensor(
                torch.stack([receivers, columns]),
                weights[receivers, entries],
                (len(nodes), len(self._nodes)),
                check_invariants=True,
                device=weights.device,
            ).coalesce()

    def gradient_bytes(self) -> float:
        return super().gradient_bytes() / self._interval

    def solve(self, velocity: Tensor, shots: Tensor) -> Tensor:
        plan = self.plan
        models, each = shots.shape
        fired = shots.flatten()
        velocity = velocity[:, self._skipped :]
        with warnings.catch_warnings():
            # Sampling is checked once, before the run, and not for each model that a search tries.
            warnings.filterwarnings("ignore", ".*cells per wavelength")
            traces = self._propagate(
                velocity[0] if models == 1 else velocity.repeat_interleave(each, dim=0),
                plan.spacing,
                plan.time_step,
                source_amplitudes=self._weights[fired] * plan.wavelet.float(),
                source_locations=self._sources[fired],
                source_mask=plan.sources.weights[fired] != 0,
                receiver_locations=self._nodes.repeat(len(fired), 1, 1),
                accuracy=plan.order,
                pml_width=[plan.origin[0], plan.border, plan.border, plan.border],
                boundary=["free" if plan.free_surface else "pml", "pml", "pml", "pml"],
                pml_freq=plan.frequency,
                max_vel=plan.max_velocity * (1 + 1e-6),  # A model at the bound may round up.
                courant_number=0.99 * courant_limit(plan.order),
                nt=self._interval * math.ceil(len(plan.wavelet) / self._interval),
                model_gradient_sampling_interval=self._interval,
                check_output_finite=False,
            ).receiver_amplitudes[..., : len(plan.wavelet) : plan.substeps]
        if self._interpolation is not None:
            traces = torch.stack([self._interpolation @ shot for shot in traces])
        return traces.mT.unflatten(0, (models, each))
