"""Operator upscaling in plain torch: the reference for the compiled kernel, and the path for GPUs.

At constant density, operator upscaling (Vdovina, Minkoff and Korostyshevskaya, 2005) is the second-order
staggered scheme in which the flux through each edge of a coarse block is replaced by its mean along that
edge. Pressure and velocity stay on the fine grid. With k = (v dt / h)^2, and D a difference of neighbours:

    u_x <- a (u_x - mean_on_edges(D_x p))        p_x <- a (p_x - k D_x u_x)
    u_z <- a (u_z - mean_on_edges(D_z p))        p_z <- a (p_z - k D_z u_z)        p = p_x + p_z

a is 1 in the model and falls in the border, along the field's own axis: a split-field PML.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from nnmcmc.seismic.solvers.plan import Plan

COURANT = 1.0  # That of the fine scheme. Averaging is a projection, so it cannot lower the limit.
REFLECTION = 1e-3  # What the continuous PML sends back at normal incidence.


class Upscaling:
    """A ``Solver`` whose coarse blocks are ``block`` cells on a side. A block of 1 is the fine scheme."""

    def __init__(self, plan: Plan, block: int) -> None:
        self.plan, self.block = plan, block
        # The far borders grow to a whole number of blocks.
        self.shape = tuple(block * math.ceil((count + 2 * plan.border) / block) for count in plan.shape)
        self.damping_z, self.damping_x = (self._damping(axis) for axis in (0, 1))
        self.source_nodes = plan.source_nodes + plan.border
        self.rows, self.columns = plan.rows + plan.border, plan.columns + plan.border
        self.wavelet_sum = plan.wavelet.cumsum(0).float()  # A first-order system takes the wavelet's integral.

    def stiffness(self, velocity: Tensor) -> Tensor:
        """k on the grid with its border, into which the model's edges are extended."""
        plan = self.plan
        below, right = (whole - count - plan.border for whole, count in zip(self.shape, plan.shape, strict=True))
        k = (velocity * (plan.time_step / plan.spacing)) ** 2
        return pad(k, (plan.border, right, plan.border, below), mode="replicate")

    def __call__(self, velocity: Tensor) -> Tensor:
        plan, k = self.plan, self.stiffness(velocity)[:, None]
        shots = torch.arange(len(self.source_nodes), device=k.device)[:, None]
        source = k.new_zeros(len(shots), *self.shape)
        source[shots, self.source_nodes[..., 0], self.source_nodes[..., 1]] = plan.source_weights.to(k.dtype)
        source = k * source
        (cell_x, face_x), (cell_z, face_z) = self.damping_x, self.damping_z[..., None]
        p_x = p_z = u_x = u_z = torch.zeros_like(source)
        recorded = []
        for step, amplitude in enumerate(self.wavelet_sum):
            p = p_x + p_z
            if step % plan.substeps == 0:
                recorded.append(p[..., self.rows[None, :], self.columns[:, None]])
            u_x = face_x * (u_x - self._gradient(p))
            u_z = face_z * (u_z - self._gradient(p.mT).mT)
            p_x = cell_x * (p_x - k * pad(u_x, (1, 0)).diff(dim=-1)) + amplitude * source
            p_z = cell_z * (p_z - k * pad(u_z, (0, 0, 1, 0)).diff(dim=-2))
        return torch.stack(recorded, dim=2)

    def _gradient(self, p: Tensor) -> Tensor:
        """The difference across each cell's far face on the last axis, averaged along the blocks' edges."""
        gradient = pad(p, (0, 1)).diff(dim=-1)
        edges = gradient[..., self.block - 1 :: self.block].unflatten(-2, (-1, self.block))
        edges.copy_(edges.mean(-2, keepdim=True))
        return gradient

    def _damping(self, axis: int) -> Tensor:
        """``(2, cells)``: a at the cells' centres, and at their far faces."""
        plan = self.plan
        place = torch.arange(self.shape[axis]) - plan.border + torch.tensor([[0.0], [0.5]], dtype=torch.float64)
        inside = (-place).maximum(place - (plan.shape[axis] - 1)).clamp(0, plan.border) / plan.border
        strongest = -1.5 * plan.max_velocity * math.log(REFLECTION) / (plan.border * plan.spacing)
        return (-strongest * inside**2 * plan.time_step).exp().float().to(plan.wavelet.device)
