"""The Marmousi survey through nnmcmc's public interface, at its defaults."""

import warnings

import numpy as np
import torch
from serving import serve

import nnmcmc
from nnmcmc.seismic.solvers.solver import squared_courant

warnings.filterwarnings("ignore", ".*shortest wavelength")  # The survey is the paper's.


class Native:
    """``repeats`` fires every shot that many times over."""

    def __init__(self, problem: str, order: int, repeats: int = 1) -> None:
        survey = np.load(problem)
        spacing, step = float(survey["spacing"]), float(survey["time_step"])
        self.model = nnmcmc.AcousticGrid(
            survey["start"],
            spacing,
            source_x=spacing * np.tile(survey["source_columns"], repeats),
            source_depth=spacing * survey["source_row"],
            receiver_x=spacing * np.arange(survey["start"].shape[1]),
            receiver_depth=spacing * survey["receiver_row"],
            frequency=float(survey["frequency"]),
            duration=step * (len(survey["wavelet"]) - 1),
            sample_interval=step,
            max_velocity=float(survey["max_velocity"]),
            border=spacing * int(survey["border"]),
            order=order,
            solver="native",
        )
        self.start = self.model.to_parameters(survey["start"])[None]
        data = torch.from_numpy(survey["data"]).repeat(repeats, 1, 1)
        self.likelihood = nnmcmc.GaussianLikelihood(self.model, data, 1.0)

    def forward(self) -> torch.Tensor:
        return self.model(self.start)[0]

    def steps(self) -> np.ndarray:
        """How many steps compute each cell, over all shots."""
        waves = self.model._solver.propagator
        k = squared_courant(waves.plan, self.model.to_grid(self.start).float(), waves.plan.bordered_shape)[0].numpy()
        return np.sum([waves.steps_computed(k, shot) for shot in range(self.model.data_shape[0])], axis=0)

    def gradient(self) -> torch.Tensor:
        velocity = self.start.clone().requires_grad_()
        return self.model.to_grid(torch.autograd.grad(-self.likelihood(velocity), velocity)[0][0])


serve(Native)
