"""Operator upscaling in plain torch: the reference for the compiled kernel, and the path for GPUs.

At constant density, operator upscaling (Vdovina, Minkoff and Korostyshevskaya, 2005) is the second-order
staggered scheme in which the flux through each edge of a coarse block is replaced by its mean along that
edge. Pressure and velocity stay on the fine grid. That is the scheme of ``pml``, with F a difference of
neighbours followed by that mean. Averaging is a projection, so it cannot lower the stable time step.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from nnmcmc.seismic.solvers import pml
from nnmcmc.seismic.solvers.plan import Order, Plan
from nnmcmc.seismic.solvers.solver import Solver, squared_courant

ORDER: Order = 2


class Upscaling(Solver):
    """An upscaled solver, whose blocks are ``block`` cells on a side. A block of 1 is the five-point scheme."""

    def __init__(self, plan: Plan, block: int) -> None:
        super().__init__(plan)
        self.block = block
        # The far borders grow to a whole number of blocks.
        rows, columns = (block * math.ceil(count / block) for count in plan.bordered_shape)
        self.shape = rows, columns
        self.along_z, self.along_x = (pml.profile(plan, axis, self.shape[axis], 0.5) for axis in (0, 1))

    def solve(self, velocity: Tensor, shots: Tensor) -> Tensor:
        plan = self.plan
        k = squared_courant(self.plan, velocity, self.shape)[:, None]
        x = self.along_x.to(k)
        z = self.along_z.to(k)[..., None]
        origin = shots.new_tensor(plan.origin)
        source = k.new_zeros(shots.numel(), *self.shape)
        models, each = shots.shape
        shots = shots.flatten()
        fired = torch.arange(len(shots), device=k.device)[:, None], *(plan.sources.nodes[shots] + origin).unbind(-1)
        source[fired] = plan.sources.weights[shots]
        source = k * source.unflatten(0, (models, each))
        rows, columns = (plan.receivers.nodes + origin).unbind(-1)
        now = before = over_x = over_z = times_x = times_z = torch.zeros_like(source)
        recorded = []
        for step, amplitude in enumerate(plan.wavelet.float()):
            if step % plan.substeps == 0:
                recorded.append((now[..., rows, columns] * plan.receivers.weights).sum(-1))
            flux_x, over_x = pml.over_s(self._flux(now), over_x, x[pml.FLUX_DECAY], x[pml.FLUX_GAIN])
            flux_z, over_z = pml.over_s(self._flux(now.mT).mT, over_z, z[pml.FLUX_DECAY], z[pml.FLUX_GAIN])
            across, times_z = pml.times_s(pad(flux_x, (1, 0)).diff(dim=-1), times_z, z[pml.DECAY])
            down, times_x = pml.times_s(pad(flux_z, (0, 0, 1, 0)).diff(dim=-2), times_x, x[pml.DECAY])
            now, before = pml.stepped(across, down, k, now, before, x, z, True, True) + amplitude * source, now
        return torch.stack(recorded, dim=2)

    def _flux(self, pressure: Tensor) -> Tensor:
        """Return the difference across each cell's far face on the last axis, averaged along the blocks' edges."""
        flux = pad(pressure, (0, 1)).diff(dim=-1)
        edges = flux[..., self.block - 1 :: self.block].unflatten(-2, (-1, self.block))
        edges.copy_(edges.mean(-2, keepdim=True))
        return flux
