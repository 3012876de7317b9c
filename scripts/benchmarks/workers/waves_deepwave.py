"""The Marmousi survey through deepwave itself, with nothing of nnmcmc around it."""

import warnings

import numpy as np
import torch
from serving import serve

torch.set_flush_denormal(True)  # Before its threads start, which inherit this. It saves deepwave a third.

import deepwave  # noqa: E402

warnings.filterwarnings("ignore", ".*cells per wavelength")


class Deepwave:
    def __init__(self, problem: str, order: int) -> None:
        self.survey = survey = {key: torch.from_numpy(value) for key, value in np.load(problem).items()}
        shots, columns = len(survey["source_columns"]), survey["start"].shape[1]
        self.arguments = {
            "grid_spacing": float(survey["spacing"]),
            "dt": float(survey["time_step"]),
            "source_amplitudes": (-survey["wavelet"] / survey["spacing"] ** 2).float().repeat(shots, 1, 1),
            "source_locations": torch.cartesian_prod(survey["source_row"][None], survey["source_columns"])[:, None],
            "receiver_locations": torch.cartesian_prod(survey["receiver_row"][None], torch.arange(columns)).repeat(
                shots, 1, 1
            ),
            "accuracy": order,
            "pml_width": int(survey["border"]),
            "pml_freq": float(survey["frequency"]),
            "max_vel": float(survey["max_velocity"]),
            "courant_number": 0.99 * {4: 0.866, 8: 0.784}[order],  # So that it takes the same time step.
            "check_output_finite": False,
        }

    def forward(self, model: str = "start") -> torch.Tensor:
        return deepwave.scalar(self.survey[model], **self.arguments).receiver_amplitudes

    def gradient(self, interval: int) -> torch.Tensor:
        velocity = self.survey["start"].clone().requires_grad_()
        samples = len(self.survey["wavelet"])
        traces = deepwave.scalar(
            velocity, nt=samples + -samples % interval, model_gradient_sampling_interval=interval, **self.arguments
        ).receiver_amplitudes
        misfit = torch.nn.functional.mse_loss(traces[..., :samples], self.survey["data"], reduction="sum") / 2
        return torch.autograd.grad(misfit, velocity)[0]


serve(Deepwave)
