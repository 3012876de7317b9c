"""The forward model of a VSP: from layer velocities to traces, on any solver."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from nnmcmc.problem.likelihoods import Function, ResidualLikelihood
from nnmcmc.seismic.grid import Axis, Discretisation, locate
from nnmcmc.seismic.layers import Layers, bounded_profile, cell_fractions
from nnmcmc.seismic.solvers.choice import Factory
from nnmcmc.seismic.solvers.plan import Points
from nnmcmc.seismic.survey import Survey, low_pass


class VSP:
    """A forward model of a survey over flat layers.

    Its parameters are the layers' velocities. With ``top``, the depths of their interfaces follow, on a scale on which
    the model's top is at that depth.

    Flat layers look the same from every source, so one shot at the well, recorded under each source's
    position, gives all the data. ``one_shot=False`` fires every source instead. ``wavelet``, a function of time,
    replaces the Ricker wavelet.
    """

    def __init__(
        self,
        layers: Layers,
        width: float,
        survey: Survey,
        grid: Discretisation,
        solver: Factory,
        device: torch.device,
        one_shot: bool = True,
        wavelet: Callable[[np.ndarray], np.ndarray] | None = None,
        top: float | None = None,
    ) -> None:
        self.survey = survey
        self._top = top
        depths = (survey.source_depth, *survey.receiver_depths)
        self.z = Axis.covering(0, layers.thickness, depths, grid.spacing, grid.free_surface)
        # x is measured from the well, which puts the well on a node.
        offsets = tuple(x - survey.well_x for x in survey.source_x)
        self.x = Axis.covering(-survey.well_x, width - survey.well_x, offsets, grid.spacing)
        self._fractions = layers.cell_fractions(self.z.positions, grid.spacing).to(device)
        self._depths = self.z.positions.to(device)
        fired, recorded = ((0.0,), offsets) if one_shot else (offsets, (0.0,))
        rows, down = _used(self.z.weights(survey.receiver_depths))
        columns, across = _used(self.x.weights(recorded))
        # Interpolating down the well is basis @ reduce. The basis is orthonormal, so norms need only `reduce`.
        self._basis, self._reduce = (part.float().to(device) for part in torch.linalg.qr(down))
        on_nodes_already = across.shape[0] == across.shape[1] and across.equal(
            torch.eye(len(across), device="cpu").double()
        )
        self._across = None if on_nodes_already else across.float().to(device)
        self._recorded = len(columns), len(rows)
        nodes = torch.cartesian_prod(columns, rows).flip(1)[:, None]
        sources = locate(self.z, self.x, [survey.source_depth] * len(fired), fired)
        self.plan = grid.plan(
            self.z, self.x, sources, Points(nodes, torch.ones(len(nodes), 1, device="cpu")), survey, device
        )
        if wavelet is not None:
            fired_with = wavelet(self.plan.time_step * np.arange(self.plan.steps + 1))
            self.plan = replace(self.plan, wavelet=torch.tensor(fired_with, device=device))
        self.solver = solver(self.plan)

    def __call__(self, velocities: Tensor) -> Tensor:
        """Map ``(n, layers)`` in m/s to pressure ``(n, sources, receivers, samples)``."""
        return (self.compact(velocities) @ self._basis.T).permute(0, 2, 3, 1)

    def compact(self, velocities: Tensor, reduce: Tensor | None = None) -> Tensor:
        """Solve for the data in an orthonormal basis of the receivers: ``(n, samples, sources, at most nz)``.

        ``reduce`` takes the recorded rows to another basis. A model that the time step cannot carry gives NaN,
        and does not disturb the others.
        """
        fractions = self._fractions
        count = self._fractions.shape[1]
        if self._top is not None:
            velocities, interfaces = velocities[:, :count], velocities[:, count:].double() - self._top
            fractions = cell_fractions(interfaces, self._depths, self.plan.spacing)
        profile = bounded_profile(velocities, fractions, self.plan.max_velocity)
        recorded = self.solver(profile[:, :, None].expand(-1, -1, self.x.count)).unflatten(-1, self._recorded)
        if self._across is not None:
            recorded = self._across @ recorded
        return recorded.transpose(1, 2).flatten(2, 3) @ (self._reduce if reduce is None else reduce).T

    def fold(self, likelihood: ResidualLikelihood, basis_of: "VSP | None" = None) -> ResidualLikelihood:
        """Make a likelihood of full traces cheap: the same values, computed on ``compact`` data.

        A coarse model is given the fine one as ``basis_of``, so that their residuals can be compared.
        """
        basis = (basis_of or self)._basis
        forward = partial(self.compact, reduce=basis.T @ self._basis @ self._reduce if basis_of else None)
        folded = likelihood.projected(forward, likelihood.data.permute(2, 0, 1).contiguous() @ basis)
        folded.smoothers = [_in_time(low_pass(self.survey, corner).to(basis)) for corner in self._corners()]
        return folded

    def _corners(self) -> list[float]:
        """Choose bands for the mode search, in Hz. The first is so low that no arrival can be a cycle out."""
        corners = [2 / self.survey.duration]
        while 2 * corners[-1] < 1.2 * self.survey.frequency:
            corners.append(2 * corners[-1])
        return corners


def _in_time(matrix: Tensor) -> Function:
    return lambda residual: matrix @ residual.flatten(2)


def _used(weights: Tensor) -> tuple[Tensor, Tensor]:
    """Return the nodes that carry any weight, and the weights' columns for them."""
    nodes = weights.any(0).nonzero()[:, 0]
    return nodes, weights[:, nodes]
