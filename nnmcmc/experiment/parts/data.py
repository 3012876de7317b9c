"""What the kinds with waveforms share to make data: a counted solve outside any sampler, and noise."""

import time

import torch
from torch import Tensor

from nnmcmc.problem.likelihoods import Function
from nnmcmc.run.context import RunContext


def simulate(forward: Function, model: Tensor, context: RunContext) -> Tensor:
    """The data of one ``(dim,)`` model, counted as a fine solve."""
    began = time.perf_counter()
    with torch.no_grad():
        data = forward(model[None])[0]
    context.count("fine", 1, time.perf_counter() - began)
    return data


def white_noise(shape: tuple[int, ...], seed: int) -> Tensor:
    """From a seed of its own, so that every run of an experiment samples the same posterior."""
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), device="cpu")


def rms(data: Tensor) -> float:
    return float(data.double().square().mean().sqrt())
