"""Random numbers from a run's own generator, on its device, in float64."""

import random
import secrets
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch
from torch import Generator, Tensor


def normal(generator: Generator, *shape: int) -> Tensor:
    return torch.randn(shape, generator=generator, device=generator.device, dtype=torch.float64)


def quick_normal(generator: Generator, *shape: int) -> Tensor:
    """Draw standard normals in float32, which on a CPU is five times as fast."""
    return torch.randn(shape, generator=generator, device=generator.device, dtype=torch.float32).double()


def uniform(generator: Generator, *shape: int) -> Tensor:
    return torch.rand(shape, generator=generator, device=generator.device, dtype=torch.float64)


def accept(log_ratio: Tensor, generator: Generator) -> Tensor:
    """Make the Metropolis test: True with probability min(1, exp(log_ratio)), and False for NaN."""
    return uniform(generator, *log_ratio.shape).log() < log_ratio


def choose(log_weights: Tensor, generator: Generator) -> Tensor:
    """Draw a column for each row of log weights, by Gumbel's trick."""
    return (log_weights - (-uniform(generator, *log_weights.shape).log()).log()).argmax(1)


def distinct(log_weights: Tensor, count: int, generator: Generator) -> Tensor:
    """Draw ``count`` indices by their ``(n,)`` log weights. None is drawn twice until all with any weight have been."""
    order = (log_weights - (-uniform(generator, len(log_weights)).log()).log()).argsort(descending=True)
    return order[torch.arange(count, device=order.device) % max(int((log_weights > -torch.inf).sum()), 1)]


def resample(log_weights: Tensor, count: int, generator: Generator) -> Tensor:
    """Draw ``count`` columns for each row of log weights, by systematic resampling (Kitagawa, 1996)."""
    marks = (uniform(generator, len(log_weights), 1) + torch.arange(count, device=generator.device)) / count
    sums = log_weights.softmax(1).cumsum(1)
    return torch.searchsorted(sums / sums[:, -1:], marks, right=True).clamp(max=log_weights.shape[1] - 1)


def seed_or_fresh(seed: int | None) -> int:
    return secrets.randbelow(2**31) if seed is None else seed


def child_seed(generator: Generator) -> int:
    """Draw a seed for a library that cannot take the generator itself."""
    return int(torch.randint(2**31 - 1, (), generator=generator, device=generator.device))


@contextmanager
def borrowed_globals(seed: int, device: torch.device) -> Iterator[None]:
    """Seed the global generators for code that uses no other, and put them back afterwards."""
    python_state, numpy_state = random.getstate(), np.random.get_state()
    cuda = [device] if device.type == "cuda" else []
    try:
        with torch.random.fork_rng(devices=cuda):
            torch.default_generator.manual_seed(seed)
            if cuda:
                with torch.cuda.device(device):
                    torch.cuda.manual_seed(seed)
            random.seed(seed)
            np.random.seed(seed)
            yield
    finally:
        random.setstate(python_state)
        np.random.set_state(numpy_state)
