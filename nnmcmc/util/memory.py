"""Refusing work that cannot fit in memory, before any is taken."""

import math
import os
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING

from nnmcmc.util.errors import InputError

if TYPE_CHECKING:
    import torch

BUDGET = 400e6  # Bytes for a CPU solver's wavefields, by default. It grows if the threads cannot work in less.
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


@cache
def installed(device: "torch.device | None" = None) -> float:
    """Return the device's memory in bytes, or a container's limit. Infinite where the system does not say."""
    if device is not None and device.type == "cuda":
        import torch  # Not at the top, since the file readers need no torch.

        return torch.cuda.get_device_properties(device).total_memory
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") if hasattr(os, "sysconf") else math.inf]
    for path in _CONTAINER_LIMITS:
        try:
            limits.append(int(Path(path).read_text()))
        except (OSError, ValueError):  # There is no such file, or it says "max".
            continue
    return min(limits)


def budget(device: "torch.device") -> float:
    """Return the default bytes for a solver's wavefields."""
    return BUDGET if device.type == "cpu" else installed(device) / 2


def size(count: float) -> str:
    return f"{count / 1e9:,.1f} GB" if count >= 1e9 else f"{count / 1e6:.3g} MB"


def require(count: float, what: str, advice: str, device: "torch.device | None" = None, slack: float = 1.0) -> None:
    """Refuse work that needs ``count`` bytes, if that is over ``slack`` times the device's memory."""
    if count > slack * (available := installed(device)):
        raise InputError(f"{what} needs about {size(count)}, and the device has {size(available)}. {advice}")
