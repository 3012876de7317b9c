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
