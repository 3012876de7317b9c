"""The fine solver: deepwave, fourth order in space, with gradients by autograd."""

import math
import warnings

import torch
from torch import Tensor

from nnmcmc.seismic.solvers.plan import Plan

COURANT = math.sqrt(3) / 2  # The stability limit of the fourth-order Laplacian.


class Deepwave:
    """A ``Solver`` on the plan's device."""

    def __init__(self, plan: Plan) -> None:
        import deepwave  # Slow to load, so not before the settings have been checked.

        self.plan, self._propagate = plan, deepwave.scalar
        # deepwave adds -v^2 dt^2 * amplitude to a node, and a point source is 1 / spacing^2 there.
        self._amplitudes = -plan.source_weights[..., None] * plan.wavelet / plan.spacing**2
        self._receivers = torch.cartesian_prod(plan.columns, plan.rows).flip(1)

    def __call__(self, velocity: Tensor) -> Tensor:
        plan, models, shots = self.plan, len(velocity), len(self._amplitudes)
        with warnings.catch_warnings():
            # Sampling is judged once, before the run, and not for each model that a search tries.
            warnings.filterwarnings("ignore", ".*cells per wavelength")
            traces = self._propagate(
                velocity.repeat_interleave(shots, dim=0),
                plan.spacing,
                plan.time_step,
                source_amplitudes=self._amplitudes.to(velocity.dtype).repeat(models, 1, 1),
                source_locations=plan.source_nodes.repeat(models, 1, 1),
                receiver_locations=self._receivers.repeat(models * shots, 1, 1),
                accuracy=4,
                pml_width=plan.border,
                pml_freq=plan.frequency,
                max_vel=plan.max_velocity * (1 + 1e-6),  # A model at the bound may round up.
                courant_number=0.99 * COURANT,
                check_output_finite=False,
            ).receiver_amplitudes
        traces = traces[..., :: plan.substeps].permute(0, 2, 1)
        return traces.reshape(models, shots, plan.samples, len(plan.columns), len(plan.rows))
