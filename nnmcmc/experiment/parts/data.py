"""Observed data, and synthetic data: a counted solve outside any sampler, and noise."""

import time
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from nnmcmc.problem.likelihoods import Function, GaussianLikelihood
from nnmcmc.run.context import RunContext


@dataclass(frozen=True)
class Observed:
    """Data, with the standard deviation of their noise. ``name`` says where they come from."""

    values: Tensor
    sigma: float
    name: str

    def likelihood(self, forward: Function) -> GaussianLikelihood:
        return GaussianLikelihood(forward, self.values, self.sigma)


@dataclass(frozen=True)
class Synthetic(Observed):
    """Data that were simulated from the ``(dim,)`` parameters ``truth``, against which a run is scored."""

    truth: np.ndarray


def simulate(forward: Function, model: Tensor, context: RunContext) -> Tensor:
    """Solve for the data of one ``(dim,)`` model, and count that as a fine solve."""
    began = time.perf_counter()
    with torch.no_grad():
        data = forward(model[None])[0]
    context.count("fine", 1, time.perf_counter() - began)
    return data


def white_noise(shape: tuple[int, ...], seed: int) -> Tensor:
    """Draw white noise from a seed of its own, so that every run of an experiment samples the same posterior."""
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), device="cpu")


def rms(data: Tensor) -> float:
    return float(data.double().square().mean().sqrt())
