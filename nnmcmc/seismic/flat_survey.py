"""The forward model of recorded traces: any sources and receivers over flat layers."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from nnmcmc.seismic.grid import Axis, Discretisation, locate
from nnmcmc.seismic.layers import Layers, bounded_profile
from nnmcmc.seismic.solvers.choice import Factory
from nnmcmc.seismic.solvers.plan import Points
from nnmcmc.seismic.survey import Recording

Pulse = Callable[[np.ndarray], np.ndarray]  # The source at evenly spaced times from zero.


@dataclass(frozen=True)
class Spread:
    """Each trace's horizontal offset and depths, in m. ``vertical`` sensors record dp/dz in place of pressure."""

    source_depth: np.ndarray
    receiver_depth: np.ndarray
    offset: np.ndarray
    vertical: bool = False


class FlatSurvey:
    """A survey over flat layers. They look the same from every source, so each source depth takes one shot.

    The solver interpolates across, once for each offset and row of the grid. The traces are sums of those.
    """

    def __init__(
        self,
        layers: Layers,
        width: float,
        spread: Spread,
        recording: Recording,
        pulse: Pulse,
        grid: Discretisation,
        solver: Factory,
        device: torch.device,
    ) -> None:
        fired, shot = np.unique(spread.source_depth.round(2), return_inverse=True)
        offsets, column = np.unique(spread.offset.round(3), return_inverse=True)
        nudges = grid.spacing / 50 * np.array([-1.0, 1.0] if spread.vertical else [0.0])
        depths = (spread.receiver_depth[:, None] + nudges).ravel()
        z = Axis.covering(0, layers.thickness, np.r_[fired, depths].tolist(), grid.spacing, grid.free_surface)
        margin = (width - offsets[-1]) / 2
        x = Axis.covering(-margin, offsets[-1] + margin, offsets.tolist(), grid.spacing)
        rows, down = (part.unflatten(0, (len(shot), -1)) for part in z.around(depths.tolist()))
        if spread.vertical:
            down = down * torch.tensor([[-1.0], [1.0]], device="cpu") / np.ptp(nudges)
        channels, which = (torch.tensor(column, device="cpu")[:, None] * z.count + rows.flatten(1)).unique(
            return_inverse=True
        )
        columns, across = (part[channels // z.count] for part in x.around(offsets.tolist()))
        nodes = torch.stack([(channels % z.count)[:, None].expand_as(columns), columns], dim=-1)
        sources = locate(z, x, fired.tolist(), [0.0] * len(fired))
        plan = grid.plan(z, x, sources, Points(nodes, across.float()), recording, device)
        wavelet = pulse(plan.time_step * np.arange(plan.steps + 1))
        self.plan = replace(plan, wavelet=torch.tensor(wavelet / np.abs(wavelet).max(), device=device))
        self.solver = solver(self.plan)
        self._fractions = layers.cell_fractions(z.positions, grid.spacing).to(device)
        self._channels = (which + len(channels) * torch.tensor(shot, device="cpu")[:, None]).to(device)
        self._down = down.flatten(1).float().to(device)

    def __call__(self, velocities: Tensor) -> list[Tensor]:
        """Map ``(n, layers)`` in m/s to each model's ``(traces, samples)``."""
        profile = bounded_profile(velocities, self._fractions, self.plan.max_velocity)
        recorded = self.solver(profile[:, :, None].expand(-1, -1, self.plan.shape[1]))
        return [
            embedding_bag(self._channels, one.mT.flatten(0, 1).contiguous(), mode="sum", per_sample_weights=self._down)
            for one in recorded
        ]
