"""Any solver on a small grid, with sources and receivers anywhere."""

import math
from dataclasses import dataclass
from functools import partial

import torch

from nnmcmc.seismic.grid import Axis, Discretisation, locate
from nnmcmc.seismic.solvers.fine import Deepwave
from nnmcmc.seismic.solvers.native import Native
from nnmcmc.seismic.solvers.stencils import stable_step
from nnmcmc.seismic.solvers.upscaling_kernel import CompiledUpscaling
from nnmcmc.seismic.survey import Recording

FREQUENCY, INTERVAL, HIGHEST = 20.0, 0.004, 4000.0
# Each is a depth and an x. Only the last receiver is on a node.
SOURCES = ((43.0, 61.0),)
RECEIVERS = ((13.0, 203.5), (150.3, 21.0), (230.7, 190.1), (120.0, 240.0))


@dataclass(frozen=True)
class Scheme:
    """``spacing`` is fine enough for 1% at 3000 m/s."""

    factory: object
    order: int
    spacing: float


SCHEMES = {
    "deepwave-4": Scheme(Deepwave, 4, 8.0),
    "deepwave-8": Scheme(Deepwave, 8, 10.0),
    "native-4": Scheme(Native, 4, 8.0),
    "native-8": Scheme(Native, 8, 10.0),
    "upscaling": Scheme(partial(CompiledUpscaling, block=2), 2, 2.0),
}


class Waves:
    """``velocity`` is a number, or a function of depth and x. The time step is by default the longest stable."""

    def __init__(
        self,
        scheme,
        spacing=None,
        size=(240.0, 240.0),
        sources=SOURCES,
        receivers=RECEIVERS,
        duration=0.25,
        border=160.0,
        substeps=None,
        **options,
    ):
        spacing = spacing or scheme.spacing
        substeps = substeps or math.ceil(INTERVAL / stable_step(spacing, HIGHEST, scheme.order))
        grid = Discretisation(spacing, border, substeps, HIGHEST, scheme.order, **options)
        depths, xs = zip(*sources, *receivers, strict=True)
        z, x = Axis.covering(0, size[0], depths, spacing, grid.free_surface), Axis.covering(0, size[1], xs, spacing)
        points = (locate(z, x, *zip(*group, strict=True)) for group in (sources, receivers))
        recording = Recording(FREQUENCY, INTERVAL, round(duration / INTERVAL) + 1)
        self.plan = grid.plan(z, x, *points, recording, torch.device("cpu"))
        self.solver = scheme.factory(self.plan)
        self._nodes = torch.meshgrid(z.positions, x.positions, indexing="ij")

    def model(self, velocity):
        """``(1, nz, nx)``."""
        return (velocity(*self._nodes) if callable(velocity) else torch.full(self.plan.shape, velocity)).float()[None]

    def __call__(self, velocity):
        """``(shots, samples, receivers)``."""
        return self.solver(self.model(velocity))[0]


def lens(z, x):
    """A fast lens in a gradient, with a sharp step below it."""
    return 2700 + z.clamp(0, 240) + 500 * (-((z - 110) ** 2 + (x - 140) ** 2) / 40**2).exp() + 400 * (z > 181)


def rough(plan, count=1):
    return 2500 + 1500 * torch.rand(count, *plan.shape, generator=torch.Generator().manual_seed(0))
