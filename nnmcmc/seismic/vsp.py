"""The forward model of a VSP: from layer velocities to traces, on any solver."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from nnmcmc.likelihoods import Function, ResidualLikelihood
from nnmcmc.seismic.grid import Axis
from nnmcmc.seismic.layers import Layers, on_nodes
from nnmcmc.seismic.solvers.plan import Plan, Solver
from nnmcmc.seismic.survey import Survey, low_pass, ricker


@dataclass(frozen=True)
class Discretisation:
    """Lengths in metres. ``substeps`` time steps make one sample of the data."""

    spacing: float
    border: float
    substeps: int
    max_velocity: float


class VSP:
    """Simulates a survey over flat layers whose interfaces are known.

    Flat layers look the same from every source, so one shot at the well, recorded under each source's
    position, gives all the data. ``one_shot=False`` fires every source instead.
    """

    def __init__(
        self,
        layers: Layers,
        width: float,
        survey: Survey,
        grid: Discretisation,
        solver: Callable[[Plan], Solver],
        device: torch.device,
        one_shot: bool = True,
    ) -> None:
        self.survey = survey
        self.z = Axis.covering(0, layers.thickness, (survey.source_depth, *survey.receiver_depths), grid.spacing)
        # x is measured from the well, which puts the well on a node.
        offsets = tuple(x - survey.well_x for x in survey.source_x)
        self.x = Axis.covering(-survey.well_x, width - survey.well_x, offsets, grid.spacing)
        self._shares = layers.cell_shares(self.z.positions, grid.spacing).to(device)
        fired, recorded = ((0.0,), offsets) if one_shot else (offsets, (0.0,))
        rows, down = _used(self.z.weights(survey.receiver_depths))
        columns, across = _used(self.x.weights(recorded))
        # Interpolating down the well is basis @ reduce. The basis is orthonormal, so norms need only `reduce`.
        self._basis, self._reduce = (part.float().to(device) for part in torch.linalg.qr(down))
        on_nodes_already = across.shape[0] == across.shape[1] and across.equal(torch.eye(len(across)).double())
        self._across = None if on_nodes_already else across.float().to(device)
        nodes, weights = _sources(self.z.weights([survey.source_depth])[0], self.x.weights(fired))
        time_step = survey.sample_interval / grid.substeps
        times = time_step * torch.arange((survey.samples - 1) * grid.substeps + 1, dtype=torch.float64)
        self.plan = Plan(
            shape=(self.z.count, self.x.count),
            spacing=grid.spacing,
            border=math.ceil(grid.border / grid.spacing - 1e-6),
            time_step=time_step,
            substeps=grid.substeps,
            max_velocity=grid.max_velocity,
            frequency=survey.frequency,
            wavelet=ricker(times, survey.frequency).to(device),
            source_nodes=nodes.to(device),
            source_weights=weights.to(device),
            rows=rows.to(device),
            columns=columns.to(device),
        )
        self.solver = solver(self.plan)

    def __call__(self, velocities: Tensor) -> Tensor:
        """``(n, layers)`` in m/s to pressure ``(n, sources, receivers, samples)``."""
        return (self.compact(velocities) @ self._basis.T).permute(0, 2, 3, 1)

    def compact(self, velocities: Tensor) -> Tensor:
        """The data in an orthonormal basis of the receivers: ``(n, samples, sources, at most nz)``.

        A model that the time step cannot carry gives NaN, and does not disturb the others.
        """
        usable = ((velocities > 0) & (velocities <= self.plan.max_velocity)).all(1)
        profile = on_nodes(velocities.where(usable[:, None], self.plan.max_velocity), self._shares).float()
        recorded = self.solver(profile[:, :, None].expand(-1, -1, self.x.count))
        if self._across is not None:
            recorded = self._across @ recorded
        data = recorded.transpose(1, 2).flatten(2, 3) @ self._reduce.T
        return data if usable.all() else data.masked_fill(~usable[:, None, None, None], math.nan)

    def fold(self, likelihood: ResidualLikelihood, basis_of: "VSP | None" = None) -> ResidualLikelihood:
        """A likelihood of full traces, made cheap: the same values, computed on ``compact`` data.

        A coarse model is given the fine one as ``basis_of``, so that their residuals can be compared.
        """
        basis = (basis_of or self)._basis
        forward: Function = self.compact
        if not basis.equal(self._basis):
            change = self._basis.T @ basis
            forward = lambda velocities: self.compact(velocities) @ change  # noqa: E731
        folded = likelihood.projected(forward, likelihood.data.permute(2, 0, 1).contiguous() @ basis)
        folded.smoothers = [_in_time(low_pass(self.survey, corner).to(basis)) for corner in self._corners()]
        return folded

    def _corners(self) -> list[float]:
        """Bands for the mode search, in Hz. The first is so low that no arrival can be a cycle out."""
        corners = [2 / self.survey.duration]
        while 2 * corners[-1] < 1.2 * self.survey.frequency:
            corners.append(2 * corners[-1])
        return corners


def _in_time(matrix: Tensor) -> Function:
    return lambda residual: matrix @ residual.flatten(2)


def _used(weights: Tensor) -> tuple[Tensor, Tensor]:
    """The nodes that carry any weight, and the weights' columns for them."""
    nodes = weights.any(0).nonzero()[:, 0]
    return nodes, weights[:, nodes]


def _sources(down: Tensor, across: Tensor) -> tuple[Tensor, Tensor]:
    """Each shot's ``(k, 2)`` nodes and their weights. A shot that needs fewer gets some of weight zero."""
    rows = down.nonzero()[:, 0]
    columns = across.abs().topk(int((across != 0).sum(1).max())).indices
    nodes = torch.stack([torch.cartesian_prod(rows, shot) for shot in columns])
    return nodes, down[nodes[..., 0]] * across.gather(1, nodes[..., 1])
