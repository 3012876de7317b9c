"""One fine solver of the midland-full experiment, on its true model."""

import sys
from typing import Any

import numpy as np
import torch
from serving import serve

from nnmcmc.experiment.kinds.vsp.problem import forward_models
from nnmcmc.experiment.loading import load
from nnmcmc.experiment.resolve import resolve
from nnmcmc.seismic.layers import bounded_profile
from nnmcmc.seismic.solvers import native
from nnmcmc.seismic.solvers.solver import squared_courant

torch.set_flush_denormal(True)  # It helps deepwave.


class MidlandFull:
    """Without ``narrowing``, the native solver keeps the whole of its border."""

    def __init__(self, settings: list[str], narrowing: bool) -> None:
        if not narrowing:
            native.widest_useful = lambda _: sys.maxsize
        experiment = resolve(load("midland-full", settings))
        self.survey = forward_models(experiment)[0]
        self.plan = self.survey.solver.plan
        self.model = torch.tensor(experiment.earth.layers.velocities)[None]

    def forward(self) -> torch.Tensor:
        return self.survey.compact(self.model)

    def grid(self) -> dict[str, Any]:
        return {key: getattr(self.plan, key) for key in ("shape", "border", "order", "steps")}

    def steps(self) -> np.ndarray:
        """How many of the native solver's steps compute each cell."""
        profile = bounded_profile(self.model, self.survey._fractions, self.plan.max_velocity).float()
        k = squared_courant(self.plan, profile[:, :, None].expand(-1, *self.plan.shape), self.plan.bordered_shape)
        return self.survey.solver.propagator.steps_computed(k[0].numpy(), 0)


serve(MidlandFull)
